"""Selection and swaps by updates of low rank, which scale to thousands of runs."""

import numpy as np
from scipy import sparse

from qlasso_backends import Array, column_ranges, host_backend

from ..._core.arithmetic import ratio
from ..._core.posterior import Posterior, Shortlist, covariance_root
from ..._tuning import effort as tuning
from ..read.allowed_counts import Limits
from ..read.clock import Clock

# An update that changes a variance by more than this factor would cancel too many digits.
LARGEST_UPDATE = 1e5


class Violations:
    """By how much a design's rows would be outside their limits, in their typical entries."""

    def __init__(self, limits: Limits) -> None:
        matrix = limits.rows.matrix
        self._upper = limits.upper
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
        rows = self.matrix.indices
        now = self.outside(used)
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
    """One design on a shortlist, improved run by run within its limits.

    Updating a large shortlist for each run would be bound by memory, or by a device's calls. So the
    moves are made within a working set on the host, and the shortlist gets them in one update.
    """

    def __init__(
        self, shortlist: Shortlist, counts: Array, limits: Limits, known: Array | None = None
    ) -> None:
        """The rows (k, m) that are `known` add to the prior."""
        self._known = known
        self.shortlist = shortlist
        self.backend = shortlist.backend
        self.counts = counts.copy()
        self.limits = limits
        self.violations = Violations(limits)
        self._is_large = tuning.needs_a_working_set(shortlist.rows.shape)
        self._refresh()

    def _root(self) -> Array:
        backend = self.backend
        used = np.flatnonzero(self.counts)
        runs = self.shortlist.runs(backend.integers(used[None]))
        scales = backend.asarray(np.sqrt(self.counts[used])[:, None, None])
        runs = runs * scales
        if self._known is not None:
            rows = backend.xp.reshape(runs, (-1, runs.shape[-1]))
            runs = backend.xp.concat([rows, backend.asarray(self._known)])[None, :, None, :]
        return covariance_root(backend, runs)

    def value(self) -> float:
        """Return the value without the rounding errors that updates have gathered."""
        backend, criterion, _, target, _ = self.shortlist
        value = (
            self._whole.value if self._is_fresh else criterion.value(backend, self._root(), target)
        )
        return backend.read(value[0])[0]

    def _refresh(self) -> None:
        self._whole = self.shortlist.posterior(self._root())
        self._is_fresh = True
        self._work_on_all()

    def _work_on_all(self) -> None:
        self._part, self._index = self._whole, np.arange(len(self.counts))
        self._applied = self.counts.copy()

    def _work_on(self, index: Array) -> None:
        self._part = self._whole.restricted_to(self.backend.integers(index[None]))
        self._index = index

    def _apply(self) -> None:
        """Give the whole shortlist the moves of the working set."""
        changed = np.flatnonzero(self.counts != self._applied)
        if self._part.shortlist is self.shortlist:
            self._whole = self._part
        elif len(changed):
            runs = (self.counts - self._applied)[changed]
            if (moved := _moved(self._whole, changed, runs)) is None:
                return self._refresh()
            self._whole = moved
        return self._work_on_all()

    def _change(self, candidate: int, runs: int) -> None:
        self.counts[candidate] += runs
        self._is_fresh = False
        index = self._index
        if (moved := _moved(self._part, index.searchsorted([candidate]), [runs])) is not None:
            self._part = moved
            return
        self._refresh()
        if len(index) < len(self.counts):
            self._work_on(index)

    def _allowed(self, gains: Array, counts: Array) -> Array:
        """Spread the working set's gains over the shortlist, with −∞ for what may not be added."""
        spread = np.full(len(counts), -np.inf)
        spread[self._index] = gains
        return np.where(self.violations.to_add(counts), spread, -np.inf)

    def _additions(self) -> Array:
        gains = self._part.shortlist.backend.to_host(self._part.addition_gains())
        return self._allowed(gains[0], self.counts)

    def add_greedily(self, clock: Clock) -> None:
        """Add the best allowed candidate, until the total is reached or none is allowed."""
        counts = self.counts
        start = self.counts.copy()
        floor = np.inf
        while (lacking := self.limits.runs - counts.sum()) > 0 and not clock.is_up:
            gains = self._additions()
            if self._is_large and not gains.max() > floor:
                self._apply()
                gains = self._additions()
                self._work_on(host_backend().top_k(gains, tuning.WORKING_SET))
                # Gains tend to fall, so above this the best in the set is the best of all.
                least = max(gains[self._index].min(), gains.max() / LARGEST_UPDATE)
                floor = (1 - tuning.LEAST_GAIN) * least if least > 0 else -np.inf
            if not gains[best := self._index[gains[self._index].argmax()]] > -np.inf:
                break
            # A candidate that is chosen again and again, as a nearly free one is, comes in bulk.
            wanted = min(lacking, (counts[best] - start[best]) // tuning.BULK)
            self._change(best, self.violations.most_to_add(counts, best, int(wanted)))
            clock.note("selection", f"{lacking - 1:,} runs to go")
        self._apply()

    def _replacements(self, run: int, gains: Array) -> Array:
        without = self.counts.copy()
        without[run] -= 1
        gains = self._allowed(gains, without)
        gains[run] = -np.inf
        return gains

    def sweep(self, clock: Clock) -> None:
        """Replace each run in turn by the best allowed candidate for its place."""
        backend = self.backend
        runs = np.flatnonzero(self.counts > self.limits.lower)
        unit = self.shortlist.gain_unit(self._whole.value)
        least = tuning.LEAST_GAIN * backend.to_host(unit)[0]
        width = min(len(runs), tuning.swap_block(self.shortlist.rows.shape))
        for block in (runs[span] for span in column_ranges(len(runs), width)):
            clock.note("swaps", "")
            # One product rates a block of runs, of which most have no better candidate.
            rated = self._whole.exchange_gains(backend.integers(np.resize(block, width)[None]))
            rated = np.where(self.counts < self.limits.upper, backend.to_host(rated)[0], -np.inf)
            rated[np.arange(len(block)), block] = -np.inf
            places = np.flatnonzero(rated[: len(block)].max(axis=1) > least)
            if self._is_large and len(places):
                rated = np.array([self._replacements(block[k], rated[k]) for k in places])
                offers = host_backend().top_k(rated, tuning.OFFERS_PER_RUN)
                self._work_on(np.union1d(block[places], offers))
            for run in block[places].tolist():
                if not clock.is_up:
                    self._swap(run, least)
            self._apply()
            if clock.is_up:
                return

    def _swap(self, run: int, least: float) -> None:
        backend = self._part.shortlist.backend
        slot = self._index.searchsorted([[run]])
        gains = backend.to_host(self._part.exchange_gains(backend.integers(slot)))
        gains = self._replacements(run, gains[0, 0])
        if gains[best := int(gains.argmax())] > least:
            # Adding first keeps a design with no spare run from becoming singular in between.
            self._change(best, +1)
            self._change(run, -1)


def _moved(posterior: Posterior, candidates: Array, runs: Array) -> Posterior | None:
    """Return None if an update would cancel too many digits."""
    backend = posterior.shortlist.backend
    moved, pivot = posterior.moved(
        backend.integers([candidates]), backend.asarray(np.array([runs]))
    )
    pivot = backend.to_host(pivot)
    is_scalar = pivot.shape[-1] == 1 or not np.isfinite(pivot).all()
    factors = pivot if is_scalar else np.linalg.eigvals(pivot).real
    return moved if 1 / LARGEST_UPDATE < factors.min() <= factors.max() < LARGEST_UPDATE else None
