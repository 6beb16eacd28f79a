"""Newton's method on a working set: the support and the worst violators."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

from qlasso_backends import BURST, Array

from .._information import (
    Information,
    column_gram,
    cross_leverages,
    design_ceiling,
    design_point,
    factorise,
    rounding_shift,
)
from .._memory import require_factor
from .._problem import Point, Problem, largest_support, normalised, point_at, ratio, sign
from .._ranking import best_candidates
from .._sizes import working_set_size
from . import nnqp
from .base import Solver, State

MAX_BACKTRACKS = BURST


@dataclass(frozen=True)
class Newton(Solver):
    """A step picks `capacity` candidates and solves one non-negative QP on them.

    The state's memory is the proximal weight, relative to the Hessian's diagonal. It makes the
    Hessian definite when columns repeat or outnumber the rank, and rises when a step fails.
    """

    capacity: int = 0

    default_max_iter: ClassVar[int] = 10_000
    longest_chunk: ClassVar[int] = 1
    patience: ClassVar[int] = 6
    uses_working_set: ClassVar[bool] = True

    def sized(self, problem: Problem, support: int, violators: int) -> Solver:
        capacity = working_set_size(problem, support, violators)
        remedy = "method='fista' works without them"
        require_factor(problem.backend, capacity * problem.q, "Newton's working set", remedy)
        return replace(self, capacity=capacity)

    def init(self, problem: Problem, point: Point) -> State:
        return State(point, problem.backend.scalar(0))

    def step(self, problem: Problem, state: State) -> State:
        backend, xp, point = problem.backend, problem.xp, state.point
        scores, every = backend.block_norms(point.correlations), backend.arange(problem.p)
        index = best_candidates(problem, scores, every, point.coef, self.capacity)
        start = Point(
            backend.take(point.coef, index), point.dual, backend.take(point.correlations, index)
        )
        damping = xp.maximum(state.memory, rounding_shift(backend, self.capacity))
        # With one response and one target, fixing the signs makes the problem exactly quadratic.
        improve = _signed_step if problem.q * problem.r == 1 else _weight_step
        coef, dual, moved = improve(problem.restrict(index), start, damping)
        return State(
            point_at(problem, backend.scatter(coef, index, problem.p), dual),
            xp.where(moved, damping / 10, xp.minimum(damping * 100, 1.0)),
        )


def _descend(problem: Problem, hessian: Array, pull: Array, start: Array, damping: Array) -> Array:
    backend, rank = problem.backend, largest_support(problem.m, problem.p, problem.r)
    singular = problem.p > rank
    return nnqp.descend(backend, hessian, pull, start, problem.alive, damping, singular=singular)


def _signed_step(problem: Problem, point: Point, damping: Array) -> tuple[Array, Array, Array]:
    """Descend ‖Bu − c‖² + λ(1ᵀu)² over u ≥ 0, where B holds the signed columns."""
    backend, xp = problem.backend, problem.xp
    coef, correlations = point.coef[:, 0, 0], point.correlations[:, 0, 0]
    sizes = xp.abs(coef)
    signs = sign(xp, xp.where(sizes > 0, coef, correlations))
    hessian = backend.gram(problem.A)
    hessian *= signs
    hessian *= signs[:, None]
    hessian += problem.lam
    pull = signs * correlations - problem.lam * xp.sum(sizes)
    change = _descend(problem, hessian, pull, sizes, damping)
    dual = point.dual - problem.combine((signs * change)[:, None, None])
    return (signs * (sizes + change))[:, None, None], dual, xp.any(change != 0)


def weight_hessian(problem: Problem, leverages: Array, correlations: Array) -> Array:
    """Return 2 (AᵀM⁻¹A) ∘ (VVᵀ), summed over each pair of candidates' responses."""
    xp, p, q = problem.xp, problem.p, problem.q
    rows = xp.reshape(correlations, (p * q, -1))
    hessian = leverages * (2 * (rows @ rows.T))
    return hessian if q == 1 else xp.sum(xp.reshape(hessian, (p, q, p, q)), axis=(1, 3))


def on_simplex(problem: Problem, hessian: Array, weights: Array, stiffness: Array) -> Array:
    """Return PᵀHP + stiffness·11ᵀ with P = I − w1ᵀ.

    It equals H along the simplex and penalises leaving it, so a QP with this Hessian needs no
    equality constraint: its solution is off the simplex to second order only.
    """
    along = hessian @ weights
    half = along - (problem.xp.vecdot(along, weights) + stiffness) / 2
    return hessian - half[:, None] - half


class _Trial(NamedTuple):
    point: Point
    length: Array
    accepted: Array


def _weight_step(problem: Problem, point: Point, damping: Array) -> tuple[Array, Array, Array]:
    """Take a Newton step on φ(w), with a line search.

    Reading w off X = X̂(previous w) is a multiplicative update for free. It rescales small weights
    at once, which Newton's model of a function like 1/w would do by a factor of 1.5 a round.
    """
    backend, xp = problem.backend, problem.xp
    gram = column_gram(problem)
    sizes = backend.block_norms(point.coef)
    scores = backend.block_norms(point.correlations)
    first = xp.astype(backend.arange(problem.p) == xp.argmax(scores), backend.dtype)
    weights = normalised(xp, backend.select(xp.any(sizes > 0), sizes, first))

    information = factorise(problem, weights, gram)
    start = design_point(problem, information)
    direction = _newton_direction(problem, information, gram, start.correlations, damping)
    # Near the optimum the decrease is below rounding, and the step is still right.
    level = design_ceiling(problem, weights, start.coef) * (1 + 8 * backend.eps)

    def attempt(trial: _Trial) -> _Trial:
        moved = xp.maximum(weights + trial.length * direction, 0.0)
        found = design_point(problem, factorise(problem, moved, gram))
        still_falling = xp.vecdot(backend.block_norms(found.correlations) ** 2, direction) > 0
        accepted = (design_ceiling(problem, moved, found.coef) <= level) | still_falling
        return _Trial(backend.select(accepted, found, start), trial.length / 2, accepted)

    trial = backend.while_loop(
        lambda trial: ~trial.accepted & (trial.length > 2.0**-MAX_BACKTRACKS),
        attempt,
        _Trial(start, backend.scalar(1), backend.scalar(0) > 0),
    )
    return trial.point.coef, trial.point.dual, trial.accepted & xp.any(direction != 0)


def _newton_direction(
    problem: Problem, information: Information, gram: Array, correlations: Array, damping: Array
) -> Array:
    backend, xp, weights = problem.backend, problem.xp, information.weights
    scores = backend.block_norms(correlations)
    peak = xp.max(scores)
    # The gradient is −‖Vᵢ‖². Dividing V by its peak scales the whole model and not its solution.
    gains = ratio(xp, scores, peak) ** 2
    leverages = cross_leverages(problem, information, gram)
    hessian = weight_hessian(problem, leverages, ratio(xp, correlations, peak))
    level = xp.vecdot(weights, gains)
    hessian = on_simplex(problem, hessian, weights, xp.maximum(level, backend.eps))
    change = _descend(problem, hessian, gains - level, weights, damping)
    return xp.where(xp.any(change != 0), normalised(xp, weights + change) - weights, 0.0)
