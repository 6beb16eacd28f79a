"""Multiplicative weight updates."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from qlasso_backends import Array

from .._core.arithmetic import normalised, ratio, weights_of
from .._core.information import column_gram, design_point, factorise, require_information
from .._core.operands import Point
from .._core.problem import Problem
from .._tuning.costs import Method
from .base import Solver


class _State(NamedTuple):
    point: Point
    weights: Array  # those of the next step
    gram: Array


@dataclass(frozen=True)
class Mwu(Solver):
    """wᵢ ∝ wᵢ ‖Vᵢ‖^(2·exponent), which is monotone for the exponent ½."""

    exponent: float = 0.5

    method: ClassVar[Method] = Method.MWU

    def sized(self, problem: Problem, support: int, violators: int) -> Solver:
        require_information(problem, "method='mwu'")
        return self

    def init(self, problem: Problem, point: Point) -> _State:
        backend = problem.backend
        xp = problem.xp
        weights = weights_of(backend, point.coef)
        gram = column_gram(problem)
        # A weight of zero never grows, so seed those that a warm start lacks and the dual asks for.
        scores = backend.block_norms(point.correlations)
        peak = xp.max(scores, axis=-1)
        seed = xp.maximum(ratio(xp, peak - backend.dot(weights, scores), peak), 0.0) / problem.p
        return _State(point, xp.where(weights > 0, weights, seed[..., None]), gram)

    def step(self, problem: Problem, state: _State) -> _State:
        backend = problem.backend
        xp = problem.xp
        # The floor is too small to show in any sum, and keeps a weight from underflowing for good.
        floored = xp.maximum(state.weights, backend.eps**2 / problem.p)
        weights = normalised(xp, xp.where(problem.alive, floored, 0.0))
        point = design_point(problem, factorise(problem, weights, state.gram))
        scores = backend.block_norms(point.correlations)
        growth = ratio(xp, scores, xp.max(scores, axis=-1, keepdims=True)) ** (2 * self.exponent)
        return _State(point, normalised(xp, weights * growth), state.gram)
