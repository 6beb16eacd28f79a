"""The options that the exact-design functions share."""

import math
import numbers
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array

from ..._core.arguments import check_count, check_number
from ..._driver.report import progress_notes
from ..._tables.arrays import Table
from .allowed_counts import Limits, read_bounds, read_cap, read_counts, read_limits
from .clock import Clock

# A design that is proven this efficient is called optimal.
PROVEN = 1 - 1e-6


class Controls(NamedTuple):
    """A search's options. Those on the counts are checked once the candidates are known."""

    effort: float
    seed: int
    clock: Clock
    goal: float  # the efficiency to prove, or zero
    repeats: Any
    init: Any
    min_counts: Any
    max_counts: Any
    constraints: Any

    def brief(self, limits: Limits, init: Array | None) -> "Brief":
        return Brief(limits, init, self.effort, self.seed, self.clock, self.goal)


@contextmanager
def read_controls(
    seed: Any, effort: Any, time_limit: Any, progress: Any, prove: Any, *others: Any
) -> Iterator[Controls]:
    """Start the clock. The `others` are the last fields of `Controls`."""
    seconds = math.inf
    if time_limit is not None and time_limit != math.inf:
        seconds = check_number("time_limit", time_limit, allow_zero=True)
    effort = check_number("effort", effort, allow_zero=True)
    seed = check_count("seed", seed, 0)
    with progress_notes(bool(progress)) as note:
        clock = Clock(time.monotonic(), seconds, note)
        yield Controls(effort, seed, clock, _read_goal(prove), *others)


class Brief(NamedTuple):
    """Those options once checked."""

    limits: Limits
    init: Array | None
    effort: float
    seed: int
    clock: Clock
    goal: float  # the efficiency to prove, or zero
    is_resumed: bool = False  # whether `init` is a search's own result, and so the best start


def read_brief(table: Table, n: Any, controls: Controls, is_open: Array = True) -> Brief:
    """Only the candidates that are marked as open may have runs."""
    init = controls.init.counts if is_design(controls.init) else controls.init
    if init is not None:
        if np.isscalar(init) or len(getattr(init, "shape", ())) > 1:
            found = repr(init) if np.isscalar(init) else "a table"
            raise ValueError(f"init must be a Design or hold one count per candidate, got {found}")
        init = read_counts("init", init, table).astype(int)
        n = int(init.sum()) if n is None and controls.constraints is None else n
    cap = np.where(is_open, np.full(table.values.shape[0], read_cap(controls.repeats)), 0.0)
    bounds = read_bounds(table, cap, controls.min_counts, controls.max_counts)
    limits = read_limits(table, n, bounds, controls.constraints, controls.clock)
    if init is not None and (broken := limits.broken_by(init)) is not None:
        raise ValueError(f"init has {init.sum()} runs, and breaks {broken}")
    return controls.brief(limits, init)


def _read_goal(prove: Any) -> float:
    if isinstance(prove, bool | np.bool_):
        return PROVEN * bool(prove)
    if not isinstance(prove, numbers.Real):
        raise TypeError(f"prove must be True, False or an efficiency such as 0.99, got {prove!r}")
    if not 0 <= float(prove) <= 1:
        raise ValueError(f"prove must be an efficiency between 0 and 1, got {prove!r}")
    return min(float(prove), PROVEN)


def is_design(value: Any) -> bool:
    return hasattr(type(value), "_run_by_run")
