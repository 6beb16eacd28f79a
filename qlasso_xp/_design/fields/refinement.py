"""Move the sensors of a large field to sites near them, a group of neighbours at a time.

Given all the other sensors, a group and its nearby sites are a small problem of the same kind. A
walk's step costs the product of its sensors and its sites, so many small ones are far cheaper than
one on the whole.
"""

import math
from collections.abc import Iterator

import numpy as np

from qlasso_backends import Array, column_ranges, even_ranges, host_backend

from ..._tuning import fields as tuning
from ..._tuning.runs import BLOCK
from ..read.options import Brief
from ..runs.pool import PoolCovariances
from ..runs.posterior import value_of, whitener_of
from ..runs.walks import step_work, walked
from .covariances import KernelCovariances


def refined(covariances: KernelCovariances, counts: Array, brief: Brief, work: float) -> Array:
    """Make rounds over all the groups while they gain: one, or as many as the work allows."""
    if brief.clock.is_up:
        return counts
    rng = np.random.default_rng(brief.seed)
    value = value_of(covariances, counts)
    rounds = round(brief.effort * work / _round_work(covariances, int(counts.sum())))
    for _ in range(max(rounds, 1)):
        before = value
        for group in _groups(covariances, np.flatnonzero(counts > brief.limits.lower), rng):
            if brief.clock.is_up:
                return counts
            counts, value = _moved(covariances, counts, value, group, brief, rng)
        unit = before if covariances.r else counts.sum()
        if before - value <= tuning.WORTH_A_REFINEMENT * unit / max(brief.effort, 1):
            break
    return counts


def _round_work(covariances: KernelCovariances, sensors: int) -> float:
    evaluation = tuning.EVALUATION + 2 * covariances.sites.points.shape[1]
    drawing = sensors * covariances.p * evaluation
    # A site's covariance with a target is evaluated, predicted from the sensors, and squared.
    entry = evaluation + 2 * sensors + tuning.NEAR_SITES
    group = tuning.NEAR_SITES * covariances.r * entry + tuning.GROUP_WALK
    return drawing + math.ceil(sensors / tuning.GROUP) * group


def _groups(
    covariances: KernelCovariances, sensors: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield the sensors that are most like a drawn one, of those that are left."""
    left = sensors
    if not len(sensors):
        return
    for run in even_ranges(len(sensors), math.ceil(len(sensors) / tuning.GROUP)):
        likeness = _likeness(covariances, rng.choice(left, 1), left)[0]
        group = left[host_backend().top_k(likeness, run.stop - run.start)]
        left = np.setdiff1d(left, group)
        yield group


def _likeness(covariances: KernelCovariances, sensors: Array, sites: Array) -> Array:
    """Return how much a reading at each site tells of each sensor's."""
    deviations = np.sqrt(1 + covariances.strengths()[sites])
    return np.abs(covariances.among(sensors, sites)) / deviations


def _near(
    covariances: KernelCovariances,
    group: Array,
    sites: Array,
    sensors: int,
    rng: np.random.Generator,
) -> Array:
    """Draw sites near each of a group, the more likely the more their readings tell of it."""
    each = min(tuning.NEAR_SITES // len(group), len(sites))
    reach = min(max(len(sites) // sensors, each), len(sites))
    drawn = [group]
    for run in column_ranges(len(group), BLOCK // len(sites)):
        likeness = _likeness(covariances, group[run], sites)
        closest = host_backend().top_k(likeness, reach)
        ranks = np.argsort(np.argsort(-np.take_along_axis(likeness, closest, 1)))
        order = np.argsort(rng.random(ranks.shape) * ranks**tuning.NEARNESS)
        drawn.append(sites[np.take_along_axis(closest, order[:, :each], 1)].ravel())
    return np.unique(np.concatenate(drawn))


def _moved(
    covariances: KernelCovariances,
    counts: Array,
    value: float,
    group: Array,
    brief: Brief,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Return the counts after a walk of one group if they are better, and their value."""
    held = counts.copy()
    held[group] = 0
    free = np.flatnonzero(brief.limits.upper > held)
    index = _near(covariances, group, free, int(counts.sum()), rng)
    start = counts[index]
    pool = _given(covariances, held, index)
    # The pool knows by how much a design lowers the value, and so gets its total from the start.
    pool.total = value - value_of(pool, start)
    limits = brief.limits.beside(held).restrict(index)
    steps = max(tuning.GROUP_STEPS * brief.effort, 1) * len(group)
    found = walked(
        pool, limits, start, steps * step_work(pool, limits, pool.p, len(group)), rng, brief.clock
    )
    gain = value_of(pool, start) - value_of(pool, found)
    held[index] = found
    if gain > 0 and not brief.limits.broken_by(held):
        return held, value - gain
    return counts, value


def _given(covariances: KernelCovariances, held: Array, index: Array) -> PoolCovariances:
    """Return the posterior covariances of some sites, after the sensors that are held."""
    others = covariances.with_earlier(np.flatnonzero(held))
    gram = covariances.among(index, index)
    cross = covariances.cross(index)
    if len(others):
        whitener = whitener_of(covariances, others)
        overlap = covariances.among(index, others) @ whitener.T
        gram -= overlap @ overlap.T
        cross -= overlap @ whitener @ covariances.cross_of_runs(others)
    return PoolCovariances(gram, cross, 0.0, 1, int(held.sum()) + 1)
