"""The options that the exact-design functions share."""

import math
import numbers
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array

from ..._api.checks import check_count, check_number
from .allowed_counts import Limits, read_counts, read_limits
from .clock import Clock, running_clock
from .tables import Table

# A design that is proven this efficient is called optimal.
PROVEN = 1 - 1e-6


class Controls(NamedTuple):
    """As the user gave them."""

    seed: Any
    init: Any
    effort: Any
    time_limit: Any
    progress: Any
    min_counts: Any
    max_counts: Any
    constraints: Any
    prove: Any = False

    def clock(self) -> AbstractContextManager[Clock]:
        limit = self.time_limit
        limit = (
            None
            if limit is None or limit == math.inf
            else check_number("time_limit", limit, allow_zero=True)
        )
        return running_clock(limit, bool(self.progress))


class Brief(NamedTuple):
    """Those options once checked."""

    limits: Limits
    init: Array | None
    amount: float
    seed: int
    clock: Clock
    goal: float  # the efficiency to prove, or zero


def read_brief(table: Table, n: Any, cap: Array, controls: Controls, clock: Clock) -> Brief:
    init = controls.init.counts if is_design(controls.init) else controls.init
    if init is not None:
        if np.isscalar(init) or len(getattr(init, "shape", ())) > 1:
            found = repr(init) if np.isscalar(init) else "a table"
            raise ValueError(f"init must be a Design or hold one count per candidate, got {found}")
        init = read_counts("init", init, table).astype(int)
        n = int(init.sum()) if n is None and controls.constraints is None else n
    limits = read_limits(
        table, n, cap, controls.min_counts, controls.max_counts, controls.constraints, clock
    )
    if init is not None and (broken := limits.broken_by(init)) is not None:
        raise ValueError(f"init has {init.sum()} runs, and breaks {broken}")
    amount = check_number("effort", controls.effort, allow_zero=True)
    seed = check_count("seed", controls.seed, least=0)
    return Brief(limits, init, amount, seed, clock, read_goal(controls.prove))


def read_goal(prove: Any) -> float:
    if isinstance(prove, bool | np.bool_):
        return PROVEN * bool(prove)
    if not isinstance(prove, numbers.Real):
        raise TypeError(f"prove must be True, False or an efficiency such as 0.99, got {prove!r}")
    if not 0 <= float(prove) <= 1:
        raise ValueError(f"prove must be an efficiency between 0 and 1, got {prove!r}")
    return min(float(prove), PROVEN)


def is_design(value: Any) -> bool:
    return hasattr(type(value), "_run_by_run")


def cap_for(p: int, repeats: Any) -> Array:
    if not isinstance(repeats, bool | np.bool_):
        raise TypeError(f"repeats must be True or False, got {repeats!r}")
    return np.full(p, math.inf if repeats else 1.0)
