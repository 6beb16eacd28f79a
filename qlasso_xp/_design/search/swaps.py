"""Selection and swaps by rank-one updates, which scale to thousands of runs."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from qlasso_backends import Array

from ..._core.arithmetic import ratio
from ..._core.posterior import Shortlist, covariance_root
from ..._tuning.effort import BULK, LEAST_GAIN, SWAP_BLOCK, SWAP_ELEMENTS
from ..read.allowed_counts import Limits
from ..read.clock import Clock

# An update that changes a variance by more than this factor would cancel too many digits.
LARGEST_UPDATE = 1e5


class Room:
    """By how much a design's rows would be outside their limits, in their typical entries."""

    def __init__(self, limits: Limits) -> None:
        matrix, self._upper = limits.rows.matrix, limits.upper
        typical = ratio(
            np, abs(matrix).sum(axis=1), np.bincount(matrix.indices, minlength=matrix.shape[0])
        )
        typical = np.where(typical > 0, typical, 1.0)
        self.matrix = sparse.csc_array(sparse.diags_array(1 / typical) @ matrix)
        self._low, self._high = (x[:, None] / typical[:, None] for x in limits.widened())
        entries = np.arange(self.matrix.nnz)
        self._sums = sparse.csr_array(
            (1.0 + 0 * entries, entries, self.matrix.indptr), (matrix.shape[1], len(entries))
        )

    def outside(self, used: Array, rows: Array | slice = slice(None)) -> Array:
        """`used` has the rows' values, with a column for each of some designs."""
        return np.maximum(np.maximum(used - self._high[rows], self._low[rows] - used), 0)

    def after_adding(self, used: Array) -> Array:
        """Return the sum of `outside` with one more run, for each candidate and design."""
        rows, now = self.matrix.indices, self.outside(used)
        change = self.outside(used[rows] + self.matrix.data[:, None], rows) - now[rows]
        total = now.sum(axis=0) + self._sums @ change
        # What is mended may not cancel exactly.
        return np.where(total > 1e-13 * now.sum(axis=0), total, 0.0)

    def to_add(self, counts: Array) -> Array:
        """Mark the candidates of which one more run makes the counts feasible, the total aside."""
        allowed = counts < self._upper
        if self.matrix.shape[0]:
            allowed &= self.after_adding((self.matrix @ counts)[:, None])[:, 0] == 0
        return allowed

    def most_to_add(self, counts: Array, candidate: int, wanted: int) -> int:
        """Return up to so many runs, of a candidate that may have one more."""
        wanted = min(wanted, int(self._upper[candidate] - counts[candidate]))
        while wanted > 1:
            more = counts + wanted * (np.arange(len(counts)) == candidate)
            if not self.outside((self.matrix @ more)[:, None]).any():
                break
            wanted //= 2
        return max(wanted, 1)


class Selection:
    """One design on a shortlist, improved run by run within its limits."""

    def __init__(self, shortlist: Shortlist, counts: Array, limits: Limits) -> None:
        self.shortlist, self.backend, self.counts = shortlist, shortlist.backend, counts.copy()
        self.limits, self.room = limits, Room(limits)
        self.posterior = shortlist.posterior(self._root())

    def _root(self) -> Array:
        backend, used = self.backend, np.flatnonzero(self.counts)
        runs = self.shortlist.runs(backend.integers(used[None]))
        scales = backend.asarray(np.sqrt(self.counts[used])[:, None, None])
        return covariance_root(backend, runs * scales)

    def value(self) -> float:
        """Return the value without the rounding errors that updates have gathered."""
        backend, criterion, _, target, _ = self.shortlist
        return backend.read(criterion.value(backend, self._root(), target)[0])[0]

    def _change(self, candidate: int, runs: int) -> None:
        self.counts[candidate] += runs
        self.posterior, pivot = self.posterior.moved(self.backend.integers([candidate]), runs)
        pivot = self.backend.to_host(pivot)
        factors = pivot if pivot.shape[-1] == 1 else np.linalg.eigvalsh(pivot)
        if not 1 / LARGEST_UPDATE < factors.min() <= factors.max() < LARGEST_UPDATE:
            self.posterior = self.shortlist.posterior(self._root())

    def add_greedily(self, clock: Clock) -> None:
        """Add the best allowed candidate, until the total is reached or none is allowed."""
        counts, start = self.counts, self.counts.copy()
        while (lacking := self.limits.runs - counts.sum()) > 0 and not clock.is_up:
            gains = self.backend.to_host(self.posterior.addition_gains())[0]
            gains = np.where(self.room.to_add(counts), gains, -np.inf)
            if not gains[best := int(gains.argmax())] > -np.inf:
                return
            # A candidate that is chosen again and again, as a nearly free one is, comes in bulk.
            wanted = min(lacking, (counts[best] - start[best]) // BULK)
            self._change(best, self.room.most_to_add(counts, best, int(wanted)))
            clock.note("selection", f"{lacking - 1:,} runs to go")

    def _worth_a_swap(self, least: float) -> Iterator[int]:
        """Yield the runs that an exchange could improve. One product rates a block of them."""
        backend, runs = self.backend, np.flatnonzero(self.counts > self.limits.lower)
        *draws, _, size, q, _ = self.shortlist.rows.shape
        width = min(len(runs), SWAP_BLOCK, SWAP_ELEMENTS // (math.prod(draws) * size * q * q))
        for start in range(0, len(runs), width := max(width, 1)):
            block = runs[start : start + width]
            gains = self.posterior.exchange_gains(backend.integers(np.resize(block, width)[None]))
            gains = backend.to_host(gains)[0, : len(block)]
            is_better = (gains > least) & (self.counts < self.limits.upper)
            is_better[np.arange(len(block)), block] = False
            yield from block[is_better.any(axis=1)].tolist()

    def sweep(self, clock: Clock) -> None:
        """Replace each run in turn by the best allowed candidate for its place."""
        backend = self.backend
        least = LEAST_GAIN * backend.to_host(self.posterior.gain_unit)[0]
        for run in self._worth_a_swap(least):
            if clock.is_up:
                return
            without = self.counts.copy()
            without[run] -= 1
            gains = backend.to_host(self.posterior.exchange_gains(backend.integers([[run]])))
            gains = np.where(self.room.to_add(without), gains[0, 0], -np.inf)
            gains[run] = -np.inf
            if gains[best := int(gains.argmax())] > least:
                # Adding first keeps a design with no spare run from becoming singular in between.
                self._change(best, +1)
                self._change(run, -1)
            clock.note("swaps", "")
