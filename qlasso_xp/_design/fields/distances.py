"""Distances between points, by matrix products where the points have many coordinates."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist

from qlasso_backends import Array, column_ranges

from ..._tuning.fields import MANY_COORDINATES, MEDIAN_POINTS
from ..._tuning.runs import BLOCK


def squared_distances_to(right: Array) -> Callable[[Array], Array]:
    """Return the function of other points that gives those, for all the pairs."""
    if right.shape[1] < MANY_COORDINATES or not len(right):
        return lambda left: cdist(left, right, "sqeuclidean")
    # From a point among them, an offset of all the points cancels no digits.
    origin = right[0]
    right = right - origin
    # With two more coordinates, |x|² − 2x·y + |y|² is one product.
    padded = np.column_stack([-2 * right, np.ones(len(right)), np.vecdot(right, right)])

    def squared_distances(left: Array) -> Array:
        left = left - origin
        squares = np.column_stack([left, np.vecdot(left, left), np.ones(len(left))]) @ padded.T
        return np.maximum(squares, 0, out=squares)

    return squared_distances


def nearest(points: Array, queries: Array, count: int) -> Array:
    """Return the places of each query's `count` nearest points, the nearest first."""
    if points.shape[1] < MANY_COORDINATES:
        return KDTree(points, balanced_tree=False).query(queries, np.arange(1, count + 1))[1]
    found = []
    squared_distances = squared_distances_to(points)
    for run in column_ranges(len(queries), max(1, BLOCK // len(points))):
        squares = squared_distances(queries[run])
        places = (
            squares.argmin(1)[:, None] if count == 1 else squares.argpartition(count - 1)[:, :count]
        )
        found.append(
            np.take_along_axis(places, np.take_along_axis(squares, places, 1).argsort(), 1)
        )
    return np.concatenate(found)


def median_distance(points: Array) -> float:
    """Of the pairs of distinct points, or of a fixed sample of them; zero if there are none."""
    distances = pdist(points[np.random.default_rng(0).permutation(len(points))[:MEDIAN_POINTS]])
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0
