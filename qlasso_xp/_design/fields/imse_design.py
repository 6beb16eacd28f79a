"""`imse_design`: sensor placement as an L-optimal design, refined under the whole kernel."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qlasso_backends import Array, backend_for, host_backend, never_traced_by_torch

from ..._api.shortfall import warn
from ..._core.arguments import check_choice, check_count
from ..._core.memory import require_factor, require_memory
from ..._tables.arrays import Table, on_host, read_small, read_table
from ..._tuning.effort import SENSOR_WORK, STEP_COST
from ..._tuning.fields import FLOAT32_ENTRIES, FLOAT32_NOISE, OVERSAMPLING
from ..model.standard_form import build_problem
from ..pipeline import design_of, optimise
from ..read.options import Brief, read_brief, read_controls
from ..read.prior import Prior
from ..read.question import Question, is_empty, read_noise
from ..report.design import Design
from ..report.observed import read_earlier
from ..report.summary import Diagnostics
from ..search.exact import Search
from .distances import median_distance, nearest
from .random_field import (
    PROFILES,
    Expansion,
    Field,
    Kernel,
    NamedKernel,
    expand,
    field_on,
    landmark_count,
    neighbour_correlation,
    white_noise,
)
from .sensors import SensorLandscape, Sensors, nearby_sites, posterior_variances

# By default the points span so many correlation lengths.
CORRELATION_LENGTHS = 10.0
# Below this correlation between neighbours, a sensor says nothing about any other site.
UNCORRELATED = 0.05
# A rank under this share of the sensors is too low, unless it explains this share of the field.
LOW_RANK = 0.75
EXPLAINED = 0.999


@never_traced_by_torch
def imse_design(
    points: Any,
    n: int | None,
    *,
    kernel: str | Kernel = "matern32",
    theta: Any = None,
    rank: int | None = None,
    measure: Any = None,
    seed: int = 0,
    observed: Any = None,
    allowed: Any = None,
    noise_var: Any = 0.0,
    init: Any = None,
    effort: float = 1.0,
    time_limit: float | None = None,
    progress: bool = False,
    min_counts: Any = None,
    max_counts: Any = None,
    constraints: Any = None,
) -> Design:
    """Place n sensors, at distinct points, to interpolate a Gaussian random field.

    The bound comes from the paper's approximation of the integrated mean squared error: the field
    is truncated to `rank` eigenfunctions, and the rest is treated as independent noise. The sensors
    are then moved to lower the error under the whole kernel.

    Parameters
    ----------
    points : (p, d) or (p,) array, or DataFrame
        The sites at which the field is to be predicted.
    n : int or None
        The number of new sensors; with None, the constraints decide it.
    kernel : {"matern12", "matern32", "matern52", "gaussian"} or callable
        With t = θ·distance: e⁻ᵗ, (1 + t)e⁻ᵗ, (1 + t + t²/3)e⁻ᵗ and exp(−t²/2). A callable takes two
        NumPy arrays of points and returns their covariance matrix.
    theta : float, (d,) array or "auto", optional
        The inverse correlation length of a named kernel. By default it is 10 over the points'
        largest extent, or "auto" if that leaves neighbours uncorrelated. "auto" is √2 over the
        median distance between the points.
    rank : int, optional
        The number of eigenfunctions to keep; by default that of all the sensors.
    measure : (p,) array, optional
        How much the error at each point matters; by default all alike. It is scaled to sum to one.
    observed : (k, d) array, DataFrame or Design, optional
        The places of sensors that are already there. They need not be among `points`.
    allowed : (p,) boolean array, optional
        Which points can hold a sensor; by default all.
    noise_var : float or (p,) array
        The variance of a sensor's error. An installed sensor has that of the nearest point. A
        scikit-learn kernel's `WhiteKernel` adds to it.

    The other parameters are those of `optimal_design`.

    Returns
    -------
    Design
        Its `imse` is the integrated posterior variance under the whole kernel. Its `variance` and
        `efficiency` are those of the truncated field.

    Warns
    -----
    UserWarning
        If `rank` is too low for so many sensors.

    Examples
    --------
    >>> import numpy as np, qlasso_xp as qx
    >>> sites = np.linspace(0, 1, 21)
    >>> sites[qx.imse_design(sites, 3, theta=5).counts > 0].round(2)
    array([0.15, 0.5 , 0.85])
    """
    on_counts = False, init, min_counts, max_counts, constraints
    with read_controls(seed, effort, time_limit, progress, False, *on_counts) as controls:
        table = read_table("points", points)
        if table.values.ndim not in (1, 2) or 0 in table.values.shape:
            raise ValueError(
                f"points must have shape (p, d), not empty; got {tuple(table.values.shape)}"
            )
        places = on_host(table.values).reshape(table.values.shape[0], -1)
        noise = read_noise("noise_var", noise_var, table.rows, places.shape[:1], allow_zero=True)
        measure = _read_measure(measure, table)
        earlier = read_earlier(observed)
        field = field_on(places, _read_kernel(kernel, theta, table, places), measure)
        if theta is None and not callable(kernel) and neighbour_correlation(field) < UNCORRELATED:
            theta = "auto"
            field = field_on(places, _read_kernel(kernel, theta, table, places), measure)
        noise = noise + white_noise(field)
        sites = Sensors(places, noise)
        installed, taken = _read_installed(earlier.runs, table, sites)
        brief = read_brief(table, n, controls, _read_allowed(allowed, table) & ~taken)
        expansion = _expansion(field, rank, brief.limits.runs, installed, noise.min())

        backend = backend_for({"points": table.values})
        with backend.scope():
            values = backend.asarray(expansion.features[: len(places)])
            if expansion.features.itemsize < backend.itemsize:
                values = backend.xp.astype(values, backend.xp.float32)
            features = table._replace(values=values, columns=None)
            refine = partial(_moved, field, sites, installed, brief)
            question = _question(features, expansion, sites.joined(installed))
            problem = build_problem(question, brief.limits)
            outcome = optimise(question, problem, brief, refine)
            design = design_of(question, problem, outcome)
            chosen = np.flatnonzero(outcome.counts)
            if table.rows is None:
                design = replace(design, weights=backend.asarray(outcome.weights))
            left = posterior_variances(field, sites.some(chosen).joined(installed))
    facts = _facts(len(expansion.eigenvalues), field.kernel, theta, len(installed.points))
    return replace(
        earlier.carried_by(design),
        imse=float(field.measure @ left),
        _predictions=left,
        _is_best=False,
        _rows=places[chosen].reshape(len(chosen), *table.values.shape[1:]),
        _columns=table.columns,
        _about=facts,
        _notes=Diagnostics(outcome.diagnostics.is_late).notes(),
    )


def _question(features: Table, expansion: Expansion, every: Sensors) -> Question:
    """The paper's model: coefficients with a standard normal prior, and K = Λ^½."""
    p = features.values.shape[0]
    deviations = np.sqrt(expansion.residual + every.noise)
    target = np.diag(np.sqrt(expansion.eigenvalues))
    prior = Prior(np.ones(()), "")
    observed = expansion.features[p:].astype(float)
    return Question(features, target, prior, deviations[:p], observed, deviations[p:, None])


def _moved(
    field: Field, sites: Sensors, installed: Sensors, brief: Brief, search: Search, counts: Array
) -> Array:
    """Search under the whole kernel, and keep the best of what there is by its exact error."""

    def error(counts: Array) -> float:
        sensors = sites.some(np.flatnonzero(counts)).joined(installed)
        return float(field.measure @ posterior_variances(field, sensors))

    limits = brief.limits
    work = brief.effort * SENSOR_WORK
    counts = counts if brief.init is None else min(brief.init, counts, key=error)
    if brief.clock.is_up:
        return counts
    index = nearby_sites(field, counts, np.flatnonzero(limits.upper))
    landscape = SensorLandscape(
        field, sites.some(index), installed, blank=not limits.is_total_fixed
    )
    if work < STEP_COST + landscape.cost(int(counts.sum())):
        return counts
    found = search.walk(landscape, limits.restrict(index), counts[index], work, 0.0)
    return min(counts, host_backend().scatter(found, index, len(counts)), key=error)


def _expansion(field: Field, rank: Any, runs: int, installed: Sensors, noise: float) -> Expansion:
    p = len(field.points)
    sensors = runs + len(installed.points)
    rank = min(p, sensors if rank is None else check_count("rank", rank))
    require_factor(host_backend(), landmark_count(p, rank), f"rank={rank}", "lower the rank")
    require_memory(host_backend(), p * (3 * rank + OVERSAMPLING), "the features", "lower the rank")
    variance = field.variances.max()
    is_single = p * rank > FLOAT32_ENTRIES and 1e-20 < variance < min(noise / FLOAT32_NOISE, 1e20)
    expansion = expand(field, rank, installed.points, np.float32 if is_single else np.float64)
    explained = expansion.eigenvalues.sum() / (field.measure @ field.variances)
    if rank < LOW_RANK * min(p, sensors) and explained < EXPLAINED:
        warn(
            f"rank={rank} is too low for {sensors} sensors: variance and efficiency then describe "
            f"too little of the field, and flatter the design; use rank={min(p, sensors)} or more, "
            "and compare designs by imse"
        )
    return expansion


def _read_kernel(kernel: Any, theta: Any, table: Table, places: Array) -> Kernel:
    if callable(kernel):
        if theta is not None:
            raise ValueError("theta applies to the named kernels only; build it into your kernel")
        return kernel
    check_choice("kernel", kernel, PROFILES)
    if isinstance(theta, str):
        check_choice("theta", theta, ["auto"])
        theta = math.sqrt(2) / (median_distance(places) or 1.0)
    elif theta is None:
        theta = CORRELATION_LENGTHS / (np.ptp(places, axis=0).max() or 1.0)
    theta = read_small("theta", theta, table.columns)
    if theta.shape not in ((), (1,), tuple(table.values.shape[1:])) or np.any(theta <= 0):
        raise ValueError(f"theta must be positive: one number or one per coordinate; got {theta}")
    return NamedKernel(kernel, theta)


def _read_per_point(name: str, value: Any, table: Table) -> Array:
    p = table.values.shape[0]
    entries = np.ones(p) if value is None else read_small(name, value, table.rows)
    if entries.shape != (p,):
        raise ValueError(f"{name} must have one entry per point ({p}), got shape {entries.shape}")
    return entries


def _read_measure(measure: Any, table: Table) -> Array:
    masses = _read_per_point("measure", measure, table)
    if masses.min() < 0:
        raise ValueError(f"measure must be non-negative, but entry {masses.argmin()} is not")
    if not masses.any():
        raise ValueError("measure is zero everywhere")
    return masses / masses.sum()


def _read_allowed(allowed: Any, table: Table) -> Array:
    flags = _read_per_point("allowed", allowed, table)
    if not np.isin(flags, (0, 1)).all():
        raise ValueError("allowed must hold True or False for each point")
    return flags > 0


def _read_installed(observed: Any, table: Table, sites: Sensors) -> tuple[Sensors, Array]:
    """Return the sensors that are there, and which sites they stand on."""
    p, d = sites.points.shape
    places = sites.points[:0]
    if observed is not None and not is_empty(observed):
        places = read_small("observed", observed, table.columns)
        places = places.reshape(-1, 1) if d == 1 and places.ndim < 2 else np.atleast_2d(places)
    if places.shape[1:] != (d,):
        raise ValueError(f"observed must hold points of {d} coordinates, got shape {places.shape}")
    if not len(places):
        return Sensors(places, np.zeros(0)), np.zeros(p, bool)
    taken = np.all(places[nearest(places, sites.points, 1)[:, 0]] == sites.points, axis=1)
    return Sensors(places, sites.noise[nearest(sites.points, places, 1)[:, 0]]), taken


def _facts(rank: int, kernel: Kernel, theta: Any, installed: int) -> tuple[tuple[str, str], ...]:
    name = "your own"
    if isinstance(kernel, NamedKernel) and isinstance(theta, str):
        name = f"{kernel.name}, theta = {float(kernel.theta):.6g}, from the median distance"
    elif isinstance(kernel, NamedKernel):
        name = f"{kernel.name}, theta = {kernel.theta.tolist()}"
    criterion = f"the integrated variance of the field's {rank} leading modes"
    facts = ("criterion", criterion), ("kernel", name)
    return (*facts, ("observed", f"{installed:,} installed sensors")) if installed else facts
