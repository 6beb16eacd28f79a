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
from .posterior import EMPTY, RunsPosterior, runs_of
from .standings import Leaders

NONE = np.arange(0)


class RunsSelection:
    def __init__(
        self,
        covariances: Covariances,
        limits: Limits,
        rng: np.random.Generator,
        least_block: int = 1,
    ) -> None:
        self.limits = limits
        self._rng = rng
        self._violations = Violations(limits) if limits.names else None
        self._is_allowed = limits.upper > 0
        self._first = covariances.earlier
        self.posterior = self.before = RunsPosterior.before(covariances, limits.runs)
        passes = limits.runs * covariances.pass_cost / tuning.ONE_BY_ONE
        # How many runs share a pass. Constraints are checked for one at a time.
        block = max(least_block, math.ceil(8 * passes) if passes > 1 else 1)
        self.block = 1 if limits.names else min(block, tuning.LARGEST_BLOCK // covariances.q or 1)
        # The best other candidates for each run's place, as of the last sweep.
        self.offers: list[Array] = []
        self._offered = max(tuning.POOL_PER_RUN, tuning.POOL[0] // max(limits.runs, 1))

    @property
    def counts(self) -> Array:
        return self._counts_in(self.posterior)

    def _counts_in(self, posterior: RunsPosterior) -> Array:
        runs = posterior.runs[self._first :]
        return np.bincount(runs[runs != EMPTY], minlength=len(self.limits.upper))

    def _counts_at(self, posterior: RunsPosterior, index: Array) -> Array:
        runs = np.sort(posterior.runs)
        return runs.searchsorted(index, "right") - runs.searchsorted(index)

    def _open(self, posterior: RunsPosterior) -> Array:
        """Mark the candidates that may have one more run."""
        if self._violations:
            return self._violations.to_add(self._counts_in(posterior))
        runs = posterior.runs[self._first :]
        is_open = self._is_allowed.copy()
        runs = runs[runs != EMPTY]
        is_open[runs] = self._counts_at(posterior, runs) < self.limits.upper[runs]
        return is_open

    def _leaders(self, posterior: RunsPosterior, count: int, others: Array = NONE) -> Leaders:
        return posterior.standings.leaders(self._open(posterior), count, others)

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
        coming = runs_of(np.maximum(change, 0))
        self.posterior = self.posterior.with_many(self._empty_slots()[: len(coming)], coming)

    def fill(self, clock: Clock) -> Array:
        """Add the best candidates, and return the counts."""
        while len(empty := self._empty_slots()):
            if clock.is_up:
                return self.counts + np.bincount(self._in_haste(empty), minlength=len(self.counts))
            slots = empty[: self.block]
            chosen = self._chosen(self.posterior, len(slots), NONE)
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
            index = self._leaders(self.posterior, tuning.POOL_PER_RUN).candidates
            self.posterior = self.posterior.with_runs(slot[None], self._rng.choice(index, 1))

    def sweep(self, clock: Clock) -> bool:
        """Give each run's place to the best candidate for it, and say whether any has changed."""
        self.offers = []
        has_changed = False
        slots = self._first + np.flatnonzero(self.posterior.runs[self._first :] != EMPTY)
        slots = slots if self.block == 1 else self._rng.permutation(slots)
        for block in column_ranges(len(slots), self.block):
            if clock.is_up:
                break
            clock.note("swaps", "")
            own = slots[block]
            # Of a candidate's runs, only as many may go as it has beyond its least.
            runs = self.posterior.runs[own]
            spare = self._counts_at(self.posterior, runs) - self.limits.lower[runs]
            own = own[np.tril(runs[:, None] == runs).sum(axis=1) <= spare]
            if len(own):
                has_changed |= self._choose_again(own)
        return has_changed

    def find_offers(self, clock: Clock) -> None:
        """Note the best candidates for each run's place, as a sweep does but with no change."""
        posterior = self.posterior
        covariances = self.posterior.covariances
        slots = self._first + np.flatnonzero(posterior.runs[self._first :] != EMPTY)
        is_open = self.counts < self.limits.upper
        width = min(tuning.LARGEST_BLOCK, tuning.BLOCK // (covariances.p * covariances.q**2))
        self.offers = []
        for block in column_ranges(len(slots), width):
            if clock.is_up:
                break
            for standings in posterior.in_place_of(slots[block]):
                self.offers.append(standings.leaders(is_open, self._offered, NONE).candidates)

    def _choose_again(self, slots: Array) -> bool:
        runs = self.posterior.runs[slots]
        emptied = self.posterior.without(slots)
        chosen = self._chosen(emptied, len(slots), runs)
        if np.array_equal(np.sort(chosen), np.sort(runs)):
            return False
        self.posterior = emptied.with_runs(slots, chosen)
        return True

    def _chosen(self, posterior: RunsPosterior, count: int, runs: Array) -> Array:
        """Return the candidates for so many slots, which `runs` have just left, if any have."""
        size = count * tuning.PER_RUN_OF_A_BLOCK if count > 1 else tuning.VERIFIED
        leaders = self._leaders(posterior, count * self._offered if len(runs) else size, runs)
        if len(runs):
            self.offers.append(leaders.candidates)
        if count > 1:
            index = self._working_set(posterior, leaders, size, runs)
            return self._within(posterior, index, count, runs)
        index, gains = leaders
        if posterior.standings.may_drift:
            gains = posterior.exact_gains(index := np.union1d(index[:size], runs))
            if leaders.gains[0] > 2 * gains.max() > 0:
                posterior.refresh()
                index = np.union1d(self._leaders(posterior, size).candidates, runs)
                gains = posterior.exact_gains(index)
        if len(runs):
            # A run keeps its place in a tie.
            gains = gains + LEAST_GAIN * np.abs(gains) * (index == runs[0])
        return index[gains.argmax(keepdims=True)]

    def _working_set(
        self, posterior: RunsPosterior, leaders: Leaders, size: int, runs: Array
    ) -> Array:
        """The best candidates tend to be alike, so as many others are drawn."""
        others = np.flatnonzero(self._open(posterior))
        drawn = self._rng.choice(others, min(size // 2, len(others)), replace=False)
        return np.unique(np.concatenate([leaders.candidates[: size // 2], drawn, runs]))

    def _within(self, posterior: RunsPosterior, index: Array, count: int, runs: Array) -> Array:
        room = self.limits.upper[index] - self._counts_at(posterior, index)
        part = RunsSelection(posterior.pool(index), Limits.of(count, room), self._rng)
        part.move_to(np.bincount(index.searchsorted(runs), minlength=len(index)))
        part.fill(Clock())
        if len(runs):
            part.sweep(Clock())
        return np.repeat(index, part.counts)

    def _in_haste(self, empty: Array) -> Array:
        """Choose all the other runs with no more passes; many of them by information alone."""
        covariances = self.posterior.covariances
        count = len(empty)
        size = max(2 * count, tuning.POOL[0] // covariances.q)
        index = self._working_set(self.posterior, self._leaders(self.posterior, size), size, NONE)
        if count * size * covariances.q**2 * (covariances.r + count) < tuning.LEAST_WALK:
            return self._within(self.posterior, index, count, NONE)
        index = index[self.posterior.pool(index, has_targets=False).by_information()]
        room = self.limits.upper[index] - self._counts_at(self.posterior, index)
        return index[np.nonzero(np.arange(count)[:, None] < room)[1][:count]]
