"""The posterior of every candidate while runs come and go, at one pass for each change.

The rows of a whitener W combine the runs into independent signals of unit variance. A new run adds
such a signal. Removing a run takes away the one signal that depends on it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, column_ranges, host_backend

from ..._core.exchange import Side
from ..._core.information import shifted_cholesky
from ..._tuning import runs as tuning
from .covariances import Covariances, blocks_of, diagonal_blocks, signals_of
from .pool import PoolCovariances
from .standings import Standings, gains_of, plus_product

EMPTY = -1


def whitener_of(covariances: Covariances, index: Array, counts: Array | float = 1.0) -> Array:
    return whitener_for(covariances.among(index, index), np.broadcast_to(counts, len(index)))


def whitener_for(gram: Array, counts: Array) -> Array:
    host = host_backend()
    roots = np.sqrt(np.repeat(counts, len(gram) // max(len(counts), 1)))
    system = host.linalg.add_diagonal(roots[:, None] * gram * roots, 1.0)
    return host.linalg.inverse_root(shifted_cholesky(host, system)).T * roots


def runs_of(counts: Array) -> Array:
    used = np.flatnonzero(counts > 0)
    return np.repeat(used, counts[used])


def value_of(covariances: Covariances, counts: Array) -> float:
    """Return the targets' variance, or minus the information, which is log det(I + K)."""
    index = covariances.with_earlier(runs_of(counts))
    whitener = whitener_of(covariances, index)
    if not covariances.r:
        return 2 * float(np.log(whitener.diagonal()).sum())
    return covariances.total - float(np.sum((whitener @ covariances.cross(index)) ** 2))


class RunsPosterior(NamedTuple):
    covariances: Covariances
    runs: Array  # the candidate in each slot; the earlier runs come first
    whitener: Array  # with a column for each signal of each slot
    free: Array  # an orthonormal basis for the rows that are not in use
    explained: Array  # the rows' covariances with the targets
    standings: Standings

    @classmethod
    def before(cls, covariances: Covariances, slots: int) -> "RunsPosterior":
        """Return the posterior under the earlier runs, with so many empty slots after them."""
        q = covariances.q
        r = covariances.r
        nothing = np.arange(0)
        size = (covariances.earlier + slots) * q
        prior = cls(
            covariances,
            np.full(size // q, EMPTY),
            np.zeros((size, size)),
            np.eye(size),
            np.zeros((size, r)),
            Standings.before(covariances),
        )
        return prior.with_many(np.arange(covariances.earlier), covariances.with_earlier(nothing))

    def in_place_of(self, slots: Array) -> Iterator[Standings]:
        """Yield the standings without each of some runs in turn, from one pass for them all."""
        q = self.covariances.q
        runs, whitener = self._filled()
        columns = self.whitener[:, signals_of(slots, q)].reshape(-1, len(slots), q)
        freed = np.linalg.qr(columns.swapaxes(0, 1))[0].mT.reshape(len(slots) * q, -1)
        explained = freed @ self.explained
        shares, pulls = self._pass(runs, whitener, freed @ whitener, explained)
        for own in column_ranges(len(explained), q):
            own_pulls = None if pulls is None else pulls[own, :]
            yield self.standings.after(shares[own, :], own_pulls, explained[own], -1.0)

    def _filled(self) -> tuple[Array, Array]:
        """Return the runs, and the whitener's columns for them."""
        slots = np.flatnonzero(self.runs != EMPTY)
        return self.runs[slots], self.whitener[:, signals_of(slots, self.covariances.q)]

    def exact_gains(self, index: Array) -> Array:
        """Return some candidates' gains, computed anew."""
        gram, cross = self._left(index, has_targets=True)
        q = self.covariances.q
        added = Side(diagonal_blocks(gram, q) + np.eye(q), blocks_of(cross.T, cross.T, q))
        return gains_of(host_backend(), self.covariances.criterion, added)

    def pool(self, index: Array, *, has_targets: bool = True) -> PoolCovariances:
        """Return the posterior covariances of some candidates, computed anew."""
        total = self.covariances.total - float(np.vdot(self.explained, self.explained))
        return PoolCovariances(
            *self._left(index, has_targets), total, self.covariances.q, self.free.shape[1]
        )

    def _left(self, index: Array, has_targets: bool) -> tuple[Array, Array]:
        covariances = self.covariances
        runs, whitener = self._filled()
        gram = covariances.among(index, index)
        cross = covariances.cross(index) if has_targets else gram[:, :0]
        if len(runs):
            overlap = covariances.with_runs(index, runs) @ whitener.T
            gram = gram - overlap @ overlap.T
            cross = cross - overlap @ self.explained[:, : cross.shape[1]]
        return gram, cross

    def with_many(self, slots: Array, index: Array) -> "RunsPosterior":
        covariances = self.covariances
        width = min(tuning.LARGEST_BLOCK, tuning.BLOCK // (covariances.p * covariances.q**2))
        for block in column_ranges(len(index), width):
            self = self.with_runs(slots[block], index[block])
        return self

    def with_runs(self, slots: Array, index: Array) -> "RunsPosterior":
        covariances = self.covariances
        runs, whitener = self._filled()
        every = np.concatenate([runs, index])
        size = len(index) * covariances.q
        gram = covariances.with_runs(index, every)
        overlap = gram[:, :-size] @ whitener.T
        values, vectors = np.linalg.eigh(gram[:, -size:] - overlap @ overlap.T)
        scaling = vectors.T / np.sqrt(1 + np.maximum(values, 0))[:, None]
        weights = scaling @ np.concatenate([-overlap @ whitener, np.eye(size)], axis=1)
        explained = scaling @ (covariances.cross(index) - overlap @ self.explained)

        filled = self.runs.copy()
        filled[slots] = index
        rows = np.zeros((size, len(self.whitener)))
        order = np.concatenate([np.flatnonzero(self.runs != EMPTY), slots])
        rows[:, signals_of(order, covariances.q)] = weights
        taken = self.free[:, :size]
        return self._after(every, whitener, weights, explained, 1.0)._replace(
            runs=filled,
            whitener=plus_product(self.whitener, taken, rows),
            free=self.free[:, size:],
            explained=plus_product(self.explained, taken, explained),
        )

    def without(self, slots: Array) -> "RunsPosterior":
        runs, whitener = self._filled()
        columns = signals_of(slots, self.covariances.q)
        freed = np.linalg.qr(self.whitener[:, columns])[0]
        explained = freed.T @ self.explained
        emptied = self.runs.copy()
        emptied[slots] = EMPTY
        left = plus_product(self.whitener, -freed, freed.T @ self.whitener)
        left[:, columns] = 0
        return self._after(runs, whitener, freed.T @ whitener, explained, -1.0)._replace(
            runs=emptied,
            whitener=left,
            free=np.concatenate([freed, self.free], axis=1),
            explained=plus_product(self.explained, -freed, explained),
        )

    def _after(
        self, index: Array, whitener: Array, weights: Array, explained: Array, sign: float
    ) -> "RunsPosterior":
        """Update the candidates for signals that come (+1) or go (−1), in one pass."""
        shares, pulls = self._pass(index, whitener, weights, explained)
        return self._replace(standings=self.standings.after(shares, pulls, explained, sign))

    def _pass(
        self, index: Array, whitener: Array, weights: Array, explained: Array
    ) -> tuple[Array, Array]:
        """Return some signals' covariances with all, and for many targets their pulls on all."""
        if not self.standings.may_drift:
            return self.covariances.products(index, weights, explained[:0]), None
        predictions = np.zeros_like(weights)
        predictions[:, : whitener.shape[1]] = explained @ self.explained.T @ whitener
        both = self.covariances.products(index, np.concatenate([weights, -predictions]), explained)
        return both[: len(weights), :], both[len(weights) :, :]

    def refresh(self) -> None:
        """Compute the relevances anew, in place."""
        runs, whitener = self._filled()
        found = self.covariances.relevances(runs, whitener.T @ self.explained)
        self.standings.added = Side(
            self.standings.added.pivot, self.covariances.home.asarray(found)
        )
