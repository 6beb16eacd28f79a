"""Where the kernels are used, and on how many candidates."""

import math

from qlasso_backends import Array, Backend

from .._core.problem import Model
from .planning import Standing
from .sizes import CACHED_ENTRIES, POOL_PER_SUPPORT, pool_size

# Beyond this support, or so many numbers in its columns, the general solvers are quicker.
WIDEST_SUPPORT, MOST_HELD = 1000, 2**24
# A call takes at most so many rounds, in case rounding makes it cycle.
MOST_ROUNDS = 200
# Pools crawl if one leaves this share of a gap that is under this, yet so many times its noise.
CRAWLING_SHARE, CRAWLING_GAP, CLEAR_OF_NOISE = 0.5, 1e-2, 1e3
# A score above the level by a share ε widens the gap by up to 2ε.
TIGHTER = 0.125
# A matrix that stays in the cache is scored whole in every round, as is an 8-bit copy of so many.
CACHED_CODES = 2**23
# Otherwise a pool has about so many codes, and at least this multiple of the support.
POOL_CODES = 2**20
# With fewer rows, the numbers that go with each candidate outweigh what 8 bits save.
FEWEST_CODED_ROWS = 48
# Once λ is this share of the squared norms of so many columns, a copy saves less than it costs.
DOMINANT, SAMPLED_COLUMNS = 1 / 16, 16


def pivoting_capacity(model: Model) -> int:
    return min(model.m + 1, model.p, WIDEST_SUPPORT, MOST_HELD // model.m)


def widest_to_pivot_on(model: Model) -> float:
    """A capacity that holds any optimum is no limit: a wider start only loses some columns."""
    capacity = pivoting_capacity(model)
    return capacity if capacity < min(model.m + 1, model.p) else math.inf


def can_pivot(model: Model, state_backend: Backend) -> bool:
    is_signed = model.is_lasso and model.q * model.r == 1
    has_kernels = state_backend.on_host and state_backend.kernels is not None
    return is_signed and has_kernels and pivoting_capacity(model) > 0


def pays_to_round(shape: tuple[int, ...]) -> bool:
    """Say whether to make an 8-bit copy of A."""
    return shape[0] >= FEWEST_CODED_ROWS and math.prod(shape) > CACHED_ENTRIES


def pivoting_pool_size(model: Model, support: int, is_coded: bool, *, near: bool = False) -> int:
    """Return how many candidates to pivot on between two passes; p means all."""
    m, p = model.m, model.p
    if m * p <= (CACHED_CODES if is_coded else CACHED_ENTRIES):
        return p
    size = pool_size(model, support, shared=model.lam.ndim > 0, near=near)
    return min(p, max(size, POOL_CODES // m, POOL_PER_SUPPORT * support)) if is_coded else size


def pools_crawl(model: Model, before: Standing, after: Standing, noise: Array) -> Array:
    """Say for each problem whether its last pool has left it among near ties.

    There a full support moves only by pivots whose columns cancel each other. The best scores all
    lie on one side of it, so a pool of them allows next to none.
    """
    is_slow = (after.gap > CRAWLING_SHARE * before.gap) & (before.gap < CRAWLING_GAP)
    return is_slow & (after.support >= model.m) & (after.gap > CLEAR_OF_NOISE * noise)


def fits_densely(model: Model, size: int, is_coded: bool) -> bool:
    """Without a copy, a pool is gathered as a dense matrix, even from a sparse one."""
    return is_coded or model.m * size <= MOST_HELD


def prior_dominates(model: Model) -> Array:
    """Judge by a few columns whether the dual will stay so near the target that few passes do."""
    some = model.A[:, :: -(-model.p // SAMPLED_COLUMNS)]
    return model.lam.min() > DOMINANT * (some * some).sum(axis=0).max()
