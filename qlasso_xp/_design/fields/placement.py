"""From a field's covariances to its sensors, and to what is true and proven of them."""

import math
from functools import partial
from typing import Any

import numpy as np

from qlasso_backends import Array, backend_for

from ..._tables.arrays import Table
from ..pipeline import in_library
from ..read.options import Brief
from ..report.design import Design
from ..report.summary import LOOSE, Diagnostics
from ..runs.bounds import bound_of
from ..runs.posterior import value_of
from ..runs.search import walk_work
from .covariances import KernelCovariances
from .sensors import posterior_variances
from .site_search import search_sites
from .targets import Mean, Values
from .truncated import truncated_design

# The relaxation's bound may evaluate the kernel at so many pairs of a site and a target, times
# the effort. So many coordinates make a pair count once more.
MOST_PAIRS, COORDINATES = 2**28, 32
LITTLE_NOISE = (
    "With so little noise the bound is loose: it allows any n linear measurements, which no "
    "sensors can match."
)


def place_sensors(covariances: KernelCovariances, rank: Any, brief: Brief, table: Table) -> Design:
    start = weights = None
    if rank is not None or brief.limits.names:
        start, weights = truncated_design(covariances, rank, brief)
    is_scored = brief.init is not None and not brief.effort
    counts = brief.init if is_scored else _searched(covariances, brief, start)
    return _design_of(covariances, counts, weights, brief, table)


def _searched(covariances: KernelCovariances, brief: Brief, start: Array | None) -> Array:
    counts = search_sites(covariances, brief, start)
    if brief.init is not None:
        counts = min(brief.init, counts, key=partial(_variance, covariances))
    return counts


def _variance(covariances: KernelCovariances, counts: Array) -> float:
    new = covariances.sites.some(np.flatnonzero(counts))
    return covariances.target.variance(new, covariances.installed)


def _efficiency(
    covariances: KernelCovariances, counts: Array, variance: float, brief: Brief
) -> tuple[float, Array]:
    """Also return the relaxation's weights."""
    runs = brief.limits.runs
    work = (
        brief.effort * walk_work(covariances, runs)
        if covariances.fits(covariances.p, runs)
        else 0.0
    )
    pairs = covariances.p * covariances.r * (1 + covariances.sites.points.shape[1] // COORDINATES)
    if not covariances.has_true_noise or pairs > MOST_PAIRS * max(brief.effort, 1):
        work = -1.0
    if not variance or not (covariances.r or covariances.has_true_noise):
        return float(not variance), counts / counts.sum()
    bound, weights = bound_of(covariances, counts, brief, work)
    if not covariances.r:
        return min(math.exp((bound - value_of(covariances, counts)) / runs), 1.0), weights
    return min(bound / variance, 1.0), weights


def _design_of(
    covariances: KernelCovariances, counts: Array, weights: Array | None, brief: Brief, table: Table
) -> Design:
    field = covariances.field
    target = covariances.target
    chosen = np.flatnonzero(counts)
    sensors = covariances.sites.some(chosen).joined(covariances.installed)
    left = posterior_variances(field, sensors)
    is_own = isinstance(target, Values) and target.field is field
    variance = float(field.measure @ left) if is_own else _variance(covariances, counts)
    efficiency, relaxed = _efficiency(covariances, counts, variance, brief)
    notes = Diagnostics(brief.clock.is_up).notes()
    if efficiency < LOOSE and not covariances.has_true_noise:
        notes = (*notes, LITTLE_NOISE)
    backend = backend_for({"points": table.values})
    with backend.scope():
        rule = backend.asarray(target.weights(sensors)) if isinstance(target, Mean) else None
        return Design(
            *in_library(table, relaxed if weights is None else weights, counts),
            variance,
            efficiency,
            field.points[chosen].reshape(len(chosen), *table.values.shape[1:]),
            table.columns,
            imse=variance if isinstance(target, Values) else float(field.measure @ left),
            _notes=notes,
            _predictions=left,
            quadrature_weights=rule,
        )
