"""Accelerated proximal gradient on the quadratic lasso."""

from dataclasses import dataclass
from typing import NamedTuple

from qlasso_backends import Array

from .._problem import Point, Problem, inner, point_at, ratio
from .base import Solver, State

POWER_ITERATIONS = 4
# Along sparse steps the curvature is far below ‖A‖₂², so each accepted step lowers the estimate.
RELAXATION = 0.9


class _Momentum(NamedTuple):
    velocity: Point  # the last change of X, Y and V, which are linear in one another
    count: Array  # the sequence t of Beck and Teboulle
    curvature: Array  # the inverse step length


@dataclass(frozen=True)
class Fista(Solver):
    """A step costs one product with A and one with Aᵀ."""

    def init(self, problem: Problem, point: Point) -> State:
        rest = Point(*(problem.xp.zeros_like(part) for part in point))
        curvature = _squared_spectral_norm(problem, point.correlations)
        return State(point, _Momentum(rest, problem.backend.scalar(1), curvature))

    def step(self, problem: Problem, state: State) -> State:
        backend, xp, point = problem.backend, problem.xp, state.point
        velocity, count, curvature = state.memory
        next_count = (1 + xp.sqrt(1 + 4 * count * count)) / 2
        inertia = (count - 1) / next_count

        ahead = point.coef + inertia * velocity.coef
        descent = (point.correlations + inertia * velocity.correlations) / curvature
        coef = squared_norm_prox(problem, ahead + descent, problem.lam / curvature)
        # Multiplying the small change, not X itself, keeps the guard below free of cancellation.
        change = coef - point.coef
        dual_change = -problem.combine(change)
        moved = point_at(problem, coef, point.dual + dual_change)

        correction = xp.reshape(change - inertia * velocity.coef, (problem.p, -1))
        image = dual_change - inertia * velocity.dual
        observed = ratio(xp, inner(xp, image, image), inner(xp, correction, correction))
        uphill = inner(xp, correction, xp.reshape(change, correction.shape)) < 0
        accepted = _Momentum(
            Point(change, dual_change, moved.correlations - point.correlations),
            xp.where(uphill, 1.0, next_count),
            xp.maximum(RELAXATION * curvature, problem.lam * backend.eps),
        )
        # A step that was too long is taken again, shorter, by the next iteration.
        rejected = _Momentum(velocity, count, 2 * curvature)
        return backend.select(observed <= curvature, State(moved, accepted), State(point, rejected))


def squared_norm_prox(problem: Problem, blocks: Array, kappa: Array) -> Array:
    """Return the prox of (κ/2)(Σ‖Xᵢ‖)², with the eliminated candidates held at zero.

    It is a soft threshold at maxₖ κSₖ / (1 + κk), where Sₖ sums the k largest block norms.
    """
    backend, xp = problem.backend, problem.xp
    sizes = xp.where(problem.alive, backend.block_norms(blocks), 0.0)
    sums = xp.cumulative_sum(xp.flip(xp.sort(sizes, stable=False)))
    counts = xp.astype(backend.arange(problem.p) + 1, backend.dtype)
    # The same threshold, measured from the largest norm: for κ ≫ 1 it would round to that norm.
    top = sums[0]
    headroom = xp.min((top + kappa * (counts * top - sums)) / (1 + kappa * counts))
    kept = xp.maximum((sizes - top) + headroom, 0.0)
    return blocks * ratio(xp, kept, sizes)[:, None, None]


def _squared_spectral_norm(problem: Problem, start: Array) -> Array:
    """Estimate ‖A‖₂² from below by power iteration; the step's guard makes up the rest."""
    backend, xp = problem.backend, problem.xp

    def unit(vector: Array) -> Array:
        return ratio(xp, vector, xp.max(xp.abs(vector)))

    def power(vector: Array) -> Array:
        return unit(problem.correlate(unit(problem.combine(vector))))

    vector = backend.repeat(POWER_ITERATIONS, power, unit(start[:, :, :1]))
    estimate = ratio(xp, xp.sum(problem.combine(vector) ** 2), xp.sum(vector**2))
    return xp.maximum(xp.maximum(estimate, xp.max(problem.squared_norms)), backend.tiny)
