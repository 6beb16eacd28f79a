"""Distances between points, by matrix products where the points have many coordinates."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist

from qlasso_backends import Array, column_ranges

from ..._tuning.fields import MANY_COORDINATES, MEDIAN_POINTS
from ..._tuning.runs import BLOCK


def squared_distances(left: Array, right: Array) -> Array:
    if left.shape[1] < MANY_COORDINATES or not (len(left) and len(right)):
        return cdist(left, right, "sqeuclidean")
    # From a point among them, an offset of all the points cancels no digits.
    left = left - right[0]
    right = right - right[0]
    squares = (-2 * left) @ right.T
    squares += np.vecdot(left, left)[:, None]
    squares += np.vecdot(right, right)
    return np.maximum(squares, 0, out=squares)


def nearest(points: Array, queries: Array, count: int) -> Array:
    """Return the places of each query's `count` nearest points, the nearest first."""
    if points.shape[1] < MANY_COORDINATES:
        return KDTree(points, balanced_tree=False).query(queries, np.arange(1, count + 1))[1]
    found = []
    for run in column_ranges(len(queries), max(1, BLOCK // len(points))):
        squares = squared_distances(queries[run], points)
        places = squares.argpartition(count - 1)[:, :count]
        found.append(
            np.take_along_axis(places, np.take_along_axis(squares, places, 1).argsort(), 1)
        )
    return np.concatenate(found)


def median_distance(points: Array) -> float:
    """Of the pairs of distinct points, or of a fixed sample of them; zero if there are none."""
    distances = pdist(points[np.random.default_rng(0).permutation(len(points))[:MEDIAN_POINTS]])
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0
