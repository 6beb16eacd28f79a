"""The first iterates of an eager solve, on the state backend."""

import numpy as np

from qlasso_backends import Array

from .._core.arithmetic import compiled
from .._core.certificate import Iterate, Summary, summarise, summary_at_zero
from .._core.information import require_information
from .._core.inputs import all_alive
from .._core.operands import Point, point_at
from .._core.problem import Model
from .._tuning.planning import Setting, uses_pool
from .._tuning.sizes import widest_working_set
from .members import Task, in_order, with_batch_axis
from .pool_loop import stored_iterate
from .pools import Source
from .steps import warm_point
from .supports import largest


def cold_start(source: Source, model: Model, task: Task) -> Iterate:
    """X = 0, whose dual is the target."""
    state_backend = source.state_backend
    target, lam = task
    batch = tuple(task.lam.shape)
    index = state_backend.integers(np.zeros((*batch, 0)))
    coef = state_backend.zeros(*batch, 0, model.q, model.r)
    return Iterate(index, coef, target, summary_at_zero(state_backend, target, lam))


def warm_start(source: Source, model: Model, task: Task, guess: Array, setting: Setting) -> Iterate:
    """Start from weights (..., p) or coefficients (..., p, q, r)."""
    state_backend = source.state_backend
    xp = source.state_backend.xp
    from_weights = guess.ndim == task.lam.ndim + 1
    sizes = guess if from_weights else state_backend.block_norms(guess)
    support = np.maximum(state_backend.to_host(state_backend.count(sizes)), 1)
    if model.is_lasso and uses_pool(model, setting):
        support = np.minimum(support, widest_working_set(model.m, model.p, model.q, model.r))
    if from_weights:
        require_information(model, "a start from weights", int(support.max()))
    every = xp.broadcast_to(state_backend.arange(model.p), sizes.shape)
    index, guess = largest(state_backend, every, guess, sizes, int(support.max()))

    iterates = []
    numbers = []
    for rows, pool, values in source.pools_of_designs(model, task, index, guess, support):
        point, summary = _warm(pool.model, values, from_weights=from_weights)
        iterate = stored_iterate(source, pool, point, summary, int(support.max()))
        is_alone = pool.index.ndim < index.ndim
        iterates.append(with_batch_axis(iterate) if is_alone else iterate)
        numbers.append(np.arange(support.size) if rows is None else np.ravel(rows))
    return in_order(state_backend, iterates, numbers, model.p)


def start_at(
    source: Source,
    model: Model,
    row: int | None,
    task: Task,
    index: Array,
    coef: Array,
    dual: Array,
) -> Iterate:
    """Give one problem's point, which was found on the host, its summary."""
    pool = source.pool(model, row, task, index if len(index) else np.arange(1), on_device=False)
    coef = source.spread(pool, index, coef, model.p)
    return stored_iterate(
        source, pool, *_summarised(pool.model, point_at(pool.model, coef, dual)), model.p
    )


@compiled
def _warm(model: Model, guess: Array, *, from_weights: bool) -> tuple[Point, Summary]:
    return _summarised(model, warm_point(model, guess, from_weights=from_weights))


def _summarised(model: Model, point: Point) -> tuple[Point, Summary]:
    problem = all_alive(model, model.candidates.squared_norms())
    return point, summarise(problem, *point[:2], model.backend.block_norms(point.correlations))
