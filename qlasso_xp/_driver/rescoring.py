"""Scores for a dual point near the last one, from the few candidates that could now be the best.

For any t, ‖AᵢᵀY‖ ≤ |t| ‖AᵢᵀY₀‖ + ‖Aᵢ‖ ‖Y − tY₀‖. A candidate whose bound is well under the
support's score keeps that bound for its score, and is not read. Too high a score is safe in the
certificate and in every rule. Only the host does this: a device makes a whole pass in one call.
"""

from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, CoarseCopy, host_backend

from .._core.arithmetic import inner
from .._core.certificate import Iterate, terms_in_a_score
from .._core.problem import Problem
from .._tuning.costs import rescoring_limit

# About this many candidates are bounded first, to see whether bounding all of them will pay.
SAMPLE = 400
# Candidates this near the support's score are read whatever the tolerance.
NEAR_SHARE = 1 / 64


class Scored(NamedTuple):
    dual: Array
    scores: Array  # at least ‖AᵢᵀY‖, up to rounding


def rescore(problem: Problem, iterate: Iterate, last: Scored, tol: float) -> Array | None:
    """Return scores of the iterate's dual, or None if a pass over A is the cheaper way."""
    host = host_backend(problem.backend)
    norms = problem.squared_norms
    summary = iterate.summary
    if (limit := rescoring_limit(problem)) == 0:
        return None
    multiple, drift = _split(problem, iterate.dual, last.dual)
    underflow = problem.m * problem.q * host.tiny
    # Once the gap is within `tol`, D1 eliminates what is this far below, by its bound alone.
    radius = 2 * np.sqrt(tol * summary.objective)
    level = (1 - NEAR_SHARE) * summary.level

    def bound(squared_norms: Array, scores: Array) -> Array:
        return multiple * scores + drift * np.sqrt(squared_norms + underflow)

    def in_doubt(squared_norms: Array, bounds: Array) -> Array:
        return ~(bounds + radius * np.sqrt(squared_norms + summary.lam) < level)

    stride = max(1, problem.p // SAMPLE)
    sampled = in_doubt(norms[::stride], bound(norms[::stride], last.scores[::stride]))
    if stride * np.count_nonzero(sampled) > limit:
        return None
    bounds = host.elementwise(bound, (norms, last.scores))
    index = np.flatnonzero(host.elementwise(in_doubt, (norms, bounds)))
    if not 0 < len(index) <= limit:
        return None
    scores = host.passes.scores_at(problem.A, iterate.dual, index)
    # If none reaches the level, a mere bound could set the peak and overstate the gap.
    return host.put(bounds, index, scores) if scores.max() >= level else None


def from_coarse_copy(
    problem: Problem, iterate: Iterate, coarse: CoarseCopy, tol: float
) -> Array | None:
    """Return bounds from the 8-bit copy, with true scores where they could be the best or near."""
    host = host_backend(problem.backend)
    summary = iterate.summary
    (bounds,), reached = coarse.bounds(iterate.dual.T)
    radius = 2 * np.sqrt(tol * summary.objective * (problem.squared_norms.max() + summary.lam))
    # While the point is far from optimal, only the peak must be exact.
    least = (
        reached
        if reached > (1 + NEAR_SHARE) * summary.level
        else min(reached, summary.level - radius)
    )
    index = np.flatnonzero(~(bounds < least))
    if len(index) * host.passes.gather_cost(problem.A) > problem.p:
        return None
    return host.put(bounds, index, host.passes.scores_at(problem.A, iterate.dual, index))


def _split(problem: Problem, dual: Array, earlier: Array) -> tuple[Array, Array]:
    """Return |t| and ‖Y − tY₀‖ for the best t, the latter raised by the bound's rounding errors.

    Those are the errors of the earlier scores, of the difference and of the norms; `duality_gap`
    derives the factor.
    """
    host = problem.backend
    underflow = problem.m * problem.r * host.tiny
    square = inner(host, earlier, earlier) + underflow
    multiple = inner(host, dual, earlier) / square
    rest = dual - multiple * earlier
    distance = np.sqrt(inner(host, rest, rest) + underflow)
    multiple = np.abs(multiple)
    rounding = 2 * terms_in_a_score(problem) * host.eps
    return multiple, distance + rounding * (distance + multiple * np.sqrt(square))
