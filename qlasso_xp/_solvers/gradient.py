"""A diagonally scaled projected gradient method in the weights, for wide supports.

A step forms M(w) and scores the pool: O(km²) in large products, where Newton's round is cubic in
the support k. It asks nothing of the criterion and the feasible set but their seams.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from qlasso_backends import Array

from .._core.evaluation import design_floor, point_with_dual
from .._core.information import Information, column_gram, factorise, leverages, require_information
from .._core.operands import Point
from .._core.problem import Problem
from .._tuning.costs import Method
from .base import Solver
from .spectral_steps import Descent, Evaluated, first_descent, spectral_step


class _State(NamedTuple):
    descent: Descent
    gram: Array


@dataclass(frozen=True)
class ScaledGradient(Solver):
    method: ClassVar[Method] = Method.GRADIENT
    longest_chunk: ClassVar[int] = 10
    patience: ClassVar[int] = 6

    def sized(self, problem: Problem, support: int, violators: int) -> Solver:
        require_information(problem, "the gradient method")
        return self

    def init(self, problem: Problem, point: Point) -> _State:
        backend = problem.backend
        gram = column_gram(problem)
        weights = problem.feasible.weights(backend, backend.block_norms(point.coef))
        information = factorise(problem, weights, gram)
        design = _design(problem, information)
        own = leverages(problem, information, gram)
        return _State(first_descent(backend, problem.criterion, design, own), gram)

    def step(self, problem: Problem, state: _State) -> _State:
        backend = problem.backend
        descent, gram = state
        descent = spectral_step(
            backend,
            descent,
            backend.dot(descent.design.weights, descent.design.gains),
            lambda values, scaling: problem.feasible.project(
                backend, values, scaling, problem.alive
            ),
            lambda weights: _design(problem, factorise(problem, weights, gram)),
        )
        return _State(descent, gram)

    def point(self, problem: Problem, state: _State) -> Point:
        return point_with_dual(problem, state.descent.design.weights, state.descent.design.dual)


def _design(problem: Problem, information: Information) -> Evaluated:
    # In float64 the refinement gains digits that this method never reaches.
    dual = problem.criterion.dual(problem, information, refined=problem.backend.itemsize < 8)
    weights = information.weights
    scores = problem.scores(dual)
    value = design_floor(problem, weights, dual, scores)
    return Evaluated(weights, dual, value, scores * (scores / problem.lam[..., None]))
