"""The truncated Karhunen–Loève expansion of a Gaussian random field on a set of points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from qlasso_backends import Array

Kernel = Callable[[Array, Array], Array]

# Correlation as a function of t = θ·distance, in the paper's parametrisation.
PROFILES: dict[str, Callable[[Array], Array]] = {
    "matern12": lambda t: np.exp(-t),
    "matern32": lambda t: (1 + t) * np.exp(-t),
    "matern52": lambda t: (1 + t + t * t / 3) * np.exp(-t),
    "gaussian": lambda t: np.exp(-t * t / 2),
}
# Up to this many points the expansion is exact; beyond, it comes from this many landmarks.
LANDMARKS = 2500
# Landmark eigenfunctions beyond the rank that the final ones are combined from.
OVERSAMPLING = 256
BLOCK = 256
# The least residual variance, as a share of the field's. Without it a truncation that explains a
# point fully would make one sensor there infinitely informative.
NUGGET = 1e-6


class Expansion(NamedTuple):
    features: Array  # (p, m): the eigenfunctions, times the roots of their eigenvalues
    eigenvalues: Array
    residual: Array  # (p,): the variance that the truncation leaves out


def named_kernel(name: str, theta: Array) -> Kernel:
    return lambda left, right: PROFILES[name](cdist(left * theta, right * theta))


def landmark_count(rank: int) -> int:
    return max(LANDMARKS, 4 * rank)


def _landmarks(measure: Array, count: int) -> tuple[Array, Array]:
    """Return at most `count` points, with weights, that stand in for the measure."""
    if np.count_nonzero(measure) <= count:
        return np.flatnonzero(measure), measure[measure > 0]
    # Systematic sampling, in a shuffled order so that it cannot resonate with a grid.
    order = np.random.default_rng(0).permutation(len(measure))
    drawn = np.searchsorted(np.cumsum(measure[order]), (np.arange(count) + 0.5) / count)
    index, repeats = np.unique(order[drawn], return_counts=True)
    return index, repeats / count


def _covariance(kernel: Kernel, left: Array, right: Array) -> Array:
    matrix = np.asarray(kernel(left, right), dtype=float)
    if matrix.shape != (len(left), len(right)) or not np.isfinite(matrix).all():
        raise ValueError(
            f"kernel(X, Y) must return a finite matrix of shape {(len(left), len(right))}, "
            f"one row per row of X; got shape {matrix.shape}"
        )
    return matrix


def _leading(symmetric: Array, count: int) -> tuple[Array, Array]:
    """Return the largest eigenpairs, without those that are lost in rounding."""
    size = len(symmetric)
    values, vectors = eigh(symmetric, subset_by_index=(max(0, size - count), size - 1))
    if not values[-1] > 0:
        raise ValueError("kernel must be positive semi-definite and not zero")
    real = np.flatnonzero(values > 1e-12 * values[-1])[::-1]
    return values[real], vectors[:, real]


def expand(points: Array, kernel: Kernel, measure: Array, rank: int) -> Expansion:
    """Diagonalise on landmarks, extend to all points (Nyström), and diagonalise again there.

    The extension never explains more than the field's variance, so the residual stays a variance.
    """
    index, weights = _landmarks(measure, landmark_count(rank))
    anchors, roots = points[index], np.sqrt(weights)[:, None]
    among = _covariance(kernel, anchors, anchors)
    if np.abs(among - among.T).max() > 1e-6 * np.abs(among).max():
        raise ValueError("kernel must be symmetric")
    exact = len(index) == np.count_nonzero(measure)
    values, vectors = _leading(roots * among * roots.T, rank if exact else rank + OVERSAMPLING)
    extension = roots * vectors / np.sqrt(values)

    features, variance = np.empty((len(points), len(values))), np.empty(len(points))
    moments = np.zeros((len(values), len(values)))
    for start in range(0, len(points), BLOCK):
        run = slice(start, start + BLOCK)
        features[run] = _covariance(kernel, points[run], anchors) @ extension
        variance[run] = np.diag(_covariance(kernel, points[run], points[run]))
        moments += (features[run].T * measure[run]) @ features[run]
    values, vectors = _leading(moments, rank)
    features = features @ vectors
    residual = variance - np.vecdot(features, features)
    if residual.min() < -1e-3 * variance.max():
        raise ValueError(
            f"kernel is not positive semi-definite: it leaves row {residual.argmin()} of points "
            "a negative variance"
        )
    floor = NUGGET * np.maximum(variance, NUGGET * variance.max())
    return Expansion(features, values, np.maximum(residual, floor))
