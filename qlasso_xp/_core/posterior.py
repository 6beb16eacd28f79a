"""The posterior under whole runs from a shortlist, for a batch of designs.

Candidates have unit noise, under a standard normal prior. Arrays have a leading axis of draws if
the criterion has any, and then the batch's, which has length one for what its designs solved.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, host_backend

from .criteria import Criterion
from .exchange import Side, addition_gains, exchange_gains, row_products


def covariance_root(backend: Backend, runs: Array) -> Array:
    """Return a triangular S with SSᵀ equal to the covariance after some runs (..., n, q, m)."""
    xp = backend.xp
    *batch, n, q, m = runs.shape
    identity = xp.broadcast_to(backend.eye(m), (*batch, m, m))
    rows = xp.concat([xp.reshape(runs, (*batch, n * q, m)), identity], axis=-2)
    return backend.linalg.inverse_root(backend.linalg.triangle(rows).mT)


def root_after(backend: Backend, information: Array) -> Array:
    """Like `covariance_root` from ΣRᵢᵀRᵢ: quicker, with the condition number squared."""
    linalg = backend.linalg
    # The shift keeps a factor real under a vague prior, and only lowers the values.
    shift = 4 * information.shape[-1] * backend.eps * linalg.diagonal(information)
    return linalg.inverse_root(linalg.cholesky(linalg.add_diagonal(information, 1 + shift)))


def root_with(backend: Backend, rows: Array, counts: Array) -> Array:
    """Return `root_after` some counts (..., N) of candidates (..., N, q, m)."""
    runs = rows * backend.xp.sqrt(counts)[..., None, None]
    runs = backend.xp.reshape(runs, (*runs.shape[:-3], -1, runs.shape[-1]))
    return root_after(backend, runs.mT @ runs)


class Shortlist(NamedTuple):
    backend: Backend
    criterion: Criterion
    rows: Array  # (..., N, q, m), which may be in a narrower dtype than the backend's
    target: Array  # (..., m, r)
    # Multiplies all the rows by one matrix, if that is quicker on another device.
    multiply: Callable[[Array], Array] | None = None

    def runs(self, slots: Array) -> Array:
        return self.backend.asarray(self.backend.blocks_at(self.rows, slots))

    def times(self, vectors: Array) -> Array:
        """Return the products of vectors (..., k, m) with every row, as (..., k, N·q)."""
        backend = self.backend
        xp = self.backend.xp
        *batch, size, q, m = self.rows.shape
        if self.multiply is not None:
            return xp.asarray(
                self.multiply(vectors[0, ...].mT).mT[None, ...], dtype=backend.dtype, copy=True
            )
        flat = xp.reshape(self.rows, (*batch, size * q, m))
        return backend.asarray(xp.astype(vectors, flat.dtype, copy=False) @ flat.mT)

    def squares(self, matrix: Array) -> Array:
        """Return PᵢPᵢᵀ with Pᵢ = Rᵢ · matrix, for each candidate."""
        xp = self.backend.xp
        products = self.times(matrix.mT)
        q = self.rows.shape[-2]
        if q == 1:
            products *= products
            return xp.sum(products, axis=-2)[..., None, None]
        blocks = xp.reshape(products.mT, (*products.shape[:-2], -1, q, products.shape[-2]))
        return row_products(self.backend, blocks, blocks)

    def gain_unit(self, value: Array) -> Array:
        return self.criterion.gain_unit(self.rows.shape[-1], value)

    def posterior(self, root: Array) -> "Posterior":
        backend, criterion, rows, target, _ = self
        tangent = criterion.tangent_target(backend, root, target)
        dual = None if tangent is None else root @ (root.mT @ tangent)
        leverages = self.squares(root) + backend.eye(rows.shape[-2])
        each = Side(leverages, None if dual is None else self.squares(dual))
        return Posterior(self, root @ root.mT, dual, each, criterion.value(backend, root, target))

    def after(self, slots: Array, counts: Array) -> "Posterior":
        """Return the posterior of designs with some counts (b, s) of the candidates in `slots`."""
        return self.posterior(root_with(self.backend, self.runs(slots), counts))


class Posterior(NamedTuple):
    shortlist: Shortlist
    covariance: Array
    dual: Array  # the covariance times the tangent target; None without one
    each: Side
    value: Array  # which `moved` leaves as it was

    def addition_gains(self) -> Array:
        return addition_gains(*self.shortlist[:2], self.each)

    def exchange_gains(self, slots: Array) -> Array:
        """Return the gain from replacing a run of each slot by each candidate, as (b, s, N)."""
        backend = self.shortlist.backend
        runs = self.shortlist.runs(slots)
        xp = backend.xp
        *batch, s, q, _ = runs.shape
        row_covariance, correlations = self._projected(runs)
        axes = *range(len(batch) + 1), len(batch) + 2, len(batch) + 1, len(batch) + 3
        between = Side._make(
            x if x is None else xp.permute_dims(xp.reshape(x, (*batch, s, q, -1, q)), axes)
            for x in self._with_every_row(row_covariance, correlations)
        )
        kept = backend.eye(q) - row_products(backend, xp.reshape(row_covariance, runs.shape), runs)
        if correlations is not None:
            correlations = xp.reshape(correlations, (*batch, s, q, -1))
            correlations = row_products(backend, correlations, correlations)
        return exchange_gains(*self.shortlist[:2], Side(kept, correlations), self.each, between)

    def moved(self, candidates: Array, runs: Array) -> tuple["Posterior", Array]:
        """Add runs (b, k) of k candidates, or remove them, by Woodbury's identity.

        Also return the pivots, whose distance from the identity tells how many digits that cost.
        """
        backend = self.shortlist.backend
        rows = self.shortlist.runs(candidates)
        xp = backend.xp
        *batch, k, q, m = rows.shape
        row_covariance, correlations = self._projected(rows)
        cross, relevances = self._with_every_row(row_covariance, correlations)
        runs = xp.reshape(xp.broadcast_to(runs[..., None], (*runs.shape, q)), (-1, k * q, 1))
        pivot = backend.eye(k * q) + runs * (
            row_covariance @ xp.reshape(rows, (*batch, k * q, m)).mT
        )
        core = -runs.mT * (1 / pivot if k * q == 1 else xp.linalg.inv(pivot))
        # Over one term, broadcasting is far quicker than a product.
        product = xp.multiply if k * q == 1 else xp.matmul
        solved = product(core, cross)
        change = product(core, row_covariance).mT

        def blocks(other: Array) -> Array:
            halves = (xp.reshape(x.mT, (*batch, -1, q, k * q)) for x in (solved, other))
            return row_products(backend, *halves)

        covariance = product(change, row_covariance)
        dual = None
        relevance = None
        covariance += self.covariance
        if correlations is not None:
            dual = product(change, correlations)
            dual += self.dual
            half = blocks(relevances + product(correlations @ correlations.mT / 2, solved))
            relevance = self.each.relevance + half + half.mT
        each = Side(self.each.pivot + blocks(cross), relevance)
        return self._replace(covariance=covariance, dual=dual, each=each), pivot

    def restricted_to(self, slots: Array) -> "Posterior":
        """Return on the host the posterior of the predictions Rθ at some candidates (b, s).

        It rates and makes their moves at a cost that depends on neither m nor the shortlist.
        """
        backend = self.shortlist.backend
        runs = self.shortlist.runs(slots)
        xp = backend.xp
        *batch, s, q, m = runs.shape
        row_covariance, dual = self._projected(runs)
        covariance = row_covariance @ xp.reshape(runs, (*batch, s * q, m)).mT
        covariance, dual, value = backend.fetch(
            ((covariance + covariance.mT) / 2, dual, self.value)
        )
        host = host_backend()
        rows = np.eye(s * q).reshape(s, q, -1)
        # They are found anew, as the shortlist's own may have the rounding of float32 products.
        each = Side(
            row_products(host, covariance.reshape(*batch, s, q, -1), rows) + np.eye(q), None
        )
        if dual is not None:
            blocks = dual.reshape(*batch, s, q, -1)
            each = each._replace(relevance=row_products(host, blocks, blocks))
        rows = np.broadcast_to(rows, (*batch, *rows.shape))
        shortlist = Shortlist(host, self.shortlist.criterion, rows, None)
        return Posterior(shortlist, covariance, dual, each, value)

    def _projected(self, runs: Array) -> tuple[Array, Array | None]:
        """Return RC and RCT for the rows R of some runs (..., s, q, m)."""
        rows = self.shortlist.backend.xp.reshape(runs, (*runs.shape[:-3], -1, runs.shape[-1]))
        return rows @ self.covariance, None if self.dual is None else rows @ self.dual

    def _with_every_row(self, row_covariance: Array, correlations: Array | None) -> Side:
        """Return the leverages and relevances between those rows and the shortlist's."""
        if correlations is None:
            return Side(self.shortlist.times(row_covariance), None)
        # One product serves both, as it is bound by reading the rows.
        vectors = self.shortlist.backend.xp.concat(
            [row_covariance, correlations @ self.dual.mT], axis=-2
        )
        products = self.shortlist.times(vectors)
        half = row_covariance.shape[-2]
        return Side(products[..., :half, :], products[..., half:, :])
