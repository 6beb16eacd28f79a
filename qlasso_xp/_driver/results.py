"""From the last checkpoints of an eager solve to a result on the caller's device."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, Backend

from .._core.arithmetic import compiled, ratio
from .._core.certificate import DualityGap, Iterate, is_sharp
from .._core.evaluation import evaluate
from .._core.inputs import Figures, Inputs, figures_of
from .._core.memory import factor_fits
from .._core.problem import Model
from .._core.result import Result, Status
from .cohort import Certified
from .members import Task, in_order, joined
from .pools import Source
from .stopping import RUNNING
from .supports import on_all


class Ends(NamedTuple):
    """Problems as their last pass left them."""

    # On the host.
    n_iter: Array
    status: Array
    support: Array
    mask_row: Array  # among the rows of all the masks that were kept
    # On the state backend.
    iterate: Iterate
    gap: DualityGap


class Solved(NamedTuple):
    """A chunk of a batch, or one problem."""

    ends: Ends
    figures: Figures  # on the state backend
    alive: Array  # on the device


def collect(
    source: Source, model: Model, task: Task, scale: Array, passes: Iterable[Certified]
) -> Solved:
    """Keep each problem from the pass at which it ends."""
    state_backend = source.state_backend
    parts = []
    numbers = []
    masks: list[Array] = []
    for cohort, gap, standing, status in passes:
        if not len(rows := np.flatnonzero(status > RUNNING)):
            continue
        tally = cohort.members.tally
        top = sum(mask.shape[0] for mask in masks)
        mask_row = top + np.arange(status.size)
        part = Ends(tally.n_iter, status, standing.support, mask_row, cohort.members.iterate, gap)
        parts.append(part if len(rows) == status.size else state_backend.members(part, rows))
        numbers.append(np.ravel(tally.number)[rows])
        masks.append(cohort.problem.alive)
    ends = in_order(state_backend, parts, numbers, model.p)
    alive = masks[0]
    if len(masks) > 1:
        alive = _rows_of_all(source.backend, masks, source.backend.integers(ends.mask_row))
    figures = figures_of(
        state_backend, ends.gap, _levels(source, model, task, ends), task.lam, scale
    )
    return Solved(ends, figures, alive)


def weights_on_support(state_backend: Backend, iterate: Iterate) -> Array:
    sizes = state_backend.block_norms(iterate.coef)
    return ratio(state_backend.xp, sizes, state_backend.xp.sum(sizes, axis=-1, keepdims=True))


def _levels(source: Source, model: Model, task: Task, ends: Ends) -> Array:
    """Return λφ(weights), or where that is out of reach L(X), which is above it within the gap."""
    state_backend = source.state_backend
    iterate = ends.iterate
    levels = ends.gap.objective
    blunt = ~state_backend.to_host(is_sharp(state_backend.xp, iterate.summary, ends.gap)) & (
        ends.support > 0
    )
    if not blunt.any():
        return levels
    orders = np.minimum(model.m, ends.support * model.q)
    fitting = [order for order in np.unique(orders) if factor_fits(model.backend, int(order))]
    if not (blunt := blunt & np.isin(orders, fitting)).any():
        return levels
    weights = weights_on_support(state_backend, iterate)
    support = np.where(blunt, ends.support, -1)
    parts = [state_backend.xp.reshape(levels, (-1,))]
    order = np.arange(blunt.size)
    for rows, pool, values in source.pools_of_designs(model, task, iterate.index, weights, support):
        found = state_backend.xp.reshape(
            source.to_state_backend(_ceiling(pool.model, values), pool.model.backend), (-1,)
        )
        start = sum(part.shape[0] for part in parts)
        order[slice(None) if rows is None else np.ravel(rows)] = start + np.arange(found.shape[0])
        parts.append(found)
    return state_backend.members(state_backend.xp.concat(parts), order.reshape(blunt.shape))


def assemble(source: Source, data: Inputs, chunks: Sequence[Solved], scale: Array) -> Result:
    """Lay the results out where their supports are, and move each field to the device once."""
    backend = source.backend
    state_backend = source.state_backend
    xp = state_backend.xp
    p = data.A.shape[1]
    batch = tuple(data.lam.shape)
    ends, figures = joined(state_backend, [chunk[:2] for chunk in chunks], p)
    index, coef, dual, _ = ends.iterate
    shares = weights_on_support(state_backend, ends.iterate)
    coef, weights, used = on_all(
        state_backend, index, p, coef * scale[..., None, None, None], shares, shares > 0
    )
    if (empty := ends.support == 0).any():
        empty = state_backend.flags(empty)[..., None]
        weights = xp.where(empty, 1 / p, weights)
        used = used | empty
    dual = xp.reshape(dual * scale[..., None, None], data.target.shape)
    fields = xp.reshape(coef, (*batch, *data.coef_shape)), weights, dual, *figures
    counters = (
        map(backend.integers, (ends.n_iter, ends.status.astype(int)))
        if batch
        else (int(ends.n_iter), Status(int(ends.status)))
    )
    used = backend.flags(used) if state_backend.on_host else used
    eliminated = _eliminated(backend, [chunk.alive for chunk in chunks], used)
    return Result._make([*map(backend.asarray, fields), eliminated, *counters])


@compiled
def _rows_of_all(backend: Backend, masks: list[Array], rows: Array) -> Array:
    return backend.xp.take(backend.xp.concat(masks), rows, axis=0)


@compiled
def _eliminated(backend: Backend, masks: list[Array], used: Array) -> Array:
    return ~((masks[0] if len(masks) == 1 else backend.xp.concat(masks)) | used)


@compiled
def _ceiling(model: Model, weights: Array) -> Array:
    return evaluate(model, weights).ceiling
