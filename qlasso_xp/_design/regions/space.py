"""A region's settings as points: the place of each level, and then the value in each range."""

import math
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array

from ..._tables.arrays import label_at
from ..._tables.frames import Column
from ..._tables.settings import Factor, Settings, read_settings
from ..._tuning.sampling import ANCHORS, BATCH, HALVINGS, MOST_TRIED, NEAREST, WALKERS
from ..read.used import Used, run_keys
from .limited_part import LimitedPart
from .linear_limits import Limit
from .mixtures import Blends
from .walks import walked


def _uniform_numbers(d: int, evenly: bool) -> Callable[[int], Array]:
    if evenly:
        # This import takes a good part of a second.
        from scipy.stats import qmc

        return qmc.Sobol(d, rng=0).random
    rng = np.random.default_rng(0)
    return lambda count: rng.random((count, d))


class Quadrature(NamedTuple):
    points: Array
    shares: Array
    is_sample: bool


class Space:
    def __init__(
        self,
        levels: dict[Any, tuple[Any, ...]],
        categories: tuple[Any, ...],
        ranges: dict[Any, tuple[float, float]],
        mixture: tuple[Any, ...],
        where: Callable[[dict[Any, Array]], Any] | None,
        limits: tuple[Limit, ...],
    ) -> None:
        self.names = [*levels, *ranges]
        # A range of no width is a factor of one level, and so comes among the levels in a point.
        levels = levels | {name: (low,) for name, (low, high) in ranges.items() if low == high}
        ranges = {name: ends for name, ends in ranges.items() if name not in levels}
        self.axes = [*levels, *ranges]
        self.fixed = {name for name, values in levels.items() if len(values) == 1}
        self.limits = limits
        self.categories = categories
        self.mixture = mixture
        self.where = where
        self.levels = [
            np.fromiter(x, object)
            if name in categories and not all(isinstance(y, bool) for y in x)
            else np.array(x)
            for name, x in levels.items()
        ]
        self.sizes = [len(x) for x in self.levels]
        self.first_range = len(levels)
        ends = [*((0, size - 1) for size in self.sizes), *ranges.values()]
        self.low, self.high = np.array(ends, float).T
        self.parts = np.array([self.axes.index(name) for name in mixture if name in ranges], int)
        self.free = np.setdiff1d(np.arange(len(levels), len(self.names)), self.parts)
        total = 1 - math.fsum(levels[name][0] for name in mixture if name in levels)
        self.blends = Blends(self.low[self.parts], self.high[self.parts], total)
        self.limited = LimitedPart(self) if limits else None
        self.polytope = self.limited.polytope if self.limited else None
        self._used: set[Any] = set()

    def without(self, used: Used) -> "Space":
        """Return the space less the settings that earlier designs have used up."""
        rest = copy(self)
        made = [
            self.points_of(read_settings("observed", x), strict=False) for x, *_ in used.designs
        ]
        rest._used = {key for points in made for key in run_keys(points)}
        return rest

    @property
    def accuracy(self) -> float:
        return self.limited.accuracy if self.limited else 0.0

    @property
    def is_cut(self) -> bool:
        """Whether some combinations of the factors' values are not allowed, blends aside."""
        return self.where is not None or bool(self.limits or self._used)

    @property
    def has_ranges(self) -> bool:
        return self.first_range < len(self.names)

    # From points to the user's units, and back

    def columns(self, points: Array) -> dict[Any, Array]:
        chosen = [
            levels[places.astype(int)]
            for levels, places in zip(self.levels, points.T, strict=False)
        ]
        found = dict(zip(self.axes, [*chosen, *points.T[self.first_range :].copy()], strict=True))
        return {name: found[name] for name in self.names}

    def factors(self, points: Array) -> list[Factor]:
        return [
            Factor(name, x, name not in self.categories) for name, x in self.columns(points).items()
        ]

    def settings(self, points: Array) -> Settings:
        return Settings(
            "the region",
            [Column(x.name, x.cells, not x.is_number) for x in self.factors(points)],
            None,
        )

    def points_of(self, settings: Settings, *, strict: bool = True) -> Array:
        """Raise if one is not in the region, or unless `strict` leave it out."""
        like = sorted(self.factors(self.low[None]), key=lambda x: self.axes.index(x.name))
        cells = [settings.factor(x.name, like=x).cells for x in like]
        for k, levels in enumerate(self.levels):
            places = {level: place for place, level in enumerate(levels.tolist())}
            cells[k] = [places.get(cell, -1) for cell in cells[k].tolist()]
        points = np.array(cells, float).T
        inside = np.all((points >= self.low) & (points <= self.high), axis=1)
        if len(self.parts):
            inside &= np.abs(points[:, self.parts].sum(axis=1) - self.blends.total) < 1e-9
        inside[inside] = self.allows(points[inside])
        if strict and not inside.all():
            raise ValueError(
                f"{settings.name}, row {label_at(settings.rows, int(inside.argmin()))!r}: it is "
                "not in the region"
            )
        return points[inside]

    def allows(self, points: Array) -> Array:
        holds = np.ones(len(points), bool) if self.polytope is None else self.polytope.holds(points)
        if self._used:
            holds &= np.array([key not in self._used for key in run_keys(points)], bool)
        if self.where is None or not len(points):
            return holds
        try:
            found = np.asarray(self.where(self.columns(points)))
        except (KeyError, ValueError, TypeError, AttributeError) as error:
            raise ValueError(
                f"where failed with {error!r}; it gets a dict of NumPy columns "
                f"({', '.join(map(repr, self.names))}), so join conditions with & and |, each in "
                "brackets"
            ) from error
        if found.dtype != bool or found.shape not in ((), (len(points),)):
            raise ValueError(
                f"where must return True or False for each of the {len(points)} rows, but gave "
                f"{found.dtype} of shape {found.shape}"
            )
        return holds & found

    # Sets of points

    @cached_property
    def _within_the_limits(self) -> Array | None:
        """The combinations of levels that meet the limits, if they can be listed."""
        return self.limited.combinations() if self.limited and not self.has_ranges else None

    def grid_size(self, steps: int) -> int:
        if self._within_the_limits is not None:
            return len(self._within_the_limits)
        blends = self.blends.lattice_size(steps - 1) if len(self.parts) else 1
        return math.prod(self.sizes) * steps ** len(self.free) * blends

    def _crossed(self, free: list[Array], blends: Array) -> Array:
        axes = [*map(np.arange, self.sizes), *free, np.arange(len(blends))]
        crossed = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        points = np.empty((len(crossed), len(self.names)))
        points[:, np.r_[: self.first_range, self.free]] = crossed[:, :-1]
        points[:, self.parts] = blends[crossed[:, -1].astype(int)]
        return points

    def grid(self, steps: int, closing: int = 0) -> Array:
        """`closing` more values close in on the low ends, where a rate may do all its work."""
        if (points := self._within_the_limits) is not None:
            return points[self.allows(points)]
        shares = np.geomspace(NEAREST, min(1, 8 / steps), closing + 1)[:-1]
        ends = [(self.low[k], self.high[k]) for k in self.free]
        free = [
            np.union1d(np.linspace(low, high, steps), low + shares * (high - low))
            for low, high in ends
        ]
        points = self._crossed(
            free, self.blends.lattice(steps - 1) if len(self.parts) else np.zeros((1, 0))
        )
        points = points[self.allows(points)]
        if self.limited is None:
            return points
        points = np.concatenate([points, self.limited.on_faces])
        return points[self.limited.polytope.distinct(points)]

    def outline(self, listed: Array | None) -> Array:
        """Return points, allowed or not, that show every level and each range from end to end."""
        count = max([101, *self.sizes])
        points = np.linspace(self.low, self.high, count)
        points[:, : self.first_range] = np.arange(count)[:, None] % np.array(self.sizes, int)
        if self.is_cut:
            # A category that `where` rules out is no part of the model.
            seen = self.sample(WALKERS) if listed is None else listed
            for k in map(self.axes.index, self.categories):
                points[:, k] = np.resize(np.unique(seen[:, k]), count)
        return points

    def spread(self, uniform: Array) -> tuple[Array, Array]:
        """Return points from uniform numbers, and mark those whose blend needed no mending."""
        points = self.low + uniform * (self.high - self.low)
        inside = np.ones(len(uniform), bool)
        points[:, : self.first_range] = np.floor(uniform[:, : self.first_range] * self.sizes)
        if len(self.parts):
            shares, inside = self.blends.spread(uniform[:, self.parts])
            points[:, self.parts] = self.blends.nearest(shares)
        return points, inside

    def sample(self, count: int, *, evenly: bool = False) -> Array:
        """Return up to `count` allowed points: always the same, and if `evenly` quasi-random."""
        found: list[Array] = []
        draw = _uniform_numbers(len(self.names), evenly)
        size = min(BATCH, 1 << max(int(count) - 1, 255).bit_length())
        tried = 0
        while sum(map(len, found)) < count and tried < max(MOST_TRIED, 4 * count):
            points, inside = self.spread(draw(size))
            found.append(points[inside][self.allows(points[inside])])
            tried += size
            size = min(BATCH, tried)
        points = np.concatenate(found)[:count]
        if len(points) >= min(count, max(WALKERS, count // 4)):
            return points
        return walked(self, points if len(points) else self._rare_points(), count)

    def _rare_points(self) -> Array:
        """Look near the corners and the centre, and on a grid, where chance has found nothing."""
        rng = np.random.default_rng(0)
        d = len(self.names)
        if self.limited and len(points := self.limited.inner_points()):
            return points
        corners = [rng.integers(0, 2, (BATCH, d)) * (1 - 1e-16) for _ in range(4)]
        centres: list[Array] = [0, 1 - 1e-16, 0.5, *corners]
        for centre in centres:
            radius = np.maximum(10 ** rng.uniform(-4, 0, (BATCH, 1)) - 1e-3, 0)
            points = self.spread(centre + radius * (rng.random((BATCH, d)) - centre))[0]
            if (allowed := self.allows(points)).any():
                return points[allowed]
        steps = next(
            (x for x in (101, 21, 11, 5, 3, 2) if self.grid_size(x) <= 8 * MOST_TRIED), None
        )
        if steps is None or not len(points := self.grid(steps)):
            raise ValueError(
                "the region is empty: where allows none of the many settings that were tried. It "
                "cannot pin a factor or a sum to one value; give such a factor a range like (0.2, "
                "0.2), and such a sum as one of the limits"
            )
        return points

    def _gauss_nodes(self, k: int, count: int) -> tuple[Array, Array]:
        places, weights = np.polynomial.legendre.leggauss(count)
        return self.low[k] + (places + 1) / 2 * (self.high[k] - self.low[k]), weights / 2

    def quadrature(self, most: int) -> Quadrature:
        """Return about `most` points for the mean over the region."""
        combinations = math.prod(self.sizes) if self.has_ranges else self.grid_size(2)
        ranges = len(self.free)
        nodes = (
            min(int((most / combinations) ** (1 / max(ranges, 1))), 512)
            if combinations <= most
            else 0
        )
        if not self.has_ranges and nodes:
            points = self.grid(2)
        elif nodes < 5 or self.is_cut or len(self.parts):
            points = self.sample(most, evenly=True)
        else:
            rules = [self._gauss_nodes(k, nodes) for k in self.free]
            no_blend = np.zeros((1, 0))
            points = self._crossed([places for places, _ in rules], no_blend)
            shares = self._crossed([own for _, own in rules], no_blend)[:, self.free].prod(axis=1)
            return Quadrature(points, shares / shares.sum(), False)
        is_sample = self.has_ranges or not nodes
        return Quadrature(points, np.full(len(points), 1 / len(points)), is_sample)

    def marginals(self) -> list[tuple[Factor, Array]]:
        """Return each factor's values and shares, exact for a product of two quadratics."""
        found = []
        for name in self.names:
            k = self.axes.index(name)
            if k >= self.first_range:
                cells, own = self._gauss_nodes(k, 3)
            else:
                cells = self.levels[k]
                own = np.full(self.sizes[k], 1 / self.sizes[k])
            found.append((Factor(name, cells, name not in self.categories), own))
        return found

    # Staying inside

    def bounded(self, points: Array) -> Array:
        """Return the nearest points within the ranges, and with a blend that sums to one."""
        found = np.clip(points, self.low, self.high)
        if len(self.parts):
            found[:, self.parts] = self.blends.nearest(points[:, self.parts])
        return found

    @cached_property
    def _inner(self) -> Array:
        return self.sample(ANCHORS)

    def anchors(self, points: Array) -> Array:
        """For each allowed point, return one with its levels that is well inside, and in view."""
        first = self.first_range
        others = np.repeat(points[:, None], len(self._inner), axis=1)
        others[:, :, first:] = self._inner[:, first:]
        ways = others - points[:, None]
        between = points[:, None] + np.linspace(0.1, 1, 10)[:, None, None, None] * ways
        is_allowed = self.allows(self.bounded(between.reshape(-1, points.shape[1])))
        in_view = is_allowed.reshape(10, *others.shape[:2], 1).all(axis=0)
        means = points + np.sum(ways * in_view, axis=1) / np.maximum(in_view.sum(axis=1), 1)
        return np.where(self.allows(means := self.bounded(means))[:, None], means, points)

    def pulled_in(self, points: Array, anchors: Array, halvings: int = HALVINGS) -> Array:
        """Bound some points, and move those that are not allowed towards their allowed anchors."""
        points = self.bounded(
            points if self.polytope is None else self.polytope.pulled_in(points, anchors)
        )
        if len(outside := np.flatnonzero(~self.allows(points))):
            good = anchors[outside]
            bad = points[outside]
            for _ in range(halvings):
                middle = (good + bad) / 2
                allowed = self.allows(middle)[:, None]
                good = np.where(allowed, middle, good)
                bad = np.where(allowed, bad, middle)
            points[outside] = good
        return points
