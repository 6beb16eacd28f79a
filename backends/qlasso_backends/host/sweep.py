"""A pass over a matrix on the host.

Memory traffic bounds it, so each block is multiplied, reduced and measured while it is in the
cache. NumPy's loops have no threads, so the blocks are shared among threads of our own. A brief
pass is over before a sleeping thread is up to speed, so it is left to BLAS, whose threads stay
awake between calls.
"""

from typing import Any

import numpy as np

from ..shapes import BLOCK_ELEMENTS, Array, column_ranges, responses
from . import storage
from .threads import share

# A block of this many numbers is still in the cache when it is read for the second time.
CACHED_ELEMENTS = 2**19
# Rows shorter than this are read too slowly.
SHORTEST_ROW = 4096
# NumPy keeps the GIL during 500 dot products or fewer, and evening out the blocks narrows them.
FEWEST_COLUMNS = 680
# A pass over at most this many numbers in memory takes a few milliseconds.
BRIEF_ELEMENTS = 2**23
MANY_VECTORS = 64


def is_brief(A: Array, dtype: Any) -> bool:
    """Say whether passes over A use BLAS's threads, and not ours."""
    return A.size <= BRIEF_ELEMENTS and storage.is_plain(A, dtype)


def sweep(A: Array, dual: Array, dtype: Any, squares: Array | None = None) -> Array:
    """Return ‖AᵢᵀY‖ for Y of shape (..., m, r), and fill `squares` with ‖Aᵢ‖² if it is given."""
    p = A.shape[1]
    q = responses(A)
    *batch, m, r = dual.shape
    joined = np.ascontiguousarray(dual.reshape(-1, m, r).swapaxes(0, 1)).reshape(m, -1)
    scores = np.empty((joined.shape[1] // r, p), dtype)

    # With many vectors arithmetic bounds the pass, and BLAS shares that out well.
    by_blas = is_brief(A, dtype) or (r >= MANY_VECTORS and storage.is_plain(A, dtype))

    def visit(run: slice) -> None:
        block = storage.block(A, run, dtype)
        if squares is None:
            products = storage.column_products(block, joined, threaded=by_blas)
        else:
            per_column, products = _measured(block, joined, threaded=by_blas)
            squares[run] = per_column if q == 1 else per_column.reshape(-1, q).sum(axis=1)
        if q * r == 1:
            np.abs(products.T, out=scores[:, run])
        else:
            products = products.reshape(-1, q, len(scores), r)
            np.sqrt(np.einsum("nqbr,nqbr->bn", products, products), out=scores[:, run])

    width = _block_width(A, dtype, joined.shape[1], squares is not None and not by_blas)
    if by_blas:
        for run in column_ranges(p, width):
            visit(run)
    else:
        share(visit, p, width, p * storage.candidate_size(A) * max(1, joined.shape[1] / 4))
    return scores.reshape(*batch, p)


def _measured(block: Array, vectors: Array, *, threaded: bool) -> tuple[Array, Array]:
    """Return the columns' squared norms and their products, reading the block from memory once."""
    if threaded or storage.is_sparse(block) or vectors.shape[1] > 1:
        return storage.column_squares(block), storage.column_products(
            block, vectors, threaded=threaded
        )
    if storage.has_long_columns(block):
        return storage.column_squares(block), np.dot(block.T, vectors)
    # Rows must be long to be read quickly, so only a few of them fit in the cache.
    squares = products = 0.0
    for rows in column_ranges(len(block), CACHED_ELEMENTS // (2 * block.shape[1])):
        products += vectors[rows, 0] @ block[rows]
        squares += storage.column_squares(block[rows])
    return squares, np.reshape(products, (-1, 1))


def _block_width(A: Array, dtype: Any, vectors: int, measured: bool) -> int:
    """Return how many candidates to multiply by so many vectors at a time."""
    m = A.shape[0]
    q = responses(A)
    if storage.is_sparse(A):
        return BLOCK_ELEMENTS // max(8 * vectors, storage.candidate_size(A) if measured else 1)
    if not (isinstance(A, np.ndarray) and storage.is_plain(np.asarray(A), dtype)):
        return CACHED_ELEMENTS // (q * max(m, vectors))
    # A block that is read once need not fit in the cache, but its products should.
    elements = CACHED_ELEMENTS if measured else 4 * BLOCK_ELEMENTS
    width = min(elements // m, CACHED_ELEMENTS // (8 * vectors))
    least = max(SHORTEST_ROW, 20 * m) if A.flags.c_contiguous else FEWEST_COLUMNS
    return max(width, min(least, CACHED_ELEMENTS // vectors)) // q
