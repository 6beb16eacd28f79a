"""Pairwise Frank–Wolfe on the design weights."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from qlasso_backends import Array

from .._core.arithmetic import normalised, ratio, sign
from .._core.information import point_of_dual, shifted_cholesky
from .._core.memory import require_factor
from .._core.operands import Point
from .._core.problem import Model, Problem
from .._tuning.costs import Method
from .base import Solver

# Newton iterations of the line search for q > 1. For q = 1 the first is exact.
LINE_SEARCH_STEPS = 6
HALVINGS = 12


class _State(NamedTuple):
    point: Point
    weights: Array
    factor: Array  # F, with λM⁻¹ = FᵀF


@dataclass(frozen=True)
class FrankWolfe(Solver):
    """Move weight from the worst support point to the best candidate.

    Unlike a step towards or away from one vertex, that leaves the λI in M alone, so M changes by a
    matrix of rank 2q.
    """

    method: ClassVar[Method] = Method.FRANK_WOLFE

    def sized(self, problem: Problem, support: int, violators: int) -> Solver:
        remedy = "method='auto' works without them"
        require_factor(problem.backend, problem.m, "method='fw'", remedy)
        return self

    def init(self, problem: Problem, point: Point) -> _State:
        backend = problem.backend
        xp = problem.xp
        sizes = backend.block_norms(point.coef)
        scores = backend.block_norms(point.correlations)
        best = backend.arange(problem.p) == xp.argmax(scores, axis=-1, keepdims=True)
        started = xp.any(sizes > 0, axis=-1, keepdims=True)
        weights = normalised(xp, xp.where(started, sizes, xp.astype(best, backend.dtype)))
        outer = problem.candidates.weighted_outer(weights) / problem.lam[..., None, None]
        lower = shifted_cholesky(backend, backend.linalg.add_diagonal(outer, 1.0))
        return _state(problem, weights, backend.linalg.solve_lower(lower, backend.eye(problem.m)))

    def step(self, problem: Problem, state: _State) -> _State:
        backend = problem.backend
        xp = problem.xp
        q = problem.q
        _, weights, factor = state
        scores = xp.where(problem.alive, backend.block_norms(state.point.correlations), -1.0)
        gainer = xp.argmax(scores, axis=-1, keepdims=True)
        loser = xp.argmin(xp.where(weights > 0, scores, xp.inf), axis=-1, keepdims=True)
        pair = [Model.restrict(problem, index) for index in (gainer, loser)]
        columns = xp.concat([one.candidates.dense() for one in pair], axis=-1)

        # F (AᵢAᵢᵀ − AⱼAⱼᵀ) Fᵀ / λ = P diag(θ) Pᵀ, so φ(t) is a constant plus Σ cₖ / (1 + tθₖ).
        basis, triangle = backend.linalg.qr(
            factor @ columns / xp.sqrt(problem.lam)[..., None, None]
        )
        added = triangle[..., :q]
        removed = triangle[..., q:]
        rates, rotation = backend.linalg.eigh(added @ added.mT - removed @ removed.mT)
        directions = basis @ rotation
        projected = directions.mT @ factor
        masses = xp.sum((projected @ problem.target) ** 2, axis=-1)
        length = _line_search(problem, rates, masses, backend.pick(weights, loser))

        growth = (length * rates)[..., None, :]
        root = xp.sqrt(1 + growth)
        factor = factor - (directions * (growth / (root + root * root))) @ projected
        places = backend.arange(problem.p)
        weights = xp.where(places == loser, weights - length, weights)
        return _state(problem, xp.where(places == gainer, weights + length, weights), factor)


def _state(problem: Problem, weights: Array, factor: Array) -> _State:
    dual = factor.mT @ (factor @ problem.target)
    return _State(point_of_dual(problem, weights, dual), weights, factor)


def _line_search(problem: Problem, rates: Array, masses: Array, limit: Array) -> Array:
    """Minimise Σ cₖ / (1 + tθₖ) over 0 ≤ t ≤ limit.

    The slope is N(t) − P(t), the sums of cₖ|θₖ| / (1 + tθₖ)² over negative and positive θ. With one
    term each, P^(−½) − N^(−½) is linear in t, so Newton's method is applied to that.
    """
    backend = problem.backend
    xp = problem.xp
    masses = ratio(xp, masses, xp.max(masses, axis=-1, keepdims=True))
    # 1 + tθ is positive in exact arithmetic, and must stay so after rounding.
    pole = (1 - 4 * backend.eps) / xp.maximum(-xp.min(rates, axis=-1, keepdims=True), backend.eps)
    limit = xp.minimum(limit, pole)

    def side(length: Array, direction: float) -> tuple[Array, Array]:
        stretch = 1 + length * rates
        terms = masses * xp.maximum(direction * rates, 0.0) / stretch**2
        total, moment = (
            xp.sum(x, axis=-1, keepdims=True) for x in (terms, terms * rates / stretch)
        )
        return xp.sqrt(total), ratio(xp, moment, total)

    def newton(length: Array) -> Array:
        gain, gain_rate = side(length, 1.0)
        loss, loss_rate = side(length, -1.0)
        slope = loss * gain_rate - gain * loss_rate
        jump = xp.where(slope > 0, ratio(xp, gain - loss, slope), sign(xp, gain - loss))
        return xp.minimum(xp.maximum(length + jump, 0.0), limit)

    length = backend.control.repeat(1 if problem.q == 1 else LINE_SEARCH_STEPS, newton, 0 * limit)
    if problem.q == 1:
        return length
    # Newton's method may overshoot here, so keep the best of some fractions of its answer.
    lengths = length * 0.5 ** xp.astype(backend.arange(HALVINGS), backend.dtype)
    growth = lengths[..., None] * rates[..., None, :]
    gains = backend.matvec(growth / (1 + growth), masses)
    return backend.pick(lengths, xp.argmax(gains, axis=-1, keepdims=True))
