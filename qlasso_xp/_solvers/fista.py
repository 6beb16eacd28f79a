"""Accelerated proximal gradient on the quadratic lasso."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from qlasso_backends import Array

from .._core.arithmetic import ratio
from .._core.operands import Point, point_at
from .._core.problem import Problem
from .._tuning.costs import Method
from .base import Solver

POWER_ITERATIONS = 4
# Along sparse steps the curvature is far below ‖A‖₂², so each accepted step lowers the estimate.
RELAXATION = 0.9


class _Motion(NamedTuple):
    coef: Array
    dual: Array
    change: Array  # the last change of X
    image: Array  # A times that
    curvature: Array  # the inverse step length


class _State(NamedTuple):
    motion: _Motion
    count: Array  # steps since the momentum was last dropped
    least_curvature: Array
    ranks: Array  # 1, 2, …, p for each problem


@dataclass(frozen=True)
class Fista(Solver):
    """A step costs one product with A and one with Aᵀ."""

    method: ClassVar[Method] = Method.FISTA

    def init(self, problem: Problem, point: Point) -> _State:
        backend = problem.backend
        xp = problem.xp
        lam = problem.lam
        curvature = _squared_spectral_norm(problem, point.correlations)
        rest = xp.zeros_like(point.coef), xp.zeros_like(point.dual)
        ranks = xp.astype(backend.arange(problem.p) + 1, backend.dtype)
        ranks = xp.broadcast_to(ranks, (*lam.shape, problem.p))
        motion = _Motion(point.coef, point.dual, *rest, curvature)
        return _State(motion, xp.zeros_like(lam), lam * backend.eps, ranks)

    def step(self, problem: Problem, state: _State) -> _State:
        backend = problem.backend
        xp = problem.xp
        motion, count, least_curvature, ranks = state
        curvature = motion.curvature

        def inner(left: Array, right: Array) -> Array:
            return backend.dot(*(xp.reshape(x, (*count.shape, -1)) for x in (left, right)))

        inertia = (count / (count + 3))[..., None, None]
        carried = inertia[..., None] * motion.change
        carried_image = inertia * motion.image
        descent = problem.correlate((motion.dual - carried_image) / curvature[..., None, None])
        ahead = motion.coef + carried + descent
        coef = squared_norm_prox(problem, ahead, curvature / problem.lam, ranks)
        # Multiplying the small change, not X itself, keeps the guard below free of cancellation.
        change = coef - motion.coef
        image = problem.combine(change)

        correction = change - carried
        bend = image - carried_image
        short_enough = inner(bend, bend) <= curvature * inner(correction, correction)
        relaxed = xp.maximum(RELAXATION * curvature, least_curvature)
        moved = _Motion(coef, motion.dual - image, change, image, relaxed)
        # A step that was too long is taken again, shorter, by the next iteration.
        motion = backend.control.select(
            short_enough, moved, motion._replace(curvature=2 * curvature)
        )
        uphill = inner(correction, change) < 0
        return state._replace(motion=motion, count=xp.where(uphill, 0.0, count + 1))

    def point(self, problem: Problem, state: _State) -> Point:
        return point_at(problem, state.motion.coef, state.motion.dual)


def squared_norm_prox(problem: Problem, blocks: Array, slack: Array, ranks: Array) -> Array:
    """Return the prox of (Σ‖Xᵢ‖)² / (2·slack), with the eliminated candidates held at zero.

    It is a soft threshold at maxₖ Sₖ / (slack + k), where Sₖ sums the k largest block norms. That
    is measured here from the largest norm, to which it would round for a small slack.
    """
    backend = problem.backend
    xp = problem.xp
    slack = slack[..., None]
    sizes = xp.where(problem.alive, backend.block_norms(blocks), 0.0)
    top = xp.max(sizes, axis=-1, keepdims=True)
    deficits = top - sizes
    sums = xp.cumulative_sum(xp.sort(deficits, stable=False), axis=-1)
    headroom = xp.min((top * slack + sums) / (slack + ranks), axis=-1, keepdims=True)
    return blocks * ratio(xp, xp.maximum(headroom - deficits, 0.0), sizes)[..., None, None]


def _squared_spectral_norm(problem: Problem, start: Array) -> Array:
    """Estimate ‖A‖₂² from below by power iteration; the step's guard makes up the rest."""
    backend = problem.backend
    xp = problem.xp
    blocks = (-3, -2, -1)
    matrices = (-2, -1)

    def unit(vector: Array, axes: tuple[int, ...]) -> Array:
        return vector / (xp.max(xp.abs(vector), axis=axes, keepdims=True) + backend.tiny)

    def power(vector: Array) -> Array:
        return unit(problem.correlate(unit(problem.combine(vector), matrices)), blocks)

    vector = backend.control.repeat(POWER_ITERATIONS, power, unit(start[..., :1], blocks))
    image = xp.sum(problem.combine(vector) ** 2, axis=matrices)
    estimate = ratio(xp, image, xp.sum(vector**2, axis=blocks))
    return xp.maximum(xp.maximum(estimate, xp.max(problem.squared_norms, axis=-1)), backend.tiny)
