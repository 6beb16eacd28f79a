"""Plots of designs, runs and paths. They need matplotlib, from the extra ``plot``.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._api.path import Path
from ._core.result import Progress, Result
from ._design.report.design import Design
from ._plots.layout import layout_of
from ._tables.arrays import on_host

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import PercentFormatter

    from ._plots.drawing import draw_design
except ImportError as error:
    raise ImportError("qlasso_xp.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["convergence", "design", "path", "variance"]

# A path names only so many candidates.
NAMED_CURVES = 10


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def design(points: Any, weights: Any, *, ax: Axes | None = None) -> Axes:
    """Show a design over its candidates. Those that are drawn at the same place are added up.

    Parameters
    ----------
    points : (p,), (p, 1) or (p, 2) array, DataFrame or Region
        Where to draw each candidate, or each row of a design's `to_frame()`. A frame may hold
        categories, and is matched to the weights by label if both have labels. A mixture of three,
        as a region or as three columns that sum to 1 or 100, is drawn in a triangle.
    weights : Result, Design or (p,) array
        A disc's area, or a stem's height, is its share. A `Design` is drawn by its counts, with
        any installed sensors.
    """
    if isinstance(points, Design | Result):
        raise TypeError("the points come first, as in plot.design(settings[['a', 'b']], design)")
    layout = layout_of(points, weights)
    return draw_design(_axes(ax), layout)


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
    for text in ax.legend().get_texts():
        text.set_parse_math(False)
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
