"""A Gaussian random field on a set of points, and its kernel."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from qlasso_backends import Array, Backend, column_ranges, host_backend

from ..._core.arithmetic import compiled
from ..._tuning.fields import (
    CACHED_VALUES,
    EVALUATION,
    EXACT_POINTS,
    KERNEL_BLOCK,
    MANY_COORDINATES,
)
from ..._tuning.runs import BLOCK
from .distances import nearest, squared_distances_to

Kernel = Callable[[Array, Array], Array]

# Correlation as a function of t = θ·distance, in the paper's parametrisation.
PROFILES: dict[str, Callable[[Any, Array], Array]] = {
    "matern12": lambda xp, t: xp.exp(-t),
    "matern32": lambda xp, t: (1 + t) * xp.exp(-t),
    "matern52": lambda xp, t: (1 + t + t * t / 3) * xp.exp(-t),
    "gaussian": lambda xp, t: xp.exp(-t * t / 2),
}


@dataclass(frozen=True)
class NamedKernel:
    name: str
    theta: Array
    backend: Backend = dataclasses.field(default_factory=host_backend)  # where it is evaluated

    def __call__(self, left: Array, right: Array) -> Array:
        return self.towards(right)(left)

    def towards(self, right: Array) -> Callable[[Array], Array]:
        """Return the kernel as a function of its left points."""
        right = right * self.theta
        if not self.backend.on_host:
            return lambda left: self._on_the_device(left * self.theta, right)
        if self.name != "gaussian":
            # A root would turn a product's rounding errors into noticeable distances.
            return lambda left: PROFILES[self.name](np, cdist(left * self.theta, right))
        squared_distances = squared_distances_to(right)

        def gaussian(left: Array) -> Array:
            exponents = squared_distances(left * self.theta)
            exponents *= -0.5
            return np.exp(exponents, out=exponents)

        return gaussian

    def _on_the_device(self, left: Array, right: Array) -> Array:
        with self.backend.scope():
            points = self.backend.asarray(left), self.backend.asarray(right)
            return np.array(self.backend.to_host(_profile(self.backend, *points, name=self.name)))


@compiled
def _profile(backend: Backend, left: Array, right: Array, *, name: str) -> Array:
    squares = backend.zeros(left.shape[0], right.shape[0])
    # A few coordinates at a time, so that their differences are a modest array.
    for run in column_ranges(left.shape[1], BLOCK // max(1, math.prod(squares.shape))):
        differences = left[:, None, run] - right[None, :, run]
        squares += backend.dot(differences, differences)
    return PROFILES[name](backend.xp, backend.xp.sqrt(squares))


class Field(NamedTuple):
    kernel: Kernel
    points: Array
    measure: Array  # sums to one
    variances: Array

    def at(self, index: Array) -> "Field":
        """Return the field at some points, with an even measure."""
        measure = np.full(len(index), 1 / len(index))
        return Field(self.kernel, self.points[index], measure, self.variances[index])

    @property
    def scaled(self) -> Array:
        """The points, in units where nearer means more alike as far as that is known."""
        return (
            self.points * self.kernel.theta if isinstance(self.kernel, NamedKernel) else self.points
        )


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


def in_blocks(
    kernel: Kernel, left: Array, right: Array, visit: Callable[[slice, Array], None]
) -> None:
    """Call `visit` with each run of the left points and its covariances, in any order."""
    if not (isinstance(kernel, NamedKernel) and kernel.backend.on_host):
        # The user's own need not be safe in threads, and may be dear to call.
        for run in column_ranges(len(left), 16 * CACHED_VALUES // max(1, len(right))):
            visit(run, covariance(kernel, left[run], right))
        return
    # Many coordinates make a product, which needs more rows to be quick.
    size = CACHED_VALUES if left.shape[1] < MANY_COORDINATES else 16 * CACHED_VALUES
    pairs = len(left) * len(right)
    with_the_right = kernel.towards(right)

    def evaluate(run: slice) -> None:
        visit(run, with_the_right(left[run]))

    if pairs > size:
        host_backend().in_threads(evaluate, len(left), size // len(right), EVALUATION * pairs)
    else:
        evaluate(slice(len(left)))


def matrix_of(
    kernel: Kernel, left: Array, right: Array, scales: tuple[Array, Array] | None = None
) -> Array:
    """The `scales` multiply its rows and its columns."""
    if len(left) < min(len(right), KERNEL_BLOCK):
        return matrix_of(kernel, right, left, scales and scales[::-1]).T
    matrix = np.empty((len(left), len(right)))

    def store(run: slice, block: Array) -> None:
        if scales is None:
            matrix[run] = block
        else:
            block *= scales[0][run, None]
            np.multiply(block, scales[1], out=matrix[run])

    if matrix.size:
        in_blocks(kernel, left, right, store)
    return matrix


def variances(kernel: Kernel, points: Array) -> Array:
    if isinstance(kernel, NamedKernel) or not len(points):
        return np.ones(len(points))
    blocks = (points[run] for run in column_ranges(len(points), 2 * KERNEL_BLOCK))
    return np.concatenate([covariance(kernel, block, block).diagonal() for block in blocks])


def field_on(points: Array, kernel: Kernel, measure: Array) -> Field:
    return Field(kernel, points, measure, variances(kernel, points))


def white_noise(field: Field, given: Any) -> Array:
    """Return a scikit-learn kernel's noise, which is in its `diag` and not in `kernel(X, Y)`."""
    if not hasattr(given, "diag"):
        return np.zeros(len(field.points))
    excess = np.asarray(given.diag(field.points), float) - field.variances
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


def has_single_digits(field: Field) -> bool:
    """Say whether the kernel computes in float32, and check at a few points that it is one."""
    if isinstance(field.kernel, NamedKernel):
        return False
    points = field.points[:: -(-len(field.points) // (2 * KERNEL_BLOCK))]
    among = covariance(field.kernel, points, points)
    if np.abs(among - among.T).max() > 1e-5 * np.abs(among).max():
        raise ValueError("kernel must be symmetric")
    values = np.linalg.eigvalsh(among)
    if values[0] < -1e-5 * values[-1] or not field.variances.max() > 0:
        raise ValueError("kernel is not positive semi-definite, or is zero")
    # Round numbers fit any dtype.
    fits = [np.array_equal(among, among.astype(dtype)) for dtype in (np.float16, np.float32)]
    return fits == [False, True]
