"""The posterior under whole runs from a shortlist, for a batch of designs.

Candidates have unit noise, under a standard normal prior. Arrays have a leading axis of draws if
the criterion has any, and then the batch's, which has length one for what its designs share.
"""

from collections.abc import Callable
from typing import NamedTuple

from qlasso_backends import Array, Backend

from .criteria import Criterion
from .exchange import Side, addition_gains, exchange_gains, row_products


def covariance_root(backend: Backend, runs: Array) -> Array:
    """Return a triangular S with SSᵀ equal to the covariance after some runs (..., n, q, m)."""
    xp, (*batch, n, q, m) = backend.xp, runs.shape
    identity = xp.broadcast_to(backend.eye(m), (*batch, m, m))
    rows = xp.concat([xp.reshape(runs, (*batch, n * q, m)), identity], axis=-2)
    return backend.linalg.inverse_root(backend.linalg.triangle(rows).mT)


def root_after(backend: Backend, information: Array) -> Array:
    """Like `covariance_root` from ΣRᵢᵀRᵢ: quicker, with the condition number squared."""
    linalg = backend.linalg
    # The shift keeps a factor real under a vague prior, and only lowers the values.
    shift = 4 * information.shape[-1] * backend.eps * linalg.diagonal(information)
    return linalg.inverse_root(linalg.cholesky(linalg.add_diagonal(information, 1 + shift)))


def at_slots(backend: Backend, blocks: Array, slots: Array) -> Array:
    """Select from blocks (..., b or 1, N, k, l) by slots (b, s), which may repeat."""
    xp, (*draws, count, size, height, width) = backend.xp, blocks.shape
    if backend.on_host and count == 1:
        # NumPy's `take` would first copy blocks that are not in C order.
        return blocks[..., 0, :, :, :][..., slots, :, :]
    index = backend.flat_index(slots, size) if count > 1 else xp.reshape(slots, (-1,))
    flat = xp.reshape(blocks, (*draws, count * size, height, width))
    return xp.reshape(xp.take(flat, index, axis=len(draws)), (*draws, *slots.shape, height, width))


class Shortlist(NamedTuple):
    backend: Backend
    criterion: Criterion
    rows: Array  # (..., N, q, m), which may be in a narrower dtype than the backend's
    target: Array  # (..., m, r)
    # Multiplies all the rows by one matrix, if that is quicker on another device.
    multiply: Callable[[Array], Array] | None = None

    def runs(self, slots: Array) -> Array:
        return self.backend.asarray(at_slots(self.backend, self.rows, slots))

    def times(self, vectors: Array) -> Array:
        """Return the products of vectors (..., k, m) with every row, as (..., k, N·q)."""
        backend, xp, (*batch, size, q, m) = self.backend, self.backend.xp, self.rows.shape
        if self.multiply is not None:
            return xp.asarray(
                self.multiply(vectors[0, ...].mT).mT[None, ...], dtype=backend.dtype, copy=True
            )
        flat = xp.reshape(self.rows, (*batch, size * q, m))
        return backend.asarray(xp.astype(vectors, flat.dtype, copy=False) @ flat.mT)

    def squares(self, matrix: Array) -> Array:
        """Return PᵢPᵢᵀ with Pᵢ = Rᵢ · matrix, for each candidate."""
        xp, products, q = self.backend.xp, self.times(matrix.mT), self.rows.shape[-2]
        if q == 1:
            products *= products
            return xp.sum(products, axis=-2)[..., None, None]
        blocks = xp.reshape(products.mT, (*products.shape[:-2], -1, q, products.shape[-2]))
        return row_products(self.backend, blocks, blocks)

    def posterior(self, root: Array) -> "Posterior":
        backend, criterion, rows, target, _ = self
        tangent = criterion.tangent_target(backend, root, target)
        each = Side(
            self.squares(root) + backend.eye(rows.shape[-2]),
            None if tangent is None else self.squares(root @ (root.mT @ tangent)),
        )
        return Posterior(
            self, root @ root.mT, tangent, each, criterion.value(backend, root, target)
        )

    def after(self, slots: Array, counts: Array) -> "Posterior":
        """Return the posterior of designs with some counts (b, s) of the candidates in `slots`."""
        xp = self.backend.xp
        runs = self.runs(slots) * xp.sqrt(counts)[..., None, None]
        runs = xp.reshape(runs, (*runs.shape[:-3], -1, runs.shape[-1]))
        return self.posterior(root_after(self.backend, runs.mT @ runs))


class Posterior(NamedTuple):
    shortlist: Shortlist
    covariance: Array
    tangent: Array | None
    each: Side
    value: Array  # which `moved` leaves as it was

    @property
    def gain_unit(self) -> Array:
        return self.shortlist.criterion.gain_unit(self.covariance.shape[-1], self.value)

    def addition_gains(self) -> Array:
        return addition_gains(*self.shortlist[:2], self.each)

    def exchange_gains(self, slots: Array) -> Array:
        """Return the gain from replacing a run of each slot by each candidate, as (b, s, N)."""
        _, own, between = self._products(slots)
        removed = own._replace(pivot=self.shortlist.backend.eye(own.pivot.shape[-1]) - own.pivot)
        return exchange_gains(*self.shortlist[:2], removed, self.each, between)

    def moved(self, candidates: Array, runs: float) -> tuple["Posterior", Array]:
        """Add runs of one candidate to each design, or remove one with −1, by an update of rank q.

        Also return the pivots, whose distance from the identity tells how many digits that cost.
        """
        backend, xp = self.shortlist.backend, self.shortlist.backend.xp
        spread, own, between = self._products(candidates[:, None])
        q = spread.shape[-2]
        pivot = backend.eye(q) + runs * own.pivot
        # For q = 1, broadcasting multiplies the blocks far faster.
        product = xp.multiply if q == 1 else xp.matmul
        core = runs * (1 / pivot if q == 1 else xp.linalg.inv(pivot))
        cross, relevance = between.pivot[..., 0, :, :, :], None
        share = product(cross.mT, core)
        if self.tangent is not None:
            left = between.relevance[..., 0, :, :, :] - product(own.relevance, share.mT) / 2
            half = product(share, left)
            relevance = self.each.relevance - half - half.mT
        covariance = product(spread.mT, -(core @ spread))[..., 0, :, :]
        covariance += self.covariance
        each = Side(self.each.pivot - product(share, cross), relevance)
        return self._replace(covariance=covariance, each=each), pivot

    def _products(self, slots: Array) -> tuple[Array, Side, Side]:
        """Return RC for the slots' rows R, their own leverages, and those with every candidate."""
        backend, runs = self.shortlist.backend, self.shortlist.runs(slots)
        xp, (*batch, s, q, m) = backend.xp, runs.shape
        vectors = [xp.reshape(runs, (*batch, s * q, m)) @ self.covariance]
        if self.tangent is not None:
            vectors.append(vectors[0] @ self.tangent @ self.tangent.mT @ self.covariance)
        # One product serves both, as it is bound by reading the rows.
        products = self.shortlist.times(xp.concat(vectors, axis=-2) if vectors[1:] else vectors[0])
        products = xp.moveaxis(xp.reshape(products, (*batch, len(vectors), s, q, -1, q)), -3, -2)
        vectors = [xp.reshape(x, runs.shape) for x in vectors]
        own = [row_products(backend, x, runs) for x in vectors]
        between = [products[..., k, :, :, :, :] for k in range(len(vectors))]
        return vectors[0], Side(*[*own, None][:2]), Side(*[*between, None][:2])
