"""How many candidates each level of a solve holds."""

import math

from qlasso_backends import Backend

from .._core.inputs import Inputs
from .._core.problem import Model, largest_support

# So many numbers stay in the cache.
CACHED_ENTRIES = 2**18
# Where each new shape costs a compilation, sizes are this times a power of four.
SMALLEST_BUCKET = 256
# A working set is the support and up to this many others, or half the support if that is more.
NEW_CANDIDATES = 40
# While the support has room to grow, they may be a quarter of that room, up to this many.
MOST_NEW = 60
# Some candidates that do not violate yet will, once the others have entered.
ALWAYS_OFFERED, OFFERED_PER_VIOLATOR = 8, 3
# In a group, it is from this few to this many.
LOCK_STEP_LEAST, LOCK_STEP_NEW = 4, 16
# While the support is far from its largest, the others may be this share of it.
GROWTH = 0.7
# The share of the places that is kept for the best candidate of each run of neighbours.
SPREAD_SHARE = 0.125
# On fewer coordinates, a QP's projected steps are quicker than a guess at its support.
SMALLEST_GUESS = 48
# On up to this many, dropping one at a time is quicker still.
FEW_COORDINATES = 32
# A pool is at least this many candidates, this share of them, and this multiple of the support.
POOL_MINIMUM = 320
POOL_SHARE = 0.01
POOL_PER_SUPPORT = 5
# Beyond this many candidates the share shrinks, as the best of more are better.
POOL_KNEE = 10**6
# The fewest and the most columns of a working set whose size must be fixed before it is known.
SMALLEST_CAPACITY = 64
LARGEST_CAPACITY = 4096
# A first-order method can spread its weight over this many tied candidates and be differentiated.
TIED_SUPPORT = 512
# A chunk of a batch has about so many problems, and at most about so many numbers.
CHUNK_PROBLEMS = 256
CHUNK_ELEMENTS = 2**26
# A GPU idles on few designs, so a stack of them may hold a number for so many bytes of its memory.
BYTES_PER_ELEMENT = 64
# A support of up to so many numbers is factorised as a dense matrix.
DENSE_ELEMENTS = 2**22


def bucket(backend: Backend, size: int, limit: int, growth: int = 4) -> int:
    """Round a number of candidates up, where each new shape costs a compilation."""
    rounded = SMALLEST_BUCKET if backend.compiles else size
    while rounded < size:
        # Between devices every candidate of a pool travels.
        rounded *= 2 if backend.distributed else growth
    return max(1, min(rounded, limit))


def batch_bucket(backend: Backend, size: int, limit: int) -> int:
    """Round a number of problems up likewise."""
    return min(1 << (size - 1).bit_length(), limit) if backend.compiles else size


def working_set_size(model: Model, support: int, violators: int) -> int:
    room = largest_support(model.m, model.p, model.r) - support
    most = max(
        min(max(NEW_CANDIDATES, room // 4), MOST_NEW),
        support // 2,
        min(int(GROWTH * support), room),
    )
    return min(model.p, support + min(most, ALWAYS_OFFERED + OFFERED_PER_VIOLATOR * violators))


def lock_step_size(model: Model, support: int, violators: int) -> int:
    """Return the working set of a group, whose matrices are factorised at their full size.

    Beyond the largest support the Hessian is singular, and its QP takes many more solves.
    """
    offered = min(max(LOCK_STEP_NEW, support // 2), ALWAYS_OFFERED // 2 + violators)
    rank = largest_support(model.m, model.p, model.r) + 1
    return min(model.p, max(min(support + offered, rank), support + LOCK_STEP_LEAST))


def pool_size(model: Model, support: int, *, shared: bool = False, near: bool = False) -> int:
    """Return the size of the pool that is solved between two passes over A; p means no pool.

    A pass that is `shared` by a batch costs each problem less, so smaller pools pay. They also
    do if the dual is `near` its optimum, and so ranks the candidates well.
    """
    p = model.p
    part = POOL_SHARE * min(p, math.sqrt(p * POOL_KNEE))
    least = max(POOL_MINIMUM // 2, part / 4) if shared else max(POOL_MINIMUM, part)
    if near:
        least = min(least, max(POOL_MINIMUM // 5, part))
    wanted = max(int(least), POOL_PER_SUPPORT * support)
    if wanted > p // 2:
        return p
    return min(wanted, max(model.candidates.copy_limit(), 2 * support + NEW_CANDIDATES))


def is_nearly_all(size: int, p: int) -> bool:
    """Say whether copying so many candidates would cost more than carrying the others along."""
    return size > 0.9 * p


def widest_working_set(m: int, p: int, q: int, r: int) -> int:
    support = largest_support(m, p, r)
    if q * r == 1:
        # Every column beyond the rank makes the QP harder, so there is just room for the spread.
        return min(p, math.ceil(support / (1 - SPREAD_SHARE)) + 1, LARGEST_CAPACITY)
    spare = max(min(SMALLEST_CAPACITY, 2 * support), support // 4)
    return min(p, max(support + spare, SMALLEST_CAPACITY // 2), max(LARGEST_CAPACITY // q, 1))


def capacities(first: int, last: int, growth: int) -> list[int]:
    """Return the chain of sizes that a trace offers to a support of unknown size."""
    sizes = (first * growth**step for step in range(last.bit_length()))
    return [*(size for size in sizes if 1.5 * size < last), last]


def derivative_capacities(data: Inputs, *, exact_zeros: bool) -> list[int]:
    p, q, r = data.block_shape
    last = widest_working_set(data.A.shape[0], p, q, r)
    # Weight can spread over tied candidates in the first-order methods.
    last = last if exact_zeros else max(last, min(p, TIED_SUPPORT))
    return capacities(SMALLEST_CAPACITY, last, 4)


# Beyond a pool of this size, gradient steps reach the active set sooner than interior-point ones.
WIDE_POOL = 400


# Up to so many entries in a stack's systems, XLA solves them sooner than it could call the host.
XLA_RESPONSE = 2**15


def capped_pool_size(m: int, p: int, q: int, r: int) -> int:
    """Return the pool of an interior-point method: the most free weights, and as many others."""
    size = min(
        int(2.3 * largest_support(m, p, r)) + 3 * SMALLEST_CAPACITY, max(LARGEST_CAPACITY // q, 16)
    )
    return p if p <= 1.5 * size else size


def free_capacity(m: int, p: int, q: int, r: int) -> int:
    """Return the size of such a design's derivative, with some room for ties."""
    return min(capped_pool_size(m, p, q, r), 3 * largest_support(m, p, r) // 2 + 8)


def capped_chunk(backend: Backend, p: int, q: int, m: int) -> int:
    """Return how many such problems of a stack to have in flight at once."""
    per_problem = 8 * p * q * m + 8 * (q * capped_pool_size(m, p, q, m)) ** 2
    return max(1, max(CHUNK_ELEMENTS, backend.own_memory() // BYTES_PER_ELEMENT) // per_problem)


def traced_chunk(data: Inputs) -> int:
    """Return how many problems of a compiled batch to have in flight at once."""
    p, q, r = data.block_shape
    m = data.A.shape[0]
    # vmap gives each problem buffers for the largest pool and working set it could need.
    columns = q * widest_working_set(m, p, q, r)
    per_problem = p * (q * r + 2) + columns * (POOL_PER_SUPPORT * m + 4 * columns)
    return max(1, min(CHUNK_PROBLEMS, CHUNK_ELEMENTS // per_problem))


def dense_support(data: Inputs) -> int:
    """Return how many candidates of one problem may be copied for an orthogonal factorisation."""
    p, q, _ = data.block_shape
    m = data.A.shape[0]
    size = min(p, DENSE_ELEMENTS // (m * q))
    return size if min(m, size * q) <= LARGEST_CAPACITY else LARGEST_CAPACITY // q
