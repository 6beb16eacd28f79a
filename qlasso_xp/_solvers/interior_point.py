"""A primal-dual interior-point method for a design under bounds, with fixed shapes.

It takes ten to twenty steps however many weights end on a bound, which suits a compiled loop. The
unknowns are the shares x of each candidate's room that are taken, and s = 1 − x that are not.
"""

from typing import NamedTuple

from qlasso_backends import Array, Backend

from .._core.arithmetic import clip, ratio
from .._core.capped import Capped, Optimum, bound_at, evaluate, gain_scale, linear_gap
from .._core.information import rounding_shift

MAX_STEPS = 80
# A step goes this share of the way to the boundary.
STEP_SHARE = 0.995
# The least and the most by which a step aims to shrink the barrier, after a full and a short step.
CENTRING = 0.02, 0.5
# The barrier stays above this share of the gap, lest it outrun the curved gains.
BEHIND_THE_GAP = 0.02
# Steps that may pass without narrowing the gap, once the barrier is below the tolerance.
PATIENCE = 2
# A weight is free if its room over its multiplier exceeds this share of an even weight.
FREE = 0.01


class _Given(NamedTuple):
    problem: Capped
    total: Array
    tol: Array


class _State(NamedTuple):
    shares: Array  # (2, p): x and s
    multipliers: Array  # of their bounds, in units of the mean gain
    level: Array  # the sum's multiplier, likewise
    length: Array  # of the last step
    best: Optimum
    best_level: Array
    best_gap: Array
    left: Array  # how many more steps may be taken


def minimise(problem: Capped, total: Array, tol: Array) -> tuple[Optimum, Array]:
    """Return the best weights of a sum, and the level of the gains of those off their bounds.

    The gap is judged against that level. The value may be all but fixed by what is known.
    """
    backend = problem.model.backend
    xp = problem.model.xp
    room = problem.upper - problem.lower
    zero = 0 * total
    share = ratio(xp, total - xp.sum(problem.lower, axis=-1), xp.sum(room, axis=-1))
    share = clip(xp, share, backend.eps**2, 1 - backend.eps)[..., None] + 0 * room
    shares = xp.stack([share, 1 - share], axis=-2)
    multipliers = 1 / (
        problem.model.p
        * xp.maximum(shares, 1e-3 * xp.minimum(total, 1.0)[..., None, None] / problem.model.p)
    )
    nothing = Optimum(problem.lower + room * share, zero + xp.inf, zero, 0 * room)
    first = _State(shares, multipliers, zero, zero, nothing, zero, zero + xp.inf, zero + MAX_STEPS)
    end = backend.control.while_each(
        lambda x: x.left > 0, _step, _Given(problem, total, tol), first
    )
    return end.best, end.best_level


def _step(given: _Given, state: _State) -> _State:
    problem, total, tol = given
    shares, multipliers, level, length, *_ = state
    model = problem.model
    room = problem.upper - problem.lower
    backend = model.backend
    xp = model.xp
    can_fall = room * shares[..., 0, :]
    can_rise = room * shares[..., 1, :]
    weights = problem.lower + can_fall
    now = evaluate(problem, weights)
    unit = xp.maximum(now.mean_gain, backend.tiny)
    gap = linear_gap(backend, now.gains, level * unit, can_fall, can_rise)

    # Unlike the sum's multiplier, a mean over the undecided weights is a fair level from the start.
    undecided = can_fall * shares[..., 1, :]
    terms = xp.stack([undecided * now.gains, undecided, weights])
    undecided_gain, undecided_sum, taken = xp.unstack(xp.sum(terms, axis=-1))
    marginal = ratio(xp, undecided_gain, undecided_sum)
    marginal = gain_scale(backend, now, marginal) * total / unit
    nearest = xp.min(shares / multipliers, axis=-2) * room * room
    is_free = nearest * marginal[..., None] > FREE * total[..., None] ** 2 / model.p
    side = xp.where(is_free, 0.0, xp.where(can_fall < can_rise, -xp.ones_like(room), 1.0))
    found = Optimum(weights, now.value, bound_at(problem, now.dual, now.mean_gain + gap), side)
    is_better = gap < state.best_gap
    so_far = state.best, state.best_level, state.best_gap
    best = backend.control.select(is_better, (found, level * unit, gap), so_far)

    gap = gap / unit
    products = xp.sum(shares * multipliers, axis=(-2, -1))
    centring = clip(xp, (1 - length) ** 2, *CENTRING)
    barrier = centring * xp.maximum(products, BEHIND_THE_GAP * xp.minimum(gap, 1.0)) / (2 * model.p)
    centred = barrier[..., None, None] / shares
    scale = room / xp.sqrt(unit)[..., None]
    hessian = model.criterion.hessian(model, now.information, now.correlations)
    hessian = scale[..., None] * hessian * scale[..., None, :]
    shift = rounding_shift(backend, model.p) * backend.linalg.diagonal(hessian)
    system = backend.linalg.add_diagonal(hessian, xp.sum(multipliers / shares, axis=-2) + shift)
    slopes = room * (now.gains / unit[..., None] - level[..., None])
    slopes = slopes + centred[..., 0, :] - centred[..., 1, :]
    change, rise = newton_step(backend, system, slopes, room, total - taken)
    change = xp.stack([change, -change], axis=-2)
    dual_change = centred - multipliers * (1 + change / shares)
    steepest = xp.max(xp.maximum(-change / shares, -dual_change / multipliers), axis=(-2, -1))
    length = STEP_SHARE / xp.maximum(steepest, STEP_SHARE)

    is_idle = ~is_better & (products < tol * marginal)
    left = xp.where(is_idle, xp.minimum(state.left, float(PATIENCE)), state.left) - 1
    left = xp.where((gap > tol * marginal) & xp.isfinite(steepest), left, 0.0)
    step = length[..., None, None]
    shares = shares + step * change
    multipliers = multipliers + step * dual_change
    return _State(shares, multipliers, level + rise, length, *best, left)


def newton_step(
    backend: Backend, hessian: Array, slopes: Array, row: Array, missing: Array
) -> tuple[Array, Array]:
    """Return the Newton step whose product with `row` is `missing`, and its multiplier."""
    xp = backend.xp
    solved = backend.linalg.definite_solve(hessian, xp.stack([slopes, row], axis=-1))
    along = xp.sum(row[..., None] * solved, axis=-2)
    rise = ratio(xp, along[..., 0] - missing, along[..., 1])
    return solved[..., 0] - rise[..., None] * solved[..., 1], rise
