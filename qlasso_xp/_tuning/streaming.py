"""The sizes of a stream's blocks and pools."""

import math

# The numbers in a block: on the host it stays in the cache, and on a device it outweighs its calls.
HOST_BLOCK, DEVICE_BLOCK = 2**19, 2**22
# Just under the largest allocation by which glibc adjusts what it keeps.
FREED_BYTES = 31 * 2**20
# The bytes of a file that are read at a time, and the rows of a table that are looked through.
FILE_BUFFER, HEAD_ROWS = 2**20, 1024
# The first pool comes from so many places, and the first pass adds so many random rows.
SAMPLED_PLACES, SAMPLE = 8, 2048
# A pass also keeps the best row of each of so many stretches, as neighbours tend to be alike.
STRATA = 512
# It keeps leaders of this many numbers in all, but at least and at most so many.
LEADING_NUMBERS, FEWEST_LEADERS, MOST_LEADERS = 2**21, 2048, 2**14
# The findings of so many blocks may wait to be merged.
MOST_UNMERGED = 256
# Dask gets so many chunks at a time for each thread, and merges so many findings in a task.
CHUNKS_PER_THREAD, FAN_IN = 8, 8

# An exact design's passes end at this gap between the stream's bound and the pool's, at the
# second if the pool's relaxation is dear, and at the third if it is to be proven the best.
CLOSE, CLOSE_IF_DEAR, CLOSE_FOR_A_PROOF = 2e-3, 1e-2, 1e-5
# With few runs and below this efficiency, so many more passes look for what the design gains from.
LOOSE, DESIGN_PASSES = 0.98, 2
# The share of a time limit that passes may take, and a cap on their number.
PASS_TIME, MOST_PASSES = 0.85, 40


def block_rows(shape: tuple[int, ...], is_on_device: bool) -> int:
    return max(1, (DEVICE_BLOCK if is_on_device else HOST_BLOCK) // math.prod(shape[1:]))


def leader_count(shape: tuple[int, ...], needed: float = 0) -> int:
    """Return how many rows a pass keeps, for designs that use up to `needed` candidates."""
    size = min(max(LEADING_NUMBERS // math.prod(shape[1:]), FEWEST_LEADERS), MOST_LEADERS)
    return max(size, math.ceil(3 * needed))
