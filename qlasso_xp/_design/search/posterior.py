"""The posterior under an exact design, and what one run more or less does to it.

Candidates are blocks Rᵢ of shape (q, m) with unit noise, under a standard normal prior. With the
covariance C, their leverages are RᵢCRᵢᵀ and their relevances RᵢCKKᵀCRᵢᵀ. For a mean over
draws, all but the values and the gains have a leading axis of those.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from qlasso_backends import Array

from ..._core.criteria import Criterion
from ..model.estimability import triangle_of

# An update that changes a variance by more than this factor would cancel too many digits.
LARGEST_UPDATE = 1e5


class Shortlist(NamedTuple):
    criterion: Criterion
    target: Array  # K
    rows: Callable[[Array], Array]  # some candidates' blocks, (n, q, m), in float64
    # Every candidate's block times a matrix, (N, q, r), computed where the candidates are.
    times: Callable[[Array], Array]


class Side(NamedTuple):
    """The leverages and relevances of runs to remove, of candidates to add, or between the two."""

    leverage: Array
    relevance: Array


def covariance_root(runs: Array) -> Array:
    """Return a triangular S with SSᵀ equal to the covariance after some runs (..., n, q, m)."""
    *batch, _, _, m = runs.shape
    identity = np.broadcast_to(np.eye(m), (*batch, m, m))
    triangle = triangle_of(np.concatenate([runs.reshape(*batch, -1, m), identity], axis=-2))
    return np.linalg.inv(triangle) if batch else solve_triangular(triangle, identity)


def quick_root(rows: Array) -> Array:
    """Like `covariance_root` from rows (..., n, m), with the condition number squared."""
    return root_of_precision(rows.mT @ rows + np.eye(rows.shape[-1]))


def root_of_precision(precisions: Array) -> Array:
    m = precisions.shape[-1]
    # The shift keeps a factor real under a vague prior, and only lowers the values.
    precisions *= 1 + 4 * m * np.finfo(float).eps * np.eye(m)
    return np.linalg.inv(np.linalg.cholesky(precisions)).mT


def value_of(criterion: Criterion, root: Array, target: Array) -> Array:
    """Return the criterion of covariances SSᵀ from triangular S, which may be a batch."""
    if criterion.is_linear:
        return criterion.mean(np.sum((root.mT @ target) ** 2, axis=(-2, -1)))
    return criterion.mean(np.exp(2 * np.log(np.abs(np.linalg.diagonal(root))).mean(axis=-1)))


def dual_of(criterion: Criterion, root: Array, target: Array) -> Array:
    """Return Y such that a run more of the rows R lowers the value's logarithm by about ‖RY‖²."""
    if criterion.is_linear:
        return root @ (root.mT @ target) / np.sqrt(value_of(criterion, root, target) or 1.0)
    return root * np.sqrt(np.reshape(criterion.shares, (*root.shape[:-2], 1, 1)) / root.shape[-1])


def addition_gains(criterion: Criterion, added: Side) -> Array:
    """Return the criterion's gain from one more run of each candidate; blocks are (N, q, q)."""
    if added.leverage.shape[-1] == 1:
        growth = 1 + added.leverage[..., 0, 0]
        return criterion.gain(growth, lambda: added.relevance[..., 0, 0] / growth)
    pivots = np.eye(added.leverage.shape[-1]) + added.leverage
    return criterion.gain(
        np.linalg.det(pivots), lambda: np.linalg.trace(np.linalg.solve(pivots, added.relevance))
    )


def exchange_gains(criterion: Criterion, removed: Side, added: Side, between: Side) -> Array:
    """Return the gain from replacing each of s runs by each of N candidates, as (..., s, N).

    Blocks are (..., s, q, q), (..., N, q, q) and (..., s, N, q, q); `between` is overwritten. By
    Woodbury's identity, with signs S = diag(I, −I) and the pair's leverages G and relevances H,
    det M grows by the factor |det(S + G)|, and tr KᵀCK falls by tr (S + G)⁻¹H.
    """
    q = added.leverage.shape[-1]
    if q > 1:
        pivots = _pairs(added.leverage + np.eye(q), between.leverage, removed.leverage - np.eye(q))
        growth = (-1) ** q * np.linalg.det(pivots)
        pivots[~(growth > 0)] = np.eye(2 * q)

        def block_drop() -> Array:
            relevances = _pairs(added.relevance, between.relevance, removed.relevance)
            return np.where(
                growth > 0, np.linalg.trace(np.linalg.solve(pivots, relevances)), -np.inf
            )

        return criterion.gain(growth, block_drop)

    # A run's leverage is below 1, and rounding must not make it seem otherwise.
    kept = np.maximum(1 - removed.leverage[..., 0], np.finfo(removed.leverage.dtype).eps ** 2)
    grown, cross = 1 + added.leverage[..., None, :, 0, 0], between.leverage[..., 0, 0]
    growth = kept * grown

    def drop() -> Array:
        pull = between.relevance[..., 0, 0]
        pull *= cross
        pull *= 2
        factors = np.concatenate([kept, -removed.relevance[..., 0]], axis=-1)
        pull += factors @ np.concatenate([added.relevance[..., None, :, 0, 0], grown], axis=-2)
        pull /= growth
        return pull

    growth += cross * cross
    return criterion.gain(growth, drop)


def _pairs(added: Array, between: Array, removed: Array) -> Array:
    added, between, removed = np.broadcast_arrays(
        added[..., None, :, :, :], between, removed[..., None, :, :]
    )
    return np.block([[added, between.mT], [between, removed]])


def outer_blocks(products: Array) -> Array:
    """Return PᵢPᵢᵀ for blocks (..., q, r)."""
    return np.vecdot(products[..., :, None, :], products[..., None, :, :])


class Posterior:
    """One design on a shortlist, kept up to date by updates of rank q."""

    def __init__(self, shortlist: Shortlist, counts: Array) -> None:
        self.shortlist, self.counts = shortlist, counts.copy()
        self._moments = shortlist.target @ shortlist.target.mT
        self.refresh()

    def _root(self) -> Array:
        used = np.flatnonzero(self.counts)
        return covariance_root(
            np.sqrt(self.counts[used])[:, None, None] * self.shortlist.rows(used)
        )

    def exact_value(self) -> float:
        return float(value_of(self.shortlist.criterion, self._root(), self.shortlist.target))

    def refresh(self) -> None:
        """Recompute everything, without the rounding errors that updates have gathered."""
        (criterion, target, _, times), self.root = self.shortlist, self._root()
        self.covariance = self.root @ self.root.mT
        self.value = float(value_of(criterion, self.root, target))
        leverages = outer_blocks(times(self.root)).astype(float)
        aimed = (
            outer_blocks(times(self.covariance @ target)) if criterion.is_linear else 0 * leverages
        )
        self.each = Side(leverages, aimed.astype(float))

    def addition_gains(self) -> Array:
        return addition_gains(self.shortlist.criterion, self.each)

    def exchange_gains(self, run: int) -> Array:
        """Return the gain from replacing one run of a candidate by each of the others."""
        _, own, between = self._products(run)
        removed = Side(*(x[..., None, :, :] for x in own))
        between = Side(*(x.mT[..., None, :, :, :] for x in between))
        return exchange_gains(self.shortlist.criterion, removed, self.each, between)[0]

    def change(self, candidate: int, runs: int) -> None:
        """Add runs, or remove one with −1. `value` and `root` wait for the next refresh."""
        self.counts[candidate] += runs
        spread, own, (cross, pull) = self._products(candidate)
        q = spread.shape[-1]
        pivot = np.eye(q) + runs * own.leverage
        factors = pivot if q == 1 else np.linalg.eigvalsh(pivot)
        if not 1 / LARGEST_UPDATE < factors.min() <= factors.max() < LARGEST_UPDATE:
            self.refresh()
            return
        # For q = 1, broadcasting multiplies the blocks far faster.
        product = np.multiply if q == 1 else np.matmul
        core = runs * (1 / pivot if q == 1 else np.linalg.inv(pivot))
        share = product(cross, core[..., None, :, :])
        half = product(share, (pull - product(share, own.relevance[..., None, :, :]) / 2).mT)
        self.covariance -= product(spread @ core, spread.mT)
        self.each = Side(
            self.each.leverage - product(share, cross.mT), self.each.relevance - half - half.mT
        )

    def _products(self, candidate: int) -> tuple[Array, Side, Side]:
        """Return CRᵀ for one candidate R, its own blocks, and those of every candidate with it."""
        row = self.shortlist.rows(np.array([candidate]))[..., 0, :, :]
        spread, q = self.covariance @ row.mT, row.shape[-2]
        aimed = (
            self.covariance @ (self._moments @ spread)
            if self.shortlist.criterion.is_linear
            else 0 * spread
        )
        both = self.shortlist.times(np.concatenate([spread, aimed], axis=-1)).astype(float)
        between = Side(both[..., :q], both[..., q:])
        return spread, Side(row @ spread, row @ aimed), between
