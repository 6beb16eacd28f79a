"""The pools, rounds and chunks of `design_batch`."""

import math
from typing import NamedTuple

from qlasso_backends import Backend

# A pass offers each design this many candidates beyond its runs. Up to twice as many are all kept.
POOL = 80
# The passes of greedy selection. At effort 1 so many more follow, each with a walk of these steps.
GREEDY_PASSES, WALKS, STEPS = 3, 3, 8
# With every candidate in the pool there is one walk, of so many steps and so many for each run.
LONG_WALK, LONG_WALK_PER_RUN = 30, 5
# A removed candidate is barred for up to this many steps beyond the number of runs, and an added
# one held for up to that number over this.
BARRED, HELD = 3, 4
# The bound's pool has this many candidates beyond the runs.
RELAXED_POOL = 96
# It takes so many steps, or more with so few parameters that they are cheap.
RELAXED_STEPS, CHEAP_STEPS, FEW_PARAMETERS = 6, 16, 64
# There the Newton kernel takes so many rounds instead. Where it also saves launches, it does with
# up to so many rows on the pool's smaller side.
KERNEL_ROUNDS, DEVICE_KERNEL_ROWS = 3, 144
# This share of an even design makes the dual of its counts say more of the rows beyond the pool.
EVEN_SHARE = 0.1
# By how much the search lets runs outweigh the prior, in float32 and in float64.
STRONGEST = {4: 3e3, 8: 1e10}
# The columns' squared peaks sum to about so many times a row's squared length.
PEAKS_OVER_A_ROW = 10
# Greedy selection over all the candidates follows if a design leaves so many sampled ones with
# variances that are this far apart, or its runs have so many times theirs. It keeps so many
# variances at a time.
SAMPLED, UNEVEN, LONGER, VARIANCES = 32, 2.5, 1.6, 2**23
# In a larger batch it is first tried on so many designs, and left out if it trails by this share.
TRIAL, LEAD = 8, 0.002
# Where the search sees a firmer prior, an unmeasured direction costs so many typical values.
UNMEASURED = 10
# The numbers in a block of the store or of its scores: on the host, and where a call is dear.
BLOCK, DEVICE_BLOCK = 2**21, 2**24
# The numbers in a chunk's pools, and where a call or a pass is dear.
CHUNK, LARGE_CHUNK = 2**23, 2**26
# A batch keeps so many numbers of a stream, and up to so many rows for each design in each pass.
RESERVOIR, WIDEST = 2**24, 2**13
# That is at most this share of the stream. One of up to so many numbers is kept whole.
KEPT_SHARE, TINY_STREAM = 1 / 12, 2**18


def is_one_pool(p: int, runs: int) -> bool:
    return p <= 2 * (runs + POOL)


def _kept_rows(shape: tuple[int, int, int]) -> int:
    p, q, m = shape
    return min(RESERVOIR // (q * m), max(int(KEPT_SHARE * p), TINY_STREAM // (2 * q * m)))


def reservoir_width(shape: tuple[int, int, int], designs: int, runs: int) -> int:
    """Return how many rows of a stream each pass keeps for each design."""
    p, q, m = shape
    if p * q * m <= TINY_STREAM:
        return p
    return min(p, max(2 * runs + 8, min(_kept_rows(shape) // (GREEDY_PASSES * designs), WIDEST)))


def spaced_rows(shape: tuple[int, int, int]) -> int:
    return max(1, min(WIDEST, _kept_rows(shape) // 8))


class Schedule(NamedTuple):
    size: int  # the candidates from a pass
    additions: int  # the runs added after one
    walks: int
    steps: int


def schedule(p: int, runs: int, effort: float) -> Schedule:
    if is_one_pool(p, runs):
        steps = math.ceil(effort * (LONG_WALK + LONG_WALK_PER_RUN * runs))
        return Schedule(p, runs, int(effort > 0), steps)
    size = min(p, runs + int(POOL * max(effort, 1) ** 0.25))
    walks, steps = (math.ceil(x * effort**0.5) for x in (WALKS, STEPS))
    return Schedule(size, math.ceil(runs / GREEDY_PASSES), walks, steps)


def block_rows(backend: Backend, numbers: int) -> int:
    return max(1, (BLOCK if backend.on_host else DEVICE_BLOCK) // numbers)


def relaxed_steps(m: int) -> int:
    return RELAXED_STEPS if m > FEW_PARAMETERS else CHEAP_STEPS


def kernel_rows(backend: Backend) -> int:
    return FEW_PARAMETERS if backend.on_host else DEVICE_KERNEL_ROWS


def chunk_size(
    backend: Backend,
    shape: tuple[int, int, int],
    r: int,
    runs: int,
    is_stacked: bool,
    is_slow: bool,
) -> int:
    """Return how many designs to have in flight at once; a slow store is dear to read."""
    p, q, m = shape
    size = min(shape[0], 2 * (runs + POOL)) // (1 + (shape[0] > 2 * (runs + POOL))) + runs
    each = size * q * (m + r + size + 4 * runs * q) + is_stacked * p * q * (m + r)
    each += 4 * m * m * (q > 1 or runs >= m or r >= m)
    numbers = CHUNK if backend.on_host and not is_slow else LARGE_CHUNK
    return max(1, numbers // max(each, m * r))
