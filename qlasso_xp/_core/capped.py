"""A design under bounds whose every part may be traced: M(w) = P + Σ wᵢAᵢAᵢᵀ, for any P.

Leading axes are a batch. The derivative follows from the gains being equal among the weights that
are strictly between their bounds, while the others stay on them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from qlasso_backends import Array, Backend, Stack, Stacked

from .arithmetic import clip, compiled, inner, normalised, ratio
from .criteria import Criterion
from .derivatives import balancing_change
from .evaluation import heaviest
from .feasible import SIMPLEX
from .information import Information, shifted_cholesky
from .problem import Model


class Arrays(NamedTuple):
    """In coordinates in which M is near the identity for an even design."""

    rows: Array  # (p, q, m)
    target: Array  # (m, r)
    known: Array  # P
    lower: Array
    upper: Array


class Capped(NamedTuple):
    model: Model
    known: Array
    lower: Array
    upper: Array


class CappedEvaluation(NamedTuple):
    information: Information
    dual: Array
    correlations: Array
    gains: Array
    mean_gain: Array  # Σ wᵢgᵢ, which is small beside the value if the rows are weak
    value: Array


class Optimum(NamedTuple):
    weights: Array
    value: Array
    bound: Array  # on the best value
    side: Array  # −1 for a weight on its lower bound, 1 on its upper, and 0 between them


class Imbalance(NamedTuple):
    """A change of the gains at an optimum, with what the weights' response depends on."""

    rows: Array
    target: Array
    lower: Array  # M's factor
    correlations: Array
    shares: Array  # of the free weights, and zero for the others
    gain_change: Array


def model_of(backend: Backend, criterion: Criterion, rows: Array, target: Array) -> Model:
    A = Stack(rows) if rows.ndim > 3 else Stacked(backend, Stack(rows[None, ...])).side_by_side()
    return Model(backend, A, target, backend.full(tuple(rows.shape[:-3]), 1), criterion, SIMPLEX)


def capped(backend: Backend, criterion: Criterion, arrays: Arrays) -> Capped:
    return Capped(model_of(backend, criterion, arrays.rows, arrays.target), *arrays[2:])


def above_underflow(backend: Backend, arrays: Arrays) -> Arrays:
    """Lengthen rows whose gains could underflow. They stay far too weak to change the value."""
    xp = backend.xp
    peak = xp.max(xp.abs(arrays.rows), axis=(-3, -2, -1), keepdims=True)
    return arrays._replace(
        rows=arrays.rows * (backend.eps / clip(xp, peak, backend.tiny, backend.eps))
    )


def ridge(backend: Backend) -> float:
    """Return what keeps a singular design's dual finite. Values and bounds are without it."""
    return float(backend.eps**0.875)


def evaluate(problem: Capped, weights: Array) -> CappedEvaluation:
    model = problem.model
    backend = problem.model.backend
    matrix = problem.known + model.candidates.weighted_outer(weights)
    ridged = matrix + ridge(backend) * backend.eye(model.m)
    information = Information(weights, matrix, shifted_cholesky(backend, ridged))
    dual = model.criterion.dual(model, information, refined=False)
    correlations = model.correlate(dual)
    gains = model.xp.sum(backend.dot(correlations, correlations), axis=-1)
    mean_gain = backend.dot(weights, gains)
    value = bound_at(problem, dual, mean_gain)
    return CappedEvaluation(information, dual, correlations, gains, mean_gain, value)


def bound_at(problem: Capped, dual: Array, mean_gain: Array) -> Array:
    """Bound the value of every design whose mean gain under `dual` is at most `mean_gain`."""
    model = problem.model
    spread = inner(model.backend, dual, model.backend.matmul(problem.known, dual)) + mean_gain
    return model.criterion.bound(model.m, model.criterion.alignment(model, dual), spread)


def linear_gap(
    backend: Backend, gains: Array, level: Array, can_fall: Array, can_rise: Array
) -> Array:
    """Bound the rise of Σ wᵢgᵢ under any change of the weights that keeps their sum.

    Any level of the gains gives a bound. No term is negative, so even a gap that the value's
    rounding would hide is accurate.
    """
    xp = backend.xp
    # The excesses of many near ties add up, and the highest level has none.
    excess = gains - xp.stack([level, xp.max(gains, axis=-1)])[..., None]
    return xp.min(backend.dot(xp.where(excess > 0, can_rise, -can_fall), excess), axis=0)


def proven_bound(problem: Capped, now: CappedEvaluation, level: Array) -> tuple[Array, Array]:
    """Return a bound on the best value of weights that sum to one, and its linear gap."""
    backend = problem.model.backend
    weights = now.information.weights
    gap = linear_gap(backend, now.gains, level, weights - problem.lower, problem.upper - weights)
    missing = level * (1 - backend.xp.sum(weights, axis=-1))
    return bound_at(problem, now.dual, now.mean_gain + gap + missing), gap


def extreme_gains(problem: Capped, weights: Array, gains: Array) -> tuple[Array, Array]:
    """Return the highest gain of a weight that can rise, and the lowest of one that can fall."""
    xp = problem.model.xp
    rising = xp.where(weights < problem.upper, gains, 0.0)
    falling = xp.where(weights > problem.lower, -gains, -xp.inf)
    highest, lowest = xp.unstack(xp.max(xp.stack([rising, falling]), axis=-1))
    return highest, xp.where(lowest > -xp.inf, -lowest, highest)


def gain_level(problem: Capped, weights: Array, gains: Array) -> Array:
    """Estimate the gain that the free weights share at the optimum."""
    xp = problem.model.xp
    free = xp.astype((weights > problem.lower) & (weights < problem.upper), gains.dtype)
    count = xp.sum(free, axis=-1)
    highest, lowest = extreme_gains(problem, weights, gains)
    mean = ratio(xp, problem.model.backend.dot(free, gains), count)
    return xp.where(count > 0, mean, (highest + lowest) / 2)


def gain_scale(backend: Backend, now: CappedEvaluation, level: Array) -> Array:
    """Return what differences of gains are judged against: their level, unless that vanishes."""
    xp = backend.xp
    return xp.maximum(xp.abs(level), backend.eps**1.5 * now.mean_gain + backend.tiny)


def exact_bound(
    problem: Capped, now: CappedEvaluation, level: Array, tol: float
) -> tuple[Array, Array]:
    """Return a bound on the best value, and whether the gains are as level as at an optimum."""
    bound, gap = proven_bound(problem, now, level)
    return bound, gap <= tol * gain_scale(problem.model.backend, now, level)


def making_up(backend: Backend, weights: Array, side: Array, gains: Array) -> Array:
    """Return the shares in which the free weights keep the sum; without any, that at the margin."""
    xp = backend.xp
    free = side == 0
    margin = xp.where(side > 0, gains, xp.inf)
    is_marginal = xp.astype(margin == xp.min(margin, axis=-1, keepdims=True), backend.dtype)
    has_free = xp.any(free, axis=-1, keepdims=True)
    return normalised(xp, xp.where(has_free, xp.where(free, weights, 0.0), is_marginal))


def carried_by_bounds(
    backend: Backend, side: Array, makers: Array, dlower: Array | None, dupper: Array | None
) -> Array:
    """Return the change of the weights as bounds carry theirs along, and `makers` keep the sum."""
    xp = backend.xp
    bounds = ((-1, dlower), (1, dupper))
    moved = sum(xp.where(side == k, x, 0.0) for k, x in bounds if x is not None)
    return moved - makers * xp.sum(moved, axis=-1, keepdims=True)


def optimum_tangents(
    backend: Backend,
    criterion: Criterion,
    respond: Callable[[Imbalance], Array],
    inputs: Sequence[Array],
    optimum: Optimum,
    tangents: Sequence[Array | None],
) -> Optimum:
    """Return the changes of the weights and the value; None stands for a zero, in and out.

    `respond` gives what `response_to` does, wherever that is to run.
    """
    xp = backend.xp
    problem = capped(backend, criterion, Arrays(*inputs))
    model = problem.model
    weights = optimum.weights
    free = optimum.side == 0
    information, dual, V, gains, *_ = evaluate(problem, weights)
    drows, dtarget, dknown, dlower, dupper = tangents

    def blocks(values: Array) -> Array:
        return values[..., None, None]

    def inverse(matrix: Array) -> Array:
        return backend.linalg.cholesky_solve(information.lower, matrix)

    def gain_changes(dV: Array) -> Array:
        return 2 * xp.sum(backend.dot(V, dV), axis=-1)

    # `perturbation` is δM·Y before the free weights respond.
    shares = normalised(xp, xp.where(free, weights, 0.0))
    carried = 0.0
    perturbation = xp.zeros_like(dual)
    dV = xp.zeros_like(V)
    if dlower is not None or dupper is not None:
        makers = making_up(backend, weights, optimum.side, gains)
        carried = carried_by_bounds(backend, optimum.side, makers, dlower, dupper)
        perturbation = model.combine(blocks(carried) * V)
    if dknown is not None:
        perturbation = perturbation + dknown @ dual
    if drows is not None:
        moved = model_of(backend, criterion, drows, model.target)
        dV = moved.correlate(dual)
        perturbation = (
            perturbation + moved.combine(blocks(weights) * V) + model.combine(blocks(weights) * dV)
        )
    target_change = xp.zeros_like(dual) if dtarget is None else dtarget
    half = criterion.curvature / 2
    gain_change = gain_changes(dV + model.correlate(inverse(target_change - half * perturbation)))

    def centred(values: Array) -> Array:
        return xp.where(free, values - backend.dot(shares, values)[..., None], 0.0)

    def system(change: Array) -> Array:
        inside = xp.where(free, change - shares * xp.sum(change, axis=-1, keepdims=True), 0.0)
        return centred(
            half * gain_changes(model.correlate(inverse(model.combine(blocks(inside) * V))))
        )

    def solve(rhs: Array) -> Array:
        moving = xp.where(free, shares, 0.0)
        return respond(Imbalance(inputs[0], model.target, information.lower, V, moving, rhs))

    response = backend.control.symmetric_solve(system, solve, centred(gain_change))
    return Optimum(
        carried + response, inner(backend, dual, 2 * target_change - perturbation), None, None
    )


def response_to(backend: Backend, criterion: Criterion, imbalance: Imbalance, most: int) -> Array:
    """Return the change of the free weights that makes their gains level again."""
    on_some = partial(_response, backend, criterion, imbalance)
    return backend.control.at_size(backend.count(imbalance.shares), [most], on_some)


@compiled
def _response(backend: Backend, criterion: Criterion, imbalance: Imbalance, *, size: int) -> Array:
    """Of more tied candidates than `size`, the heaviest respond."""
    xp = backend.xp
    rows, target, lower, V, shares, gain_change = imbalance
    model = model_of(backend, criterion, rows, target)
    information = Information(None, None, lower)
    index = heaviest(model, shares, size)
    part = model.restrict(index)
    shares = backend.take(shares, index)
    hessian = part.criterion.hessian(part, information, backend.take(V, index))
    shares = shares if size == model.p else normalised(xp, shares)
    change = balancing_change(part, hessian, shares, backend.take(gain_change, index))
    return backend.scatter(change, index, model.p)
