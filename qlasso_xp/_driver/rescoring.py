"""Scores for a dual point near the last one, from the few candidates that could now be the best.

For any t, ‖AᵢᵀY‖ ≤ |t| ‖AᵢᵀY₀‖ + ‖Aᵢ‖ ‖Y − tY₀‖. A candidate whose bound is well under the
support's score keeps that bound for its score, and is not read. Too high a score is safe in the
certificate and in every rule.
"""

from typing import NamedTuple

from qlasso_backends import Array

from .._certificate import terms_in_a_score
from .._costs import rescoring_limit
from .._problem import Problem, inner
from .steps import Iterate

# About this many candidates are bounded first, to see whether bounding all of them will pay.
SAMPLE = 400
# Candidates this near the support's score are read whatever the tolerance.
NEAR_SHARE = 1 / 64


class Scored(NamedTuple):
    dual: Array
    scores: Array  # at least ‖AᵢᵀY‖, up to rounding


def rescore(problem: Problem, iterate: Iterate, last: Scored, tol: float) -> Array | None:
    """Return scores of the iterate's dual, or None if a pass over A is the cheaper way."""
    backend, xp, p = problem.backend, problem.xp, problem.p
    if (limit := rescoring_limit(problem)) == 0:
        return None
    multiple, drift = _split(problem, iterate.dual, last.dual)
    underflow = problem.m * problem.q * backend.tiny
    # Once the gap is within `tol`, D1 eliminates what is this far below, by its bound alone.
    radius = 2 * xp.sqrt(tol * iterate.primal.objective)
    level = (1 - NEAR_SHARE) * iterate.primal.level

    def bound(squared_norms: Array, scores: Array) -> Array:
        return multiple * scores + drift * xp.sqrt(squared_norms + underflow)

    def in_doubt(squared_norms: Array, bounds: Array) -> Array:
        return ~(bounds + radius * xp.sqrt(squared_norms + problem.lam) < level)

    def count(flags: Array) -> int:
        return int(backend.read(xp.count_nonzero(flags))[0])

    stride = max(1, p // SAMPLE)
    sample = problem.squared_norms[::stride]
    if stride * count(in_doubt(sample, bound(sample, last.scores[::stride]))) > limit:
        return None
    bounds = backend.elementwise(bound, problem.squared_norms, last.scores)
    doubtful = backend.elementwise(in_doubt, problem.squared_norms, bounds)
    if not 0 < (size := count(doubtful)) <= limit:
        return None
    index = backend.flagged(doubtful, size)
    scores = backend.scores_at(problem.A, iterate.dual, index)
    # If none reaches the level, a mere bound could set the peak and overstate the gap.
    return backend.put(bounds, index, scores) if count(scores >= level) else None


def _split(problem: Problem, dual: Array, earlier: Array) -> tuple[Array, Array]:
    """Return |t| and ‖Y − tY₀‖ for the best t, the latter raised by the bound's rounding errors.

    Those are the errors of the earlier scores, of the difference and of the norms; `certificate`
    derives the factor.
    """
    backend, xp = problem.backend, problem.xp
    underflow = problem.m * problem.r * backend.tiny
    square = inner(xp, earlier, earlier) + underflow
    multiple = inner(xp, dual, earlier) / square
    rest = dual - multiple * earlier
    distance, multiple = xp.sqrt(inner(xp, rest, rest) + underflow), xp.abs(multiple)
    rounding = 2 * terms_in_a_score(problem) * backend.eps
    return multiple, distance + rounding * (distance + multiple * xp.sqrt(square))
