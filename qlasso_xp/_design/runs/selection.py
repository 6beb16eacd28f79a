"""Greedy selection over all the candidates, and sweeps that choose each run again."""

import math

import numpy as np

from qlasso_backends import Array, column_ranges

from ..._tuning import runs as tuning
from ..._tuning.effort import LEAST_GAIN
from ..read.allowed_counts import Limits
from ..read.clock import Clock
from ..search.swaps import Violations
from .covariances import Covariances
from .posterior import EMPTY, RunsPosterior


class RunsSelection:
    def __init__(self, covariances: Covariances, limits: Limits, rng: np.random.Generator) -> None:
        self.limits = limits
        self._rng = rng
        self._violations = Violations(limits) if limits.names else None
        self._first = covariances.earlier
        self.posterior = self.before = RunsPosterior.before(covariances, limits.runs)
        passes = limits.runs * covariances.cost / tuning.ONE_BY_ONE
        # How many runs share a pass. Constraints are checked for one at a time.
        self.block = 1
        if passes > 1 and not limits.names:
            self.block = min(math.ceil(8 * passes), tuning.LARGEST_BLOCK // covariances.q or 1)
        # The best other candidates for each run's place, as of the last sweep.
        self.offers: list[Array] = []

    @property
    def counts(self) -> Array:
        return self._counts_in(self.posterior)

    def _counts_in(self, posterior: RunsPosterior) -> Array:
        runs = posterior.runs[self._first :]
        return np.bincount(runs[runs != EMPTY], minlength=len(self.limits.upper))

    def _empty_slots(self) -> Array:
        return np.flatnonzero(self.posterior.runs == EMPTY)

    def move_to(self, counts: Array) -> None:
        change = counts - self.counts
        going = np.flatnonzero(change < 0).tolist()
        slots = [
            slot
            for run in going
            for slot in np.flatnonzero(self.posterior.runs == run)[: -change[run]]
        ]
        for block in column_ranges(len(slots), tuning.LARGEST_BLOCK):
            self.posterior = self.posterior.without(np.array(slots[block]))
        coming = np.repeat(np.arange(len(counts)), np.maximum(change, 0))
        self.posterior = self.posterior.with_many(self._empty_slots()[: len(coming)], coming)

    def fill(self, clock: Clock, block: int = 1) -> Array:
        """Add the best candidates, so many or more at a time, and return the counts."""
        while len(empty := self._empty_slots()):
            if clock.is_up:
                return self.counts + np.bincount(self._in_haste(empty), minlength=len(self.counts))
            slots = empty[: max(block, self.block)]
            chosen = self._chosen(self.posterior, len(slots), np.arange(0))
            self.posterior = self.posterior.with_runs(slots, chosen)
            clock.note("selection", f"{len(empty) - len(slots):,} runs to go")
        return self.counts

    def redraw(self, share: float) -> None:
        """Replace a share of the runs by candidates that are drawn among their best rivals."""
        counts = self.counts
        spare = counts - self.limits.lower
        going = self._rng.multivariate_hypergeometric(spare, math.ceil(share * spare.sum()))
        self.move_to(counts - going)
        for slot in self._empty_slots():
            index = _best(self._gains(self.posterior), tuning.POOL_PER_RUN)
            self.posterior = self.posterior.with_runs(slot[None], self._rng.choice(index, 1))

    def sweep(self, clock: Clock) -> bool:
        """Give each run's place to the best candidate for it, and say whether any has changed."""
        self.offers, has_changed = [], False
        slots = self._first + np.flatnonzero(self.posterior.runs[self._first :] != EMPTY)
        slots = slots if self.block == 1 else self._rng.permutation(slots)
        for block in column_ranges(len(slots), self.block):
            if clock.is_up:
                break
            clock.note("swaps", "")
            own, spare = slots[block], self.counts - self.limits.lower
            # Of a candidate's runs, only as many may go as it has beyond its least.
            runs = self.posterior.runs[own]
            own = own[np.tril(runs[:, None] == runs).sum(axis=1) <= spare[runs]]
            if len(own):
                has_changed |= self._choose_again(own)
        return has_changed

    def find_offers(self, clock: Clock) -> None:
        """Note the best candidates for each run's place, as a sweep does but with no change."""
        posterior, covariances = self.posterior, self.posterior.covariances
        slots = self._first + np.flatnonzero(posterior.runs[self._first :] != EMPTY)
        is_open = self.counts < self.limits.upper
        width = min(tuning.LARGEST_BLOCK, tuning.BLOCK // (covariances.p * covariances.q**2))
        self.offers = []
        for block in column_ranges(len(slots), width):
            if clock.is_up:
                break
            for gains in posterior.gains_in_place_of(slots[block]):
                self._offer(np.where(is_open & np.isfinite(gains), gains, -np.inf), 1)

    def _offer(self, gains: Array, slots: int) -> None:
        each = max(tuning.POOL_PER_RUN, tuning.POOL[0] // self.limits.runs)
        self.offers.append(_best(gains, each * slots))

    def _choose_again(self, slots: Array) -> bool:
        runs, emptied = self.posterior.runs[slots], self.posterior.without(slots)
        chosen = self._chosen(emptied, len(slots), runs)
        if np.array_equal(np.sort(chosen), np.sort(runs)):
            return False
        self.posterior = emptied.with_runs(slots, chosen)
        return True

    def _gains(self, posterior: RunsPosterior) -> Array:
        gains = posterior.gains()
        gains[~np.isfinite(gains)] = 0
        counts, violations = self._counts_in(posterior), self._violations
        gains[~violations.to_add(counts) if violations else counts >= self.limits.upper] = -np.inf
        return gains

    def _chosen(self, posterior: RunsPosterior, count: int, runs: Array) -> Array:
        """Return the candidates for so many slots, which `runs` have just left, if any have."""
        gains = self._gains(posterior)
        if len(runs):
            self._offer(gains, count)
        if count > 1:
            index = self._working_set(gains, count * tuning.PER_RUN_OF_A_BLOCK, runs)
            return self._within(posterior, index, count, runs)
        index = np.union1d(_best(gains, tuning.VERIFIED), runs)
        exact = gains[index]
        if posterior.may_drift:
            exact = posterior.exact_gains(index)
            if gains.max() > 2 * exact.max() > 0:
                posterior.refresh()
                index = np.union1d(_best(self._gains(posterior), tuning.VERIFIED), runs)
                exact = posterior.exact_gains(index)
        # A run keeps its place in a tie.
        exact[index.searchsorted(runs)] += LEAST_GAIN * np.abs(exact[index.searchsorted(runs)])
        return index[exact.argmax(keepdims=True)]

    def _working_set(self, gains: Array, size: int, runs: Array) -> Array:
        """The best candidates tend to be alike, so as many others are drawn."""
        others = np.flatnonzero(gains > -np.inf)
        drawn = self._rng.choice(others, min(size // 2, len(others)), replace=False)
        return np.unique(np.concatenate([_best(gains, size // 2), drawn, runs]))

    def _within(
        self, posterior: RunsPosterior, index: Array, count: int, runs: Array, **options: bool
    ) -> Array:
        room = (self.limits.upper - self._counts_in(posterior))[index]
        part = RunsSelection(posterior.pool(index, **options), Limits.of(count, room), self._rng)
        part.move_to(np.bincount(index.searchsorted(runs), minlength=len(index)))
        part.fill(Clock())
        if len(runs):
            part.sweep(Clock())
        return np.repeat(index, part.counts)

    def _in_haste(self, empty: Array) -> Array:
        """Choose all the other runs with no more passes; many of them by information alone."""
        covariances, count = self.posterior.covariances, len(empty)
        size = max(4 * count, tuning.POOL[0] // covariances.q)
        index = self._working_set(self._gains(self.posterior), size, np.arange(0))
        is_quick = count * size * covariances.q * covariances.r < tuning.LEAST_WALK
        return self._within(self.posterior, index, count, np.arange(0), has_targets=is_quick)


def _best(gains: Array, count: int) -> Array:
    """Return up to so many open candidates, among them the very best."""
    index = np.argpartition(-gains, min(count, len(gains)) - 1)[:count]
    # Of tied candidates, greedy selection takes the first.
    if (first := gains.argmax()) not in index:
        index[-1] = first
    return index[gains[index] > -np.inf]
