"""Which candidates enter a pool or a working set."""

from qlasso_backends import Array, Backend

from .._core.problem import Problem
from .._tuning.sizes import SPREAD_SHARE


def priorities(
    backend: Backend, scores: Array, alive: Array | None, size: int, peak: Array = None
) -> Array:
    """Rank the candidates for `size` places; `peak` is the largest score, if that is at hand.

    On a fine grid the highest scores are all neighbours, and one of them does the work of all. So
    the best of each run of neighbours lies in [0, 1], the rest in [−1, 0], and the dead at −∞.
    Without a mask, all are alive.
    """
    xp = backend.xp

    # Measured from the top, near-ties stay apart even if the ranking is done in float32.
    def below(scores: Array, peak: Array) -> Array:
        ranks = scores - peak
        ranks /= peak + backend.tiny
        return ranks

    def below_if(alive: Array, scores: Array, peak: Array) -> Array:
        return xp.where(alive, below(scores, peak), -xp.inf)

    peak = xp.max(scores, axis=-1) if peak is None else peak
    if alive is None:
        ranks = backend.elementwise(below, (scores,), peak)
    else:
        ranks = backend.elementwise(below_if, (alive, scores), peak)
    return backend.raise_run_maxima(ranks, max(1, int(SPREAD_SHARE * size)))


def best_candidates(
    problem: Problem,
    scores: Array,
    sizes: Array,
    count: int,
    peak: Array = None,
    *,
    evicting: bool = False,
) -> Array:
    """Return the sorted indices of the support and, after it, of the most promising others.

    When `evicting`, the best of each run go first, and a support that is too wide loses its least.
    """
    backend = problem.backend
    xp = problem.xp
    if count == problem.p:
        return xp.broadcast_to(backend.arange(count), sizes.shape)
    ranks = priorities(backend, scores, problem.alive, count, peak)
    if not evicting:
        return backend.top_k(xp.where(sizes > 0, 2.0, ranks), count)
    # Any positive number's logarithm lies within ±750, so the support ranks between 2 and 4.
    held = xp.where(sizes > 0, 3 + xp.log(sizes) / 750, ranks)
    return backend.top_k(xp.where(ranks > 0, 4.0, held), count)
