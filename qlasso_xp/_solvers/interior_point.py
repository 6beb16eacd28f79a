"""A primal-dual interior-point method for a design under bounds, with fixed shapes.

It takes ten to twenty steps however many weights end on a bound, which suits a compiled loop. The
unknowns are the shares x of each candidate's room that are taken, and s = 1 − x that are not.
"""

from typing import NamedTuple

from qlasso_backends import Array

from .._core.arithmetic import clip, ratio
from .._core.capped import Capped, Optimum, bound_at, standing_at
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
    forces: Array  # their multipliers, in units of the value
    level: Array  # the sum's multiplier, likewise
    length: Array  # of the last step
    best: Optimum
    best_level: Array
    left: Array  # how many more steps may be taken


def minimise(problem: Capped, total: Array, tol: Array) -> tuple[Optimum, Array]:
    """Return the best weights of a sum, within a relative gap, and the level of their gains."""
    backend, xp = problem.model.backend, problem.model.xp
    room, zero = problem.upper - problem.lower, 0 * total
    share = ratio(xp, total - xp.sum(problem.lower, axis=-1), xp.sum(room, axis=-1))
    share = clip(xp, share, backend.eps**2, 1 - backend.eps)[..., None] + 0 * room
    shares = xp.stack([share, 1 - share], axis=-2)
    forces = 1 / (
        problem.model.p
        * xp.maximum(shares, 1e-3 * xp.minimum(total, 1.0)[..., None, None] / problem.model.p)
    )
    nothing = Optimum(problem.lower + room * share, zero + xp.inf, zero, 0 * room)
    first = _State(shares, forces, zero, zero, nothing, zero, zero + MAX_STEPS)
    end = backend.control.while_each(
        lambda x: x.left > 0, _step, _Given(problem, total, tol), first
    )
    return end.best, end.best_level


def _step(given: _Given, state: _State) -> _State:
    (problem, total, tol), (shares, forces, level, length, best, best_level, left) = given, state
    model, room = problem.model, problem.upper - problem.lower
    backend, xp = model.backend, model.xp
    weights = problem.lower + room * shares[..., 0, :]
    now = standing_at(problem, weights)
    nearest = xp.min(shares / forces, axis=-2) * room * room
    unit = xp.maximum(now.value, backend.tiny)
    is_free = nearest > FREE * total[..., None] / model.p
    side = xp.where(
        is_free, 0.0, xp.where(shares[..., 0, :] < shares[..., 1, :], -xp.ones_like(room), 1.0)
    )
    bound = bound_at(problem, now, level * unit, total)
    gap = xp.abs(now.value - bound) / unit
    is_better = gap * xp.minimum(best.value, unit) < xp.abs(best.value - best.bound)
    found = Optimum(weights, now.value, bound, side), level * unit
    best, best_level = backend.control.select(is_better, found, (best, best_level))

    products = xp.sum(shares * forces, axis=(-2, -1))
    centring = clip(xp, (1 - length) ** 2, *CENTRING)
    barrier = centring * xp.maximum(products, BEHIND_THE_GAP * xp.minimum(gap, 1.0)) / (2 * model.p)
    pulls = barrier[..., None, None] / shares
    scale = room / xp.sqrt(unit)[..., None]
    hessian = (
        scale[..., None]
        * model.criterion.hessian(model, now.information, now.correlations)
        * scale[..., None, :]
    )
    stiffness = xp.sum(forces / shares, axis=-2) + rounding_shift(
        backend, model.p
    ) * backend.linalg.diagonal(hessian)
    slopes = (
        room * (now.gains / unit[..., None] - level[..., None])
        + pulls[..., 0, :]
        - pulls[..., 1, :]
    )
    solved = backend.linalg.definite_solve(
        backend.linalg.add_diagonal(hessian, stiffness), xp.stack([slopes, room], axis=-1)
    )
    along = xp.sum(room[..., None] * solved, axis=-2)
    rise = ratio(xp, along[..., 0] - (total - xp.sum(weights, axis=-1)), along[..., 1])
    change = solved[..., 0] - rise[..., None] * solved[..., 1]
    change = xp.stack([change, -change], axis=-2)
    stronger = pulls - forces * (1 + change / shares)
    steepest = xp.max(xp.maximum(-change / shares, -stronger / forces), axis=(-2, -1))
    length = STEP_SHARE / xp.maximum(steepest, STEP_SHARE)

    is_idle = ~is_better & (products < tol)
    left = xp.where(is_idle, xp.minimum(left, float(PATIENCE)), left) - 1
    left = xp.where((gap > tol) & xp.isfinite(steepest), left, 0.0)
    step = length[..., None, None]
    return _State(
        shares + step * change,
        forces + step * stronger,
        level + rise,
        length,
        best,
        best_level,
        left,
    )
