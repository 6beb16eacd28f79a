"""How many candidates each level of a solve holds. These choices affect speed, never answers."""

import math

from qlasso_backends import Backend

from ._checks import Data
from ._problem import Problem, largest_support

SMALLEST_BUCKET = 64
# A working set is the support and up to this many others, or half the support if that is more.
NEW_CANDIDATES = 32
# While the support is far from its largest, the others may be this share of it.
GROWTH = 0.7
# A pool is at least this many candidates, this share of them, and this multiple of the support.
POOL_MINIMUM = 320
POOL_SHARE = 0.01
POOL_PER_SUPPORT = 5
# Beyond this many candidates the share shrinks, as the best of more are better.
POOL_KNEE = 10**6
# A fixed capacity counts as full once less than this share of it is left for new candidates.
SPARE_SHARE = 0.125
# The most columns of a working set or support whose size must be fixed before it is known.
LARGEST_CAPACITY = 4096
# A chunk of a batch has at most this many problems, and about this many numbers of working memory.
BATCH_PROBLEMS = 256
BATCH_ELEMENTS = 2**26


def bucket(backend: Backend, size: int, limit: int) -> int:
    """Round a size up to a power of two where each new shape costs a compilation."""
    if backend.compiles:
        size = max(SMALLEST_BUCKET, 1 << (size - 1).bit_length())
    return max(1, min(size, limit))


def working_set_size(problem: Problem, support: int, violators: int) -> int:
    if problem.backend.compiles:
        # Rounding up makes room of its own.
        return bucket(problem.backend, int(support / (1 - SPARE_SHARE)) + 16, problem.p)
    room = largest_support(problem.m, problem.p, problem.r) - support
    most = max(NEW_CANDIDATES, support // 2, min(int(GROWTH * support), room))
    # Some candidates that do not violate yet will, once the others have entered.
    new = min(most, 8 + 3 * violators)
    return min(problem.p, support + new)


def pool_size(
    problem: Problem,
    support: int,
    *,
    shared: bool = False,
    near: bool = False,
    rounded: bool = True,
) -> int:
    """Return the size of the pool that is solved between two passes over A; p means no pool.

    A pass that is `shared` by a batch costs each problem less, so smaller pools pay. They also
    do if the dual is `near` its optimum, and so ranks the candidates well.
    """
    backend, p = problem.backend, problem.p
    part = POOL_SHARE * min(p, math.sqrt(p * POOL_KNEE))
    least = max(POOL_MINIMUM // 2, part / 4) if shared else max(POOL_MINIMUM, part)
    if near:
        least = min(least, max(POOL_MINIMUM // 5, part))
    wanted = max(int(least), POOL_PER_SUPPORT * support)
    if wanted > p // 2:
        return p
    size = min(wanted, max(backend.copy_limit(problem.A), 2 * support + NEW_CANDIDATES))
    size = bucket(backend, size, p) if rounded else size
    return size if size <= p // 2 else p


def support_limit(pool: int, p: int) -> int:
    """Return the support at which a pool has too few other candidates to be worth finishing."""
    return p if pool == p else pool // 2


def capacities(m: int, p: int, q: int, r: int) -> list[int]:
    """Return the doubling chain of sizes that a trace offers to a support of unknown size."""
    support = largest_support(m, p, r)
    last = min(p, support + max(SMALLEST_BUCKET, support // 4), max(LARGEST_CAPACITY // q, 1))
    sizes = (SMALLEST_BUCKET << step for step in range(last.bit_length()))
    return [*(size for size in sizes if 1.25 * size < last), last]


def batch_chunk(data: Data, *, traced: bool) -> int:
    """Return how many problems of a batch to have in flight at once."""
    (p, q, r), m = data.block_shape, data.A.shape[0]
    per_problem = p * (q * r + 2)
    if traced:
        # vmap gives each problem buffers for the largest pool and working set it could need.
        columns = q * capacities(m, p, q, r)[-1]
        per_problem += columns * (POOL_PER_SUPPORT * m + 4 * columns)
    return max(1, min(BATCH_PROBLEMS, BATCH_ELEMENTS // per_problem))
