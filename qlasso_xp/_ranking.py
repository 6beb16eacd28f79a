"""Which candidates enter a pool or a working set."""

from qlasso_backends import Array

from ._problem import Problem

# The share of the places that is kept for the best candidate of each run of neighbours.
SPREAD_SHARE = 0.125


def best_candidates(problem: Problem, scores: Array, index: Array, coef: Array, size: int) -> Array:
    """Return the sorted indices of X's support and, after it, of the most promising others.

    X has the blocks `coef` at `index`. On a fine grid the highest scores are all neighbours, and
    one of them does the work of all, so the best of each run of neighbours is preferred.
    """
    backend, xp = problem.backend, problem.xp
    if size == problem.p:
        return backend.arange(size)
    # Measured from the top, near-ties stay apart even if the ranking is done in float32.
    peak = xp.max(scores) + backend.tiny
    priority = backend.elementwise(
        lambda alive, scores: xp.where(alive, scores - peak, -3 * peak), problem.alive, scores
    )
    winners = backend.run_maxima(priority, max(1, int(SPREAD_SHARE * size)))
    priority = backend.put(priority, winners, backend.take(priority, winners) + peak)
    held = xp.where(backend.block_norms(coef) > 0, 2 * peak, backend.take(priority, index))
    return backend.top_k(backend.put(priority, index, held), size)
