"""The search among a field's sites: on them all, or else coarsely and then near each sensor."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from qlasso_backends import Array, column_ranges, host_backend

from ..._tuning import fields as tuning
from ..._tuning.runs import BLOCK, ROUNDS, WORTH_A_ROUND
from ..read.options import Brief
from ..runs.posterior import value_of
from ..runs.search import search
from .covariances import KernelCovariances
from .distances import nearest
from .random_field import landmarks
from .targets import Target


def search_sites(covariances: KernelCovariances, brief: Brief, start: Array | None) -> Array:
    """Return the counts. Linear constraints need a feasible `start`."""
    limits, runs = brief.limits, brief.limits.runs
    index = np.flatnonzero(limits.upper)
    if covariances.fits(covariances.p, runs):
        return _first(covariances, np.arange(covariances.p), brief, start, is_coarse=False)
    if covariances.fits(len(index), runs):
        part = covariances.part(index, covariances.target)
        return _first(part, index, brief, start, is_coarse=False)

    least = tuning.PER_SENSOR * (runs + covariances.earlier)
    target = covariances.target.coarse(max(tuning.COARSE_TARGETS, least))
    size = max(tuning.COARSE_PAIRS // (target.count + 4 * runs), least)
    needed = np.flatnonzero(sum(x for x in (limits.lower, start, brief.init) if x is not None))
    index = np.union1d(needed, index[_spread(covariances, index, target, size)])
    counts = _first(covariances.part(index, target), index, brief, start, is_coarse=True)
    return _refined(covariances, counts, brief)


def _first(
    part: KernelCovariances, index: Array, brief: Brief, start: Array | None, *, is_coarse: bool
) -> Array:
    limits = brief.limits
    init, start = (x if x is None else x[index] for x in (brief.init, start))
    if start is not None and not limits.names:
        # Greedy selection has its turn too.
        init = min((x for x in (start, init) if x is not None), key=partial(value_of, part))
        start = None
    own = brief._replace(limits=limits.restrict(index), init=init)
    found = search(part, own, start, is_coarse=is_coarse)
    return host_backend().scatter(found, index, len(limits.upper))


def _refined(covariances: KernelCovariances, counts: Array, brief: Brief) -> Array:
    """Move the sensors among sites that are drawn near them, for more of the targets."""
    limits, rng = brief.limits, np.random.default_rng(brief.seed)
    target = covariances.target.coarse(max(tuning.FINE_TARGETS, tuning.PER_SENSOR * limits.runs))
    most = ROUNDS * brief.effort * min(1, tuning.NEAR_SITES / (tuning.PER_SENSOR * limits.runs))
    for _ in range(max(1, math.floor(most))):
        if brief.clock.is_up:
            break
        index = _near(covariances, np.flatnonzero(counts), np.flatnonzero(limits.upper), rng)
        part = covariances.part(index, target)
        own = brief._replace(limits=limits.restrict(index), init=None)
        found = search(part, own, counts[index], is_coarse=True)
        before, after = value_of(part, counts[index]), value_of(part, found)
        if after < before:
            counts = host_backend().scatter(found, index, covariances.p)
        unit = before if part.r else limits.runs
        if before - after <= WORTH_A_ROUND * unit / max(brief.effort, 1):
            break
    return counts


def _spread(covariances: KernelCovariances, index: Array, target: Target, size: int) -> Array:
    """Return the places of about so many sites: half near the targets, and half spread evenly."""
    if len(index) <= size:
        return np.arange(len(index))
    sites = covariances.field.at(index)
    places = target.field.scaled[landmarks(target.field, size // 2)[0]]
    near = np.unique(nearest(sites.scaled, places, max(1, size // 2 // len(places))))
    even = landmarks(sites, size - len(near))[0]
    return np.unique(np.concatenate([near, even, *_strong(covariances, index, size)]))


def _strong(covariances: KernelCovariances, index: Array, size: int) -> Iterator[Array]:
    """Yield places that are spread among ever fewer of the sites that most outweigh their noise."""
    strengths, each = covariances.strengths()[index], size // tuning.STRONG_SHARE
    order, count = np.argsort(-strengths), len(index)
    while count > each:
        count = max(count // tuning.STRONG_SHARE, each)
        places = np.flatnonzero(strengths > strengths[order[count]] * (1 + WORTH_A_ROUND))
        if len(places) > each:
            places = places[landmarks(covariances.field.at(index[places]), each)[0]]
        yield places


def _near(
    covariances: KernelCovariances, sensors: Array, sites: Array, rng: np.random.Generator
) -> Array:
    """Draw sites near each sensor, the more likely the more their readings tell of it."""
    each = int(np.clip(tuning.NEAR_SITES // len(sensors), *tuning.NEAR_PER_SENSOR))
    reach = min(max(len(sites) // len(sensors), each), len(sites))
    deviations = np.sqrt(1 + covariances.strengths()[sites])
    drawn = [sensors]
    for run in column_ranges(len(sensors), BLOCK // len(sites)):
        likeness = np.abs(covariances.among(sensors[run], sites)) / deviations
        closest = host_backend().top_k(likeness, reach)
        ranks = np.argsort(np.argsort(-np.take_along_axis(likeness, closest, 1)))
        order = np.argsort(rng.random(ranks.shape) * ranks**tuning.NEARNESS)
        drawn.append(sites[np.take_along_axis(closest, order[:, :each], 1)].ravel())
    return np.unique(np.concatenate(drawn))
