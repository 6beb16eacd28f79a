"""A pass over a matrix on the host.

Memory traffic bounds it, so each block is multiplied, reduced and measured while it is in the
cache. NumPy's loops have no threads, so the blocks are shared among threads of our own.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from . import host_storage as storage
from .blas_threads import numpy_blas
from .generic import BLOCK_ELEMENTS, Array, column_ranges, responses

# A block of this many numbers is still in the cache when it is read for the second time.
CACHED_ELEMENTS = 2**19
# Rows shorter than this are read too slowly.
SHORTEST_ROW = 1024
# A matrix product first repacks the block, which costs as much as this many dot products.
FEW_DUALS = 3
# A thread must have this many multiplications to do, to be worth starting.
WORK_PER_THREAD = 2**21


def sweep(A: Array, duals: Sequence[Array], dtype: Any, squares: Array | None) -> Array:
    """Return the scores ‖AᵢᵀY‖ as one row for each Y, and fill `squares` with ‖Aᵢ‖² if given."""
    (m, p), q, r = A.shape[:2], responses(A), duals[0].shape[1]
    stacked = np.concatenate([dual.T for dual in duals])
    scores = np.empty((len(duals), p), dtype)

    def visit(run: slice) -> None:
        block = storage.block(A, run, dtype)
        if len(stacked) <= FEW_DUALS and storage.has_long_columns(block):
            products = np.stack([np.vecdot(block.T, dual) for dual in stacked])
        else:
            products = stacked @ block
        if q * r == 1:
            np.abs(products, out=scores[:, run])
        else:
            products = products.reshape(len(duals), r, -1, q)
            np.sqrt(np.einsum("brnq,brnq->bn", products, products), out=scores[:, run])
        if squares is not None:
            per_column = storage.column_squares(block)
            squares[run] = per_column if q == 1 else per_column.reshape(-1, q).sum(axis=1)

    if sparse.issparse(A):
        stored = A.nnz
        width = BLOCK_ELEMENTS // max(len(stacked), 1 if squares is None else stored // p)
    else:
        stored = A.size
        width = CACHED_ELEMENTS // (q * max(m, len(stacked)))
        if A.strides[0] > A.strides[1] and A.dtype == dtype and A.flags.c_contiguous:
            width = max(width, SHORTEST_ROW // q)
    threads = stored * max(1, len(stacked) // 4) // WORK_PER_THREAD
    _in_threads(visit, column_ranges(p, width), threads)
    return scores


def _in_threads(task: Callable[[slice], None], runs: list[slice], useful: int) -> None:
    """Share the runs among as many threads as are useful and as BLAS was allowed."""
    waiting = runs[::-1]

    def work() -> None:
        with np.errstate(all="ignore"):
            while True:
                try:
                    run = waiting.pop()
                except IndexError:
                    return
                task(run)

    with numpy_blas.one_thread() as allowed:
        helpers = min(allowed, useful, len(runs)) - 1
        futures = []
        try:
            futures = [_helpers().submit(work) for _ in range(helpers)]
            work()
        finally:
            # After Ctrl-C the helpers finish their current block and stop.
            waiting.clear()
            started = [future for future in futures if not future.cancel()]
            wait(started)
        for future in started:
            future.result()


@cache
def _helpers() -> ThreadPoolExecutor:
    """Threads sleep between passes; starting them anew would add a third to a small pass."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="qlasso_xp")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)
