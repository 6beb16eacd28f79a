"""Blends: shares that sum to one, each between its bounds."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, host_backend

from ..._core.feasible import Bounds
from ..._tuning.sampling import MOST_CORNERED, MOST_PAIRED


class Blends(NamedTuple):
    lower: Array
    upper: Array
    total: float  # one, less the components that are fixed

    @property
    def spare(self) -> float:
        return self.total - self.lower.sum()

    def nearest(self, shares: Array) -> Array:
        host = host_backend()
        lower, upper = (np.broadcast_to(x, shares.shape) for x in self[:2])
        box = Bounds(host, lower, upper, self.total)
        ones = np.ones(shares.shape)
        found = self.total * box.project(host, shares / self.total, ones, None)
        # What is within rounding of a bound is meant to be on it.
        found = np.where(
            found - lower < 1e-14, lower, np.where(upper - found < 1e-14, upper, found)
        )
        return np.where(self._holds(shares)[:, None], shares, found)

    def _holds(self, shares: Array) -> Array:
        inside = np.all((shares >= self.lower) & (shares <= self.upper), axis=1)
        return inside & (np.abs(shares.sum(axis=1) - self.total) < 3e-16)

    def lattice_size(self, parts: int) -> int:
        return math.comb(parts + len(self.lower) - 1, parts)

    def lattice(self, parts: int) -> Array:
        """Deal what the lower bounds leave in equal parts. Upper bounds add their corners."""
        size = len(self.lower)
        bars = np.array(list(itertools.combinations(range(parts + size - 1), size - 1)))
        counts = np.diff(bars, prepend=-1, append=parts + size - 1) - 1
        points = [self.lower + self.spare * counts / parts]
        if np.any(self.lower + self.spare > self.upper) and size <= MOST_CORNERED:
            ends = np.array(list(itertools.product(*zip(self.lower, self.upper, strict=True))))
            lacking = (self.total - ends.sum(axis=1))[:, None, None] * np.eye(size)
            corners = (ends[:, None] + lacking).reshape(-1, size)
            is_inside = (corners > self.lower - 1e-13) & (corners < self.upper + 1e-13)
            corners = _distinct(corners[is_inside.all(axis=1)])
            points += [corners, corners.mean(axis=0, keepdims=True)]
            if len(corners) <= MOST_PAIRED:
                points.append(((corners[:, None] + corners) / 2).reshape(-1, size))
        return _distinct(self.nearest(np.concatenate(points)))

    def spread(self, uniform: Array) -> tuple[Array, Array]:
        """Turn uniform numbers into uniform blends of the smaller simplex that holds them all.

        Also mark those that are within the other bounds too.
        """
        left = np.ones(len(uniform))
        shares = np.empty(uniform.shape)
        for k, later in enumerate(range(len(self.lower) - 1, -1, -1)):
            kept = left * uniform[:, k] ** (1 / later) if later else 0 * left
            shares[:, k] = left - kept
            left = kept
        excess = self.upper.sum() - self.total
        points = (
            self.lower + self.spare * shares
            if self.spare <= excess
            else self.upper - excess * shares
        )
        return points, np.all((points >= self.lower) & (points <= self.upper), axis=1)


def _distinct(points: Array) -> Array:
    return points[np.sort(np.unique(points.round(12), axis=0, return_index=True)[1])]
