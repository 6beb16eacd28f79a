"""Selection and swaps by rank-one updates, which scale to thousands of runs."""

import numpy as np
from scipy import sparse

from qlasso_backends import Array

from ..._core.arithmetic import ratio
from ..read.allowed_counts import Limits
from ..read.clock import Clock
from .posterior import Posterior

# A relative gain below this is a tie, or rounding.
LEAST_GAIN = 1e-9
# A candidate gets one more run at a time for each so many that it has been given.
BULK = 8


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


def add_greedily(posterior: Posterior, limits: Limits, clock: Clock) -> None:
    """Add the best allowed candidate, until the total is reached or none is allowed."""
    room, start = Room(limits), posterior.counts.copy()
    while (lacking := limits.runs - posterior.counts.sum()) > 0 and not clock.is_up:
        gains = np.where(room.to_add(posterior.counts), posterior.addition_gains(), -np.inf)
        if not gains[best := int(gains.argmax())] > -np.inf:
            return
        # A candidate that is chosen again and again, as a nearly free one is, comes in bulk.
        wanted = min(lacking, (posterior.counts[best] - start[best]) // BULK)
        posterior.change(best, room.most_to_add(posterior.counts, best, int(wanted)))
        clock.note("selection", f"{lacking - 1:,} runs to go")


def sweep(posterior: Posterior, limits: Limits, clock: Clock) -> None:
    """Replace each run in turn by the best allowed candidate for its place."""
    room, criterion = Room(limits), posterior.shortlist.criterion
    least = LEAST_GAIN * criterion.gain_unit(posterior.root.shape[-1], posterior.value)
    for run in np.flatnonzero(posterior.counts > limits.lower).tolist():
        if clock.is_up:
            return
        without = posterior.counts.copy()
        without[run] -= 1
        gains = np.where(room.to_add(without), posterior.exchange_gains(run), -np.inf)
        gains[run] = -np.inf
        if gains[best := int(gains.argmax())] > least:
            # Adding first keeps a design with no spare run from becoming singular in between.
            posterior.change(best, +1)
            posterior.change(run, -1)
        clock.note("swaps", "")
