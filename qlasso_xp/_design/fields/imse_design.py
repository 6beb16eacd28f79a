"""`imse_design`: sensors for a Gaussian random field, under its whole kernel."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from qlasso_backends import (
    Array,
    Backend,
    backend_for,
    host_backend,
    kernel_for_numpy,
    never_traced_by_torch,
)

from ..._core.arguments import check_choice
from ..._tables.arrays import Table, on_host, read_small, read_table
from ..._tables.frames import row_labels
from ..read.allowed_counts import check_fixed_total
from ..read.options import Brief, read_brief, read_controls
from ..read.question import is_empty, read_noise
from ..report.design import Design
from ..report.observed import read_earlier
from ..report.summary import counted
from .covariances import KernelCovariances
from .distances import median_distance, nearest
from .placement import place_sensors
from .random_field import (
    PROFILES,
    Field,
    Kernel,
    NamedKernel,
    field_on,
    neighbour_correlation,
    white_noise,
)
from .sensors import Sensors
from .targets import Mean, MutualInformation, Target, Values

# By default the points span so many correlation lengths.
CORRELATION_LENGTHS = 10.0
# Below this correlation between neighbours, a sensor says nothing about any other site.
UNCORRELATED = 0.05


@never_traced_by_torch
def imse_design(
    points: Any,
    n: int | None,
    *,
    target: Any = None,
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
    """Place n sensors, at distinct points, to learn about a Gaussian random field.

    The parameters that are not listed here are those of `optimal_design`.

    Parameters
    ----------
    points : (p, d) or (p,) array, or DataFrame
        The sites that can hold a sensor.
    n : int or None
        The number of new sensors; with None, the constraints decide it.
    target : None, (k, d) array, DataFrame, "mean" or "information"
        The variance to minimise: its mean over `points`, or over some test points; that of the
        field's mean, which makes a quadrature rule; or det(I + K/noise)^(−1/n) over the sensors.
    kernel : {"matern12", "matern32", "matern52", "gaussian"} or callable
        With t = θ·distance: e⁻ᵗ, (1 + t)e⁻ᵗ, (1 + t + t²/3)e⁻ᵗ and exp(−t²/2). A callable takes two
        arrays of points and returns their covariance matrix, as the kernels of scikit-learn and
        GPyTorch do.
    theta : float, (d,) array or "auto", optional
        The inverse correlation length of a named kernel. By default it is 10 over the points'
        largest extent, or "auto" if that leaves neighbours uncorrelated. "auto" is √2 over the
        median distance between the points.
    rank : int, optional
        Also start from the paper's design, for the field truncated to so many eigenfunctions.
    measure : (p,) array, optional
        How much each point, or each test point, matters; by default all alike. It is scaled to sum
        to one.
    observed : (k, d) array, DataFrame or Design, optional
        The places of sensors that are already there. They need not be among `points`.
    allowed : (p,) boolean array, optional
        Which points can hold a sensor; by default all.
    noise_var : float or (p,) array
        The variance of a sensor's error. An installed sensor has that of the nearest point. A
        scikit-learn kernel's `WhiteKernel` adds to it.

    Returns
    -------
    Design
        Its `imse` is the mean posterior variance over the points, or the test points. For "mean"
        it has `quadrature_weights`.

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
        earlier = read_earlier(observed)
        tests = None if target is None or isinstance(target, str) else _read_tests(target, table)
        masses = _read_measure(measure if tests is None else None, table)
        backend = backend_for({"points": table.values})
        field = field_on(places, _read_kernel(kernel, theta, table, places, backend), masses)
        if theta is None and not callable(kernel) and neighbour_correlation(field) < UNCORRELATED:
            theta = "auto"
            field = field._replace(kernel=_read_kernel(kernel, theta, table, places, backend))
        sites = Sensors(places, noise + white_noise(field, kernel))
        installed, taken = _read_installed(earlier.runs, table, sites)
        brief = read_brief(table, n, controls, _read_allowed(allowed, table) & ~taken)
        wanted = _target_of(target, field, tests, measure, brief)
        with host_backend().scope():
            covariances = KernelCovariances(field, sites, installed, wanted, brief.effort)
            design = place_sensors(covariances, rank, brief, table)
    facts = _facts(wanted, field.kernel, theta, len(installed.points))
    return replace(earlier.carried_by(design), _about=facts, _installed=np.array(installed.points))


def _read_tests(target: Any, table: Table) -> Table:
    d = math.prod(table.values.shape[1:])
    points = read_small("target", target, table.columns)
    labels = row_labels(target) if points.ndim == 2 or d == 1 else None
    points = points.reshape(-1, 1) if d == 1 and points.ndim < 2 else np.atleast_2d(points)
    if points.shape[1:] != (d,) or not len(points):
        raise ValueError(
            f"target must be None, 'mean', 'information' or points of {d} coordinates, got shape "
            f"{points.shape}"
        )
    return Table(points, labels)


def _target_of(
    target: Any, field: Field, tests: Table | None, measure: Any, brief: Brief
) -> Target:
    if tests is not None:
        at_tests = field_on(tests.values, field.kernel, _read_measure(measure, tests))
        return Values(at_tests, f"the mean variance at {counted(len(tests.values), 'test point')}")
    check_choice("target", target, (None, "mean", "information"))
    if target == "information":
        check_fixed_total(brief.limits)
        return MutualInformation(field)
    return Mean(field) if target else Values(field, "the mean variance of the field at the points")


def _read_kernel(kernel: Any, theta: Any, table: Table, places: Array, backend: Backend) -> Kernel:
    if callable(kernel):
        if theta is not None:
            raise ValueError("theta applies to the named kernels only; build it into your kernel")
        return kernel_for_numpy(kernel, backend, places[:2])
    check_choice("kernel", kernel, PROFILES)
    if isinstance(theta, str):
        check_choice("theta", theta, ["auto"])
        theta = math.sqrt(2) / (median_distance(places) or 1.0)
    elif theta is None:
        theta = CORRELATION_LENGTHS / (np.ptp(places, axis=0).max() or 1.0)
    theta = read_small("theta", theta, table.columns)
    if theta.shape not in ((), (1,), tuple(table.values.shape[1:])) or np.any(theta <= 0):
        raise ValueError(f"theta must be positive: one number or one per coordinate; got {theta}")
    # On a CPU, NumPy's threads and SciPy's distances are the quickest.
    device = None if backend.shares_host_memory else backend.in_float64()
    return NamedKernel(kernel, theta, device or host_backend())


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


def _facts(
    target: Target, kernel: Kernel, theta: Any, installed: int
) -> tuple[tuple[str, str], ...]:
    name = "your own"
    if isinstance(kernel, NamedKernel) and isinstance(theta, str):
        name = f"{kernel.name}, theta = {float(kernel.theta):.6g}, from the median distance"
    elif isinstance(kernel, NamedKernel):
        name = f"{kernel.name}, theta = {', '.join(f'{x:.6g}' for x in kernel.theta.flat)}"
    facts = ("criterion", target.wording), ("kernel", name)
    return (*facts, ("observed", counted(installed, "installed sensor"))) if installed else facts
