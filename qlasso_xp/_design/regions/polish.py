"""Move the runs in a region's ranges to the best points, and keep the distinct ones few."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.spatial import KDTree

from qlasso_backends import Array, host_backend

from ..._core.arithmetic import normalised, ratio
from ..._core.posterior import covariance_root
from ..._tuning import regions
from ..read.clock import Clock
from .coordinates import Objective
from .polytope import Polytope
from .space import Space


class Runs(NamedTuple):
    points: Array  # distinct
    counts: Array

    @classmethod
    def of(cls, points: Array, counts: Array | None = None) -> "Runs":
        distinct, owners = np.unique(points + 0.0, axis=0, return_inverse=True)
        return cls(distinct, np.bincount(owners.ravel(), counts).astype(int))


Judge = Callable[[Runs], float]


def polished(space: Space, objective: Objective, judge: Judge, runs: Runs, clock: Clock) -> Runs:
    """The steps see a ridge, so what they find is kept on the `judge`'s true value."""
    for _ in range(2):
        for number in range(regions.DESCENTS if space.is_cut else 1):
            value = judge(runs)
            runs = min(runs, _descended(space, objective, runs, clock, number == 1), key=judge)
            if number != 1 and not judge(runs) < value * (1 - regions.TIDYING):
                break
        before = len(runs.points)
        runs = _merged(space, judge, runs, clock)
        if len(runs.points) == before:
            break
    return _tidied(space, judge, runs)


def _ways_inside(space: Space, points: Array, is_tangent: bool) -> Array:
    """For each point on an edge of `where`, return a step that leads back over it; else zero.

    It changes one factor, or a pair in a blend, that is far from its bounds. The others are then
    free to slide along the edge and into its corners, as in a reduced gradient method. Where the
    edge `is_tangent` to a bound, the factor that is nearest to one serves better.
    """
    axes = np.eye(len(space.low))
    widths = space.high - space.low
    pairs = itertools.combinations(space.parts, 2)
    steps = [axes[k] * widths[k] for k in space.free]
    steps += [(axes[j] - axes[k]) * min(widths[j], widths[k]) for j, k in pairs]
    ways = np.concatenate([steps, np.negative(steps)])
    ahead, behind = (
        space.allows(space.bounded((points[:, None] + x * ways).reshape(-1, len(axes))))
        for x in (regions.ON_EDGE, -regions.ON_EDGE)
    )
    margins = np.minimum(points - space.low, space.high - points)[:, None]
    room = np.min(np.where(ways == 0, 1.0, margins / (np.abs(ways) + (ways == 0))), axis=2)
    room *= (ahead & ~behind).reshape(room.shape)
    chosen = (
        np.where(room > 0, -room, -np.inf).argmax(axis=1) if is_tangent else room.argmax(axis=1)
    )
    return ways[chosen] * room.max(axis=1, keepdims=True)


class _Coordinates(NamedTuple):
    """For each run, as many shares between 0 and 1 as there are ranges."""

    origin: Array
    is_range: Array  # marks those that are a range's own, outside a blend
    points: Callable[[Array], Array]  # of shares with a leading axis


def _in_the_ranges(space: Space, start: Array) -> _Coordinates:
    first = space.first_range
    low = space.low[first:]
    widths = (space.high - space.low)[first:]

    def points_of(shares: Array) -> Array:
        points = np.broadcast_to(start, (len(shares), *start.shape)).copy()
        points[..., first:] = np.where(shares == 1, space.high[first:], low + shares * widths)
        if len(space.parts):
            # Unlike a projection, scaling the blend is smooth up to the lower bounds.
            above = normalised(np, points[..., space.parts] - space.blends.lower)
            points[..., space.parts] = space.blends.lower + space.blends.spare * above
        return points

    is_range = np.isin(np.arange(len(low)), space.free - first)
    return _Coordinates(np.clip((start[:, first:] - low) / widths, 0, 1), is_range, points_of)


def _in_the_nearest_limits(space: Space, polytope: Polytope, start: Array) -> _Coordinates:
    """The faces that a run is on or near are then plain bounds, along which it can slide."""
    rows, values, directions = polytope.chart(start, np.random.default_rng(0))
    least = polytope.least[rows]
    widths = (polytope.most - polytope.least)[rows]

    def points_of(shares: Array) -> Array:
        changes = least + shares * widths - values
        return polytope.moved(start, (changes[..., None, :] @ directions)[..., 0, :])

    origin = np.clip(ratio(np, values - least, widths), 0, 1)
    return _Coordinates(origin, np.isin(rows, space.free - space.first_range), points_of)


def _descended(
    space: Space, objective: Objective, runs: Runs, clock: Clock, is_tangent: bool
) -> Runs:
    criterion, target, rows_of = objective
    start, counts = runs
    host = host_backend()
    anchors = space.anchors(start) if space.is_cut else start
    ways = None if space.where is None else _ways_inside(space, start, is_tangent)
    origin, is_range, points_of = (
        _in_the_ranges(space, start)
        if space.polytope is None
        else _in_the_nearest_limits(space, space.polytope, start)
    )
    # Near its low end a range may have a far finer scale, which a run's own distance shows.
    units = np.where(
        is_range & (origin > 0),
        np.minimum(np.exp2(np.ceil(np.log2(regions.FINE * origin + 1e-300))), 1),
        1,
    )
    axes = regions.NUDGE * np.eye(origin.shape[1])
    nudges = np.concatenate([0 * axes[:1], axes, -axes])[:, None] * units
    stretch = regions.STRETCH / units

    def placed(shares: Array) -> Array:
        flat = points_of(shares).reshape(-1, start.shape[1])
        inner = np.tile(anchors, (len(shares), 1))
        if ways is not None:
            flat = space.bounded(flat)
            near = space.bounded(flat + np.tile(ways, (len(shares), 1)))
            inner = np.where(space.allows(near)[:, None], near, inner)
        return space.pulled_in(flat, inner)

    def value_and_slopes(flat: Array) -> tuple[float, Array]:
        shares = np.clip(flat.reshape(len(start), -1) / stretch + nudges, 0, 1)
        rows = rows_of(placed(shares))
        root = covariance_root(host, rows[..., : len(start), :, :] * np.sqrt(counts)[:, None, None])
        dual = criterion.unit_dual(host, root, target)
        products = rows.reshape(*root.shape[:-2], -1, root.shape[-1]) @ dual
        products = products.reshape(criterion.models, *shares.shape[:2], -1)
        gains = np.sum(products**2, axis=(0, 3))
        lengths = np.split((shares[1:] - shares[0]).sum(axis=2), 2)
        slopes = counts * _slopes(np.split(gains[0] - gains[1:], 2), lengths)
        value = criterion.value(host, root, target)
        return float(np.log(value or 1.0)), (slopes.T / stretch).ravel()

    def watch(_: Array) -> None:
        clock.note("moving the runs", "")
        if clock.is_up:
            raise StopIteration

    if clock.is_up:
        return runs
    steps = regions.MOST_STEPS
    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-13, "gtol": 1e-8, "maxcor": 20}
    found = minimize(
        value_and_slopes,
        (stretch * origin).ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(0, stretch.ravel()),
        callback=watch,
        options=options,
    )
    return Runs.of(placed(found.x.reshape(1, len(start), -1) / stretch), counts)


def _slopes(changes: list[Array], lengths: list[Array]) -> Array:
    """Return central differences, or at a kink the slope of the side that descends, if one does.

    An edge of the region is a kink. A central difference there promises a fall that no step gives.
    """
    ahead, behind = (x / np.where(y == 0, np.inf, y) for x, y in zip(changes, lengths, strict=True))
    forwards = np.minimum(ahead, 0)
    backwards = np.maximum(behind, 0)
    is_smooth = np.abs(ahead - behind) <= np.abs(ahead + behind) / 2
    one_sided = np.where(-forwards > backwards, forwards, backwards)
    return np.where(is_smooth, (ahead + behind) / 2, one_sided)


def _merged(space: Space, judge: Judge, runs: Runs, clock: Clock) -> Runs:
    """Join runs with their nearest neighbours, the closest first, where that costs little."""
    most = judge(runs) * (1 + regions.MERGING)
    refused = set()
    units = np.r_[np.full(space.first_range, 0.01), (space.high - space.low)[space.first_range :]]
    while len(runs.points) > 1 and not clock.is_up:
        points, counts = runs
        distances, nearest = (x[:, 1] for x in KDTree(points / units).query(points / units, 2))
        for k in np.argsort(distances)[: np.count_nonzero(distances < regions.NEAR)]:
            pair = sorted([k, nearest[k]])
            if (key := points[pair].tobytes()) in refused:
                continue
            joined = points.copy()
            middle = (
                points[k]
                + (points[nearest[k]] - points[k]) * counts[nearest[k]] / counts[pair].sum()
            )
            joined[pair] = space.pulled_in(middle[None], points[k, None])
            if judge(trial := Runs.of(joined, counts)) <= most:
                runs = trial
                break
            refused.add(key)
        else:
            break
    return runs


def _tidied(space: Space, judge: Judge, runs: Runs) -> Runs:
    """Round to the fewest digits that cost next to nothing."""
    most = judge(runs) * (1 + regions.TIDYING)
    widths = space.high - space.low
    for digits in range(2, 14):
        points = runs.points.copy()
        for k in range(space.first_range, len(widths)):
            inside = (points[:, k] > space.low[k]) & (points[:, k] < space.high[k])
            points[inside, k] = points[inside, k].round(digits - int(np.floor(np.log10(widths[k]))))
        points = space.bounded(points)
        trial = Runs.of(np.where(space.allows(points)[:, None], points, runs.points), runs.counts)
        if judge(trial) <= most:
            return trial
    return runs
