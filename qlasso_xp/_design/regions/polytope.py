"""The geometry of linear limits on a region's ranges: its vertices, edges and faces.

At each point, the nearest independent conditions serve as coordinates. Changing one of them keeps
the others, and so follows an edge from a vertex, or stays on a face.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array

from ..._core.arithmetic import ratio
from ..._tuning.sampling import MOST_VERTICES

# A condition may be missed by this share of its terms' size, which is for rounding.
ROUNDING = 1e-12
# A condition is independent of some others if this much of its unit normal is outside their span.
INDEPENDENT = 1e-7


class Chart(NamedTuple):
    """Coordinates near each of N points in r ranges."""

    rows: Array  # (N, r): which conditions they are, the nearest first
    values: Array  # (N, r)
    directions: Array  # (N, r, r): each row raises one of them by one, and keeps the others


class Polytope:
    """low ≤ matrix · values ≤ high. The first rows are the ranges' own ends.

    A point's values are `values_of(point)`: those of its levels, and from `first` on of its ranges.
    """

    def __init__(
        self,
        matrix: Array,
        ends: Array,
        box: Array,
        first: int,
        values_of: Callable[[Array], Array],
    ) -> None:
        self._first = first
        self._values_of = values_of
        self._box = box[:, first:]
        matrix = np.concatenate([np.eye(box.shape[1])[first:], matrix])
        ends = np.concatenate([self._box, ends], axis=1)
        self._widths = self._box[1] - self._box[0]
        # A value is then a distance, in shares of the ranges.
        lengths = np.linalg.norm(matrix[:, first:] * self._widths, axis=1)
        lengths = np.where(lengths > 0, lengths, 1.0)
        self._matrix = matrix / lengths[:, None]
        self._low, self._high = ends / lengths
        self._normals = self._matrix[:, first:] * self._widths
        self._rounding = ROUNDING * np.abs(self._matrix) @ np.abs(box).max(axis=0)
        terms = self._matrix * box[:, None]
        self.least = np.maximum(self._low, terms.min(axis=0).sum(axis=1))
        self.most = np.maximum(np.minimum(self._high, terms.max(axis=0).sum(axis=1)), self.least)

    def _values(self, points: Array) -> Array:
        return self._values_of(points) @ self._matrix.T

    def _misses(self, values: Array) -> Array:
        """Return by how much each condition is exceeded, or with a minus sign fallen short of."""
        misses = values - np.clip(values, self._low, self._high)
        return np.where(np.abs(misses) > self._rounding, misses, 0.0)

    def holds(self, points: Array) -> Array:
        return ~self._misses(self._values(points))[:, len(self._widths) :].any(axis=1)

    def thickness(self, points: Array) -> float:
        """If some points all meet a limit as an equality, return by how much others may miss it."""
        is_flat = (np.ptp(self._values(points), axis=0) <= 4 * self._rounding) & self._normals.any(
            axis=1
        )
        return float(self._rounding[is_flat].max(initial=0.0))

    def pulled_in(self, points: Array, anchors: Array) -> Array:
        """Move points towards their allowed anchors, until they meet every condition."""
        values = self._values(points)
        shares = ratio(np, np.abs(self._misses(values)), np.abs(values - self._values(anchors)))
        shares = np.minimum(shares.max(axis=1, keepdims=True), 1.0)
        return self.moved(points, (shares * (anchors - points))[:, self._first :])

    def moved(self, points: Array, changes: Array) -> Array:
        """Add changes to the ranges. What is within rounding of an end is meant to be on it."""
        ranges = points[..., self._first :] + changes
        for end in self._box:
            ranges = np.where(np.abs(ranges - end) <= ROUNDING / 16 * self._widths, end, ranges)
        levels = np.broadcast_to(points[..., : self._first], (*ranges.shape[:-1], self._first))
        return np.concatenate([levels, ranges], axis=-1)

    def chart(self, points: Array, rng: np.random.Generator) -> Chart:
        values = self._values(points)
        every = np.arange(len(points))
        distances = np.maximum(np.minimum(values - self._low, self._high - values), 0.0)
        # More conditions than ranges can meet in a vertex, and each choice shows other edges.
        distances += 1e-9 * rng.random(values.shape) - (self._low == self._high)
        outside = np.tile(self._normals, (len(points), 1, 1))
        rows = []
        for _ in self._widths:
            lengths = np.linalg.norm(outside, axis=2)
            rows.append(np.where(lengths > INDEPENDENT, distances, np.inf).argmin(axis=1))
            normal = outside[every, rows[-1]] / lengths[every, rows[-1], None]
            outside -= (outside @ normal[:, :, None]) * normal[:, None]
        chosen = np.stack(rows, axis=1)
        directions = np.linalg.inv(self._normals[chosen]).mT * self._widths
        return Chart(chosen, np.take_along_axis(values, chosen, axis=1), directions)

    def on_the_nearest_faces(self, points: Array, rng: np.random.Generator) -> Array:
        """Mend points that are outside by a solver's tolerance."""
        rows, values, directions = self.chart(points, rng)
        changes = np.clip(values, self._low[rows], self._high[rows]) - values
        return self.moved(points, (changes[:, None] @ directions)[:, 0])

    def far_ends(self, points: Array, rng: np.random.Generator) -> Array:
        """Return (N, 2r, d): where each point gets to, along each of its coordinates and back."""
        values = self._values(points)[:, None]
        directions = self.chart(points, rng).directions
        directions = np.concatenate([directions, -directions], axis=1)
        rates = directions @ self._matrix[:, self._first :].T
        room = np.maximum(np.where(rates > 0, self._high - values, values - self._low), 0.0)
        counts = np.abs(rates) > ROUNDING * np.abs(rates).max(axis=2, keepdims=True)
        lengths = np.where(counts, ratio(np, room, np.abs(rates)), np.inf).min(axis=2)
        return self.moved(points[:, None], lengths[..., None] * directions)

    def distinct(self, points: Array) -> Array:
        """Return where the points are that differ from all earlier ones."""
        keys = np.c_[
            points[:, : self._first], (points[:, self._first :] - self._box[0]) / self._widths
        ]
        return np.sort(np.unique(keys.round(9) + 0.0, axis=0, return_index=True)[1])

    def skeleton(self, starts: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the vertices that some allowed points lead to, and their edges' midpoints."""
        r = len(self._widths)
        for _ in range(r):
            # Moving the furthest coordinate to an end meets one more condition, and leaves none.
            sides = rng.choice([r - 1, 2 * r - 1], len(starts))
            starts = self.far_ends(starts, rng)[np.arange(len(starts)), sides]
        found = new = starts[self.distinct(starts)]
        midpoints: list[Array] = []
        while len(new) and (not midpoints or len(found) < MOST_VERTICES):
            new = np.repeat(new, 2, axis=0)
            ends = self.far_ends(new, rng)
            midpoints.append(((new[:, None] + ends) / 2).reshape(-1, new.shape[1]))
            joined = np.concatenate([found, rng.permutation(ends.reshape(-1, new.shape[1]))])
            new, found = np.split(joined[self.distinct(joined)[:MOST_VERTICES]], [len(found)])[::-1]
            found = np.concatenate([found, new])
        return found, np.concatenate(midpoints)
