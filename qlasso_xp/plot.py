"""Plots of designs, runs and paths. They need matplotlib, from the extra ``plot``.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ._api.path import Path
from ._core.result import Progress, Result
from ._design.regions.region import Region
from ._design.report.design import Design
from ._tables.arrays import on_host, read_small, read_table
from ._tables.frames import columns_of, row_labels
from ._tables.settings import read_settings

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import PercentFormatter
    from matplotlib.transforms import Bbox
except ImportError as error:
    raise ImportError("qlasso_xp.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["convergence", "design", "path", "variance"]

# More discs than this get no labels, and a path names only so many candidates.
LABELLED_DISCS = 25
REGION_POINTS = 2048
NAMED_CURVES = 10
# Axes whose ranges are within this factor are taken for a map.
MAP_RATIO = 2


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def design(points: Any, weights: Any, *, ax: Axes | None = None) -> Axes:
    """Show a design over its candidates. Those that are drawn at the same place are added up.

    Parameters
    ----------
    points : (p,), (p, 1) or (p, 2) array, DataFrame or Region
        Where to draw each candidate. A frame may hold categories, and is matched to the weights
        by label if both have labels.
    weights : Result, Design or (p,) array
        A disc's area, or a stem's height, is its share. A `Design` is drawn by its counts.
    """
    if isinstance(points, Design | Result):
        raise TypeError("the points come first, as in plot.design(settings[['a', 'b']], design)")
    if isinstance(points, Region):
        points, weights = _over_a_region(points, weights)
    exact = isinstance(weights, Design)
    is_map = getattr(weights, "imse", None) is not None
    has_factors = exact and weights._settings is not None
    if isinstance(weights, Design | Result):
        weights = weights.counts if isinstance(weights, Design) else weights.weights
    places, names, ticks = _read_places(points)
    sizes = _read_sizes(weights, row_labels(points))
    if places.ndim != 2 or places.shape[1] > 2 or sizes.shape != places.shape[:1]:
        raise ValueError(
            "points must have one or two columns, and a row for each weight; "
            f"got shapes {places.shape} and {sizes.shape}; of a wider table, choose two columns"
        )
    _, first, owners = np.unique(places[sizes > 0], axis=0, return_index=True, return_inverse=True)
    spots = places[sizes > 0][np.sort(first)]
    totals = np.bincount(owners.ravel(), sizes[sizes > 0])
    totals = totals[np.argsort(first)]
    ax = _axes(ax)
    for axis, name, labels in zip((ax.xaxis, ax.yaxis), names, ticks, strict=False):
        axis.set_label_text(name)
        if labels:
            axis.set_ticks(range(len(labels)), labels)
    if places.shape[1] == 1:
        ax.plot(places, 0 * places, "|", color="0.7")
        ax.stem(spots[:, 0], totals, basefmt=" ")
        ax.set_ylabel("runs" if exact else "weight")
        ax.locator_params(axis="y", integer=exact)
        return ax

    ax.scatter(places[:, 0], places[:, 1], s=4, color="0.8", linewidths=0, rasterized=True)
    areas = min(300, 6000 / max(1, len(spots))) * totals / totals.max(initial=0)
    ax.scatter(spots[:, 0], spots[:, 1], s=areas, alpha=0.85)
    ax.margins(0.14)
    narrow, wide = np.sort(np.ptp(places, axis=0))
    if is_map or (wide <= MAP_RATIO * narrow and not any(ticks) and not has_factors):
        ax.set_aspect("equal")
    if 0 < len(spots) <= LABELLED_DISCS and (np.ptp(totals) > 0 or (exact and totals[0] > 1)):
        _label_discs(ax, spots, totals, np.sqrt(areas) / 2)
    return ax


def _over_a_region(region: Region, design: Any) -> tuple[dict[Any, Any], Design]:
    """Return a sample of the region and the design's settings, with the design on those."""
    if not isinstance(design, Design) or design._settings is None:
        raise TypeError("a region is drawn with a design from factor_design or model_design")
    space = region._space()
    runs = dict(zip(design._columns, design._settings, strict=True))
    # A mixture's last component is what the others leave.
    names = [name for name in space.names if name not in space.mixture[-1:]]
    if len(names) > 2:
        raise ValueError(
            f"the region has {len(names)} free factors; choose two columns of design.to_frame()"
        )
    others = space.columns(space.sample(REGION_POINTS))
    counts = design._runs()[1]
    points = {name: np.concatenate([runs[name], others[name]]) for name in names}
    return points, replace(design, counts=np.pad(counts, (0, len(others[names[0]]))))


def _read_places(points: Any) -> tuple[Any, list[str], list[list[str]]]:
    """Return the coordinates, the axes' names, and for an axis of categories its labels."""
    if columns_of(points) is None:
        places = on_host(read_table("points", points).values)
        return places[:, None] if places.ndim == 1 else places, ["$x_1$", "$x_2$"], [[], []]
    settings = read_settings("points", points)
    coordinates = []
    ticks = []
    for factor in map(settings.factor, settings.names()):
        labels, codes = np.unique(factor.cells.astype(str), return_inverse=True)
        coordinates.append(factor.cells if factor.is_number else codes)
        ticks.append([] if factor.is_number else labels.tolist())
    names = ["$x_1$" if name is None else str(name) for name in settings.names()]
    return np.column_stack(coordinates).astype(float), names, ticks


def _read_sizes(weights: Any, labels: Any) -> Any:
    own = row_labels(weights)
    # Labels that name other things, such as a fresh index, leave the rows' order to say it.
    shared = own is not None and labels is not None and own.isin(labels).all()
    return read_small("weights", weights, labels if shared else None)


def _label_discs(ax: Axes, spots: Any, totals: Any, radii: Any) -> None:
    """Label the largest first, each on a side where it covers nothing; radii are in points."""
    figure: Any = ax.figure.figure
    figure.draw_without_rendering()
    centres = ax.transData.transform(spots)
    scale = figure.dpi / 72
    taken = [
        Bbox([centre - size, centre + size])
        for centre, size in zip(centres, 0.8 * scale * radii, strict=True)
    ]
    sides = (
        (0, 1, "center", "bottom"),
        (0, -1, "center", "top"),
        (1, 0, "left", "center"),
        (-1, 0, "right", "center"),
    )
    for k in np.argsort(-totals, kind="stable"):
        for dx, dy, across, along in sides:
            offset = (dx * (radii[k] + 2), dy * (radii[k] + 2))
            text = ax.annotate(
                f"{totals[k]:.3g}",
                spots[k],
                offset,
                textcoords="offset points",
                ha=across,
                va=along,
            )
            if not (box := text.get_window_extent()).count_overlaps(taken):
                taken.append(box.padded(2))
                break
            text.remove()


def variance(*designs: Any, ax: Axes | None = None) -> Axes:
    """Show the fraction-of-design-space plot: how much of the space is predicted how well.

    Each curve is a design's prediction variances at the candidates, in rising order. Lower and
    flatter is better. Of very many candidates, or very long ones, it shows a random sample.

    Parameters
    ----------
    *designs : Design, or a list of them, or a dict from names to them
    """
    named: list[tuple[Any, Any]] = []
    for given in designs:
        listed = given if isinstance(given, list | tuple) else [given]
        named += given.items() if isinstance(given, Mapping) else [(None, x) for x in listed]
    if not named or not all(isinstance(each, Design) for _, each in named):
        raise TypeError(
            "plot.variance takes designs, a list of them, or a dict from names to designs"
        )
    if any(each._predictions is None for _, each in named):
        raise ValueError(
            "a design stored by version 0.1 holds no predictions; score it again, with "
            "init=design and effort=0"
        )
    ax = _axes(ax)
    for number, (name, each) in enumerate(named, 1):
        label = f"design {number}: {each._runs()[1].sum():,} runs" if name is None else str(name)
        values = np.sort(each._predictions)
        ax.plot(np.linspace(0, 1, len(values)), values, label=label)
    ax.set(xlabel="fraction of the design space", ylabel="prediction variance", xlim=(0, 1))
    ax.set_ylim(0, ax.dataLim.y1 * 1.05 or 1)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def convergence(history: Sequence[Progress], *, ax: Axes | None = None) -> Axes:
    """Show the gap, and on a second scale the share of candidates eliminated, along a run.

    Parameters
    ----------
    history : list of Progress
        Collected from a run without `init`, with ``solve(..., callback=history.append)``.
    """
    if not history:
        raise ValueError("history is empty; fill it with solve(..., callback=history.append)")
    iterations, gaps, left = np.array(history).T
    ax = _axes(ax)
    # A gap of zero has no place on a logarithmic scale.
    ax.semilogy(iterations, np.maximum(gaps, np.finfo(float).eps), color="C0")
    ax.set_xlabel("iteration")
    ax.set_ylabel("relative duality gap", color="C0")
    shares = ax.twinx()
    shares.step(iterations, 1 - left / left[0], where="post", color="C1")
    shares.set_ylabel("eliminated", color="C1")
    shares.set_ylim(-0.02, 1.02)
    shares.yaxis.set_major_formatter(PercentFormatter(1))
    return ax


def path(path: Path, *, ax: Axes | None = None) -> Axes:
    """Show the weight of each candidate that the path uses against λ, naming the heaviest."""
    lams = on_host(path.lams)
    sizes = abs(path.sparse_coefs)
    reached = lams < np.inf
    if not reached.any():
        raise ValueError("the path is empty: the target is orthogonal to every candidate")
    used = np.unique(sizes.indices)
    sizes = sizes[reached][:, used].toarray()
    lams = lams[reached][::-1]
    weights = (sizes / sizes.sum(axis=1, keepdims=True))[::-1]
    inner = lams[lams > 0] if lams.any() else np.ones(1)
    # The weights are linear in λ between breakpoints, and so curved on a logarithmic scale.
    grid = np.union1d(inner, np.geomspace(lams[0] or inner[0] / 3, inner[-1] * 3, 400))
    ax = _axes(ax)
    named = set(np.argsort(-weights.max(axis=0))[:NAMED_CURVES].tolist())
    for k, column in enumerate(weights.T):
        style: Any = {"label": str(used[k])} if k in named else {"color": "0.8", "zorder": 1}
        ax.semilogx(grid, np.interp(grid, lams, column), linewidth=1.2, **style)
    ax.legend(title="candidate", loc="center left", bbox_to_anchor=(1, 0.5))
    ax.set_xlabel("λ")
    ax.set_ylabel("weight")
    return ax
