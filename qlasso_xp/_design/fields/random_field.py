"""A Gaussian random field on a set of points, and its truncated Karhunen–Loève expansion."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh, lu
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from qlasso_backends import Array, column_ranges, host_backend

from ..._tuning.fields import EXACT_POINTS, KERNEL_BLOCK, LANDMARKS, MANY_COORDINATES, OVERSAMPLING
from .distances import nearest, squared_distances

Kernel = Callable[[Array, Array], Array]

# Correlation as a function of t = θ·distance, in the paper's parametrisation.
PROFILES: dict[str, Callable[[Array], Array]] = {
    "matern12": lambda t: np.exp(-t),
    "matern32": lambda t: (1 + t) * np.exp(-t),
    "matern52": lambda t: (1 + t + t * t / 3) * np.exp(-t),
    "gaussian": lambda t: np.exp(-t * t / 2),
}
# Eigenvalues under this share of the largest are lost in rounding, by the features' item size.
RESOLVED = {4: 1e-8, 8: 1e-12}
# The least residual variance, as a share of the field's. Without it a truncation that explains a
# point fully would make one sensor there infinitely informative.
NUGGET = 1e-6


@dataclass(frozen=True)
class NamedKernel:
    name: str
    theta: Array

    def __call__(self, left: Array, right: Array) -> Array:
        left = left * self.theta
        right = right * self.theta
        if self.name == "gaussian":
            exponents = squared_distances(left, right)
            exponents *= -0.5
            return np.exp(exponents, out=exponents)
        # A root would turn a product's rounding errors into noticeable distances.
        return PROFILES[self.name](cdist(left, right))


class Field(NamedTuple):
    kernel: Kernel
    points: Array
    measure: Array  # sums to one
    variances: Array

    @property
    def scaled(self) -> Array:
        """The points, in units where nearer means more alike as far as that is known."""
        return (
            self.points * self.kernel.theta if isinstance(self.kernel, NamedKernel) else self.points
        )


class Expansion(NamedTuple):
    features: Array  # (points, m): the eigenfunctions, times the roots of their eigenvalues
    eigenvalues: Array
    residual: Array  # the variance that the truncation leaves out at each point


def covariance(kernel: Kernel, left: Array, right: Array) -> Array:
    if isinstance(kernel, NamedKernel):
        return kernel(left, right)
    matrix = np.array(kernel(left, right), dtype=float)
    if matrix.shape != (len(left), len(right)):
        raise ValueError(
            f"kernel(X, Y) must return a matrix of shape {(len(left), len(right))}, "
            f"one row per row of X; got shape {matrix.shape}"
        )
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(
            f"kernel(X, Y) is {matrix[row, column]} between the points {left[row].tolist()} and "
            f"{right[column].tolist()}, but must be finite"
        )
    return matrix


def variances(kernel: Kernel, points: Array) -> Array:
    if isinstance(kernel, NamedKernel) or not len(points):
        return np.ones(len(points))
    blocks = (points[run] for run in column_ranges(len(points), 2 * KERNEL_BLOCK))
    return np.concatenate([covariance(kernel, block, block).diagonal() for block in blocks])


def field_on(points: Array, kernel: Kernel, measure: Array) -> Field:
    return Field(kernel, points, measure, variances(kernel, points))


def white_noise(field: Field) -> Array:
    """Return a scikit-learn kernel's noise, which is in its `diag` and not in `kernel(X, Y)`."""
    if not hasattr(field.kernel, "diag"):
        return np.zeros(len(field.points))
    excess = np.asarray(field.kernel.diag(field.points), float) - field.variances
    return np.where(excess > 1e-12 * field.variances, excess, 0.0)


def neighbour_correlation(field: Field) -> float:
    """Return the typical correlation of a point with the nearest other one."""
    distinct = (
        np.unique(field.scaled, axis=0, return_index=True)[1]
        if len(field.points) <= EXACT_POINTS
        else np.arange(len(field.points))
    )
    if len(distinct) < 2:
        return 1.0
    sample = distinct[:: -(-len(distinct) // KERNEL_BLOCK)]
    others = distinct[nearest(field.scaled[distinct], field.scaled[sample], 2)[:, 1]]
    between = covariance(field.kernel, field.points[sample], field.points[others]).diagonal()
    scales = np.sqrt(np.abs(field.variances[sample] * field.variances[others]))
    return float(np.median(np.abs(between) / np.maximum(scales, np.finfo(float).tiny)))


def landmark_count(p: int, rank: int) -> int:
    return min(p, max(EXACT_POINTS if p <= EXACT_POINTS else LANDMARKS, 4 * rank))


def landmarks(field: Field, count: int) -> tuple[Array, Array]:
    """Return at most `count` points, with weights, that stand in for the measure."""
    measure = field.measure
    if np.count_nonzero(measure) <= count:
        return np.flatnonzero(measure), measure[measure > 0]
    # One point is drawn from each stretch of a k-d tree's order, which spreads them evenly.
    order = KDTree(field.scaled, leafsize=max(1, len(measure) // (2 * count))).indices
    marks = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    drawn = np.minimum(np.searchsorted(np.cumsum(measure[order]), marks), len(order) - 1)
    index, repeats = np.unique(order[drawn], return_counts=True)
    return index, repeats / count


def _resolved(values: Array, least: float) -> Array:
    """Return the places of the rising eigenvalues that are not lost in rounding, largest first."""
    if not values[-1] > 0:
        raise ValueError("kernel must be positive semi-definite and not zero")
    return np.flatnonzero(values > least * values[-1])[::-1]


def _leading(symmetric: Array, count: int, least: float) -> tuple[Array, Array]:
    size = len(symmetric)
    values = vectors = np.zeros(0)
    if 2 * count < size:
        values, vectors = eigh(symmetric, subset_by_index=(size - count, size - 1))
    # LAPACK can find none in a range that cuts through equal eigenvalues.
    if not len(values):
        values, vectors = (x[..., -count:] for x in np.linalg.eigh(symmetric))
    kept = _resolved(values, least)
    return values[kept], vectors[:, kept]


def _nearly_leading(symmetric: Array, count: int, least: float, dtype: Any) -> tuple[Array, Array]:
    """Return Ritz pairs after a step of subspace iteration from some of the matrix's columns."""
    size = min(len(symmetric), count + count // 16)
    rounded = symmetric.astype(dtype, copy=False)
    basis = rounded[np.random.default_rng(0).permutation(len(symmetric))[:size]].T
    # Any basis of the span will do, and an LU factor keeps the columns apart for less than a QR.
    basis = lu(rounded @ lu(basis, permute_l=True)[0], permute_l=True)[0].astype(float)
    values, vectors = eigh(basis.T @ (symmetric @ basis), basis.T @ basis)
    kept = _resolved(values, least)[:count]
    return values[kept], basis @ vectors[:, kept]


def expand(field: Field, rank: int, others: Array, dtype: Any = np.float64) -> Expansion:
    """Diagonalise on landmarks, extend to all points (Nyström), and diagonalise again there.

    The rows of the points `others` follow the field's own. The extension never explains more than
    the field's variance, so the residual stays a variance.
    """
    kernel = field.kernel
    measured = int(np.count_nonzero(field.measure))
    index, weights = landmarks(field, landmark_count(measured, rank))
    anchors = field.points[index]
    roots = np.sqrt(weights)[:, None]
    among = covariance(kernel, anchors, anchors)
    is_named = isinstance(kernel, NamedKernel)
    least = RESOLVED[np.dtype(dtype).itemsize]
    if not is_named and np.abs(among - among.T).max() > 1e-6 * np.abs(among).max():
        raise ValueError("kernel must be symmetric")
    among *= roots
    among *= roots.T
    count = rank + OVERSAMPLING * (len(index) < measured)
    if EXACT_POINTS < len(index) < measured:
        values, vectors = _nearly_leading(among, count, least, dtype)
    else:
        values, vectors = _leading(among, count, least)
    extension = (roots * vectors / np.sqrt(values)).astype(dtype)

    points = np.concatenate([field.points, others])
    p = len(field.points)
    features = np.empty((len(points), len(values)), dtype)

    def extend(run: slice) -> None:
        block = covariance(kernel, points[run], anchors).astype(dtype, copy=False)
        np.matmul(block, extension, out=features[run])

    if is_named:
        width = KERNEL_BLOCK if points.shape[1] < MANY_COORDINATES else 16 * KERNEL_BLOCK
        host_backend().in_threads(extend, len(points), width, len(points) * extension.size)
    else:
        # The user's own need not be safe in threads.
        for run in column_ranges(len(points), KERNEL_BLOCK):
            extend(run)
    blocks = (
        features[x] * np.sqrt(field.measure[x, None]) for x in column_ranges(p, 64 * KERNEL_BLOCK)
    )
    values, vectors = _leading(sum(x.T @ x for x in blocks), rank, least)
    features = features @ vectors.astype(dtype)
    variance = np.concatenate([field.variances, variances(kernel, others)])
    residual = variance - np.vecdot(features, features)
    if residual.min() < -1e-3 * variance.max():
        raise ValueError(
            f"kernel is not positive semi-definite: it leaves row {residual.argmin()} of points "
            "a negative variance"
        )
    floor = NUGGET * np.maximum(variance, NUGGET * variance.max())
    return Expansion(features, values, np.maximum(residual, floor))
