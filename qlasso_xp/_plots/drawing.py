"""Draw a design as stems over one coordinate, or as discs in a plane or a triangle.

Users' names are drawn as they are, so that dollar signs in them make no formula.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from .layout import Layout

# More discs than this get no labels.
LABELLED_DISCS = 25
# Where each component of a mixture is pure, and the shares at which the grid's lines are.
CORNERS = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
GRID = 0.2, 0.4, 0.6, 0.8


def draw_design(ax: Axes, layout: Layout) -> Axes:
    if layout.places.shape[1] == 3:
        _discs(ax, _in_a_triangle(ax, layout))
        return ax
    for axis, name, labels in zip((ax.xaxis, ax.yaxis), layout.names, layout.ticks, strict=False):
        axis.set_label_text(name, parse_math=False)
        if labels:
            axis.set_ticks(range(len(labels)), labels, parse_math=False)
    (_stems if layout.places.shape[1] == 1 else _discs)(ax, layout)
    return ax


def _stems(ax: Axes, layout: Layout) -> None:
    ax.plot(layout.places, 0 * layout.places, "|", color="0.7")
    ax.stem(layout.spots[:, 0], layout.totals, basefmt=" ")
    ax.set_ylabel("runs" if layout.is_exact else "weight")
    ax.locator_params(axis="y", integer=layout.is_exact)
    _installed(ax, np.pad(layout.installed, ((0, 0), (0, 1))))


def _discs(ax: Axes, layout: Layout) -> None:
    spots = layout.spots
    totals = layout.totals
    ax.scatter(
        layout.places[:, 0], layout.places[:, 1], s=4, color="0.8", linewidths=0, rasterized=True
    )
    areas = min(300, 6000 / max(1, len(spots))) * totals / totals.max(initial=0)
    ax.scatter(spots[:, 0], spots[:, 1], s=areas, alpha=0.85, zorder=3)
    _installed(ax, layout.installed)
    ax.margins(0.14)
    if layout.is_map:
        ax.set_aspect("equal")
    if not 0 < len(spots) <= LABELLED_DISCS:
        return
    if np.ptp(totals) > 0 or (layout.is_exact and totals[0] > 1):
        _label_discs(ax, spots, totals, np.sqrt(areas) / 2)


def _installed(ax: Axes, places: Any) -> None:
    if len(places):
        ax.scatter(
            places[:, 0], places[:, 1], s=70, marker="^", color="C1", zorder=3, label="installed"
        )
        ax.legend(loc="upper right")


def _in_a_triangle(ax: Axes, layout: Layout) -> Layout:
    """Draw the triangle, and return the layout in its plane."""
    ax.set_axis_off()
    ax.fill(*CORNERS.T, fill=False, color="0.3")
    for corner, name in enumerate(layout.names):
        others = np.delete(CORNERS, corner, axis=0)
        for share in GRID:
            ends = share * CORNERS[corner] + (1 - share) * others
            ax.plot(*ends.T, color="0.85", linewidth=0.6, zorder=0)
        offset = 0, 22 if corner == 2 else -26
        placing: Any = {"textcoords": "offset points", "ha": "center", "va": "center"}
        ax.annotate(name, CORNERS[corner], offset, parse_math=False, **placing)

    def flat(shares: Any) -> Any:
        return shares / shares.sum(axis=1, keepdims=True) @ CORNERS

    places, spots, installed = map(flat, (layout.places, layout.spots, layout.installed))
    return layout._replace(places=places, spots=spots, installed=installed, is_map=True)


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
