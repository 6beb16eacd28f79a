"""Read what `plot.design` is to show."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array

from .._core.result import Result
from .._design.regions.region import Region
from .._design.report.design import Design
from .._tables.arrays import on_host, read_small, read_table
from .._tables.frames import columns_of, row_labels
from .._tables.settings import read_settings

REGION_POINTS = 2048
# The columns that `to_frame` adds.
FRAMES_OWN = "candidate", "count", "weight", "quadrature_weight"
UNNAMED = "x₁", "x₂", "x₃"
# Axes whose ranges are within this factor are taken for a map; the second holds for sensors.
MAP_RATIOS = 2, 10
# Shares that were rounded for a table may miss their total by this much of it.
BLEND_ROUNDING = 0.011


class Layout(NamedTuple):
    places: Array  # (p, d), where d = 3 for a mixture
    names: list[str]  # of the axes
    ticks: list[list[str]]  # for each axis, its categories
    spots: Array  # the distinct places that have weight
    totals: Array
    installed: Array
    is_exact: bool
    is_map: bool


def layout_of(points: Any, weights: Any) -> Layout:
    if isinstance(points, Region):
        points, weights = _over_a_region(points, weights)
    design = weights if isinstance(weights, Design) else None
    places, names, ticks = _read_places(points, design)
    sizes = _read_sizes(weights, row_labels(points), len(places))
    is_drawable = places.ndim == 2 and (places.shape[1] <= 2 or _is_a_mixture(places))
    if not is_drawable or sizes.shape != places.shape[:1]:
        raise ValueError(
            "points must have one or two columns, or three that are a mixture's shares, and a row "
            f"for each weight; got shapes {places.shape} and {sizes.shape}; of a wider table, "
            "choose two columns"
        )
    used = places[sizes > 0]
    _, first, owners = np.unique(used, axis=0, return_index=True, return_inverse=True)
    totals = np.bincount(owners.ravel(), sizes[sizes > 0])[np.argsort(first)]
    spans = np.ptp(places, axis=0)
    has_factors = any(ticks) or (design is not None and design._settings is not None)
    has_sensors = design is not None and design.imse is not None
    is_map = spans.max() <= MAP_RATIOS[has_sensors] * spans.min() and not has_factors
    installed = places[:0] if design is None else _installed(design, names, used)
    spots = used[np.sort(first)]
    return Layout(places, names, ticks, spots, totals, installed, design is not None, is_map)


def _is_a_mixture(places: Array) -> bool:
    totals = places.sum(axis=1)
    is_whole = any(np.allclose(totals, x, rtol=BLEND_ROUNDING) for x in (1, 100))
    return places.shape[1] == 3 and is_whole and places.min() > -1e-9


def _over_a_region(region: Region, design: Any) -> tuple[dict[Any, Any], Design]:
    """Return a sample of the region and the design's settings, with the design on those."""
    if not isinstance(design, Design) or design._settings is None:
        raise TypeError("a region is drawn with a design from factor_design or model_design")
    space = region._space()
    runs = dict(zip(design._columns, design._settings, strict=True))
    names = list(space.names)
    if not len(names) == len(space.mixture) == 3:
        # A mixture's last component is what the others leave.
        names = [name for name in names if name not in space.mixture[-1:]]
        if len(names) > 2:
            raise ValueError(
                f"the region has {len(names)} free factors; choose two columns of design.to_frame()"
            )
    others = space.columns(space.sample(REGION_POINTS))
    counts = design._runs()[1]
    points = {name: np.concatenate([runs[name], others[name]]) for name in names}
    return points, replace(design, counts=np.pad(counts, (0, len(others[names[0]]))))


def _read_places(points: Any, design: Design | None) -> tuple[Any, list[str], list[list[str]]]:
    """Return the coordinates, the axes' names, and for an axis of categories its labels."""
    if columns_of(points) is None:
        places = on_host(read_table("points", points).values)
        return places[:, None] if places.ndim == 1 else places, list(UNNAMED), [[], [], []]
    settings = read_settings("points", points)
    shown = list(settings.names())
    if design is not None and {"count", "weight"} <= set(shown):
        shown = [name for name in shown if name not in FRAMES_OWN]
    coordinates = []
    ticks = []
    for factor in map(settings.factor, shown):
        labels, codes = np.unique(factor.cells.astype(str), return_inverse=True)
        coordinates.append(factor.cells if factor.is_number else codes)
        ticks.append([] if factor.is_number else labels.tolist())
    names = [UNNAMED[0] if name is None else str(name) for name in shown]
    return np.column_stack(coordinates).astype(float), names, ticks


def _read_sizes(weights: Any, labels: Any, rows: int) -> Array:
    if isinstance(weights, Result):
        weights = weights.weights
    elif isinstance(weights, Design):
        is_its_frame = rows != weights.counts.shape[0]
        weights = _counts_of_the_runs(weights) if is_its_frame else weights.counts
    own = row_labels(weights)
    # Labels that name other things, such as a fresh index, leave the rows' order to say it.
    shared = own is not None and labels is not None and own.isin(labels).all()
    return read_small("weights", weights, labels if shared else None)


def _counts_of_the_runs(design: Design) -> Any:
    counts = design.counts
    return design._runs()[1] if row_labels(counts) is None else counts[counts > 0]


def _installed(design: Design, names: list[str], used: Array) -> Array:
    """Return the installed sensors' places, if the axes are coordinates of the design's points."""
    if design._installed is None:
        return used[:0]
    own_names = [] if design._columns is None else list(map(str, design._columns))
    coordinates = design._rows.reshape(len(design._rows), -1).T
    axes = []
    for axis, (name, drawn) in enumerate(zip(names, used.T, strict=False)):
        equal = [k for k, x in enumerate(coordinates) if np.array_equal(x, drawn)]
        if name in own_names:
            axes.append(own_names.index(name))
        elif equal:
            axes.append(axis if axis in equal else equal[0])
        else:
            return used[:0]
    return design._installed[:, axes]
