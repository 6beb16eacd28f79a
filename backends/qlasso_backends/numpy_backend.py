"""NumPy, with SciPy's LAPACK. Values are at hand here, so loops and branches are Python's own."""

import math
import mmap
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import get_lapack_funcs

from . import host_storage as storage
from .blas_threads import numpy_blas, scipy_blas
from .generic import BLOCK_ELEMENTS, Array, Backend, State, column_ranges, responses
from .host_sweep import is_brief, sweep
from .host_threads import share

# From this order on a factorisation gains from threads, which only NumPy's LAPACK has in a solve.
THREADED_ORDER = 1000
# Below this many multiplications, a step gains less from BLAS's threads than ours lose in a pass.
THREADED_WORK = 2**30
# Picking fewer than one value in this many starts from a sample.
SAMPLED_RANKING = 48
# From this many entries in A on, it pays to look for the zeros in X before forming AX.
SPARSE_PRODUCT = 2**17
# A few temporaries of this length stay in the cache, and need no fresh pages from the system.
CACHED_VECTOR = 2**16
# A copy of this many numbers from A is still in the cache when it is multiplied.
GATHERED_ELEMENTS = 2**17
# An array of this size always comes fresh from the system, and not from memory freed earlier.
FRESH_BYTES = 2**25
# The cost of reading an entry of a sparse matrix, and of one that may be on disk.
SPARSE_READ = 4
STREAMED_READ = 16


@cache
def _lapack(name: str, dtype: Any) -> Callable[..., Any]:
    return get_lapack_funcs(name, dtype=dtype)


@dataclass(frozen=True)
class NumpyBackend(Backend):
    reads_freely: ClassVar[bool] = True

    @cached_property
    def eps(self) -> float:
        return super().eps

    @cached_property
    def tiny(self) -> float:
        return super().tiny

    def narrowed(self) -> Backend | None:
        return NumpyBackend(self.xp, np.dtype(np.float32)) if self.dtype.itemsize > 4 else None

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
        with super().scope(), scipy_blas.one_thread():
            yield

    def step_scope(self, multiplications: float, A: Array = None) -> AbstractContextManager[Any]:
        if multiplications >= THREADED_WORK or (A is not None and is_brief(A, self.dtype)):
            return nullcontext()
        return numpy_blas.one_thread()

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

    def cholesky(self, matrix: Array, *, scratch: bool = False) -> Array:
        """A `scratch` matrix is overwritten, and leaves its entries above the factor's diagonal."""
        if matrix.shape[0] >= THREADED_ORDER:
            return super().cholesky(matrix)
        # The transpose of a symmetric matrix is the same matrix in LAPACK's order.
        potrf = _lapack("potrf", self.dtype)
        lower, failed = potrf(matrix.T, lower=True, clean=not scratch, overwrite_a=scratch)
        return matrix * np.nan if failed else lower

    def solve_lower(self, lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
        trtrs = _lapack("trtrs", self.dtype)
        if lower.flags.f_contiguous:
            return trtrs(lower, rhs, lower=True, trans=transpose)[0]
        return trtrs(lower.T, rhs, lower=False, trans=not transpose)[0]

    def masked_solve(self, matrix: Array, rhs: Array, mask: Array) -> Array:
        free = mask.nonzero()[0]
        solution = np.zeros(rhs.shape, self.dtype)
        if free.size == 0:
            return solution
        whole = free.size == mask.size
        part = matrix.copy() if whole else matrix.take(free, axis=0).take(free, axis=1)
        solution[free] = self.cholesky_solve(self.cholesky(part, scratch=True), rhs[free])
        return solution

    def add_diagonal(self, matrix: Array, diagonal: Array) -> Array:
        matrix.flat[:: matrix.shape[0] + 1] += diagonal
        return matrix

    def elementwise(self, function: Callable[..., Array], *vectors: Array) -> Array:
        size = len(vectors[0])
        if size <= CACHED_VECTOR:
            return function(*vectors)
        joined = np.empty(size, function(*(vector[:1] for vector in vectors)).dtype)

        def visit(run: slice) -> None:
            joined[run] = function(*(vector[run] for vector in vectors))

        share(visit, size, CACHED_VECTOR, size)
        return joined

    def block_norms(self, blocks: Array) -> Array:
        if blocks.shape[1:] == (1, 1):
            return np.abs(blocks[:, 0, 0])
        return np.sqrt(np.einsum("iqr,iqr->i", blocks, blocks))

    def top_k(self, values: Array, k: int) -> Array:
        if values.size > SAMPLED_RANKING * k:
            # A sample gives a level that two or three times k values reach; rank only those.
            sample = values[:: max(1, k // 16)]
            level = np.partition(sample, sample.size - 2 * min(k, 24))[-2 * min(k, 24)]
            above = np.flatnonzero(values >= level)
            if k <= above.size <= SAMPLED_RANKING * k:
                return above[self.top_k(values[above], k)]
        return np.sort(values.argpartition(values.size - k)[values.size - k :])

    def flagged(self, flags: Array, count: int) -> Array:
        index = flags.nonzero()[0]
        return index if index.size == count else super().flagged(flags, count)

    def take(self, array: Array, index: Array) -> Array:
        return array[index]

    def put(self, array: Array, index: Array, values: Array) -> Array:
        array[index] = values
        return array

    def scatter(self, values: Array, index: Array, size: int) -> Array:
        shape = (size, *values.shape[1:])
        length = math.prod(shape) * values.itemsize
        if length >= FRESH_BYTES:
            used = values.reshape(len(values), -1).any(axis=1)
            if np.count_nonzero(used) * 16 * mmap.PAGESIZE < length:
                # NumPy asks for huge pages, of which a few entries would claim and clear them all.
                zeros = np.frombuffer(mmap.mmap(-1, length, access=mmap.ACCESS_COPY), values.dtype)
                return self.put(zeros.reshape(shape), index[used], values[used])
        return super().scatter(values, index, size)

    def adopt(self, A: Any) -> Array:
        return storage.adopt(A, self.dtype)

    def dense(self, A: Array) -> Array:
        return storage.flatten(storage.to_dense(A), self.dtype)

    def columns(self, A: Array, index: Array) -> Array:
        return storage.gather(A, index, self.dtype)

    def copy_limit(self, A: Array) -> int:
        if storage.is_sparse(A) or storage.is_plain(A, self.dtype):
            return super().copy_limit(A)
        candidate_bytes = A.shape[0] * responses(A) * self.itemsize
        return min(super().copy_limit(A), storage.COPY_BYTES // candidate_bytes)

    def gather_cost(self, A: Array) -> int:
        return 2 if storage.is_sparse(A) or A.strides[0] < A.strides[1] else 16

    def read_cost(self, A: Array) -> float:
        if storage.is_sparse(A):
            return SPARSE_READ * (A.nnz + A.shape[1])
        return A.size * (1 if storage.is_plain(A, self.dtype) else STREAMED_READ)

    def correlate(self, A: Array, dual: Array) -> Array:
        if storage.is_whole(A, self.dtype):
            joined = storage.matrix(A).T @ dual
        else:
            joined = np.concatenate([block.T @ dual for _, block in storage.blocks(A, self.dtype)])
        return joined.reshape(A.shape[1], responses(A), -1)

    def combine(self, A: Array, coef: Array) -> Array:
        r = coef.shape[2]
        if math.prod(A.shape) >= SPARSE_PRODUCT:
            used = np.flatnonzero(coef.reshape(len(coef), -1).any(axis=1))
            if 0 < len(used) <= self.copy_limit(A) // self.gather_cost(A):
                A, coef = self.columns(A, used), coef[used]
        if storage.is_whole(A, self.dtype):
            return storage.matrix(A) @ coef.reshape(-1, r)
        return sum(block @ coef[run].reshape(-1, r) for run, block in storage.blocks(A, self.dtype))

    def gram(self, A: Array) -> Array:
        if storage.is_whole(A, self.dtype):
            return storage.to_dense(storage.matrix(A).T @ storage.matrix(A))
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
        return sweep(A, duals, np.empty((len(duals), A.shape[1]), self.dtype))

    def scores_at(self, A: Array, dual: Array, index: Array) -> Array:
        scores = np.empty(len(index), self.dtype)

        def visit(span: slice) -> None:
            part = A[:, index[span]] if storage.is_sparse(A) else self.columns(A, index[span])
            scores[span] = self.block_norms(self.correlate(part, dual))

        size = storage.candidate_size(A)
        work = 0 if is_brief(A, self.dtype) else self.gather_cost(A) * size * len(index)
        share(visit, len(index), GATHERED_ELEMENTS // size, work)
        return scores

    def fill_scores(self, A: Array, dual: Array, runs: Sequence[slice], scores: Array) -> Array:
        return sweep(A, [dual], scores[None], None, runs)[0]

    def squared_norms(self, A: Array) -> Array:
        parts = [storage.column_squares(block) for _, block in storage.blocks(A, self.dtype)]
        return np.concatenate(parts).reshape(A.shape[1], -1).sum(axis=1)

    def survey(self, A: Array, duals: Sequence[Array]) -> tuple[Array, Sequence[Array]]:
        squares = np.empty(A.shape[1], self.dtype)
        return squares, sweep(A, duals, np.empty((len(duals), A.shape[1]), self.dtype), squares)
