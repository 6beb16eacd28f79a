"""The general driver for a design under bounds: a pass, then a pool, with the rest held.

What is held joins the known information, so a pool's size follows the number of weights that are
between their bounds, and not the number of runs.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from qlasso_backends import Array, Backend

from .._core.arithmetic import clip, ratio
from .._core.capped import (
    Arrays,
    Capped,
    Optimum,
    above_underflow,
    capped,
    evaluate,
    exact_bound,
    gain_level,
    gain_scale,
    proven_bound,
)
from .._core.criteria import Criterion
from .._solvers.capped_gradient import descend
from .._solvers.crossover import crossover
from .._solvers.interior_point import minimise
from .._solvers.ranking import priorities
from .._tuning.capped import (
    DRAWN,
    ENTERING,
    GIVING,
    MAX_ROUNDS,
    PATIENCE,
    ROUGH,
    ROUGH_ROUNDS,
    TIGHTER,
)
from .._tuning.sizes import WIDE_POOL, capped_pool_size, free_capacity

# Multiples of the golden ratio stand in for random numbers.
GOLDEN, PRIME = (5**0.5 - 1) / 2, 4093


class _Round(NamedTuple):
    now: Optimum
    level: Array
    gains: Array
    gap: Array  # the least so far, relative to the level
    idle: Array
    count: Array


def solve_in_pools(backend: Backend, criterion: Criterion, arrays: Arrays, tol: float) -> Optimum:
    p, q, m = arrays.rows.shape[-3:]
    size = free_capacity(m, p, q, arrays.target.shape[-1])
    problem = capped(backend, criterion, above_underflow(backend, arrays))

    def by_interior_points(problem: Capped, _: Optimum | None = None) -> Optimum:
        return crossover(problem, _near_optimum(problem, tol, is_rough=False), size, tol)

    if size <= WIDE_POOL:
        return by_interior_points(problem)
    found = crossover(problem, _near_optimum(problem, ROUGH, is_rough=True), size, tol)
    now = evaluate(problem, found.weights)
    is_exact = exact_bound(problem, now, gain_level(problem, found.weights, now.gains), tol)[1]
    is_exact &= found.bound >= found.value * (1 - tol / 2)
    return backend.control.cond_each(
        ~is_exact, by_interior_points, lambda _, found: found, (problem, found)
    )


def _near_optimum(problem: Capped, tol: float, *, is_rough: bool) -> Optimum:
    model = problem.model
    one = problem.model.lam
    backend = model.backend
    xp = model.xp
    inner_tol = max(TIGHTER * tol, 8 * backend.eps) * one
    if (size := capped_pool_size(model.m, model.p, model.q, model.r)) == model.p and not is_rough:
        return minimise(problem, one, inner_tol)[0]

    # The start fills the candidates in the order of their gains under an even design.
    room = problem.upper - problem.lower
    spare = 1 - xp.sum(problem.lower, axis=-1, keepdims=True)
    even = problem.lower + room * ratio(xp, spare, xp.sum(room, axis=-1, keepdims=True))
    gains = evaluate(problem, even).gains
    order = xp.argsort(-gains, stable=False)
    rooms = backend.pick(room, order)
    taken = clip(xp, spare - (xp.cumulative_sum(rooms, axis=-1) - rooms), 0.0, rooms)
    taken = backend.pick(taken, xp.argsort(order, stable=False))
    side = xp.where(taken <= 0, -1.0, xp.astype(taken >= room, backend.dtype))
    level = xp.min(xp.where(taken > 0, gains, xp.max(gains, axis=-1, keepdims=True)), axis=-1)
    start = Optimum(problem.lower + taken, one * xp.inf, 0 * one, side)
    first = _Round(start, level, gains, one * xp.inf, 0 * one, 0 * one)

    def going(last: _Round) -> Array:
        most = ROUGH_ROUNDS if is_rough else MAX_ROUNDS
        return (last.gap > tol / 4) & (last.idle < PATIENCE) & (last.count < most)

    body = partial(_round, size, is_rough)
    return backend.control.while_each(going, body, (problem, inner_tol), first).now


def _round(size: int, is_rough: bool, given: Sequence[Array], last: _Round) -> _Round:
    problem, inner_tol = given
    weights, value, bound, side = last.now
    model = problem.model
    _, known, lower, upper = problem
    backend = model.backend
    xp = model.xp
    index = _pool(problem, last, size)
    inside = backend.scatter(xp.ones_like(backend.take(weights, index)), index, model.p) > 0
    # What a pool has left next to a bound goes onto it.
    held = xp.where(inside, 0.0, xp.where(side == 0, weights, xp.where(side < 0, lower, upper)))
    known = known + model.candidates.weighted_outer(held)
    pool = Capped(
        model.restrict(index), known, backend.take(lower, index), backend.take(upper, index)
    )
    total = 1 - xp.sum(held, axis=-1)
    start = backend.take(weights, index)
    found, level = (
        descend(pool, start, total, inner_tol) if is_rough else minimise(pool, total, inner_tol)
    )

    weights = held + backend.scatter(found.weights, index, model.p)
    side = xp.where(inside, backend.scatter(found.side, index, model.p), side)
    now = evaluate(problem, weights)
    proven, gap = proven_bound(problem, now, level)
    gap = gap / gain_scale(backend, now, level)
    has_gained = (now.value < value * (1 - inner_tol)) | (gap < 0.99 * last.gap)
    optimum = Optimum(weights, now.value, xp.where(proven > bound, proven, bound), side)
    idle = xp.where(has_gained, 0.0, last.idle + 1)
    return _Round(optimum, level, now.gains, xp.minimum(gap, last.gap), idle, last.count + 1)


def _pool(problem: Capped, last: _Round, size: int) -> Array:
    """Take the worst violators, then the free weights, then those nearest to the level."""
    backend = problem.model.backend
    xp = problem.model.xp
    weights, _, _, side = last.now
    level = last.level[..., None]
    movable = problem.upper > problem.lower
    p = problem.model.p

    def among_the_best(ranks: Array, share: float) -> Array:
        best = backend.top_k(xp.where(movable, ranks, -xp.inf), int(share * size))
        return backend.scatter(xp.ones_like(backend.take(ranks, best)), best, p) > 0

    excess = ratio(xp, last.gains - level, last.gains + xp.abs(level))
    # Among near ties every weight counts as free, though most have next to nothing to give.
    movement = xp.where(excess > 0, problem.upper - weights, problem.lower - weights)
    wrong = xp.where(side == 0, clip(xp, size * movement, -1.0, 1.0), -side) * excess
    # Copies of a candidate tie, and would crowd out all the others, so the ranks get some jitter.
    jitter = (
        (xp.astype(backend.arange(p) % PRIME, backend.dtype) + 7 * last.count[..., None])
        * GOLDEN
        % 1
    )
    wrong = wrong * xp.where(wrong > 0, jitter, 2 - jitter)
    first = among_the_best(priorities(backend, 1 + wrong, movable, size // 3), ENTERING)
    # Weight can move to the others only from a candidate that has some.
    first |= among_the_best(xp.where(side >= 0, wrong, -xp.inf), GIVING) | among_the_best(
        jitter, DRAWN
    )
    held = 2 + jitter * ratio(xp, weights, xp.max(weights, axis=-1, keepdims=True))
    ranks = xp.where(first, 4.0, xp.where(side == 0, held, wrong))
    return backend.top_k(xp.where(movable, ranks, -xp.inf), size)
