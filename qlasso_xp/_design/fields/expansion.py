"""A field's truncated Karhunen–Loève expansion, which makes it the paper's linear model."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh, lu

from qlasso_backends import Array, column_ranges

from ..._tuning.fields import EXACT_POINTS, KERNEL_BLOCK, LANDMARKS, OVERSAMPLING
from .random_field import Field, covariance, in_blocks, landmarks, variances

# Eigenvalues under this share of the largest are lost in rounding, by the features' item size.
RESOLVED = {4: 1e-8, 8: 1e-12}
# The least residual variance, as a share of the field's. Without it a truncation that explains a
# point fully would make one sensor there infinitely informative.
NUGGET = 1e-6


class Expansion(NamedTuple):
    features: Array  # (points, m): the eigenfunctions, times the roots of their eigenvalues
    eigenvalues: Array
    residual: Array  # the variance that the truncation leaves out at each point


def landmark_count(p: int, rank: int) -> int:
    return min(p, max(EXACT_POINTS if p <= EXACT_POINTS else LANDMARKS, 4 * rank))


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
    least = RESOLVED[np.dtype(dtype).itemsize]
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

    def extend(run: slice, block: Array) -> None:
        np.matmul(block.astype(dtype, copy=False), extension, out=features[run])

    in_blocks(kernel, points, anchors, extend)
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
