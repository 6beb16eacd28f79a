"""Selection and swaps by rank-one updates, which scale to thousands of runs."""

import numpy as np

from qlasso_backends import Array

from ..read.allowed_counts import Limits
from ..read.clock import Clock
from .posterior import Posterior

# A relative gain below this is a tie, or rounding.
LEAST_GAIN = 1e-9


class Room:
    """Which changes of a design its limits allow."""

    def __init__(self, limits: Limits) -> None:
        self._limits, self._matrix = limits, limits.rows.matrix.toarray()
        self._low, self._high = limits.widened()

    def to_add(self, counts: Array) -> Array:
        """Mark the candidates of which one more run makes the counts feasible, the total aside."""
        allowed = counts < self._limits.upper
        if len(self._matrix):
            used = (self._matrix @ counts)[:, None] + self._matrix
            allowed &= np.all((used >= self._low[:, None]) & (used <= self._high[:, None]), axis=0)
        return allowed


def add_greedily(posterior: Posterior, limits: Limits, clock: Clock) -> None:
    """Add the best allowed candidate, until the total is reached or none is allowed."""
    room = Room(limits)
    while (lacking := limits.runs - posterior.counts.sum()) > 0 and not clock.is_up:
        gains = np.where(room.to_add(posterior.counts), posterior.addition_gains(), -np.inf)
        if not gains[best := int(gains.argmax())] > -np.inf:
            return
        posterior.change(best, +1)
        clock.note("selection", f"{lacking - 1:,} runs to go")


def sweep(posterior: Posterior, limits: Limits, clock: Clock) -> None:
    """Replace each run in turn by the best allowed candidate for its place."""
    room, criterion = Room(limits), posterior.shortlist.criterion
    least = LEAST_GAIN * criterion.gain_unit(len(posterior.root), posterior.value)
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
