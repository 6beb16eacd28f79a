"""A diagonally scaled projected gradient method in the weights, for wide supports.

A step forms M(w) and scores the pool: O(km²) in large products, where Newton's round is cubic in
the support k. It asks nothing of the criterion and the feasible set but their seams.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from qlasso_backends import Array

from .._core.arithmetic import clip, ratio
from .._core.evaluation import design_floor, point_with_dual
from .._core.information import Information, column_gram, factorise, leverages, require_information
from .._core.problem import Point, Problem
from .._tuning.costs import Method
from .base import Solver

# A step must end below the highest of this many earlier values (Grippo, Lampariello and Lucidi).
MEMORY = 8
SUFFICIENT_DECREASE = 1e-4
BACKTRACK = 0.25
# The limits on a step's length. A length of one would be Newton's if the Hessian were diagonal.
FIRST_LENGTH = 0.25
SHORTEST, LONGEST = 1e-6, 1e4


class _Design(NamedTuple):
    weights: Array
    dual: Array
    value: Array
    gains: Array  # minus the gradient


class _Search(NamedTuple):
    design: _Design
    recent: Array  # the last values
    length: Array
    takes_long: Array  # which of Barzilai and Borwein's lengths is next


class _State(NamedTuple):
    search: _Search
    reach: Array  # the inverse of the Hessian's diagonal where the pool was entered
    gram: Array


@dataclass(frozen=True)
class ScaledGradient(Solver):
    """Step to the projection of w + length·reach·(g − wᵀg), in the metric of the scaling."""

    method: ClassVar[Method] = Method.GRADIENT
    longest_chunk: ClassVar[int] = 10
    patience: ClassVar[int] = 6

    def sized(self, problem: Problem, support: int, violators: int) -> Solver:
        require_information(problem, "the gradient method")
        return self

    def init(self, problem: Problem, point: Point) -> _State:
        backend, xp, gram = problem.backend, problem.xp, column_gram(problem)
        weights = problem.feasible.weights(backend, backend.block_norms(point.coef))
        information = factorise(problem, weights, gram)
        design = _design(problem, information)
        # A candidate of little gain has that of the support by the time that it enters.
        gains = xp.maximum(design.gains, backend.dot(weights, design.gains)[..., None])
        diagonal = problem.criterion.hessian_diagonal(leverages(problem, information, gram), gains)
        reach = 1 / (diagonal + (1e-4 * backend.dot(weights, diagonal) + backend.tiny)[..., None])
        recent = design.value[..., None] + backend.zeros(MEMORY)
        length = backend.full(problem.lam.shape, FIRST_LENGTH)
        return _State(_Search(design, recent, length, length > 0), reach, gram)

    def step(self, problem: Problem, state: _State) -> _State:
        backend, xp, (search, reach, gram) = problem.backend, problem.xp, state
        old, scaled = search.design, search.length[..., None] * reach
        pull = old.gains - backend.dot(old.weights, old.gains)[..., None]
        weights = problem.feasible.project(
            backend, old.weights + scaled * pull, scaled, problem.alive
        )
        new = _design(problem, factorise(problem, weights, gram))
        move = weights - old.weights
        # Coordinates that stayed on a limit say nothing about the curvature along the path.
        turn, moving = old.gains - new.gains, xp.where(move == 0, 0.0, reach)
        mean = ratio(xp, backend.dot(moving, turn), xp.sum(moving, axis=-1))
        turn = xp.where(move == 0, 0.0, turn - mean[..., None])
        slope, bend = backend.dot(move, pull), backend.dot(move, turn)

        # Near the optimum the decrease is below rounding, but the slope at the step's end shows it.
        highest = xp.max(search.recent, axis=-1) * (1 + 8 * backend.eps)
        accepted = (new.value <= highest - SUFFICIENT_DECREASE * slope) | (bend <= slope)
        long = ratio(xp, backend.dot(move, move / reach), bend)
        short = ratio(xp, bend, backend.dot(turn, turn * reach))
        length = xp.where(bend > 0, xp.where(search.takes_long, long, short), 2 * search.length)
        recent = xp.concat([search.recent[..., 1:], new.value[..., None]], axis=-1)
        moved = _Search(new, recent, clip(xp, length, SHORTEST, LONGEST), ~search.takes_long)
        retried = search._replace(length=BACKTRACK * search.length)
        return state._replace(search=backend.control.select(accepted, moved, retried))

    def point(self, problem: Problem, state: _State) -> Point:
        return point_with_dual(problem, state.search.design.weights, state.search.design.dual)


def _design(problem: Problem, information: Information) -> _Design:
    # In float64 the refinement gains digits that this method never reaches.
    dual = problem.criterion.dual(problem, information, refined=problem.backend.itemsize < 8)
    weights = information.weights
    scores = problem.scores(dual)
    value = design_floor(problem, weights, dual, scores)
    return _Design(weights, dual, value, scores * (scores / problem.lam[..., None]))
