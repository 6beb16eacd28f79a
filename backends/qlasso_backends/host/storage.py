"""Block-wise access to a matrix on the host: in memory, memory-mapped or sparse."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ..shapes import BLOCK_ELEMENTS, Array, Unstored, column_ranges, responses

# What may be copied out of a matrix that is not held in memory as plain floats.
COPY_BYTES = 2**26
# OpenBLAS multiplies without first repacking its operands up to this many multiplications.
SMALL_PRODUCT = 10**6
# The columns in such a product. Fewer than half as many are slower than repacking.
STRIP = 32
# Entries that lie a multiple of this many bytes apart evict each other from the cache.
ALIASED = 2**12


def is_sparse(value: Any) -> bool:
    # SciPy's test goes through an abstract base class, which is slow for how often it is asked.
    return not isinstance(value, np.ndarray | np.generic | float) and sparse.issparse(value)


def is_plain(A: Array, dtype: Any) -> bool:
    """Say whether BLAS can read all of A where it lies."""
    if type(A) is not np.ndarray or A.dtype != dtype or not A.flags.aligned:
        return False
    return A.flags.c_contiguous or (A.T if A.ndim == 2 else A.transpose(1, 2, 0)).flags.c_contiguous


def is_whole(A: Array, dtype: Any) -> bool:
    """Say whether one product can read all of A, without blocks."""
    return is_plain(A, dtype) or is_sparse(A)


def matrix(A: Array) -> Array:
    """Return a plain or sparse A as (m, p·q), without a copy."""
    return A if A.ndim == 2 else A.reshape(A.shape[0], -1)


def adopt(A: Any, dtype: Any) -> Array:
    """Convert what is cheap to convert. A large or mapped array is left to be streamed."""
    if is_sparse(A):
        A = sparse.csc_array(A, dtype=dtype)
        if not A.has_canonical_format:
            A = A.copy()
            A.sum_duplicates()
        return A
    if isinstance(A, np.memmap | Unstored):
        return A
    A = np.asarray(A)
    if is_plain(A, dtype) or A.size * np.dtype(dtype).itemsize > COPY_BYTES:
        return A
    return np.array(A, dtype=dtype, order="K" if A.ndim == 2 else "C")


def flatten(block: Array, dtype: Any) -> Array:
    """Return a dense block as an (m, n·q) array that BLAS can read."""
    block = np.asarray(block, dtype=dtype).reshape(block.shape[0], -1)
    readable = block.itemsize in block.strides and min(block.strides) > 0
    return block if readable else np.ascontiguousarray(block)


def block(A: Array, run: slice, dtype: Any) -> Array:
    """Return a run of candidates as a matrix, which is sparse if A is."""
    if not is_sparse(A):
        return flatten(A[:, run], dtype)
    starts = A.indptr[run.start : run.stop + 1]
    # SciPy copies a slice of a larger array, but not one that it takes for a whole buffer.
    views = (np.asarray(part[starts[0] : starts[-1]].data) for part in (A.data, A.indices))
    return sparse.csc_array((*views, starts - starts[0]), shape=(A.shape[0], len(starts) - 1))


def candidate_size(A: Array) -> int:
    """Return how many numbers are stored for a candidate, on average."""
    return max(1, A.nnz // A.shape[1]) if is_sparse(A) else A.shape[0] * responses(A)


def blocks(A: Array, dtype: Any) -> Iterator[tuple[slice, Array]]:
    """Yield each run of candidates with its block."""
    for run in column_ranges(A.shape[1], BLOCK_ELEMENTS // candidate_size(A)):
        yield run, block(A, run, dtype)


def to_dense(A: Array) -> Array:
    return A.toarray() if is_sparse(A) else A


def gather(A: Array, index: Array, dtype: Any) -> Array:
    """Copy some candidates. Those of a sparse matrix stay sparse unless they are few."""
    if is_sparse(A):
        part = A[:, index]
        few = A.shape[0] * len(index) <= min(BLOCK_ELEMENTS, A.shape[0] * A.shape[1] // 8)
        return part.toarray() if few else part
    if isinstance(A, Unstored):
        return np.ascontiguousarray(A[:, index], dtype)
    # Going down each column is quickest in either order, unless it pages a file in again and again.
    is_mapped = isinstance(A, np.memmap)
    A = np.asarray(A)
    if A.flags.c_contiguous and (is_mapped or A.ndim > 2 or A.strides[0] % ALIASED == 0):
        return A.take(index, axis=1).astype(dtype, copy=False)
    rows = np.ascontiguousarray(A.swapaxes(0, 1)[index], dtype=dtype)
    return rows.T if A.ndim == 2 else np.ascontiguousarray(rows.swapaxes(0, 1))


def has_long_columns(block: Array) -> bool:
    """Say whether one dot product per column, which beats BLAS's product on them, pays."""
    return not is_sparse(block) and block.strides[0] == block.itemsize and len(block) >= 32


def column_squares(block: Array) -> Array:
    """Return each column's squared norm."""
    if is_sparse(block):
        return _sparse_squares(block)
    if has_long_columns(block):
        return np.vecdot(block.T, block.T)
    return np.einsum("ij,ij->j", block, block)


def _sparse_squares(A: Array) -> Array:
    # Runs are cut by the average column, so one run can hold most of the entries.
    if A.nnz <= 2 * BLOCK_ELEMENTS or A.shape[1] == 1:
        return A.power(2).sum(axis=0)
    halves = column_ranges(A.shape[1], -(-A.shape[1] // 2))
    return np.concatenate([_sparse_squares(block(A, run, A.dtype)) for run in halves])


def column_products(block: Array, vectors: Array, *, threaded: bool = False) -> Array:
    """Return ``block.T @ vectors``, in either memory order; `threaded` leaves it all to BLAS."""
    if is_sparse(block):
        return block.T @ vectors
    m, n = block.shape
    k = vectors.shape[1]
    by_columns = has_long_columns(block) and not threaded
    strip = min(STRIP, SMALL_PRODUCT // (m * k))
    if by_columns and k == 1:
        return np.vecdot(block.T, vectors[:, 0])[:, None]
    if not by_columns or strip < STRIP // 2 or n < 2 * strip:
        return (vectors.T @ block).T
    products = np.empty((n, k), block.dtype)
    whole = n - n % strip
    vectors = np.ascontiguousarray(vectors)
    np.matmul(
        block.T[:whole].reshape(-1, strip, m), vectors, out=products[:whole].reshape(-1, strip, k)
    )
    np.matmul(block.T[whole:], vectors, out=products[whole:])
    return products
