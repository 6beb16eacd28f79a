"""Newton's method on a working set: the support and the worst violators."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

from qlasso_backends import BURST, Array, Backend

from .._core.arithmetic import normalised, ratio
from .._core.box_qp import Quadratic
from .._core.evaluation import design_value, on_simplex, point_of_design
from .._core.information import (
    Information,
    by_columns,
    column_gram,
    factorise,
    gram_of,
    point_from,
    rounding_shift,
)
from .._core.memory import require_factor
from .._core.operands import Point, point_at
from .._core.problem import Problem, largest_support
from .._tuning.costs import Method
from .._tuning.sizes import bucket, lock_step_size, working_set_size
from . import nnqp
from .base import Solver
from .ranking import best_candidates

MAX_BACKTRACKS = BURST


class NewtonState(NamedTuple):
    point: Point
    # The proximal weight, relative to the Hessian's diagonal. It makes the Hessian definite when
    # columns repeat or outnumber the rank, and rises when a step fails.
    damping: Array


class NewtonRound(NamedTuple):
    index: Array
    working_set: Problem
    coef: Array  # on the working set
    dual: Array
    damping: Array


@dataclass(frozen=True)
class Newton(Solver):
    """A step picks `capacity` candidates and solves one QP on them."""

    capacity: int = 0
    # Whether the support may fill the capacity, and must then give way to the violators.
    evicts: bool = False

    method: ClassVar[Method] = Method.NEWTON
    default_max_iter: ClassVar[int] = 10_000
    longest_chunk: ClassVar[int] = 1
    patience: ClassVar[int] = 6

    def sized(self, problem: Problem, support: int, violators: int) -> Solver:
        size = lock_step_size if problem.lam.ndim else working_set_size
        capacity = size(problem, support, violators)
        capacity = bucket(problem.backend, capacity, problem.p, growth=2)
        remedy = "method='fista' works without them"
        require_factor(problem.backend, capacity * problem.q, "Newton's working set", remedy)
        return Newton(problem.p if problem.feasible.needs_host else capacity)

    def init(self, problem: Problem, point: Point) -> NewtonState:
        return NewtonState(point, problem.backend.full(problem.lam.shape, 0))

    def step(self, problem: Problem, state: NewtonState) -> NewtonState:
        backend = problem.backend
        correlations = state.point.correlations
        if self.capacity == problem.p:
            coef, dual, damping = _step(problem, state.point, None, state.damping)
            return NewtonState(point_at(problem, coef, dual), damping)
        taken = self.round(problem, state.point, backend.block_norms(correlations), state.damping)
        coef = backend.scatter(taken.coef, taken.index, problem.p)
        return NewtonState(point_at(problem, coef, taken.dual), taken.damping)

    def round(
        self, problem: Problem, point: Point, scores: Array, damping: Array, peak: Array = None
    ) -> NewtonRound:
        """Take a step that reads no more of A than the working set; `correlations` may be None."""
        backend = problem.backend
        coef, dual, correlations = point
        sizes = backend.block_norms(coef)
        index = best_candidates(problem, scores, sizes, self.capacity, peak, evicting=self.evicts)
        part = problem.restrict(index)
        coef = backend.take(coef, index)
        if not (_has_signs(problem) or (problem.is_lasso and by_columns(part))):
            point = Point(coef, dual, None)
        elif self.evicts and _has_signs(problem):
            # K − AX loses the dual's leading digits, so it serves only after an eviction.
            is_whole = backend.count(coef[..., 0, 0]) == backend.count(sizes)
            residual = part.target - part.combine(coef)
            point = point_at(part, coef, backend.control.select(is_whole, dual, residual))
        elif self.evicts or correlations is None:
            point = point_at(part, coef, dual if _has_signs(problem) else None)
        else:
            point = Point(coef, dual, backend.take(correlations, index))
        return NewtonRound(index, part, *_step(part, point, backend.pick(scores, index), damping))


def _has_signs(problem: Problem) -> bool:
    """With one response and one target, fixing the signs makes a lasso exactly quadratic."""
    return problem.is_lasso and problem.q * problem.r == 1


def _step(
    part: Problem, point: Point, scores: Array | None, damping: Array
) -> tuple[Array, Array, Array]:
    """Return X, Y and the damping after a step on a working set."""
    backend = part.backend
    xp = part.xp
    if not _has_signs(part):
        scores = backend.block_norms(point.correlations) if scores is None else scores
        return _weight_step(part, point, scores, damping)
    step = partial(_signed_step, part, point, damping)
    if backend.itemsize == 8:
        return step()
    # Where λ is lost in the rounding of AᵀA, the damping outweighs it and the steps only creep.
    floor = rounding_shift(backend, part.p) * xp.max(part.squared_norms, axis=-1)
    routes = step, partial(backend.control.in_float64, _widened_step, part, point, damping)
    return backend.control.switch(xp.astype(xp.any(part.lam < floor), xp.int32), routes)


def _widened_step(
    wide: Backend, part: Problem, point: Point, damping: Array
) -> tuple[Array, Array, Array]:
    return _signed_step(part.in_dtype_of(wide), point, damping)


def _next_damping(xp: Any, damping: Array, moved: Array) -> Array:
    return xp.where(moved, damping / 10, xp.minimum(damping * 100, 1.0))


def _descend(
    problem: Problem, hessian: Array, slopes: Array, level: Array, start: Array, damping: Array
) -> Array:
    backend = problem.backend
    rank = largest_support(problem.m, problem.p, problem.r)
    singular = problem.p > rank
    return nnqp.descend(
        backend, hessian, slopes, level, start, problem.alive, damping, singular=singular
    )


def _signed_step(problem: Problem, point: Point, damping: Array) -> tuple[Array, Array, Array]:
    """Descend ‖Bu − c‖² + λ(1ᵀu)² over u ≥ 0, where B holds the signed columns."""
    backend = problem.backend
    xp = problem.xp
    coef = point.coef[..., 0, 0]
    correlations = point.correlations[..., 0, 0]
    sizes = xp.abs(coef)
    damping = xp.maximum(damping, rounding_shift(backend, problem.p))
    leading = xp.where(sizes > 0, coef, correlations)
    signs = xp.where(leading < 0, backend.scalar(-1), backend.scalar(1))
    hessian = gram_of(problem) * signs[..., None]
    hessian *= signs[..., None, :]
    hessian += problem.lam[..., None, None]
    level = problem.lam * xp.sum(sizes, axis=-1)
    change = _descend(problem, hessian, signs * correlations, level, sizes, damping)
    step = (signs * change)[..., None, None]
    damping = _next_damping(xp, damping, xp.any(change != 0, axis=-1))
    return point.coef + step, point.dual - problem.combine(step), damping


class _Line(NamedTuple):
    problem: Problem
    gram: Array
    weights: Array
    start: Point
    direction: Array
    level: Array


class _Trial(NamedTuple):
    coef: Array
    dual: Array
    length: Array
    accepted: Array


def _weight_step(
    problem: Problem, point: Point, scores: Array, damping: Array
) -> tuple[Array, Array, Array]:
    """Take a Newton step on the criterion in w, with a line search.

    In a lasso, reading w off X = X̂(previous w) is a multiplicative update for free. It rescales
    small weights at once, which Newton's model of a function like 1/w would do by a factor of 1.5 a
    round.
    """
    backend = problem.backend
    xp = problem.xp
    gram = column_gram(problem)
    sizes = backend.block_norms(point.coef)
    damping = xp.maximum(damping, rounding_shift(backend, problem.p))
    best = backend.arange(problem.p) == xp.argmax(scores, axis=-1, keepdims=True)
    started = xp.any(sizes > 0, axis=-1, keepdims=True)
    sizes = xp.where(started, sizes, xp.astype(best, backend.dtype))
    weights = problem.feasible.weights(backend, sizes)

    information = factorise(problem, weights, gram)
    start = _point(problem, information, gram, point)
    direction = _newton_direction(problem, information, gram, start.correlations, damping)
    # Near the optimum the decrease is below rounding, and the step is still right.
    level = design_value(problem, weights, start) * (1 + 8 * backend.eps)
    length = backend.full(problem.lam.shape, 1)
    trial = backend.control.while_each(
        lambda trial: ~trial.accepted & (trial.length > 2.0**-MAX_BACKTRACKS),
        _attempt,
        _Line(problem, gram, weights, start, direction, level),
        _Trial(start.coef, start.dual, length, length < 0),
    )
    moved = trial.accepted & xp.any(direction != 0, axis=-1)
    return trial.coef, trial.dual, _next_damping(xp, damping, moved)


def _point(problem: Problem, information: Information, gram: Array, near: Point) -> Point:
    if problem.is_lasso:
        return point_from(problem, information, gram, near)
    return point_of_design(problem, information)


def _attempt(line: _Line, trial: _Trial) -> _Trial:
    problem, gram, weights, start, direction, level = line
    backend = problem.backend
    moved = problem.xp.maximum(weights + trial.length[..., None] * direction, 0.0)
    found = _point(problem, factorise(problem, moved, gram), gram, start)
    still_falling = backend.dot(backend.block_norms(found.correlations) ** 2, direction) > 0
    accepted = (design_value(problem, moved, found) <= level) | still_falling
    coef, dual = backend.control.select(accepted, found[:2], trial[:2])
    return _Trial(coef, dual, trial.length / 2, accepted)


def _newton_direction(
    problem: Problem, information: Information, gram: Array, correlations: Array, damping: Array
) -> Array:
    backend = problem.backend
    xp = problem.xp
    weights = information.weights
    scores = backend.block_norms(correlations)
    peak = xp.max(scores, axis=-1, keepdims=True)
    # The gradient is −‖Vᵢ‖². Dividing V by its peak scales the whole model and not its solution.
    gains = ratio(xp, scores, peak) ** 2
    unit = ratio(xp, correlations, peak[..., None, None])
    hessian = problem.criterion.hessian(problem, information, unit, gram)
    if not problem.feasible.is_simplex:
        hessian = backend.linalg.add_diagonal(hessian, damping * backend.linalg.diagonal(hessian))
        return (
            backend.asarray(problem.feasible.descend(Quadratic(hessian, gains, weights))) - weights
        )
    level = backend.dot(weights, gains)
    hessian = on_simplex(problem, hessian, weights, xp.maximum(level, backend.eps))
    change = _descend(problem, hessian, gains, level, weights, damping)
    moves = xp.any(change != 0, axis=-1, keepdims=True)
    return xp.where(moves, normalised(xp, weights + change) - weights, 0.0)
