"""Active-set pivoting for lassos with one target, a whole problem to a thread."""

from typing import Any, NamedTuple

import numpy as np

from ...shapes import Array
from ..threads import is_sharing, share
from . import compiled
from .coarse import CoarseCopy

MOST_OFFERED = 127
# With fewer rows than this, scores are quicker along the rows of A than down its columns.
SHORT_COLUMN = 48
# What a problem counts for when threads are shared out, besides reading its pool a few times.
PROBLEM_WORK, READS = 2**15, 8


class Pivoted(NamedTuple):
    """A batch of points. Each support is sorted, and padded with p and zeros."""

    index: Array
    coef: Array
    scores: Array  # of the support, as are the norms
    squared_norms: Array
    dual: Array
    fit: Array  # AX; NaN where the arithmetic broke down
    rounds: Array
    stalled: Array  # at the capacity, or on columns that are dependent to within rounding
    too_coarse: Array  # whether it ended early, as 8 bits do not tell the candidates apart


class Pivots:
    """For a `lone` problem, the factor of one call is kept for the next."""

    def __init__(
        self, m: int, p: int, capacity: int, coarse: CoarseCopy | None, *, lone: bool
    ) -> None:
        self._sizes = m, capacity, min(MOST_OFFERED, p, m + 1)
        self._p, self._coarse = p, None if coarse is None else coarse.compiled
        self._kept = self._new(lone=True) if lone else None

    def _new(self, *, lone: bool = False) -> Any:
        return compiled.Pivoting(*self._sizes, self._coarse, lone)

    def improve(
        self,
        A: Array,
        pools: Array | None,
        start: tuple[Array, Array, Array],
        lam: Array,
        most_rounds: Array,
        tol: float,
    ) -> Pivoted:
        """Lower each objective on its pool, until no score there exceeds the level by `tol` of it.

        `A` is (1, m, n) or (b, m, n). It holds just the pools, unless there is a coarse copy.
        The `start` is an index, its coefficients and the target; the pools include the index.
        What of it exceeds the capacity is dropped.
        """
        (index, coef, target), (m, capacity, _), count = start, self._sizes, len(lam)
        pools = None if pools is None else np.ascontiguousarray(pools, np.intp)
        if len(A) < count and m < SHORT_COLUMN and self._coarse is None:
            A = np.ascontiguousarray(A)
        if index.shape[1] > capacity:
            least = np.sort(np.abs(coef))[:, -capacity, None]
            coef = np.where(np.abs(coef) >= least, coef, 0)
        if not coef.all():
            order = np.argsort(coef == 0, axis=1, kind="stable")
            index, coef = (np.take_along_axis(x, order, axis=1) for x in (index, coef))
        width = min(index.shape[1], capacity)
        supports = (
            np.full((count, capacity + 1), self._p),
            *np.zeros((3, count, capacity + 1), A.dtype),
        )
        vectors = np.array(target, order="C"), np.empty(target.shape, A.dtype)
        found = Pivoted._make((*supports, *vectors, *np.zeros((3, count), np.intp)))
        found.index[:, :width], found.coef[:, :width] = index[:, :width], coef[:, :width]

        def solve(run: slice) -> None:
            kernel, done = self._kept or self._new(), run.start
            own = A[: run.stop], pools, lam[: run.stop], most_rounds, tol, self._p
            while done < run.stop:
                done = kernel.run(*own, done, *found)

        # Between two calls a thread waits for the GIL, so one that has its share makes just one.
        if count == 1 or is_sharing():
            solve(slice(0, count))
        else:
            size = A.shape[2] if pools is None else pools.shape[1]
            share(solve, count, -(-count // 8), count * (PROBLEM_WORK + READS * m * size))
        width = int(np.flatnonzero(found.coef.any(axis=0)).max(initial=-1)) + 1
        return Pivoted._make((*(x[:, :width] for x in found[:4]), *found[4:]))
