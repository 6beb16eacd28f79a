"""Active-set pivoting for lassos with one target, a whole problem to a thread."""

from typing import Any, NamedTuple

import numpy as np

from ...generic.kernels import Lassos, Proposal
from ...shapes import Array
from ..threads import WORK_PER_THREAD, is_sharing, share
from . import compiled
from .coarse import CoarseCopy

MOST_OFFERED = 127
# With fewer rows than this, scores are quicker along the rows of A than down its columns.
SHORT_COLUMN = 48
# What a problem counts for when threads are shared out, besides reading its pool a few times.
PROBLEM_WORK, READS = 2**15, 8


def most_offered(m: int, p: int) -> int:
    return min(MOST_OFFERED, p, m + 1)


class Supports(NamedTuple):
    """A batch of points. Each index is sorted, and padded with p and coefficients of zero."""

    index: Array
    coef: Array


class Pivots:
    """For a `lone` problem, the factor of one call is kept for the next."""

    def __init__(
        self, m: int, p: int, capacity: int, coarse: CoarseCopy | None, *, lone: bool
    ) -> None:
        self._m = m
        self._p = p
        self._capacity = capacity
        self._coarse = None if coarse is None else coarse.compiled
        self._kept = self._new(goes_on=True) if lone else None

    def _new(self, *, goes_on: bool = False) -> Any:
        m, p = self._m, self._p
        return compiled.Pivoting(m, p, self._capacity, most_offered(m, p), self._coarse, goes_on)

    def improve(self, lassos: Lassos, start: Supports, tol: float) -> tuple[Array, Proposal]:
        """Pivot with points that are held by their supports, and return the index of each.

        `lassos.A` may hold just the pools, which include the start.
        """
        index, coef = start
        if index.shape[1] > self._capacity:
            least = np.sort(np.abs(coef))[:, -self._capacity, None]
            coef = np.where(np.abs(coef) >= least, coef, 0)
        ends = np.empty((len(index), self._capacity), np.intp)
        found = self.run(lassos._replace(start=coef), tol, packed(index, np.intp), ends)
        width = int(np.flatnonzero(found.coef.any(axis=0)).max(initial=-1)) + 1
        return ends[:, :width], found._replace(coef=found.coef[:, :width])

    def run(
        self, lassos: Lassos, tol: float, start_index: Array = None, index: Array = None
    ) -> Proposal:
        """Without an index, a point has an entry for every candidate."""
        count = len(lassos.lams)
        dtype = lassos.targets.dtype
        given = (
            self._readable(lassos.A, dtype, count),
            packed(lassos.pools, np.intp),
            packed(lassos.targets, dtype),
            packed(lassos.lams, dtype),
            packed(lassos.allowed, np.intc),
            start_index,
            packed(lassos.start, dtype),
        )
        found = Proposal(
            coef=np.empty((count, self._p if index is None else self._capacity), dtype),
            dual=np.empty((count, self._m), dtype),
            rounds=np.empty(count, np.intc),
            outcomes=np.empty(count, np.intc),
        )

        def solve(run: slice) -> None:
            kernel = self._kept or self._new()
            done = run.start
            while done < run.stop:
                done = kernel.run(done, run.stop, tol, *given, index, *found)

        size = self._p if lassos.pools is None else lassos.pools.shape[1]
        work = count * (PROBLEM_WORK + READS * self._m * size)
        # Between two calls a thread waits for the GIL, so one that has its share makes just one.
        if count == 1 or work < 2 * WORK_PER_THREAD or is_sharing():
            solve(slice(0, count))
        else:
            share(solve, count, -(-count // 8), work)
        return found

    def _readable(self, A: Array, dtype: Any, count: int) -> Array:
        """Copy matrices that the kernel cannot read where they lie, or would read slowly."""
        if A.dtype != dtype or not A.flags.aligned or A.itemsize not in A.strides[1:]:
            return np.array(A, dtype, order="C")
        if len(A) < count and self._m < SHORT_COLUMN and self._coarse is None:
            return np.ascontiguousarray(A)
        return A


def packed(array: Array, dtype: Any) -> Array:
    if array is None:
        return None
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()
