"""The time limit and the progress bar of a design function."""

import math
import time
from dataclasses import dataclass, replace

from ..._driver.report import Note

# What must be done may overrun the limit by the first, and gets the second however late it starts.
# That leaves a second of the three that users are promised for scoring the design.
GRACE_SECONDS, LEAST_SECONDS = 2.0, 0.3
# A cautious estimate of the multiplications in large products.
WORK_PER_SECOND = 1.5e10


@dataclass(frozen=True)
class Clock:
    started: float = 0.0
    seconds: float = math.inf
    note: Note = lambda stage, detail: None

    def deadline(self, share: float = 1.0) -> float:
        """Return the moment at which a share of the time is used up."""
        return self.started + share * self.seconds

    def share_used(self) -> float:
        return (time.monotonic() - self.started) / max(self.seconds, 1e-9)

    def with_grace(self) -> "Clock":
        """Return the clock for what must be done before any design can be returned."""
        used = time.monotonic() - self.started
        return replace(self, seconds=max(self.seconds + GRACE_SECONDS, used + LEAST_SECONDS))

    def work_left(self) -> float:
        """Return about how many multiplications fit before the deadline, or in the least time."""
        return WORK_PER_SECOND * max(self.deadline() - time.monotonic(), LEAST_SECONDS)

    @property
    def is_up(self) -> bool:
        return time.monotonic() > self.deadline()
