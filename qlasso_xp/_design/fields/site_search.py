"""The search among a field's sites: on them all, or else coarsely and then near each sensor."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from qlasso_backends import Array, host_backend

from ..._tuning import fields as tuning
from ..._tuning.runs import WORTH_A_ROUND
from ..read.options import Brief
from ..runs.posterior import value_of
from ..runs.search import search, selected
from ..runs.selection import RunsSelection
from .covariances import KernelCovariances
from .distances import nearest
from .random_field import landmarks
from .refinement import refined
from .targets import Target


def search_sites(covariances: KernelCovariances, brief: Brief, start: Array | None) -> Array:
    """Return the counts. Linear constraints need a feasible `start`."""
    runs = brief.limits.runs
    index = np.flatnonzero(brief.limits.upper)
    if covariances.fits(covariances.p, runs):
        return _among(covariances, np.arange(covariances.p), brief, start)
    if covariances.fits(len(index), runs):
        return _among(covariances.part(index, covariances.target), index, brief, start)
    counts = _coarse_start(covariances, index, brief, start)
    target = covariances.target.coarse(max(tuning.FINE_TARGETS, tuning.TARGETS_PER_SENSOR * runs))
    return refined(covariances.aimed_at(target), counts, brief, tuning.FINE_WORK)


def _among(part: KernelCovariances, index: Array, brief: Brief, start: Array | None) -> Array:
    limits = brief.limits
    init, start = (x if x is None else x[index] for x in (brief.init, start))
    if start is not None and not limits.names:
        # Greedy selection has its turn too.
        init = min((x for x in (start, init) if x is not None), key=partial(value_of, part))
        start = None
    found = search(part, brief._replace(limits=limits.restrict(index), init=init), start)
    return host_backend().scatter(found, index, len(limits.upper))


def _coarse_start(
    covariances: KernelCovariances, index: Array, brief: Brief, start: Array | None
) -> Array:
    """Return the best of the given starts and greedy selection, on some sites for some targets."""
    limits = brief.limits
    runs = brief.limits.runs
    sensors = runs + covariances.earlier
    target = covariances.target.coarse(
        max(tuning.COARSE_TARGETS, tuning.TARGETS_PER_SENSOR * sensors)
    )
    size = max(tuning.COARSE_PAIRS // (target.count + 4 * runs), tuning.SITES_PER_SENSOR * sensors)
    given = [x for x in (start, brief.init) if x is not None]
    needed = np.flatnonzero(sum(given, limits.lower))
    index = np.union1d(needed, index[_spread(covariances, index, target, size)])
    part = covariances.part(index, target)
    own = brief._replace(limits=limits.restrict(index))
    starts = [x[index] for x in given]
    if not limits.names:
        rng = np.random.default_rng(brief.seed)
        selection = RunsSelection(part, own.limits, rng, runs // tuning.COARSE_PASSES)
        starts.append(selected(selection, brief.clock))
    best = min(starts, key=partial(value_of, part)) if given else starts[0]
    best = refined(part, best, own, work=0)
    return host_backend().scatter(best, index, covariances.p)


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
    strengths = covariances.strengths()[index]
    each = size // tuning.STRONG_SHARE
    order = np.argsort(-strengths)
    count = len(index)
    while count > each:
        count = max(count // tuning.STRONG_SHARE, each)
        places = np.flatnonzero(strengths > strengths[order[count]] * (1 + WORTH_A_ROUND))
        if len(places) > each:
            places = places[landmarks(covariances.field.at(index[places]), each)[0]]
        yield places
