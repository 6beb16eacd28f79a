"""The order of the search: greedy selection, sweeps, and rounds of a tabu search on a pool."""

import math

import numpy as np

from qlasso_backends import Array, host_backend

from ..._tuning import effort as general
from ..._tuning import runs as tuning
from ..read.options import Brief
from ..search.tabu import tabu_search
from .covariances import Covariances
from .posterior import value_of
from .selection import RunsSelection


def search(
    covariances: Covariances, brief: Brief, start: Array | None = None, *, is_coarse: bool = False
) -> Array:
    """Return the counts. Linear constraints need a feasible `start`.

    On a `coarse` form of the problem, a sweep makes up for what greedy selection loses.
    """
    limits, clock, rng = brief.limits, brief.clock, np.random.default_rng(brief.seed)
    selection = RunsSelection(covariances, limits, rng)
    selection.move_to(limits.lower if start is None else start)
    counts = selection.fill(clock.with_grace()) if start is None else start
    if not clock.is_up:
        least = int(is_coarse or selection.block > 1)
        for _ in range(max(least, math.ceil(general.SWEEPS * min(brief.effort, 1)))):
            if not selection.sweep(clock):
                break
        counts = selection.counts
    value = value_of(covariances, counts)
    if brief.init is not None and (own := value_of(covariances, brief.init)) <= value:
        counts, value = brief.init, own
    for _ in range(math.ceil(tuning.ROUNDS * brief.effort)):
        if clock.is_up or (found := _walked(selection, counts, brief, rng)) is None:
            break
        before = value
        if not np.array_equal(found, counts):
            selection.move_to(found)
            selection.sweep(clock)
            if (value := min(value_of(covariances, selection.counts), before)) < before:
                counts = selection.counts
        unit = before if covariances.r else limits.runs * covariances.q
        if before - value <= tuning.WORTH_A_ROUND * unit / brief.effort:
            break
    return counts


def width_of(covariances: Covariances) -> float:
    """Return about the work of one covariance in a pool."""
    return max(covariances.cost / (covariances.p * covariances.q), 1)


def pool_size(covariances: Covariances, runs: int) -> int:
    """A pool's own covariances may cost about what a sweep does."""
    p, q = covariances.p, covariances.q
    affordable = math.sqrt(walk_work(covariances, runs) / width_of(covariances)) / q / 2
    least, most = (size / q for size in tuning.POOL)
    return int(min(max(tuning.POOL_PER_RUN * runs, least, affordable), most, p))


def walk_work(covariances: Covariances, runs: int) -> float:
    return max(tuning.WALK_PASSES * runs * tuning.READING * covariances.cost, tuning.LEAST_WALK)


def _walked(
    selection: RunsSelection, counts: Array, brief: Brief, rng: np.random.Generator
) -> Array | None:
    """Return None if the work allows too few steps."""
    covariances, limits = selection.posterior.covariances, brief.limits
    used, is_open = np.flatnonzero(counts), limits.upper > 0
    size = pool_size(covariances, len(used))
    work = brief.effort * walk_work(covariances, len(used))
    if work < general.LEAST_STEPS * len(used) * 3 * size * len(used) ** 2 * covariances.q**3:
        return None
    ranks = rng.random(covariances.p) * is_open
    ranks[np.concatenate([used, *selection.offers])] += 1
    ranks[used] += 2
    index = host_backend().top_k(ranks, min(max(size, 2 * len(used)), int(is_open.sum())))
    pool, start = selection.before.pool(index), counts[index]
    if not limits.is_total_fixed:
        pool, start = pool.with_blank(), np.append(start, limits.runs - start.sum())
    part = limits.restrict(index).with_blank()
    with host_backend().passes.step_scope(0):
        found = tabu_search(pool, part, start, work, 0.0, rng, brief.clock)
    return host_backend().scatter(found[: len(index)], index, len(counts))
