"""Products with a matrix on the host, in whichever way it is stored."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import psutil

from ..generic.passes import Passes
from ..shapes import BLOCK_ELEMENTS, Array, Unstored, column_ranges, responses
from . import storage
from .blas_threads import numpy_blas
from .kernels.coarse import MOST_ROWS, CoarseCopy, survey
from .sweep import is_brief, sweep
from .threads import share

# Below this many multiplications, a step gains less from BLAS's threads than ours lose in a pass.
THREADED_WORK = 2**30
# From this many entries in A on, it pays to look for the zeros in X before forming AX.
SPARSE_PRODUCT = 2**19
# A copy of this many numbers from A is still in the cache when it is multiplied.
GATHERED_ELEMENTS = 2**17
# From this many entries on, one read of A by a kernel beats two by NumPy.
SMALLEST_SURVEY = 2**15
# So many entries do not stay in the cache.
UNCACHED = 2**21
# The cost of reading an entry of a sparse matrix, and of one that may be on disk.
SPARSE_READ = 4
STREAMED_READ = 16


def _side_by_side(batch: Array) -> Array:
    """Fold the batch axis into the last, so that one product serves every problem."""
    return np.moveaxis(batch, 0, -2).reshape(*batch.shape[1:-1], -1)


def _batch_first(folded: Array, size: int) -> Array:
    return np.ascontiguousarray(np.moveaxis(folded.reshape(*folded.shape[:-1], size, -1), -2, 0))


class HostPasses(Passes):
    @property
    def dtype(self) -> Any:
        return self.backend.dtype

    def adopt(self, A: Any) -> Array:
        return storage.adopt(A, self.dtype)

    def columns_of(self, rows: Array) -> Array:
        return rows.T if isinstance(rows, Unstored) else super().columns_of(rows)

    def rows_of_each(self, matrices: Any) -> Array:
        matrices = np.asarray(matrices)
        return matrices.reshape(*matrices.shape[:3], -1).transpose(0, 2, 3, 1)

    def may_copy(self, A: Array) -> bool:
        if isinstance(A, np.memmap):
            return A.size * self.backend.itemsize <= storage.COPY_BYTES
        return not isinstance(A, Unstored)

    def for_many_gathers(self, A: Array) -> Array:
        if storage.is_plain(A, self.dtype) and A.nbytes <= storage.COPY_BYTES:
            return np.moveaxis(np.ascontiguousarray(np.moveaxis(A, 0, -1)), -1, 0)
        return A

    def _suits_the_kernels(self, A: Array) -> bool:
        is_readable = self.backend.kernels is not None and storage.is_plain(A, self.dtype)
        return is_readable and A.ndim == 2 and len(A) <= MOST_ROWS

    def _is_tiny(self, A: Array) -> bool:
        """Say whether cutting A into blocks would take longer than reading it."""
        return A.ndim == 2 and A.size < SMALLEST_SURVEY and storage.is_plain(A, self.dtype)

    def coarse_copy(self, A: Array, dual: Array) -> CoarseCopy | None:
        """Survey A and make its 8-bit copy, if the kernels can read it and there is room."""
        if not self._suits_the_kernels(A):
            return None
        is_small = A.size <= storage.COPY_BYTES
        return (
            CoarseCopy(A, dual)
            if is_small or 2 * A.size < psutil.virtual_memory().available
            else None
        )

    def dense(self, A: Array) -> Array:
        return storage.flatten(storage.to_dense(A), self.dtype)

    def columns(self, A: Array, index: Array) -> Array:
        return storage.gather(A, index, self.dtype)

    def copy_limit(self, A: Array) -> int:
        if storage.is_whole(A, self.dtype):
            return super().copy_limit(A)
        candidate_bytes = A.shape[0] * responses(A) * self.backend.itemsize
        return min(super().copy_limit(A), storage.COPY_BYTES // candidate_bytes)

    def gather_cost(self, A: Array) -> int:
        """Return roughly how many times more it costs to copy a column than to multiply by it."""
        return 10 if isinstance(A, np.ndarray) and A.strides[0] >= A.strides[1] else 2

    def read_cost(self, A: Array) -> float:
        if storage.is_sparse(A):
            return SPARSE_READ * (A.nnz + A.shape[1])
        return A.size * (1 if storage.is_plain(A, self.dtype) else STREAMED_READ)

    def step_scope(self, multiplications: float, A: Array = None) -> AbstractContextManager[Any]:
        if multiplications >= THREADED_WORK or (A is not None and is_brief(A, self.dtype)):
            return nullcontext()
        return numpy_blas.one_thread()

    def correlate(self, A: Array, dual: Array) -> Array:
        if dual.ndim > 2:
            return _batch_first(self.correlate(A, _side_by_side(dual)), len(dual))
        if dual.shape[1:] == (2,) and storage.is_plain(A, self.dtype) and A.size >= UNCACHED:
            # BLAS packs a copy of A for a product with a matrix, which costs two readings more.
            joined = np.stack([storage.matrix(A).T @ column for column in dual.T], axis=1)
        elif storage.is_whole(A, self.dtype):
            joined = storage.matrix(A).T @ dual
        else:
            joined = np.concatenate([block.T @ dual for _, block in storage.blocks(A, self.dtype)])
        return joined.reshape(A.shape[1], responses(A), -1)

    def combine(self, A: Array, coef: Array) -> Array:
        if coef.ndim > 3:
            return _batch_first(self.combine(A, _side_by_side(coef)), len(coef))
        r = coef.shape[2]
        if math.prod(A.shape) >= SPARSE_PRODUCT:
            used = np.flatnonzero(coef.reshape(len(coef), -1).any(axis=1))
            if 0 < len(used) <= self.copy_limit(A) // self.gather_cost(A):
                A = self.columns(A, used)
                coef = coef[used]
        if storage.is_whole(A, self.dtype):
            return storage.matrix(A) @ coef.reshape(-1, r)
        return sum(block @ coef[run].reshape(-1, r) for run, block in storage.blocks(A, self.dtype))

    def gram(self, A: Array) -> Array:
        if storage.is_whole(A, self.dtype):
            return storage.to_dense(storage.matrix(A).T @ storage.matrix(A))
        strips = column_ranges(A.shape[0], 4 * BLOCK_ELEMENTS // (A.shape[1] * responses(A)))
        return sum(strip.T @ strip for strip in (self.dense(A[rows]) for rows in strips))

    def weighted_outer(self, A: Array, weights: Array) -> Array:
        if weights.ndim > 1:
            if storage.is_plain(A, self.dtype):
                return super().weighted_outer(A, weights)
            return np.stack([self.weighted_outer(A, one) for one in weights])
        used = weights.nonzero()[0]
        total = self.backend.zeros(A.shape[0], A.shape[0])
        for span in column_ranges(len(used), BLOCK_ELEMENTS // storage.candidate_size(A)):
            roots = np.repeat(np.sqrt(weights[used[span]]), responses(A))
            scaled = storage.matrix(self.columns(A, used[span]))
            if storage.is_sparse(scaled):
                scaled = scaled * roots
            else:
                scaled *= roots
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

    def scores(self, A: Array, dual: Array) -> Array:
        if self._is_tiny(A) and dual.shape[1:] == (1,) and dual.ndim == 2:
            return np.abs(dual[:, 0] @ A)
        return sweep(A, dual, self.dtype)

    def scores_at(self, A: Array, dual: Array, index: Array) -> Array:
        """Return the scores of some candidates."""
        scores = np.empty(len(index), self.dtype)

        def visit(span: slice) -> None:
            part = A[:, index[span]] if storage.is_sparse(A) else self.columns(A, index[span])
            scores[span] = self.backend.block_norms(self.correlate(part, dual))

        size = storage.candidate_size(A)
        work = 0 if is_brief(A, self.dtype) else self.gather_cost(A) * size * len(index)
        share(visit, len(index), GATHERED_ELEMENTS // size, work)
        return scores

    def squared_norms(self, A: Array) -> Array:
        if self._is_tiny(A):
            return storage.column_squares(A)
        parts = [storage.column_squares(block) for _, block in storage.blocks(A, self.dtype)]
        return self._per_candidate(A, np.concatenate(parts))

    def survey(self, A: Array, dual: Array) -> tuple[Array, Array]:
        if dual.shape[1:] == (1,) and self._suits_the_kernels(A) and A.size >= SMALLEST_SURVEY:
            return survey(A, dual[:, 0])
        squares = np.empty(A.shape[1], self.dtype)
        return squares, sweep(A, dual, self.dtype, squares)
