"""All that a design needs of its candidates: their prior covariances.

Each candidate has q signals, which are divided by their noise's deviation. A design minimises the
summed variance of r targets, or without any it maximises the information in the signals.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from qlasso_backends import Array, Backend, host_backend

from ..._core.criteria import DETERMINANT, LINEAR, Criterion
from ..._tuning.grouping import DEVICE_SPEED
from ..._tuning.runs import BESIDE_A_DEVICE


class Covariances(ABC):
    p: int
    q: int
    r: int
    # The runs that were already made. They are numbered from p on, in an index that is passed in.
    earlier: int = 0
    total: float = 0.0  # the targets' summed prior variance
    cost: float = 0.0  # the numbers that one product reads
    rounding: float = 0.0  # a product's error, as a share of its factors' deviations
    home: Backend = host_backend()  # where `products` leaves its results

    @property
    def pass_cost(self) -> float:
        """Return `cost` as the host's time."""
        return (
            self.cost if self.home.on_host else self.cost / DEVICE_SPEED + BESIDE_A_DEVICE * self.p
        )

    @property
    def criterion(self) -> Criterion:
        return LINEAR if self.r else DETERMINANT

    @abstractmethod
    def own(self) -> Array:
        """Return each candidate's covariance with itself, (p, q, q)."""

    def strengths(self) -> Array:
        """Return by how much each candidate outweighs its noise."""
        return traces_of(self.own())

    @abstractmethod
    def among(self, left: Array, right: Array) -> Array:
        """Return the covariances between the signals of some candidates, in float64."""

    def with_runs(self, index: Array, runs: Array) -> Array:
        """Return `among(index, runs)`, for runs that are likely to be asked for again."""
        return self.among(index, runs)

    @abstractmethod
    def cross(self, index: Array) -> Array:
        """Return those of some candidates' signals with the targets, in float64."""

    @abstractmethod
    def products(self, index: Array, weights: Array, targets: Array) -> Array:
        """Return the covariances (t, p·q) of every signal with t combinations.

        Each has a row of `weights` on the signals of `index`. The last few also have a row of
        `targets`, on those.
        """

    @abstractmethod
    def relevances(self, index: Array, coef: Array) -> Array:
        """Return CᵢCᵢᵀ, for each candidate's covariances Cᵢ with the targets' residuals.

        The targets are predicted from the signals of `index`, by `coef` (k, r).
        """

    def spectrum(self, measurements: int, work: float) -> Array:
        """Bound well over so many eigenvalues of the targets' covariance, within some work."""
        return np.zeros(0)

    def with_earlier(self, index: Array) -> Array:
        return np.concatenate([self.p + np.arange(self.earlier), index])


def blocks_of(left: Array, right: Array, q: int, backend: Backend = Covariances.home) -> Array:
    """Return the q × q blocks on the diagonal of leftᵀ·right, for arrays (..., t, N·q)."""
    if q == 1:
        return backend.column_dots(left, right)[..., None, None]
    xp = backend.xp
    left, right = (
        xp.moveaxis(xp.reshape(x, (*x.shape[:-1], -1, q)), -3, -1) for x in (left, right)
    )
    return left @ right.mT


def traces_of(blocks: Array) -> Array:
    return blocks[..., 0, 0] if blocks.shape[-1] == 1 else np.linalg.trace(blocks)


def diagonal_blocks(matrix: Array, q: int) -> Array:
    count = matrix.shape[-1] // q
    blocks = matrix.reshape(*matrix.shape[:-2], count, q, count, q)
    return np.moveaxis(blocks.diagonal(axis1=-4, axis2=-2), -1, -3)


def signals_of(index: Array, q: int) -> Array:
    return (index[..., None] * q + np.arange(q)).reshape(*index.shape[:-1], -1)


class Cache:
    """An array for each candidate that a design has used lately, in one buffer."""

    def __init__(self, compute: Callable[[Array], Array]) -> None:
        self._compute = compute
        self._places: dict[int, int] = {}
        self._buffer: Array = None

    def _located(self, index: Array) -> Array:
        wanted = dict.fromkeys(index.tolist())
        if new := [k for k in wanted if k not in self._places]:
            found = self._compute(np.array(new))
            if self._buffer is None or len(self._places) + len(new) > len(self._buffer):
                kept = [k for k in wanted if k in self._places]
                buffer = np.empty((len(wanted) * 5 // 4 + 16, *found.shape[1:]))
                if kept:
                    places = [self._places[k] for k in kept]
                    self._buffer.take(places, axis=0, out=buffer[: len(kept)], mode="clip")
                self._buffer = buffer
                self._places = {k: place for place, k in enumerate(kept)}
            start = len(self._places)
            self._buffer[start : start + len(new)] = found
            self._places.update((k, start + place) for place, k in enumerate(new))
        return np.array([self._places[k] for k in index.tolist()], int)

    def entries(self, index: Array, columns: Array) -> Array:
        """Return some entries of the candidates' first rows."""
        places = self._located(index)
        return self._buffer[places[:, None], 0, columns]

    def first_rows(self, index: Array) -> Array:
        places = self._located(index)
        return self._buffer[places, 0]

    def against(self, vectors: Array, index: Array) -> Array:
        """Return the products of some vectors with those candidates' rows, with no copy."""
        places = self._located(index)
        held = self._buffer[: len(self._places)]
        products = vectors @ held.reshape(-1, held.shape[-1]).T
        return products[:, signals_of(places, held.shape[1])]

    def combined(self, index: Array, weights: Array) -> Array:
        """Return the sums of some candidates' rows (q, n) under weights (t, k), with no copy."""
        places = self._located(index)
        held = self._buffer[: len(self._places)]
        rows = held.reshape(-1, held.shape[-1])
        spread = np.zeros((len(rows), len(weights)))
        np.add.at(spread, signals_of(places, held.shape[1]), weights.T)
        return spread.T @ rows
