"""A tabu search by the exchange kernel, whose steps are updates of low rank.

Those drift, so a walk is short, and a design's own value decides whether it is better.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, Moves, Shortlists, host_backend

from ..._tuning import effort as tuning
from ..read.allowed_counts import Limits
from ..read.clock import Clock


class KernelPool(NamedTuple):
    """The candidates to walk on, with what judges a walk and ends the search."""

    shortlist: Shortlists  # a batch of one, with no design yet
    value_of: Callable[[Array], float]  # of some counts
    good_enough: float = -math.inf
    steps_per_run: int = tuning.WALK_STEPS
    confirmations: int = tuning.CONFIRMATIONS


def suits_the_kernel(q: int, limits: Limits) -> bool:
    is_plain = q == 1 and limits.is_total_fixed and not limits.names
    return is_plain and limits.runs <= len(limits.upper) and host_backend().kernels is not None


def kernel_step(size: int, runs: int) -> float:
    return tuning.KERNEL_EXCHANGE * runs * (size + runs)


def shortlist_for(gram: Array, cross: Array, moments: Callable[[], Array]) -> Shortlists:
    """Take the covariances among some candidates and with the targets; `moments` is CCᵀ."""
    size, r = cross.shape
    lists = Shortlists(gram[None], cross[None], None, np.arange(size)[None])
    if r <= tuning.FEW_IN_A_KERNEL:
        return lists
    return lists._replace(correlations=np.zeros((1, size, 0)), moments=moments()[None])


def kernel_walks(
    pool: KernelPool,
    limits: Limits,
    start: Array,
    work: float,
    rng: np.random.Generator,
    clock: Clock,
) -> Array:
    """Return the best counts that are found from a start."""
    shortlist, value_of, good_enough, steps_per_run, _ = pool
    runs = limits.runs
    work *= tuning.KERNEL_SHARE
    each = kernel_step(len(start), runs)
    steps = max(steps_per_run * runs, tuning.SHORTEST_WALK)
    steps = max(1, min(steps, int(min(work, tuning.LONGEST_CALL) / each)))
    best = start
    least = value_of(start)
    has_gained = True
    taken = confirmations = 0
    redrawn = itertools.cycle(tuning.REDRAWN_IN_TURN)
    patience = tuning.IN_VAIN * work
    end = work - patience
    while work > max(end, 0) and least > good_enough and not clock.is_up:
        # One walk goes on from a new best design as it is.
        shares = [0.0] if has_gained else []
        shares += itertools.islice(redrawn, tuning.KERNEL_WALKS - len(shares))
        starts = [_redrawn(best, share, limits, rng) for share in shares]
        moves = Moves(runs, runs, 0, steps, int(rng.integers(101)), int(limits.lower.sum()))
        has_gained = False
        for share, counts in zip(shares, _walks(shortlist, limits, starts, moves), strict=True):
            value = least if np.array_equal(counts, best) else value_of(counts)
            tie = tuning.LEAST_GAIN * abs(least)
            if value < least - tie:
                best = counts
                least = value
                has_gained = True
                confirmations = 0
                end = work - patience
            elif value <= least + tie and share > tuning.REDRAWN:
                confirmations += 1
        if confirmations >= pool.confirmations:
            break
        work -= tuning.STEP_COST + (steps + runs / 4) * each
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
    host = host_backend()
    places = np.arange(len(limits.upper))
    ends = list(starts)

    def walk(run: slice) -> None:
        assert host.kernels is not None
        counts = starts[run.start]
        slots = np.r_[np.repeat(places, limits.lower), np.repeat(places, counts - limits.lower)]
        own = shortlist._replace(room=(limits.upper - counts)[None], starts=slots[None])
        found = host.kernels.exchange(own, moves)[0]
        end = np.bincount(np.clip(found, 0, places[-1]), minlength=len(places))
        ends[run.start] = counts if limits.broken_by(end) else end

    work = len(starts) * moves.steps * kernel_step(len(places), moves.runs)
    host.in_threads(walk, len(starts), 1, work)
    return ends
