"""The tabu search on a pool, by the exchange kernel where that can serve."""

from functools import partial

import numpy as np

from qlasso_backends import Array

from ..._tuning import effort as general
from ..read.allowed_counts import Limits
from ..read.clock import Clock
from ..search.kernel_walks import KernelPool, kernel_step, kernel_walks, suits_the_kernel
from ..search.tabu import tabu_search
from .covariances import Covariances
from .pool import PoolCovariances, survey_cost
from .posterior import value_of


def step_work(covariances: Covariances, limits: Limits, size: int, runs: int) -> float:
    """Return what a step on a pool of some size takes of the work that `walked` is given."""
    if suits_the_kernel(covariances.q, limits):
        return kernel_step(size, runs)
    return general.STEP_COST + survey_cost(size, runs, covariances.q, covariances.r)


def walked(
    pool: PoolCovariances,
    limits: Limits,
    start: Array,
    work: float,
    rng: np.random.Generator,
    clock: Clock,
) -> Array:
    """Return the best counts that are found from a feasible start."""
    if suits_the_kernel(pool.q, limits):
        offered = KernelPool(pool.shortlist(), partial(value_of, pool))
        return kernel_walks(offered, limits, start, work, rng, clock)
    return tabu_search(pool, limits, start, work, 0.0, rng, clock)
