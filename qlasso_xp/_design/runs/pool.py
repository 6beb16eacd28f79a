"""The covariances among a pool of candidates, written out, and any design's posterior on it.

With the counts' roots D, the runs have the whitener W = L⁻¹D, where LLᵀ = I + DKD. The rows of W
combine them into independent signals, each of which explains its own share of every covariance.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from qlasso_backends import Array, Shortlists, host_backend

from ..._core.exchange import Side, exchange_gains
from ..._core.information import shifted_cholesky
from ..._tuning.effort import EXCHANGE_COST, WALK_COST
from ..search.kernel_walks import shortlist_for
from .covariances import Covariances, blocks_of, diagonal_blocks, signals_of


class Explained(NamedTuple):
    """Arrays have a leading axis of designs. E is W times the runs' `cross`."""

    value: Array
    inverse: Array  # L⁻¹
    shares: Array  # the whitened runs' covariances with the pool's signals
    added: Side
    pulls: Array  # E times each signal's posterior covariance with the targets
    moments: Array  # EEᵀ


class PoolCovariances(Covariances):
    """It is also the landscape of a tabu search."""

    def __init__(self, gram: Array, cross: Array, total: float, q: int, measurements: int) -> None:
        """Information is a mean over so many `measurements`."""
        self._gram = gram
        self._cross = cross
        self._measurements = measurements
        self.total = total
        self.p = len(gram) // q
        self.q = q
        self.r = cross.shape[1]

    def with_blank(self) -> "PoolCovariances":
        gram = np.pad(self._gram, (0, self.q))
        cross = np.pad(self._cross, ((0, self.q), (0, 0)))
        return PoolCovariances(gram, cross, self.total, self.q, self._measurements)

    def own(self) -> Array:
        return diagonal_blocks(self._gram, self.q)

    def among(self, left: Array, right: Array) -> Array:
        return self._gram[np.ix_(signals_of(left, self.q), signals_of(right, self.q))]

    def cross(self, index: Array) -> Array:
        return self._cross[signals_of(index, self.q)]

    def products(self, index: Array, weights: Array, targets: Array) -> Array:
        found = weights @ self._gram[signals_of(index, self.q)]
        found[len(found) - len(targets) :] += targets @ self._cross.T
        return found

    def relevances(self, index: Array, coef: Array) -> Array:
        residual = self._cross.T - coef.T @ self._gram[signals_of(index, self.q)]
        return blocks_of(residual, residual, self.q)

    def by_information(self) -> Array:
        """Order the candidates as greedy selection of single signals would, which is pivoting."""
        order = (dpstrf(self._gram + np.eye(len(self._gram)))[1] - 1) // self.q
        return order[np.sort(np.unique(order, return_index=True)[1])]

    @cached_property
    def _moments(self) -> Array:
        return self._cross @ self._cross.T

    def shortlist(self) -> Shortlists:
        return shortlist_for(self._gram, self._cross, lambda: self._moments)

    def explained(self, slots: Array, counts: Array) -> Explained:
        """Take designs as the candidates (W, s) that they use, and the counts of those."""
        host = host_backend()
        q = self.q
        signals = signals_of(slots, q)
        roots = np.sqrt(np.repeat(counts, q, axis=-1))[:, None, :]
        rows = self._gram[signals]
        system = roots.mT * np.take_along_axis(rows, signals[:, None, :], -1) * roots
        lower = shifted_cholesky(host, host.linalg.add_diagonal(system, 1.0))
        inverse = host.linalg.inverse_root(lower).mT
        whitener = inverse * roots
        shares = whitener @ rows
        pivots = self.own() + np.eye(q) - blocks_of(shares, shares, q)
        pivots = np.maximum(pivots, 1.0) if q == 1 else pivots
        if not self.r:
            logs = np.log(host.linalg.diagonal(lower)).sum(axis=-1)
            value = np.exp(-2 * logs / self._measurements)
            return Explained(value, inverse, shares, Side(pivots, None), None, None)
        relevances, pulls, moments = self._on_the_targets(signals, whitener, shares)
        value = np.maximum(self.total - np.linalg.trace(moments), host.eps * self.total)
        return Explained(value, inverse, shares, Side(pivots, relevances), pulls, moments)

    def _on_the_targets(self, signals: Array, whitener: Array, shares: Array) -> tuple[Array, ...]:
        """Few targets are taken one by one, which keeps twice the digits that their sum would."""
        if self.r <= 2 * signals.shape[1]:
            explained = whitener @ self._cross[signals]
            residual = self._cross.T - explained.mT @ shares
            relevances = blocks_of(residual, residual, self.q)
            return relevances, explained @ residual, explained @ explained.mT
        first = whitener @ self._moments[signals]
        moments = np.take_along_axis(first, signals[:, None, :], -1) @ whitener.mT
        pulls = first - moments @ shares
        lost = blocks_of(shares, first + pulls, self.q)
        return diagonal_blocks(self._moments, self.q) - (lost + lost.mT) / 2, pulls, moments

    def survey(self, slots: Array, counts: Array) -> tuple[Array, Array, Array]:
        found = self.explained(slots, counts)
        q = self.q
        counts = np.maximum(counts, 1)
        # These combine the whitened runs into what each slot alone says.
        alone = found.inverse / np.sqrt(np.repeat(counts, q, axis=-1))[:, None, :]

        def between(matrix: Array) -> Array:
            return (alone.mT @ matrix).reshape(*slots.shape, q, -1, q).swapaxes(-3, -2)

        kept = (1 - 1 / counts)[..., None, None] * np.eye(q) + blocks_of(alone, alone, q)
        removed = Side(kept, None)
        across = Side(between(found.shares), None)
        if self.r:
            removed = Side(kept, blocks_of(alone, found.moments @ alone, q))
            across = across._replace(relevance=between(found.pulls))
        gains = exchange_gains(host_backend(), self.criterion, removed, found.added, across)
        return found.value, gains, self.criterion.gain_unit(self._measurements, found.value)

    def survey_cost(self, slots: int) -> float:
        return survey_cost(self.p, slots, self.q, self.r)


def explaining_cost(p: int, slots: int, q: int, r: int) -> float:
    k = slots * q
    return WALK_COST + 3 * k**3 + p * q * k * (2 * k + 3 * min(r, k))


def survey_cost(p: int, slots: int, q: int, r: int) -> float:
    exchange = EXCHANGE_COST if q == 1 else 40 * EXCHANGE_COST * q
    return explaining_cost(p, slots, q, r) + p * slots * exchange
