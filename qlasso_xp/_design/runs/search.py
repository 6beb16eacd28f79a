"""The order of the search: greedy selection, any sweeps, and tabu searches on pools."""

import math
from functools import partial

import numpy as np

from qlasso_backends import Array, host_backend

from ..._tuning import effort as general
from ..._tuning import runs as tuning
from ..._tuning.costs import TRAFFIC
from ..read.allowed_counts import Limits
from ..read.clock import Clock
from ..read.options import PROVEN, Brief
from ..search.kernel_walks import suits_the_kernel
from .covariances import Covariances
from .guide import Guide
from .pool import survey_cost
from .posterior import value_of
from .selection import NONE, RunsSelection
from .walks import step_work, walked


def search(
    covariances: Covariances, brief: Brief, start: Array | None = None, guide: Guide | None = None
) -> Array:
    """Return the counts. A `start` takes the place of greedy selection; constraints need one."""
    limits = brief.limits
    clock = brief.clock
    given = [x for x in (brief.init, guide and guide.rounded) if x is not None]
    value = partial(value_of, covariances)
    if guide is not None and guide.settles(covariances, value(guide.rounded), PROVEN):
        return min(given, key=value)

    rng = np.random.default_rng(brief.seed)
    selection = RunsSelection(covariances, limits, rng)
    counts = selected(selection, clock) if start is None else start
    can_walk = brief.effort > 0 and _can_walk(covariances, limits, brief.effort)
    if guide is not None:
        best = min(*given, counts, key=value)
        if guide.settles(covariances, value(best), general.EFFICIENT):
            return best
        if can_walk and not (_is_one_walk(covariances, limits) or clock.is_up):
            given.append(found := _walked(selection, guide.rounded, guide.ranks, brief, rng))
            near = 1 - tuning.NEAR_THE_BOUND / max(brief.effort, 1)
            if value(found) <= value(best) and guide.settles(covariances, value(found), near):
                return found
    counts = _swept(selection, counts, _sweeps(selection, brief.effort, can_walk), clock)
    if given:
        counts = min(*given, counts, key=value)
    if can_walk:
        return _in_rounds(selection, counts, brief, rng)
    if brief.effort and selection.block == 1 and not limits.names:
        return _by_redrawing(selection, counts, brief)
    return counts


def selected(selection: RunsSelection, clock: Clock) -> Array:
    """Return the counts of greedy selection."""
    selection.move_to(selection.limits.lower)
    return selection.fill(clock.with_grace())


def _sweeps(selection: RunsSelection, effort: float, can_walk: bool) -> int:
    if selection.block > 1:
        # Choosing in blocks loses to greedy selection, which one sweep makes up for.
        return max(1, math.ceil(min(effort, tuning.ROUNDS)))
    # The kernel's walks find what a sweep would, without a pass for each run.
    is_walked = can_walk and suits_the_kernel(selection.posterior.covariances.q, selection.limits)
    return int(effort > 0 and not is_walked)


def _swept(selection: RunsSelection, counts: Array, sweeps: int, clock: Clock) -> Array:
    if clock.is_up or not sweeps:
        return counts
    selection.move_to(counts)
    for _ in range(sweeps):
        if not selection.sweep(clock):
            break
    return selection.counts


def _in_rounds(
    selection: RunsSelection, counts: Array, brief: Brief, rng: np.random.Generator
) -> Array:
    """Repeat a tabu search on the best offers for the runs' places, while that gains."""
    covariances = selection.posterior.covariances
    clock = brief.clock
    value = value_of(covariances, counts)
    is_whole = _is_one_pool(covariances, brief.limits)
    # Less effort already shortens each round.
    rounds = math.ceil(tuning.ROUNDS * max(brief.effort, 1))
    for _ in range(1 if _is_one_walk(covariances, brief.limits) else rounds):
        has_offers = selection.offers and np.array_equal(counts, selection.counts)
        if not (is_whole or has_offers or clock.is_up):
            selection.move_to(counts)
            selection.find_offers(clock)
        if clock.is_up:
            break
        ranks = rng.random(covariances.p)
        ranks[np.concatenate([NONE, *selection.offers])] += 1
        found = _walked(selection, counts, ranks, brief, rng)
        gain = value - value_of(covariances, found)
        if gain > 0:
            counts = found
            value = value - gain
        unit = value if covariances.r else brief.limits.runs * covariances.q
        if gain <= tuning.WORTH_A_ROUND * unit / brief.effort:
            break
    return counts


def _by_redrawing(selection: RunsSelection, counts: Array, brief: Brief) -> Array:
    """Where exchanges are too dear to rate, redraw some runs and sweep, until that is in vain."""
    covariances = selection.posterior.covariances
    value = value_of(covariances, counts)
    failures = 0
    for _ in range(math.ceil(tuning.ROUNDS * brief.effort)):
        if brief.clock.is_up or failures >= tuning.REDRAWS_IN_VAIN * brief.effort:
            break
        selection.move_to(counts)
        selection.redraw(general.REDRAWN)
        selection.sweep(brief.clock)
        gain = value - value_of(covariances, selection.counts)
        failures += gain <= tuning.WORTH_A_ROUND * abs(value)
        if gain > 0:
            counts = selection.counts
            value = value - gain
    return counts


def _is_one_pool(covariances: Covariances, limits: Limits) -> bool:
    return pool_size(covariances, limits.runs) >= covariances.p


def _is_one_walk(covariances: Covariances, limits: Limits) -> bool:
    """On all the candidates, the kernel's many steps leave nothing for another search."""
    return _is_one_pool(covariances, limits) and suits_the_kernel(covariances.q, limits)


def _can_walk(covariances: Covariances, limits: Limits, effort: float) -> bool:
    runs = limits.runs
    size = pool_size(covariances, limits.runs)
    if size < min(4 * runs, covariances.p):
        # So few offers for each place are not worth a walk's moments.
        step = survey_cost(size, runs, covariances.q, covariances.r)
    else:
        step = step_work(covariances, limits, size, runs)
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
    selection: RunsSelection, counts: Array, ranks: Array, brief: Brief, rng: np.random.Generator
) -> Array:
    """Walk on a pool of the runs and the candidates of the highest ranks."""
    covariances = selection.posterior.covariances
    limits = brief.limits
    used = np.flatnonzero(counts)
    is_open = limits.upper > 0
    work = brief.effort * walk_work(covariances, len(used))
    ranks = np.where(is_open, ranks, -1.0)
    ranks[used] = ranks.max() + 1
    size = max(pool_size(covariances, limits.runs), 2 * len(used))
    index = host_backend().top_k(ranks, min(size, int(is_open.sum())))
    pool = selection.before.pool(index)
    found = walked(pool, limits.restrict(index), counts[index], work, rng, brief.clock)
    return host_backend().scatter(found, index, len(counts))
