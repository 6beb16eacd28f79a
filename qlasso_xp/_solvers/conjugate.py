"""Newton's method without a Hessian matrix, for wide supports.

Conjugate gradients solve Newton's system on the weights that are off their limits. A product with
the Hessian costs two matrix products, which float32 does well enough: the step is only a proposal,
and is judged in the working precision.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from qlasso_backends import BURST, Array

from .._core.arithmetic import ratio
from .._core.evaluation import design_floor, point_with_dual
from .._core.information import factorise, require_information
from .._core.operands import Point
from .._core.problem import Problem
from .._tuning.costs import Method
from .base import Solver

# A guess at the limits follows the scaled gradient this far; 1 suits a diagonal Hessian.
GUESS_LENGTH = 0.2


class _State(NamedTuple):
    point: Point
    weights: Array
    lower: Array  # M's factor
    value: Array


class _Line(NamedTuple):
    problem: Problem
    start: _State
    move: Array
    scaling: Array


class _Trial(NamedTuple):
    state: _State
    length: Array  # zero once a step is accepted


@dataclass(frozen=True)
class ConjugateNewton(Solver):
    """A step guesses which weights end on a limit, and takes so many `products` after each guess.

    It stands in for a whole chunk of the gradient method, which costs about as much.
    """

    products: tuple[int, ...]

    method: ClassVar[Method] = Method.GRADIENT
    longest_chunk: ClassVar[int] = 10
    patience: ClassVar[int] = 6

    def sized(self, problem: Problem, support: int, violators: int) -> Solver:
        require_information(problem, "the gradient method")
        return self

    def enter(self, problem: Problem, coef: Array) -> tuple[_State, Point]:
        backend = problem.backend
        state = _state_at(problem, problem.feasible.weights(backend, backend.block_norms(coef)))
        return state, state.point

    def init(self, problem: Problem, point: Point) -> _State:
        return self.enter(problem, point.coef)[0]

    def steps(self, problem: Problem, state: _State, count: Array) -> _State:
        return self.step(problem, state)

    def step(self, problem: Problem, state: _State) -> _State:
        backend = problem.backend
        xp = problem.xp
        moved = state.weights
        gains = _gains(problem, state.point)
        level = backend.dot(moved, gains)[..., None]
        scaling, times = _curvature(problem, state, xp.maximum(gains, level))
        residual = gains - level
        scaled = GUESS_LENGTH * scaling
        for count in self.products:
            guess = problem.feasible.project(
                backend, moved + scaled * residual, scaled, problem.alive
            )
            free = xp.where(problem.feasible.is_inside(guess), scaling, 0.0)
            jump = xp.where(free > 0, 0.0, guess - moved)
            jump -= free * ratio(xp, xp.sum(jump, axis=-1), xp.sum(free, axis=-1))[..., None]
            moved, residual = _conjugate_gradients(
                problem, times, free, moved + jump, residual - times(jump), count
            )
        line = _Line(problem, state, moved - state.weights, scaling)
        trial = _attempt(line, _Trial(state, xp.ones_like(state.value)))
        return backend.control.while_each(
            lambda x: x.length > 4.0**-BURST, _attempt, line, trial
        ).state


def _attempt(line: _Line, trial: _Trial) -> _Trial:
    problem, start, move, scaling = line
    backend = problem.backend
    wanted = start.weights + trial.length[..., None] * move
    # A sum that rounds to under one would otherwise lift every zero into the support.
    wanted = problem.xp.where(wanted == 0, -backend.eps, wanted)
    end = _state_at(problem, problem.feasible.project(backend, wanted, scaling, problem.alive))
    # Near the optimum the decrease is below rounding, but the slope at the step's end shows it.
    gains = _gains(problem, end.point)
    slope = backend.dot(
        end.weights - start.weights, gains - backend.dot(end.weights, gains)[..., None]
    )
    accepted = (end.value <= start.value * (1 + 8 * backend.eps)) | (slope >= 0)
    return backend.control.select(
        accepted, _Trial(end, 0 * trial.length), _Trial(start, trial.length / 4)
    )


def _state_at(problem: Problem, weights: Array) -> _State:
    information = factorise(problem, weights)
    dual = problem.criterion.dual(problem, information, refined=problem.backend.itemsize < 8)
    point = point_with_dual(problem, weights, dual)
    value = design_floor(problem, weights, dual, problem.backend.block_norms(point.correlations))
    return _State(point, weights, information.lower, value)


def _gains(problem: Problem, point: Point) -> Array:
    scores = problem.backend.block_norms(point.correlations)
    return scores * (scores / problem.lam[..., None])


def _curvature(
    problem: Problem, state: _State, gains: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """Return the inverse of the Hessian's diagonal, and what multiplies by the Hessian."""
    backend = problem.backend
    xp = problem.xp
    batch = tuple(problem.lam.shape)
    rows = problem.correlate(
        backend.linalg.solve_lower(state.lower, backend.eye(problem.m), transpose=True)
    )
    lengths = backend.block_norms(rows)
    diagonal = problem.criterion.hessian_diagonal(lengths**2, gains)
    scaling = 1 / (
        diagonal + (1e-4 * backend.dot(state.weights, diagonal) + backend.tiny)[..., None]
    )
    root = xp.sqrt(scaling)

    def single(blocks: Array, scales: Array) -> Array:
        return xp.astype(blocks * scales[..., None, None], xp.float32)

    # Both are scaled to unit size, so that float32 has the range.
    rows = xp.reshape(
        single(rows, ratio(xp, xp.ones_like(lengths), lengths)), (*batch, -1, problem.m)
    )
    unit_correlations = single(
        state.point.correlations,
        lengths * root * xp.sqrt(problem.criterion.curvature / problem.lam[..., None]),
    )
    flat = xp.reshape(unit_correlations, (*batch, problem.p, -1))

    def times(change: Array) -> Array:
        change = change / root
        size = xp.max(xp.abs(change), axis=-1, keepdims=True)
        weighted = (
            unit_correlations * xp.astype(ratio(xp, change, size), xp.float32)[..., None, None]
        )
        back = rows @ (rows.mT @ xp.reshape(weighted, (*batch, -1, problem.r)))
        return xp.astype(backend.dot(xp.reshape(back, flat.shape), flat), backend.dtype) * (
            size / root
        )

    return scaling, times


def _conjugate_gradients(
    problem: Problem,
    times: Callable[[Array], Array],
    scaling: Array,
    moved: Array,
    residual: Array,
    count: int,
) -> tuple[Array, Array]:
    """Move the weights whose scaling is not zero, and keep their sum."""
    xp = problem.xp
    backend = problem.backend

    def dot(left: Array, right: Array) -> Array:
        return backend.dot(left, right)[..., None]

    total = xp.sum(scaling, axis=-1, keepdims=True)
    direction = 0 * moved
    earlier = 0 * moved[..., :1]
    for _ in range(count):
        residual = residual - ratio(xp, dot(scaling, residual), total)
        size = dot(residual, scaling * residual)
        direction = scaling * residual + ratio(xp, size, earlier) * direction
        earlier = size
        bent = times(direction)
        length = ratio(xp, size, xp.maximum(dot(direction, bent), 0.0))
        moved = moved + length * direction
        residual = residual - length * bent
    return moved, residual
