"""The tabu search on a pool, by the exchange kernel where that can serve.

The kernel's steps are updates of low rank. Those drift, so a walk is short, and the pool's own
value decides whether its design is better.
"""

import itertools
import math

import numpy as np

from qlasso_backends import Array, Moves, Shortlists, host_backend

from ..._tuning import effort as general
from ..._tuning import runs as tuning
from ..read.allowed_counts import Limits
from ..read.clock import Clock
from ..search.tabu import tabu_search
from .covariances import Covariances
from .pool import Pool, survey_cost
from .posterior import value_of


def suits_the_kernel(covariances: Covariances, limits: Limits) -> bool:
    is_plain = covariances.q == 1 and limits.is_total_fixed and not limits.names
    return is_plain and host_backend().kernels is not None


def step_work(covariances: Covariances, limits: Limits, size: int, runs: int) -> float:
    """Return what a step on a pool of some size takes of the work that `walked` is given."""
    if suits_the_kernel(covariances, limits):
        return _kernel_step(size, runs)
    return general.STEP_COST + survey_cost(size, runs, covariances.q, covariances.r)


def _kernel_step(size: int, runs: int) -> float:
    return tuning.KERNEL_EXCHANGE * runs * (size + runs)


def walked(
    pool: Pool, limits: Limits, start: Array, work: float, rng: np.random.Generator, clock: Clock
) -> Array:
    """Return the best counts that are found from a feasible start."""
    if suits_the_kernel(pool, limits):
        return _by_the_kernel(pool, limits, start, tuning.KERNEL_SHARE * work, rng, clock)
    size = len(start)
    if not limits.is_total_fixed:
        pool = pool.with_blank()
        start = np.append(start, limits.runs - start.sum())
    with host_backend().passes.step_scope(0):
        return tabu_search(pool, limits.with_blank(), start, work, 0.0, rng, clock)[:size]


def _by_the_kernel(
    pool: Pool, limits: Limits, start: Array, work: float, rng: np.random.Generator, clock: Clock
) -> Array:
    runs, shortlist = limits.runs, pool.shortlist()
    each = _kernel_step(pool.p, runs)
    steps = max(tuning.WALK_STEPS * runs, tuning.SHORTEST_WALK)
    steps = max(1, min(steps, int(min(work, tuning.LONGEST_CALL) / each)))
    best, least = start, value_of(pool, start)
    has_gained, taken, confirmations = True, 0, 0
    redrawn = itertools.cycle(tuning.REDRAWN_IN_TURN)
    patience = general.IN_VAIN * work
    end = work - patience
    while work > max(end, 0) and confirmations < general.CONFIRMATIONS and not clock.is_up:
        shares = [0.0] * has_gained + [
            next(redrawn) for _ in range(tuning.KERNEL_WALKS - has_gained)
        ]
        starts = [_redrawn(best, share, limits, rng) for share in shares]
        moves = Moves(runs, runs, 0, steps, int(rng.integers(101)), int(limits.lower.sum()))
        found = _walks(shortlist, limits, starts, moves)
        has_gained = False
        for share, counts in zip(shares, found, strict=True):
            if np.array_equal(counts, best):
                confirmations += share > general.REDRAWN
            elif (value := value_of(pool, counts)) < least - general.LEAST_GAIN * abs(least):
                best, least, has_gained, confirmations = counts, value, True, 0
                end = work - patience
        work -= general.STEP_COST + (steps + runs / 4) * each
        taken += steps
        clock.note("search", f"{taken:,} steps")
    return best


def _redrawn(counts: Array, share: float, limits: Limits, rng: np.random.Generator) -> Array:
    spare = counts - limits.lower
    drawn = min(math.ceil(share * limits.runs), int(spare.sum()))
    kept = counts - rng.multivariate_hypergeometric(spare, drawn)
    return kept + rng.multivariate_hypergeometric(np.minimum(limits.upper - kept, drawn), drawn)


def _walks(shortlist: Shortlists, limits: Limits, starts: list[Array], moves: Moves) -> list[Array]:
    """Return the best design of each walk, or its start if that breaks the limits."""
    host, places = host_backend(), np.arange(len(limits.upper))
    ends = list(starts)

    def walk(run: slice) -> None:
        assert host.kernels is not None
        counts = starts[run.start]
        slots = np.r_[np.repeat(places, limits.lower), np.repeat(places, counts - limits.lower)]
        own = shortlist._replace(room=(limits.upper - counts)[None], starts=slots[None])
        found = host.kernels.exchange(own, moves)[0]
        end = np.bincount(np.clip(found, 0, places[-1]), minlength=len(places))
        ends[run.start] = counts if limits.broken_by(end) else end

    work = len(starts) * moves.steps * _kernel_step(len(places), moves.runs)
    host.in_threads(walk, len(starts), 1, work)
    return ends
