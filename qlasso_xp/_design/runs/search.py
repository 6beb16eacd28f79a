"""The order of the search: greedy selection, sweeps, and rounds of a tabu search on a pool."""

import math

import numpy as np

from qlasso_backends import Array, host_backend

from ..._tuning import effort as general
from ..._tuning import runs as tuning
from ..._tuning.costs import TRAFFIC
from ..read.allowed_counts import Limits
from ..read.options import Brief
from ..search.tabu import tabu_search
from .covariances import Covariances
from .kernel_walks import kernel_walks, step_cost, suits_the_kernel
from .pool import survey_cost
from .posterior import value_of
from .selection import RunsSelection


def search(
    covariances: Covariances, brief: Brief, start: Array | None = None, *, is_coarse: bool = False
) -> Array:
    """Return the counts. Linear constraints need a feasible `start`.

    On a `coarse` form of the problem, a walk or a sweep makes up for what greedy selection loses.
    """
    limits, clock, rng = brief.limits, brief.clock, np.random.default_rng(brief.seed)
    selection = RunsSelection(covariances, limits, rng)
    if is_coarse:
        brief = brief._replace(effort=tuning.COARSE_EFFORT * brief.effort)
    can_walk = bool(brief.effort) and _can_walk(covariances, limits, brief.effort)
    only_walks = is_coarse and can_walk and suits_the_kernel(covariances, limits)
    # A sweep in blocks is dear, and the finer form that follows a coarse start has its own.
    is_swept_later = is_coarse and start is None and selection.block > 1
    counts = start
    if counts is None:
        selection.move_to(limits.lower)
        counts = selection.fill(clock.with_grace())
    if not (clock.is_up or only_walks or is_swept_later):
        selection.move_to(counts)
        sweeps = math.ceil(general.SWEEPS * min(brief.effort, 1))
        if selection.block > 1:
            sweeps = math.ceil(min(brief.effort, tuning.ROUNDS))
        for _ in range(max(sweeps, is_coarse or selection.block > 1)):
            if not selection.sweep(clock):
                break
        counts = selection.counts
    value = value_of(covariances, counts)
    if brief.init is not None and (own := value_of(covariances, brief.init)) <= value:
        counts, value = brief.init, own
    if can_walk:
        size = pool_size(covariances, limits.runs)
        if is_coarse and covariances.p * covariances.q <= tuning.MOST_SIGNALS:
            size = covariances.p
        return _in_rounds(selection, counts, value, brief, size, rng)
    if brief.effort and selection.block == 1 and not limits.names:
        return _by_redrawing(selection, counts, value, brief)
    return counts


def _in_rounds(
    selection: RunsSelection,
    counts: Array,
    value: float,
    brief: Brief,
    size: int,
    rng: np.random.Generator,
) -> Array:
    """Repeat a tabu search on the best offers for the runs' places, while that gains."""
    covariances, clock = selection.posterior.covariances, brief.clock
    is_whole = size >= covariances.p
    for number in range(1 if is_whole else math.ceil(tuning.ROUNDS * brief.effort)):
        if not (is_whole or clock.is_up) and (number or not selection.offers):
            selection.move_to(counts)
            selection.find_offers(clock)
        if clock.is_up:
            break
        found = _walked(selection, counts, brief, size, rng)
        gain = value - value_of(covariances, found)
        if gain > 0:
            counts, value = found, value - gain
        unit = value if covariances.r else brief.limits.runs * covariances.q
        if gain <= tuning.WORTH_A_ROUND * unit / brief.effort:
            break
    return counts


def _by_redrawing(selection: RunsSelection, counts: Array, value: float, brief: Brief) -> Array:
    """Where exchanges are too dear to rate, redraw some runs and sweep, until that is in vain."""
    covariances, failures = selection.posterior.covariances, 0
    for _ in range(math.ceil(tuning.ROUNDS * brief.effort)):
        if brief.clock.is_up or failures >= tuning.REDRAWS_IN_VAIN * brief.effort:
            break
        selection.move_to(counts)
        selection.redraw(general.REDRAWN)
        selection.sweep(brief.clock)
        gain = value - value_of(covariances, selection.counts)
        failures += gain <= tuning.WORTH_A_ROUND * abs(value)
        if gain > 0:
            counts, value = selection.counts, value - gain
    return counts


def _can_walk(covariances: Covariances, limits: Limits, effort: float) -> bool:
    runs, size = limits.runs, pool_size(covariances, limits.runs)
    step = survey_cost(size, runs, covariances.q, covariances.r)
    if suits_the_kernel(covariances, limits) and size >= min(4 * runs, covariances.p):
        step = step_cost(size, runs)
    return effort * walk_work(covariances, runs) >= tuning.STEPS_PER_RUN * runs * step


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
    return max(tuning.WALK_PASSES * runs * TRAFFIC * covariances.pass_cost, tuning.LEAST_WALK)


def _walked(
    selection: RunsSelection, counts: Array, brief: Brief, size: int, rng: np.random.Generator
) -> Array:
    covariances, limits = selection.posterior.covariances, brief.limits
    used, is_open = np.flatnonzero(counts), limits.upper > 0
    work = brief.effort * walk_work(covariances, len(used))
    ranks = rng.random(covariances.p) * is_open
    ranks[np.concatenate([used, *selection.offers])] += 1
    ranks[used] += 2
    index = host_backend().top_k(ranks, min(max(size, 2 * len(used)), int(is_open.sum())))
    pool, start = selection.before.pool(index), counts[index]
    if not limits.is_total_fixed:
        pool, start = pool.with_blank(), np.append(start, limits.runs - start.sum())
    part = limits.restrict(index).with_blank()
    if suits_the_kernel(covariances, limits):
        found = kernel_walks(pool, part, start, tuning.KERNEL_SHARE * work, rng, brief.clock)
    else:
        with host_backend().passes.step_scope(0):
            found = tabu_search(pool, part, start, work, 0.0, rng, brief.clock)
    return host_backend().scatter(found[: len(index)], index, len(counts))
