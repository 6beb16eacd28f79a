"""Multiplicative weight updates."""

from dataclasses import dataclass

from .._information import column_gram, design_point, factorise, require_information
from .._problem import Point, Problem, normalised, ratio, weights_of
from .base import Solver, State


@dataclass(frozen=True)
class Mwu(Solver):
    """wᵢ ∝ wᵢ ‖Vᵢ‖^(2·exponent), which is monotone for the exponent ½."""

    exponent: float = 0.5

    def sized(self, problem: Problem, support: int, violators: int) -> Solver:
        require_information(problem, "method='mwu'")
        return self

    def init(self, problem: Problem, point: Point) -> State:
        backend, xp = problem.backend, problem.xp
        weights = weights_of(backend, point.coef)
        # A weight of zero never grows, so seed those that a warm start lacks and the dual asks for.
        scores = backend.block_norms(point.correlations)
        excess = ratio(xp, scores - xp.vecdot(weights, scores), xp.max(scores))
        seed = xp.maximum(xp.max(excess), 0.0) / problem.p
        return State(point, (xp.where(weights > 0, weights, seed), column_gram(problem)))

    def step(self, problem: Problem, state: State) -> State:
        backend, xp = problem.backend, problem.xp
        weights, gram = state.memory
        # The floor is too small to show in any sum, and keeps a weight from underflowing for good.
        floor = backend.eps**2 / problem.p
        weights = normalised(xp, xp.where(problem.alive, xp.maximum(weights, floor), 0.0))
        point = design_point(problem, factorise(problem, weights, gram))
        scores = backend.block_norms(point.correlations)
        growth = ratio(xp, scores, xp.max(scores)) ** (2 * self.exponent)
        return State(point, (normalised(xp, weights * growth), gram))
