"""The stored candidates A, of shape (m, p) or (m, p, q), and the products with them.

They serve the kinds in `candidates/`. The other operand may have a leading batch axis, and a whole
batch then takes one matrix product.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

from ..shapes import BLOCK_ELEMENTS, Array, column_ranges, responses

if TYPE_CHECKING:
    from .backend import Backend

# A block may be a copy, which only a product with this many vectors dwarfs.
MANY_VECTORS = 16


class Passes:
    def __init__(self, backend: "Backend") -> None:
        self.backend = backend
        self.xp = backend.xp

    def adopt(self, A: Any) -> Array:
        """Make the user's matrix ready for the methods below."""
        return self.backend.asarray(A)

    def columns_of(self, rows: Array) -> Array:
        """View the rows (p, m) or (p, q, m) of a design function as A."""
        return self.adopt(rows.T if rows.ndim == 2 else self.xp.permute_dims(rows, (2, 0, 1)))

    def rows_of_each(self, matrices: Any) -> Array:
        """View each problem's A, (b, m, p) or (b, m, p, q), as rows (b, p, q, m)."""
        A = self.backend.asarray(matrices)
        return self.xp.permute_dims(A[..., None] if A.ndim == 3 else A, (0, 2, 3, 1))

    def may_copy(self, A: Array) -> bool:
        """Say whether a whole copy may be made, as it may not of a large file."""
        return True

    def for_many_gathers(self, A: Array) -> Array:
        """Return A, or if that is small a copy from which candidates are quicker to gather."""
        return A

    def dense(self, A: Array) -> Array:
        """Return A as an ordinary (m, p·q) array."""
        return A if A.ndim == 2 else self.xp.reshape(A, (A.shape[0], -1))

    def columns(self, A: Array, index: Array) -> Array:
        """Gather some candidates."""
        return self.xp.take(A, index, axis=1)

    def copy_limit(self, A: Array) -> int:
        """Return how many candidates may be gathered merely to save time."""
        return A.shape[1] // 2

    def read_cost(self, A: Array) -> float:
        """Return what reading all of A costs, in entries of a dense array on the device."""
        return math.inf if self.backend.distributed else math.prod(A.shape)

    def step_scope(self, multiplications: float, A: Array = None) -> AbstractContextManager[Any]:
        """Return the context for a solver step of about this size, between passes over A."""
        return nullcontext()

    def correlate(self, A: Array, dual: Array) -> Array:
        """Return AᵀY with shape (..., p, q, r)."""
        xp = self.xp
        *batch, m, r = dual.shape
        shape = (*batch, A.shape[1], responses(A), r)
        if not batch:
            return xp.reshape(self.dense(A).T @ dual, shape)
        products = xp.reshape(dual.mT, (-1, m)) @ self.dense(A)
        return xp.reshape(xp.reshape(products, (*batch, r, -1)).mT, shape)

    def combine(self, A: Array, coef: Array) -> Array:
        """Return AX for X of shape (..., p, q, r)."""
        xp = self.xp
        *batch, p, q, r = coef.shape
        columns = xp.reshape(coef, (*batch, p * q, r))
        if not batch:
            return self.dense(A) @ columns
        products = xp.reshape(columns.mT, (-1, p * q)) @ self.dense(A).T
        return xp.reshape(products, (*batch, r, -1)).mT

    def gram(self, A: Array) -> Array:
        """Return AᵀA."""
        return self.dense(A).T @ self.dense(A)

    def weighted_outer(self, A: Array, weights: Array) -> Array:
        """Return Σ wᵢ AᵢAᵢᵀ."""
        xp = self.xp
        m = A.shape[0]
        batch = weights.shape[:-1]
        roots = xp.sqrt(weights)[..., None, :]
        total = None
        for run in self.runs(A, m * math.prod(batch)):
            scale = roots[..., run] if A.ndim == 2 else roots[..., run, None]
            scaled = xp.reshape(A[:, run, ...] * scale, (*batch, m, -1))
            total = scaled @ scaled.mT if total is None else total + scaled @ scaled.mT
        return total

    def map_blocks(self, function: Callable[..., Array], A: Array, *vectors: Array) -> Array:
        """Join ``function(dense block, the vectors' parts)`` over runs of candidates."""
        parts = [
            function(self.dense(A[:, run, ...]), *(vector[run] for vector in vectors))
            for run in self.runs(A, A.shape[0])
        ]
        return parts[0] if len(parts) == 1 else self.xp.concat(parts)

    def scores(self, A: Array, dual: Array) -> Array:
        """Return the norms ‖AᵢᵀY‖, with shape (..., p)."""
        vectors = math.prod(dual.shape) // A.shape[0]
        if len(runs := self.runs(A, vectors)) < 2 or vectors < MANY_VECTORS:
            return self.backend.block_norms(self.correlate(A, dual))
        if dual.ndim > 2 and dual.shape[0] > 1:
            # Cutting A could copy all of it, so a batch is cut first.
            size = dual.shape[0]
            half = dual.shape[0] // 2
            return self.xp.concat(
                [self.scores(A, dual[x, ...]) for x in (slice(half), slice(half, size))]
            )
        # A block that a product has to copy is then no larger than its result.
        runs = self.runs(A, max(vectors, A.shape[0]))
        parts = [self.backend.block_norms(self.correlate(A[:, run, ...], dual)) for run in runs]
        return self.xp.concat(parts, axis=-1)

    def squared_norms(self, A: Array) -> Array:
        """Return the p squared Frobenius norms ‖Aᵢ‖²."""
        return self._per_candidate(A, self.map_blocks(lambda x: self.xp.sum(x * x, axis=0), A))

    def survey(self, A: Array, dual: Array) -> tuple[Array, Array]:
        """Return `squared_norms` and `scores`, in one pass where the library allows."""
        return self.squared_norms(A), self.scores(A, dual)

    def runs(self, A: Array, per_column: int) -> list[slice]:
        """Cut the candidates so that `per_column` numbers for each column are a modest array."""
        return column_ranges(A.shape[1], 8 * BLOCK_ELEMENTS // (per_column * responses(A)))

    def _per_candidate(self, A: Array, per_column: Array) -> Array:
        xp = self.xp
        return per_column if A.ndim == 2 else xp.sum(xp.reshape(per_column, A.shape[1:]), axis=1)
