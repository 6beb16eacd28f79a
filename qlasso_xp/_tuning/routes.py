"""Which driver serves "auto", by the size of the work and where it is.

The limits for a CPU are where the measured times cross. Those for a GPU are estimates.
"""

import math

from qlasso_backends import MOST_CANDIDATES

from .._core.criteria import LINEAR
from .._core.inputs import Inputs
from .grouping import FEW_PROBLEMS
from .newton_kernel import MOST_ROWS, XLA_PRODUCTS, is_on_a_cpu, pool_sizes, suits_kernel
from .pivoting import pivoting_capacity
from .sizes import CACHED_ENTRIES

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
# With several targets the direct driver serves the host up to so many products in a round.
DIRECT_PRODUCTS = 2**19

# One block pivots on a problem, so its support is kept to this; to less if few blocks are at work.
BLOCK_SUPPORT, LONE_BLOCK_SUPPORT = 512, 64
# A block's pool has at least so many candidates.
BLOCK_POOL = 512


def _count(data: Inputs) -> int:
    return math.prod(data.lam.shape)


def pays_to_go_directly(data: Inputs) -> bool:
    _, q, r = data.block_shape
    return _pays_to_pivot_directly(data) if q * r == 1 else _pays_to_relax_directly(data)


def _pays_to_relax_directly(data: Inputs) -> bool:
    backend = data.backend
    model = data.shapes()
    size = direct_pool_size(data)
    sizes = pool_sizes(model, size)
    if sizes.m > MOST_ROWS or not suits_kernel(backend, LINEAR, sizes):
        return False
    if not is_on_a_cpu(backend):
        return _count(data) > FEW_PROBLEMS and model.p <= MOST_CANDIDATES
    products = max(sizes.products, model.m * model.p * model.q * model.r)
    if backend.on_host:
        return data.candidates.is_at_hand() and products <= DIRECT_PRODUCTS
    return _count(data) * products <= XLA_PRODUCTS


def _pays_to_pivot_directly(data: Inputs) -> bool:
    m, p = data.A.shape[:2]
    count = _count(data)
    entries = count * m * p
    if data.backend.on_host:
        is_small = m * p <= CACHED_ENTRIES and entries <= DIRECT_ENTRIES
        return is_small and data.candidates.is_at_hand()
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
    count = _count(data)
    return (
        q * r > 1 or count > FEW_PROBLEMS or m >= FEWEST_HOST_ROWS or count * m * p <= XLA_ENTRIES
    )


def depends_on_the_prior(data: Inputs) -> bool:
    """Say whether XLA would yet be quicker under a strong prior, which takes it a few passes."""
    p, q, r = data.block_shape
    return q * r == _count(data) == 1 and data.A.shape[0] * p <= FEW_PASSES_ENTRIES


def direct_capacity(data: Inputs) -> int:
    capacity = pivoting_capacity(data.shapes())
    if is_on_a_cpu(data.backend):
        return capacity
    return min(capacity, BLOCK_SUPPORT if _count(data) > FEW_PROBLEMS else LONE_BLOCK_SUPPORT)


def direct_pool_size(data: Inputs) -> int:
    m, p = data.A.shape[:2]
    _, q, r = data.block_shape
    if is_on_a_cpu(data.backend) or m * p * q * r <= CACHED_ENTRIES:
        return p
    return min(p, max(BLOCK_POOL, 2 * direct_capacity(data)))
