"""NumPy, with SciPy's LAPACK. Values are at hand here, so loops and branches are Python's own."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs

from . import host_storage as storage
from .blas_threads import one_blas_pool
from .generic import BLOCK_ELEMENTS, Array, Backend, State, column_ranges, responses

# From this order on a factorisation gains from threads, which only NumPy's LAPACK has in a solve.
THREADED_ORDER = 1000


@cache
def _lapack(name: str, dtype: Any) -> Callable[..., Any]:
    return get_lapack_funcs(name, dtype=dtype)


@dataclass(frozen=True)
class NumpyBackend(Backend):
    @cached_property
    def eps(self) -> float:
        return super().eps

    @cached_property
    def tiny(self) -> float:
        return super().tiny

    def asarray(self, values: Any) -> Array:
        return np.asarray(storage.to_dense(values), dtype=self.dtype)[()]

    def integers(self, values: Any) -> Array:
        return np.asarray(values, dtype=np.intp)

    def scalar(self, value: float) -> Array:
        return self.dtype.type(value)

    def to_host(self, array: Array) -> Array:
        return array

    def read(self, *scalars: Array) -> list[float]:
        return [float(x) for x in scalars]

    @contextmanager
    def scope(self) -> Iterator[None]:
        with super().scope(), one_blas_pool():
            yield

    def while_loop(
        self, going: Callable[[State], Array], body: Callable[[State], State], state: State
    ) -> State:
        while going(state):
            state = body(state)
        return state

    def select(self, condition: Array, if_true: State, if_false: State) -> State:
        return if_true if condition else if_false

    def cond(
        self, condition: Array, if_true: Callable[[], State], if_false: Callable[[], State]
    ) -> State:
        return if_true() if condition else if_false()

    def cholesky(self, matrix: Array) -> Array:
        if matrix.shape[0] >= THREADED_ORDER:
            return super().cholesky(matrix)
        # The transpose of a symmetric matrix is the same matrix in LAPACK's order.
        lower, failed = _lapack("potrf", self.dtype)(matrix.T, lower=True)
        return matrix * np.nan if failed else lower

    def solve_lower(self, lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
        trtrs = _lapack("trtrs", self.dtype)
        if lower.flags.f_contiguous:
            return trtrs(lower, rhs, lower=True, trans=transpose)[0]
        return trtrs(lower.T, rhs, lower=False, trans=not transpose)[0]

    def masked_solve(self, matrix: Array, rhs: Array, mask: Array) -> Array:
        free = mask.nonzero()[0]
        solution = np.zeros(rhs.shape, self.dtype)
        if free.size:
            lower = self.cholesky(matrix.take(free, axis=0).take(free, axis=1))
            solution[free] = self.cholesky_solve(lower, rhs[free])
        return solution

    def add_diagonal(self, matrix: Array, diagonal: Array) -> Array:
        matrix.flat[:: matrix.shape[0] + 1] += diagonal
        return matrix

    def block_norms(self, blocks: Array) -> Array:
        if blocks.shape[1:] == (1, 1):
            return np.abs(blocks[:, 0, 0])
        return np.sqrt(np.einsum("iqr,iqr->i", blocks, blocks))

    def top_k(self, values: Array, k: int) -> Array:
        index = values.argpartition(values.size - k)[values.size - k :]
        return np.sort(index)

    def take(self, array: Array, index: Array) -> Array:
        return array[index]

    def scatter(self, values: Array, index: Array, size: int) -> Array:
        spread = np.zeros((size, *values.shape[1:]), values.dtype)
        spread[index] = values
        return spread

    def adopt(self, A: Any) -> Array:
        return storage.adopt(A, self.dtype)

    def dense(self, A: Array) -> Array:
        return storage.flatten(storage.to_dense(A), self.dtype)

    def columns(self, A: Array, index: Array) -> Array:
        return storage.gather(A, index, self.dtype)

    def copy_limit(self, A: Array) -> int:
        if sparse.issparse(A) or storage.is_plain(A, self.dtype):
            return super().copy_limit(A)
        candidate_bytes = A.shape[0] * responses(A) * self.itemsize
        return min(super().copy_limit(A), storage.COPY_BYTES // candidate_bytes)

    def correlate(self, A: Array, dual: Array) -> Array:
        parts = [block.T @ dual for _, block in self._operands(A)]
        joined = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return joined.reshape(A.shape[1], responses(A), -1)

    def combine(self, A: Array, coef: Array) -> Array:
        return sum(block @ coef[run].reshape(-1, coef.shape[2]) for run, block in self._operands(A))

    def gram(self, A: Array) -> Array:
        if sparse.issparse(A):
            return (A.T @ A).toarray()
        strips = column_ranges(A.shape[0], 4 * BLOCK_ELEMENTS // (A.shape[1] * responses(A)))
        return sum(strip.T @ strip for strip in (self.dense(A[rows]) for rows in strips))

    def weighted_outer(self, A: Array, weights: Array) -> Array:
        roots, total = np.sqrt(weights), self.zeros(A.shape[0], A.shape[0])
        for run, block in storage.blocks(A, self.dtype):
            scaled = block * np.repeat(roots[run], responses(A))
            # NumPy sees that this is a matrix times its own transpose, and does half the work.
            total += storage.to_dense(scaled @ scaled.T)
        return total

    def map_blocks(self, function: Callable[..., Array], A: Array, *vectors: Array) -> Array:
        width = BLOCK_ELEMENTS // (16 * A.shape[0] * responses(A))
        return np.concatenate(
            [
                function(self.dense(A[:, run]), *(vector[run] for vector in vectors))
                for run in column_ranges(A.shape[1], width)
            ]
        )

    def scores(self, A: Array, duals: Sequence[Array]) -> Sequence[Array]:
        return self._sweep(A, duals, None)

    def squared_norms(self, A: Array) -> Array:
        parts = [storage.column_squares(block) for _, block in storage.blocks(A, self.dtype)]
        return np.concatenate(parts).reshape(A.shape[1], -1).sum(axis=1)

    def survey(self, A: Array, duals: Sequence[Array]) -> tuple[Array, Sequence[Array]]:
        squares = np.empty(A.shape[1], self.dtype)
        return squares, self._sweep(A, duals, squares)

    def _operands(self, A: Array) -> Iterator[tuple[slice, Array]]:
        """Yield A whole if one product can read it, and else block by block."""
        if storage.is_plain(A, self.dtype):
            yield slice(None), A.reshape(A.shape[0], -1)
        elif sparse.issparse(A):
            yield slice(None), A
        else:
            yield from storage.blocks(A, self.dtype)

    def _sweep(self, A: Array, duals: Sequence[Array], squares: Array | None) -> Array:
        """Reduce AᵀY to scores block by block, and fill `squares` while a block is in the cache."""
        (m, p), q, r = A.shape[:2], responses(A), duals[0].shape[1]
        stacked = np.concatenate([dual.T for dual in duals])
        scores = np.empty((len(duals), p), self.dtype)
        for run in storage.runs(A, BLOCK_ELEMENTS * m // max(m, len(stacked))):
            block = storage.block(A, run, self.dtype)
            products = stacked @ block
            if q * r == 1:
                np.abs(products, out=scores[:, run])
            else:
                products = products.reshape(len(duals), r, -1, q)
                np.sqrt(np.einsum("brnq,brnq->bn", products, products), out=scores[:, run])
            if squares is not None:
                squares[run] = storage.column_squares(block).reshape(-1, q).sum(axis=1)
        return scores
