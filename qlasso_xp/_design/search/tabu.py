"""A tabu search over exchanges of one run, with several walks side by side.

Each step takes a walk's best exchange, even uphill. A removed candidate is barred for a while and
an added one is held, so that the walk does not turn back. A walk that has stopped improving starts
again from its best design with some runs redrawn, and after many such starts from anywhere.

Linear constraints are a penalty, which rises while a walk breaks them and falls while it does not.
That lets it cross from one feasible design to another that no single exchange reaches.
"""

from typing import NamedTuple, Protocol

import numpy as np

from qlasso_backends import Array, host_backend

from ..._core.posterior import Shortlist
from ..._tuning import effort as tuning
from ..._tuning.effort import LEAST_GAIN
from ..read.allowed_counts import Limits
from ..read.clock import Clock
from .shortlists import by_features
from .swaps import Violations


class Landscape(Protocol):
    def survey(self, slots: Array, counts: Array) -> tuple[Array, Array, Array]:
        """Rate W designs, given as the candidates (W, s) that they use and the counts of those.

        Return their values (W,), the gains (W, s, N) from replacing one run of each slot by each
        candidate, and the unit (W,) in which a gain is a relative one.
        """
        ...

    def survey_cost(self, slots: int) -> float:
        """Return the work of surveying one design."""
        ...

    def with_blank(self) -> "Landscape":
        """Append a candidate that measures nothing, to hold the unused runs."""
        ...


class LinearLandscape(NamedTuple):
    shortlist: Shortlist  # on the host

    def survey(self, slots: Array, counts: Array) -> tuple[Array, Array, Array]:
        posterior = self.shortlist.after(slots, counts)
        unit = self.shortlist.gain_unit(posterior.value)
        return posterior.value, posterior.exchange_gains(slots), unit

    def survey_cost(self, slots: int) -> float:
        _, criterion, rows, target, _ = self.shortlist
        r = target.shape[-1] if criterion.has_target else 0
        return tuning.survey_cost(rows.shape[-3:], r, slots, criterion.draws)

    def with_blank(self) -> "LinearLandscape":
        rows = self.shortlist.rows
        rows = by_features(np.concatenate([rows, 0 * rows[..., :1, :, :]], axis=-3))
        return LinearLandscape(self.shortlist._replace(rows=rows))


class _Walks:
    def __init__(
        self, limits: Limits, starts: Array, spare: int | None, rng: np.random.Generator
    ) -> None:
        self.limits = limits
        self.rng = rng
        self.spare = spare
        self.counts = starts.copy()
        count, size = starts.shape
        self.rows = np.arange(count)
        self.violations = Violations(limits) if limits.names else None
        self.runs = min(int(starts[0, :spare].sum()), size)
        self.barred, self.held = np.zeros((2, count, size), int)
        # Each walk's best design since it last started from anywhere.
        self.own = starts.copy()
        self.own_values = np.full(count, np.inf)
        self.stretch_values = np.full(count, np.inf)
        self.idle, self.failures = np.zeros((2, count), int)
        self.penalty = np.full(count, 10 / self.runs)

    def slots(self) -> Array:
        size = np.count_nonzero(self.counts, axis=1).max()
        return np.argsort(self.counts == 0, axis=1, kind="stable")[:, :size]

    def record(self, values: Array) -> Array:
        """Note the values of the present designs, and return them with ∞ for the infeasible."""
        if self.violations is not None:
            broken = self.violations.outside(self.violations.matrix @ self.counts.T).any(axis=0)
            values = np.where(broken, np.inf, values)
            factor = np.where(broken, tuning.PENALTY_GROWTH, 1 / tuning.PENALTY_GROWTH)
            self.penalty = np.clip(self.penalty * factor, 1e-3 / self.runs, 1e12)
        lower = values < self.stretch_values * (1 - LEAST_GAIN)
        self.stretch_values = np.minimum(values, self.stretch_values)
        self.idle = np.where(lower, 0, self.idle + 1)
        self.failures[values < self.own_values * (1 - LEAST_GAIN)] = 0
        best = values <= self.own_values * (1 + LEAST_GAIN)
        self.own[best] = self.counts[best]
        self.own_values[best] = values[best]
        return values

    def exchange(self, step: int, slots: Array, gains: Array, units: Array) -> None:
        counts = self.counts
        limits = self.limits
        column = self.rows[:, None]
        if self.violations is not None:
            matrix = self.violations.matrix
            used = np.repeat(matrix @ counts.T, slots.shape[1], axis=1)
            overrun = self.violations.after_adding(used - matrix[:, slots.ravel()].toarray())
            overrun = overrun.T.reshape(gains.shape)
            gains -= (overrun + 0.2 * (overrun > 0)) * (self.penalty * units)[:, None, None]
        can_go = counts[column, slots] > limits.lower[slots]
        can_come = counts < limits.upper
        gains += np.where(can_come & (self.barred <= step), 0.0, -np.inf)[:, None, :]
        gains[~can_go | (self.held[column, slots] > step)] = -np.inf
        gains[column, np.arange(slots.shape[1]), slots] = -np.inf
        slot, added = np.divmod(gains.reshape(len(gains), -1).argmax(axis=1), gains.shape[2])
        # A walk with no exchange left waits for its bars to lapse.
        moves = self.rows[gains[self.rows, slot, added] > -np.inf]
        removed = slots[moves, slot[moves]]
        added = added[moves]
        counts[moves, removed] -= 1
        counts[moves, added] += 1
        draws = self.rng.random((2, len(moves)))
        self.barred[moves, removed] = (
            step + 2 + draws[0] * min(tuning.BARRED * self.runs, counts.shape[1] / 2)
        )
        self.held[moves, added] = step + 1.5 + draws[1] * (1 + tuning.HELD * self.runs)
        if self.spare is not None:
            self.barred[:, self.spare] = self.held[:, self.spare] = 0

    def restart_the_idle(self) -> list[float]:
        """Return the best values of the walks that now start from anywhere."""
        ended = []
        patience = tuning.PATIENCE + tuning.PATIENCE_PER_RUN * self.runs
        for walk in np.flatnonzero(self.idle > patience).tolist():
            self.failures[walk] += 1
            anew = self.failures[walk] > tuning.RESTARTS or self.own_values[walk] == np.inf
            if anew:
                ended.append(self.own_values[walk])
                self.own_values[walk] = np.inf
                self.failures[walk] = 0
            self.redraw(walk, 1.0 if anew else tuning.REDRAWN)
        return ended

    def redraw(self, walk: int, share: float) -> None:
        counts = self.own[walk].copy()
        limits = self.limits
        loose = (counts - limits.lower)[: self.spare]
        drawn = min(max(2, round(share * self.runs)), int(loose.sum()))
        counts[: self.spare] -= self.rng.multivariate_hypergeometric(loose, drawn)
        counts[: self.spare] += self.rng.multivariate_hypergeometric(
            np.minimum(limits.upper - counts, drawn)[: self.spare], drawn
        )
        self.counts[walk] = counts
        self.barred[walk] = 0
        self.held[walk] = 0
        self.stretch_values[walk] = np.inf
        self.idle[walk] = 0
        self.penalty[walk] = 10 / self.runs


def tabu_search(
    landscape: Landscape,
    limits: Limits,
    start: Array,
    work: float,
    good_enough: float,
    rng: np.random.Generator,
    clock: Clock,
) -> Array:
    """Return the best feasible design that is found from a feasible start."""
    size = len(start)
    if not limits.is_total_fixed:
        landscape = landscape.with_blank()
        start = np.append(start, limits.runs - start.sum())
    limits = limits.with_blank()
    slots = int(np.count_nonzero(start))
    count = int(np.clip(tuning.FEWEST_EXCHANGES // (slots * len(start)), 1, tuning.MOST_WALKS))
    count = max(1, min(count, int(work / (40 * slots * landscape.survey_cost(slots)))))
    walks = _Walks(
        limits, np.tile(start, (count, 1)), None if limits.is_total_fixed else len(start) - 1, rng
    )
    for walk in range(1, count):
        walks.redraw(walk, 1.0 if walk % 2 else tuning.REDRAWN)
    per_exchange = tuning.EXCHANGE_COST * limits.rows.matrix.nnz / len(start)

    best = start
    least = np.inf
    ended = []
    step = 0
    confirmations = tuning.confirmations(slots)
    patience = tuning.IN_VAIN * work
    end = work - patience
    # Threads gain nothing on such small products.
    with host_backend().passes.step_scope(0):
        while work > max(end, 0) and least > good_enough and not clock.is_up:
            used = walks.slots()
            values, gains, units = landscape.survey(used, walks.counts[walks.rows[:, None], used])
            values = walks.record(values)
            if values[leader := values.argmin()] < least * (1 - LEAST_GAIN):
                best = walks.counts[leader].copy()
                least = float(values[leader])
                end = work - patience
            walks.exchange(step, used, gains, units)
            ended += walks.restart_the_idle()
            if sum(value <= least * (1 + 1e-7) for value in ended) >= confirmations:
                break
            work -= (
                tuning.STEP_COST
                + count * landscape.survey_cost(used.shape[1])
                + per_exchange * gains.size
            )
            step += 1
            clock.note("search", f"{step:,} steps")
    return best[:size]
