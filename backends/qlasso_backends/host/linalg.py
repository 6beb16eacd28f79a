"""LAPACK, called without the checks of NumPy's and SciPy's wrappers."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..generic.linalg import Linalg
from ..shapes import Array
from . import kernels

# From this order on a factorisation gains from threads, which only NumPy's LAPACK has in a solve.
THREADED_ORDER = 1000
# NumPy solves a batch in one call, but only by LU. Beyond this order a call for each is quicker.
BATCHED_ORDER = 56
# From this order on, the Gram matrix's factor is several times quicker than a QR. It squares the
# condition number, so it is kept only if the reciprocal of that is above this.
GRAM_ORDER, WELL_CONDITIONED = 256, 1e-3
# Vector loads that straddle two lines of so many bytes make a product a quarter slower.
CACHE_LINE = 64


@cache
def _lapack(name: str, dtype: Any) -> Callable[..., Any]:
    return get_lapack_funcs(name, dtype=dtype)


class HostLinalg(Linalg):
    def cholesky(self, matrix: Array, *, scratch: bool = False) -> Array:
        """A `scratch` matrix is overwritten, and leaves its entries above the factor's diagonal."""
        if matrix.ndim > 2 or matrix.shape[0] >= THREADED_ORDER:
            return super().cholesky(matrix)
        # The transpose of a symmetric matrix is the same matrix in LAPACK's order.
        potrf = _lapack("potrf", self.backend.dtype)
        lower, failed = potrf(matrix.T, lower=True, clean=not scratch, overwrite_a=scratch)
        return matrix * np.nan if failed else lower

    def solve_lower(self, lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
        if lower.ndim > 2:
            if lower.shape[-1] <= BATCHED_ORDER // 2:
                return super().solve_lower(lower, rhs, transpose=transpose)
            pairs = zip(lower, np.broadcast_to(rhs, (len(lower), *rhs.shape[-2:])), strict=True)
            return np.stack([self.solve_lower(*pair, transpose=transpose) for pair in pairs])
        trtrs = _lapack("trtrs", self.backend.dtype)
        if lower.flags.f_contiguous:
            return trtrs(lower, rhs, lower=True, trans=transpose)[0]
        return trtrs(lower.T, rhs, lower=False, trans=not transpose)[0]

    def inverse_root(self, lower: Array) -> Array:
        if lower.size and (order := lower.shape[-1]) <= BATCHED_ORDER:
            if kernels.compiled is None:
                return super().inverse_root(lower)
            lowers = np.ascontiguousarray(lower).reshape(-1, order, order)
            kernels.compiled.invert_triangles(lowers, inverses := np.zeros_like(lowers))
            return inverses.reshape(lower.shape).mT
        trtri = _lapack("trtri", self.backend.dtype)
        roots = np.empty(lower.shape, lower.dtype)
        for place in np.ndindex(lower.shape[:-2]):
            inverse, failed = trtri(lower[place].T, lower=False)
            roots[place] = np.nan if failed else inverse
        return roots

    def definite_solve(self, matrix: Array, rhs: Array) -> Array:
        if matrix.ndim > 2 and matrix.shape[-1] > BATCHED_ORDER // 2:
            return np.array(list(map(self.definite_solve, matrix, rhs)))
        return super().definite_solve(matrix, rhs)

    def masked_solve(self, matrix: Array, rhs: Array, mask: Array) -> Array:
        if mask.ndim > 1:
            if mask.shape[1] <= BATCHED_ORDER:
                with suppress(np.linalg.LinAlgError):
                    return np.linalg.solve(*self._masked(matrix, rhs, mask))[..., 0]
            return np.array(list(map(self.masked_solve, matrix, rhs, mask)))
        free = mask.nonzero()[0]
        solution = np.zeros(rhs.shape, self.backend.dtype)
        if free.size:
            whole = free.size == mask.size
            part = matrix.copy() if whole else matrix.take(free, axis=0).take(free, axis=1)
            solution[free] = self.cholesky_solve(self.cholesky(part, scratch=True), rhs[free])
        return solution

    def with_room(self, rows: Array, count: int) -> Array:
        """Copy float64 rows to the top of `count` others, which start on a cache line."""
        size = count * rows.shape[1]
        memory = np.empty(size + CACHE_LINE // 8)
        room = memory[-memory.ctypes.data % CACHE_LINE // 8 :][:size].reshape(count, -1)
        room[: len(rows)] = rows
        return room

    def split(self, rows: Array, vector: Array) -> tuple[Array, Array]:
        """Return a float64 vector's parts along some orthonormal rows, and the rest of it."""
        parts = np.zeros(len(rows))
        rest = np.array(vector)
        if kernels.compiled is not None:
            kernels.compiled.project_out(rows, rest, parts)
            return parts, rest
        # The second Gram–Schmidt pass restores orthogonality.
        for _ in range(2):
            found = rows @ rest
            parts = parts + found
            rest = rest - found @ rows
        return parts, rest

    def few_products(self, vectors: Array, rows: Array) -> Array:
        """Return ``vectors @ rows.T`` for a few vectors; all are float64 and in C order."""
        if kernels.compiled is None:
            return np.array([rows @ vector for vector in vectors])
        products = np.empty((len(vectors), len(rows)))
        kernels.compiled.few_products(rows, vectors, products)
        return products

    def triangle(self, tall: Array) -> Array:
        *batch, rows, order = tall.shape
        is_large = rows >= order and rows * order >= GRAM_ORDER**2
        if math.prod(batch) == 1 and is_large and tall.itemsize == 8:
            upper = self._gram_factor(tall.reshape(rows, order))
            if upper is not None:
                return upper.reshape(*batch, order, order)
        return np.linalg.qr(tall, mode="r")

    def _gram_factor(self, tall: Array) -> Array | None:
        """Return None unless the squares are in range, and the unit columns well conditioned."""
        with np.errstate(all="ignore"):
            gram = tall.T @ tall
        lengths = np.sqrt(gram.diagonal())
        if not 1e-100 < lengths.min() <= lengths.max() < 1e100:
            return None
        upper = self.cholesky(gram).T
        return (
            upper if _lapack("trcon", upper.dtype)(upper / lengths)[0] > WELL_CONDITIONED else None
        )

    def diagonal(self, matrix: Array) -> Array:
        return matrix.diagonal(0, -2, -1)

    def add_diagonal(self, matrix: Array, diagonal: Array) -> Array:
        view = self.diagonal(matrix)
        view.flags.writeable = True
        view += diagonal
        return matrix
