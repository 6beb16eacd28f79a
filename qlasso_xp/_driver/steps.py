"""Starting a solver and taking its steps, as pure functions that both drivers use."""

from typing import Any, NamedTuple

from qlasso_backends import Array

from .._core.arithmetic import compiled, inner, ratio
from .._core.certificate import Summary, summarise
from .._core.evaluation import point_of_coef, point_of_design
from .._core.information import factorise
from .._core.operands import Point, point_at
from .._core.problem import Model, Problem
from .._solvers import Newton, Solver
from .._solvers.newton import NewtonState


class Position(NamedTuple):
    state: Any  # the solver's own
    point: Point


@compiled
def enter(pool: Problem, coef: Array, *, solver: Solver) -> Position:
    return Position(*solver.enter(pool, coef))


def advance(
    pool: Problem, position: Position, count: Any, solver: Solver
) -> tuple[Position, Summary, Array]:
    """Take a chunk of steps, unless they break down; summarise and score the end."""
    backend = pool.backend
    xp = pool.xp
    state = solver.steps(pool, position.state, count)
    point = solver.point(pool, state)
    total = xp.sum(point.coef, axis=(-3, -2, -1)) + xp.sum(point.dual, axis=(-2, -1))
    is_sound = xp.isfinite(total)
    if pool.is_lasso:
        # The best dual is no longer than the target. One that dwarfs it would soon overflow.
        size = inner(backend, point.dual, point.dual)
        is_sound &= backend.eps * size <= inner(backend, pool.target, pool.target)
    position = backend.control.select(is_sound, Position(state, point), position)
    coef, dual, correlations = position.point
    scores = backend.block_norms(correlations)
    return position, summarise(pool, coef, dual, scores), scores


@compiled
def advance_eagerly(
    pool: Problem, position: Position, *, count: int, solver: Solver
) -> tuple[Position, Summary, Array]:
    """With a count that is a constant, a GPU runs the chunk without waiting for the host."""
    return advance(pool, position, count, solver)


@compiled
def one_round(pool: Problem, coef: Array, damping: Array) -> tuple[Point, Summary, Array]:
    """Take Newton's step on all of a pool; also return the damping for the next."""
    solver = Newton(pool.p)
    point = point_of_coef(pool, coef)
    position, summary, _ = advance(pool, Position(NewtonState(point, damping), point), 1, solver)
    return position.point, summary, position.state.damping


def warm_point(model: Model, guess: Array, *, from_weights: bool) -> Point:
    """Return a start from weights (..., p), or from coefficients (..., p, q, r)."""
    backend = model.backend
    xp = model.xp
    if from_weights:
        return point_of_design(model, factorise(model, model.feasible.weights(backend, guess)))
    # They may come from another λ or target, so take the best multiple of them.
    coef = ratio(xp, guess, xp.sum(backend.block_norms(guess), axis=-1)[..., None, None, None])
    fit = model.combine(coef)
    multiple = inner(backend, fit, model.target) / (inner(backend, fit, fit) + model.lam)
    multiple = multiple[..., None, None]
    return point_at(model, multiple[..., None] * coef, model.target - multiple * fit)
