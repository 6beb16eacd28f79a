"""The exact integrated posterior variance of a field, and what moving one sensor does to it.

With the sensors' covariance K (noise included), the posterior covariance is
c(x, y) = k(x, y) − k(x, S) K⁻¹ k(S, y), and one more sensor at y gains
∫c(x, y)² dx / (c(y, y) + noise).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree

from qlasso_backends import Array, column_ranges, host_backend

from ..._core.criteria import LINEAR
from ..._core.exchange import Side, exchange_gains
from ..._tuning.effort import EXCHANGE_COST, WALK_COST
from ..._tuning.fields import QUADRATURE, SITES, VARIANCE_BLOCK
from .distances import nearest
from .random_field import Field, covariance, landmarks, variances

# The relative rise of a variance that keeps coincident exact sensors apart.
JITTER = 1e-10


class Sensors(NamedTuple):
    points: Array
    noise: Array  # variances

    def joined(self, other: "Sensors") -> "Sensors":
        return Sensors(*map(np.concatenate, zip(self, other, strict=True)))

    def some(self, index: Array) -> "Sensors":
        return Sensors(self.points[index], self.noise[index])


def _whitener(matrix: Array, field_variance: float) -> Array:
    """Return the inverse of a Cholesky factor, raising the diagonal if a smooth kernel needs it."""
    # A site may have no variance at all, as at the start of a Brownian motion.
    scale = matrix.diagonal().max(initial=field_variance)
    for jitter in JITTER * 100.0 ** np.arange(4):
        try:
            lower = np.linalg.cholesky(matrix + jitter * scale * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            continue
        return solve_triangular(lower, np.eye(len(matrix)), lower=True)
    raise ValueError("kernel is not positive semi-definite at the sensors")


def posterior_variances(field: Field, sensors: Sensors) -> Array:
    """Return the variance that is left at each of the field's points."""
    own = covariance(field.kernel, sensors.points, sensors.points)
    left = field.variances.copy()
    whitener = _whitener(own + np.diag(sensors.noise), field.measure @ left)
    for run in column_ranges(len(field.points), VARIANCE_BLOCK):
        explained = whitener @ covariance(field.kernel, sensors.points, field.points[run])
        left[run] -= np.sum(explained**2, axis=0)
    return np.maximum(left, 0)


def nearby_sites(field: Field, counts: Array, open_sites: Array) -> Array:
    """Return a design's sites, their nearest neighbours, and others spread over the rest."""
    used = np.flatnonzero(counts)
    if len(open_sites) <= SITES:
        return open_sites
    tree = KDTree(field.scaled[open_sites])
    near = nearest(tree.data, field.scaled[used], max(2, SITES // (2 * len(used))))
    spread = tree.indices[:: 2 * len(open_sites) // SITES]
    return np.union1d(used, open_sites[np.union1d(near, spread)])


class SensorLandscape:
    """The sites are candidates for a tabu search, and end with a blank one if `blank`."""

    def __init__(self, field: Field, sites: Sensors, installed: Sensors, *, blank: bool) -> None:
        index, masses = landmarks(field, QUADRATURE)
        self._every = sites.joined(installed)
        self._size = len(sites.points)
        self._blank = blank
        self._prior = float(masses @ field.variances[index])
        own = variances(field.kernel, self._every.points)
        self._variances = own + JITTER * np.maximum(own, self._prior) + self._every.noise
        self._values = np.empty((len(self._every.points), len(index)))
        for run in column_ranges(len(self._values), 128):
            block = covariance(field.kernel, self._every.points[run], field.points[index])
            self._values[run] = block * np.sqrt(masses)
        self._squares = np.vecdot(self._values, self._values)

        @cache
        def rows(site: int) -> Array:
            """Return k(y, ·) with the noise, and ∫k(x, y)k(x, ·)dx, for one site y."""
            points = self._every.points
            kernel = covariance(field.kernel, points[site : site + 1], points)[0]
            kernel[site] = self._variances[site]
            return np.stack([kernel, self._values @ self._values[site]])

        self._rows = rows

    def cost(self, slots: int) -> float:
        sensors = slots + len(self._values) - self._size
        count = len(self._values)
        return WALK_COST + count * (
            sensors * (4 * sensors + 2 * EXCHANGE_COST) + 4 * self._values.shape[1]
        )

    def survey(self, slots: Array, counts: Array) -> tuple[Array, Array, Array]:
        values = np.empty(len(slots))
        gains = np.zeros((*slots.shape, self._size + self._blank))
        for walk, (sites, runs) in enumerate(zip(slots, counts, strict=True)):
            real = (runs > 0) & (sites < self._size)
            values[walk], added, losses, exchanged = self._survey(sites[real])
            gains[walk, real, : self._size] = exchanged
            gains[walk, ~real, : self._size] = added
            gains[walk, real, self._size :] = -losses[:, None]
        return values, gains, values

    def _survey(self, sites: Array) -> tuple[float, Array, Array, Array]:
        """Return the value, the gains from adding, the losses from removing, and their net."""
        sensors = np.r_[sites, self._size : len(self._values)]
        movable = len(sites)
        kernel, moments = np.stack([self._rows(int(site)) for site in sensors], axis=1)
        whitener = _whitener(kernel[:, sensors], self._prior)
        # A sensor's weight in the prediction at each site is the function that it alone explains.
        precision = whitener.T @ whitener
        whitened = whitener @ kernel
        own = whitener @ moments[:, sensors] @ whitener.T
        residual = whitener @ moments - own @ whitened
        left = np.maximum(self._variances - np.sum(whitened**2, axis=0), JITTER * self._variances)
        relevance = np.maximum(
            self._squares - np.sum(whitened * (2 * residual + own @ whitened), axis=0), 0
        )

        columns = whitener[:, :movable]
        diagonal = precision.diagonal()[:movable, None]
        shares, cross = (columns.T @ x[:, : self._size] for x in (whitened, residual))
        freed = np.sum(columns * (own @ columns), axis=0)[:, None]
        left = left[: self._size]
        relevance = relevance[: self._size]
        # Each sensor's row is scaled by one over its noise, which keeps an exact one finite.
        sides = (diagonal[:, 0], freed[:, 0]), (left, relevance), (shares, cross)
        blocks = (Side(*(x[..., None, None] for x in side)) for side in sides)
        exchanged = exchange_gains(host_backend(), LINEAR, *blocks)
        value = max(self._prior - float(np.trace(own)), JITTER * self._prior)
        return value, relevance / left, (freed / diagonal)[:, 0], exchanged
