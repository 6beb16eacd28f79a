"""The part of a region that its linear limits leave: whether there is any, and its faces."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qlasso_backends import Array

from ..._tuning.sampling import (
    FIRST_LEVELS,
    MOST_ON_FACES,
    MOST_PARTIAL,
    PROGRAMS,
    STARTS,
    TRIED,
    WALKERS,
)
from .box import Box
from .linear_limits import Limit, extreme_point, limit_text
from .polytope import Polytope


class LimitedPart:
    def __init__(self, space: Box) -> None:
        self._space = space
        first = space.first_range
        named = {name for coefficients, _, _ in space.limits for name in coefficients}
        # Each factor's levels as numbers; a single zero for one that no limit names.
        self._numbers = [
            levels.astype(float) if name in named else np.zeros(1)
            for name, levels in zip(space.axes, space.levels, strict=False)
        ]
        self._box = np.stack([space.low, space.high])
        self._box[:, :first] = [[end(x) for x in self._numbers] for end in (min, max)]
        self.polytope = Polytope(*self._conditions(space.limits), self._box, first, self._values)

    def _values(self, points: Array) -> Array:
        values = points.copy()
        for k, numbers in enumerate(self._numbers):
            values[:, k] = numbers.take(points[:, k].astype(int), mode="clip")
        return values

    def _conditions(self, limits: Sequence[Limit]) -> tuple[Array, Array]:
        """Return the matrix and the (2, k) ends of some limits, and of the blend's sum."""
        space = self._space
        rows = list[Any](limits)
        if len(space.parts):
            total = space.blends.total
            rows.append(({space.axes[k]: 1.0 for k in space.parts}, total, total))
        matrix = np.array([[row[0].get(name, 0.0) for name in space.axes] for row in rows])
        ends = np.array([row[1:] for row in rows], float).T
        return matrix, np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)

    def _extreme_point(self, limits: Sequence[Limit], rng: np.random.Generator) -> Array | None:
        """Try some of each factor's levels first, as a program over thousands takes minutes."""
        count = FIRST_LEVELS
        conditions = self._conditions(limits)
        while True:
            tried = [
                np.argsort(x)[np.linspace(0, len(x) - 1, min(count, len(x))).round().astype(int)]
                for x in self._numbers
            ]
            levels = [x[places] for x, places in zip(self._numbers, tried, strict=True)]
            if (point := extreme_point(*conditions, levels, self._box, rng)) is not None:
                point[: len(tried)] = [x[int(k)] for x, k in zip(tried, point, strict=False)]
                return point
            if all(count >= len(x) for x in self._numbers):
                return None
            count *= 8

    def combinations(self) -> Array | None:
        """List the levels that meet the limits, a factor at a time; None if they are too many."""
        space = self._space
        matrix, (low, high) = self._conditions(self._space.limits)
        terms = matrix * self._box[:, None]
        slack = 1e-9 * np.abs(terms).max(axis=0).sum(axis=1)
        points = np.zeros((1, 0))
        sums = np.zeros((1, len(matrix)))
        for k, size in enumerate(space.sizes):
            if len(points) * size * max(len(matrix), k + 1) > MOST_PARTIAL:
                return None
            sums = sums[:, None] + np.resize(self._numbers[k], size)[:, None] * matrix[:, k]
            # The factors to come must still be able to meet every limit.
            least, most = (
                x[:, k + 1 :].sum(axis=1) for x in (terms.min(axis=0), terms.max(axis=0))
            )
            can_meet = np.all(
                (sums + least <= high + slack) & (sums + most >= low - slack), axis=-1
            )
            before, level = np.nonzero(can_meet)
            points = np.column_stack([points[before], level])
            sums = sums[can_meet]
        return points[self.polytope.holds(points)]

    def check(self) -> None:
        """Raise if no setting meets the limits, and name a least set that is at odds."""
        if len(self._seeds):
            return
        rng = np.random.default_rng(0)
        limits = self._space.limits
        blamed = dict(enumerate(limits))
        for k in range(len(limits)) if self._extreme_point(limits, rng) is None else ():
            others = [limit for j, limit in blamed.items() if j != k]
            if others and self._extreme_point(others, rng) is None:
                del blamed[k]
        listed = " and ".join(f"limits[{k}] ({limit_text(x)})" for k, x in blamed.items())
        raise ValueError(
            f"the region is empty: no {'blend' if self._space.mixture else 'setting'} within the "
            f"levels and ranges meets {listed}{' together' if len(blamed) > 1 else ''}"
        )

    @cached_property
    def _seeds(self) -> Array:
        """Some points that meet the limits, with the first level of each factor that none names."""
        space = self._space
        polytope = self.polytope
        rng = np.random.default_rng(0)
        sizes = np.array([len(x) for x in self._numbers], int)
        points = space.bounded(space.spread(rng.random((TRIED, len(space.axes))))[0])
        points[:, : space.first_range] %= sizes
        points = points[polytope.holds(points)][:STARTS]
        if len(points) < STARTS and (first := self._extreme_point(space.limits, rng)) is not None:
            more = [
                self._extreme_point(space.limits, rng) for _ in range(PROGRAMS * any(sizes > 1))
            ]
            found = np.array([first, *(x for x in more if x is not None)])
            found = polytope.on_the_nearest_faces(found, rng) if space.has_ranges else found
            found = space.bounded(found)
            points = np.concatenate([points, found[polytope.holds(found)]])
        return points

    @cached_property
    def on_faces(self) -> Array:
        """The allowed vertices, the midpoints of the edges, and of other pairs of vertices."""
        space = self._space
        rng = np.random.default_rng(0)
        first = self._space.first_range
        if not space.has_ranges:
            return self._seeds[:0]
        vertices, midpoints = self.polytope.skeleton(self._seeds, rng)
        left, right = vertices[rng.permutation(np.transpose(np.triu_indices(len(vertices), 1))).T]
        pairs = ((left + right) / 2)[np.all(left[:, :first] == right[:, :first], axis=1)]
        points = np.concatenate([vertices, rng.permutation(midpoints), pairs[:MOST_ON_FACES]])
        points = points[self.polytope.distinct(points)[:MOST_ON_FACES]]
        for k, (numbers, size) in enumerate(zip(self._numbers, space.sizes, strict=True)):
            if len(numbers) < size:
                points = np.repeat(points[: MOST_ON_FACES // size + 1], size, axis=0)
                points[:, k] = np.arange(len(points)) % size
        points = space.bounded(points)
        return points[space.allows(points)]

    @property
    def accuracy(self) -> float:
        """The share of a range up to which a difference between points may be mere rounding."""
        return 4 * self.polytope.thickness(self.on_faces) if len(self.on_faces) else 0.0

    def inner_points(self) -> Array:
        """Return allowed means of points on the faces, from which a walk has room to move."""
        space = self._space
        rng = np.random.default_rng(0)
        points = self.on_faces if space.has_ranges else self._seeds
        if not len(points):
            return points
        points = np.resize(points, (max(len(points), WALKERS), len(space.axes)))
        for _ in space.axes:
            means = (points + rng.permutation(points)) / 2
            means[:, : space.first_range] = points[:, : space.first_range]
            points = np.where(space.allows(means)[:, None], means, points)
        return points[space.allows(points)]
