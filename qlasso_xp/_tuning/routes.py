"""Which driver serves "auto", by the size of the work and where it is.

The limits for a CPU are where the measured times cross. Those for a GPU are estimates.
"""

import math

import numpy as np

from qlasso_backends import MOST_CANDIDATES

from .._core.inputs import Inputs
from .grouping import FEW_PROBLEMS
from .newton_kernel import is_on_a_cpu
from .pivoting import CACHED_ENTRIES, pivoting_capacity

# On the host the direct driver is the quicker up to so many entries, summed over the problems.
DIRECT_ENTRIES = 2**20
# Within XLA it also spares the call to Python, so it serves so many; for long columns, more.
XLA_ENTRIES, LONG_COLUMN, XLA_LONG_ENTRIES = 600_000, 96, 2**21
# Beyond so many problems that call costs little and compiles sooner, unless all are this tiny.
XLA_PROBLEMS, TINY_ENTRIES = 64, 2**16
# With fewer rows a solve is mostly work on the scores, which XLA fuses and NumPy does not.
FEWEST_HOST_ROWS = 8
# Up to so many entries, a few passes of XLA take less than the host's Python alone.
FEW_PASSES_ENTRIES = 2**22
# Several targets take Python's steps on the host. They pay from so many products in a pass on,
# or from fewer if many problems share the steps.
HOST_PRODUCTS, SHARED_HOST_PRODUCTS = 2**21, 90_000

# One warp pivots on a problem, so its support is kept to this; to less if few warps are at work.
WARP_SUPPORT, LONE_WARP_SUPPORT = 512, 64
# A warp's pool has at least so many candidates.
WARP_POOL = 512


def _count(data: Inputs) -> int:
    return math.prod(data.lam.shape)


def pays_to_pivot_directly(data: Inputs) -> bool:
    m, p = data.A.shape[:2]
    count = _count(data)
    entries = count * m * p
    if data.backend.on_host:
        is_dense = type(data.candidates.array) is np.ndarray
        return is_dense and m * p <= CACHED_ENTRIES and entries <= DIRECT_ENTRIES
    if not is_on_a_cpu(data.backend):
        is_worth_a_launch = m * p <= CACHED_ENTRIES or count > FEW_PROBLEMS
        return is_worth_a_launch and direct_capacity(data) > 0 and p <= MOST_CANDIDATES
    if count > XLA_PROBLEMS:
        return entries <= TINY_ENTRIES
    return entries <= (XLA_LONG_ENTRIES if m >= LONG_COLUMN else XLA_ENTRIES)


def pays_to_leave_xla(data: Inputs) -> bool:
    """Say whether a program for the CPU gains by handing its problems to the host's route."""
    p, q, r = data.block_shape
    m = data.A.shape[0]
    is_many = _count(data) > FEW_PROBLEMS
    if q * r == 1:
        return is_many or m >= FEWEST_HOST_ROWS or _count(data) * m * p <= XLA_ENTRIES
    return _count(data) * m * p * q * r >= (SHARED_HOST_PRODUCTS if is_many else HOST_PRODUCTS)


def depends_on_the_prior(data: Inputs) -> bool:
    """Say whether XLA would yet be quicker under a strong prior, which takes it a few passes."""
    p, q, r = data.block_shape
    return q * r == _count(data) == 1 and data.A.shape[0] * p <= FEW_PASSES_ENTRIES


def direct_capacity(data: Inputs) -> int:
    capacity = pivoting_capacity(data.shapes())
    if is_on_a_cpu(data.backend):
        return capacity
    return min(capacity, WARP_SUPPORT if _count(data) > FEW_PROBLEMS else LONE_WARP_SUPPORT)


def direct_pool_size(data: Inputs) -> int:
    m, p = data.A.shape[:2]
    if is_on_a_cpu(data.backend) or m * p <= CACHED_ENTRIES:
        return p
    return min(p, max(WARP_POOL, 2 * direct_capacity(data)))
