"""From a point near the optimum under bounds to its active set, with fixed shapes.

An interior-point method leaves every weight a little off its bounds, but a derivative must know
which are on them. This primal active-set method starts from that method's guess. It takes Newton
steps on the free weights, fixes one that meets a bound, and frees one whose multiplier has the
wrong sign. A good guess needs one step, or none.
"""

from functools import partial
from typing import NamedTuple

from qlasso_backends import Array, Backend

from .._core.arithmetic import clip, ratio
from .._core.capped import (
    Capped,
    CappedEvaluation,
    Optimum,
    bound_at,
    evaluate,
    extreme_gains,
    gain_scale,
    ridge,
)
from .._core.evaluation import heaviest
from .._core.information import rounding_shift
from .._tuning.sizes import WIDE_POOL
from .interior_point import newton_step

MAX_STEPS = 30
# The rounding of a sum of weights, in units of the machine precision.
SUM_ROUNDING = 8


class _State(NamedTuple):
    weights: Array
    was_blocked: Array  # whether the last step ended at a bound
    best: Optimum
    left: Array  # how many more steps may be taken


def gain_accuracy(backend: Backend, tol: float) -> float:
    """Return how level the gains must be, so that the weights are accurate whatever `tol` is."""
    return min(backend.eps ** (2 / 3), max(tol / 4, SUM_ROUNDING * backend.eps))


def crossover(problem: Capped, near: Optimum, size: int, tol: float) -> Optimum:
    """Return an optimum with exact bounds, or `near` if none is as good; `size` weights move."""
    backend = problem.model.backend
    xp = problem.model.xp
    distances = _distances(problem, near.weights)
    # One weight at least must be free, to make up the sum.
    is_free = (near.side == 0) | (distances == xp.max(distances, axis=-1, keepdims=True))
    weights = xp.where(is_free, near.weights, xp.where(near.side < 0, problem.lower, problem.upper))
    first = _State(weights, near.value < -xp.inf, near, xp.zeros_like(near.value) + MAX_STEPS)
    step = partial(_step, size, gain_accuracy(backend, tol))
    return backend.control.while_each(lambda x: x.left > 0, step, problem, first).best


def _distances(problem: Capped, weights: Array) -> Array:
    return problem.model.xp.minimum(weights - problem.lower, problem.upper - weights)


def _with_unit_sum(problem: Capped, weights: Array) -> tuple[Array, Array]:
    """Let the free weights make up the sum, and return what they cannot.

    Those that would only take up its rounding go on a bound.
    """
    backend = problem.model.backend
    xp = problem.model.xp
    *_, lower, upper = problem
    distances = _distances(problem, weights)
    room, total = xp.unstack(xp.sum(xp.stack([distances, weights]), axis=-1, keepdims=True))
    weights = clip(xp, weights + distances * ratio(xp, 1 - total, room), lower, upper)
    nearest = xp.where(weights - lower < upper - weights, lower, upper)
    sums = xp.sum(xp.stack([xp.abs(weights - nearest), weights]), axis=-1, keepdims=True)
    is_rounding = sums[0, ...] <= SUM_ROUNDING * backend.eps
    return xp.where(is_rounding, nearest, weights), 1 - sums[1, ..., 0]


def _step(size: int, accuracy: float, problem: Capped, state: _State) -> _State:
    backend = problem.model.backend
    xp = problem.model.xp
    *_, lower, upper = problem
    weights, missing = _with_unit_sum(problem, state.weights)
    best = state.best
    now = evaluate(problem, weights)
    highest, lowest = extreme_gains(problem, weights, now.gains)
    level = (highest + lowest) / 2
    unit = gain_scale(backend, now, level)
    excess = (now.gains - level[..., None]) / unit[..., None]
    is_optimal = highest - lowest <= 2 * accuracy * unit

    is_free = (weights > lower) & (weights < upper)
    # Where the two bounds agree, the one that binds is told by the multiplier.
    is_upper = xp.where(lower < upper, weights >= upper, excess > 0)
    side = xp.where(is_free, 0.0, xp.where(is_upper, xp.ones_like(weights), -1.0))
    # No exchange gains more than the difference of the extremes, and at most all the weight moves.
    gap = xp.maximum(highest - lowest, 0.0) + level * missing
    bound = bound_at(problem, now.dual, now.mean_gain + gap)
    bound = xp.where(bound > best.bound, bound, best.bound)
    is_feasible = xp.abs(missing) <= 2 * SUM_ROUNDING * backend.eps
    # A singular optimum's own dual does not show that it is one, so its value has to.
    is_good = is_feasible & (is_optimal | (now.value <= best.value * (1 + accuracy / 8)))
    best = backend.control.select(is_good, Optimum(weights, now.value, bound, side), best)

    is_worst = xp.where(
        weights < upper, now.gains >= highest[..., None], now.gains <= lowest[..., None]
    )
    is_freed = is_worst & (lower < upper) & ~state.was_blocked[..., None]
    may_move = is_free | is_freed
    step = partial(_change, problem, now, excess, unit, missing, may_move)
    # Only a large system is worth a look at how many weights it has.
    change = (
        backend.control.at_size(backend.count(may_move), [size // 2, size], step)
        if size > WIDE_POOL
        else step(size=size)
    )
    ends = xp.where(change > 0, upper, lower)
    lengths = xp.where(change == 0, xp.inf, (ends - weights) / change)
    length = xp.minimum(xp.min(lengths, axis=-1, keepdims=True), 1.0)
    moved = xp.where(lengths <= length, ends, clip(xp, weights + length * change, lower, upper))
    is_blocked = length[..., 0] < 1
    # A shorter step is rounding, or would only stand in for the ridge of a singular design.
    matters = xp.max(xp.abs(change), axis=-1) > 4 * ridge(backend)
    has_landed = is_blocked & (length[..., 0] > 0)
    is_going = ~(is_optimal & is_feasible) & (matters | state.was_blocked | has_landed)
    return _State(moved, is_blocked, best, xp.where(is_going, state.left - 1, 0.0))


def _change(
    problem: Capped,
    now: CappedEvaluation,
    excess: Array,
    unit: Array,
    missing: Array,
    may_move: Array,
    size: int,
) -> Array:
    """Return Newton's step on the weights that may move, or on the `size` furthest from optimal."""
    model = problem.model
    backend = problem.model.backend
    xp = problem.model.xp
    # Picking out most of the candidates would cost more than it saves.
    size = model.p if 2 * size >= model.p else size
    index = heaviest(model, xp.where(may_move, 1 + xp.abs(excess), 0.0), size)
    part = model.restrict(index)
    moving = xp.astype(backend.take(may_move, index), backend.dtype)
    scale = (moving / xp.sqrt(unit)[..., None])[..., None, None]
    hessian = model.criterion.hessian(
        part, now.information, scale * backend.take(now.correlations, index)
    )
    # With weak rows the problem is all but linear, and a step runs on to the first bound.
    shift = rounding_shift(backend, size) * backend.linalg.diagonal(hessian) + backend.eps
    system = backend.linalg.add_diagonal(hessian, shift)
    change, _ = newton_step(backend, system, moving * backend.take(excess, index), moving, missing)
    return backend.scatter(change, index, model.p)
