"""Linear and integer programs in the counts, by SciPy's HiGHS, which can be left unfinished."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from threading import Thread
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from qlasso_backends import Array

# A linear program takes in this many candidates at a time, until no other would raise it.
ENTERING = 512
MAX_PROGRAMS = 12
# No program runs for longer than this, even without a time limit.
LONGEST_SECONDS = 60.0
# HiGHS looks at the clock seldom, and is waited for this much longer than it was given.
OVERRUN_SECONDS = 0.3
# A linear program of fewer entries is over at once.
BRIEF_ENTRIES = 5000
# The statuses of `linprog` and `milp`.
LIMIT, INFEASIBLE, UNBOUNDED = 1, 2, 3


class UnsolvedError(ValueError):
    """A program has neither a solution nor a proof that there is none."""


class UnboundedError(UnsolvedError):
    pass


def is_infeasible(found: Any) -> bool:
    """SciPy gives the same status to a model that HiGHS refuses, as for a huge coefficient."""
    return bool(found.status == INFEASIBLE and "infeasible" in found.message.lower())


def interruptibly(solve: Callable[..., Any], options: dict[str, Any], deadline: float) -> Any:
    """Run HiGHS in a thread, so that this one can hear Ctrl-C; None if it is not done in time."""
    seconds = min(deadline - time.monotonic(), LONGEST_SECONDS)
    if seconds <= 0:
        return None
    end = time.monotonic() + seconds + OVERRUN_SECONDS
    outcome = Future[Any]()

    def run() -> None:
        try:
            outcome.set_result(solve(options={**options, "time_limit": seconds}))
        except Exception as error:
            outcome.set_exception(error)

    # The interpreter must wait for it at exit: ending a thread inside HiGHS aborts the process.
    Thread(target=run, name="qlasso_xp_highs", daemon=False).start()
    # Not every system interrupts a long wait.
    while not wait([outcome], 0.1).done:
        if time.monotonic() > end:
            return None
    return outcome.result()


class LinearRows(NamedTuple):
    """low ≤ matrix · counts ≤ high."""

    matrix: sparse.csc_array
    low: Array
    high: Array

    def restrict(self, index: Array) -> "LinearRows":
        return self._replace(matrix=self.matrix[:, index])


class ProgramSolution(NamedTuple):
    counts: Array
    multipliers: Array  # of the rows: positive where `high` binds, and negative where `low` does


def _in_shares(upper: Array, rows: LinearRows) -> tuple[Array, Array]:
    """Return each count's unit and each row's, in which no entry is lost beside the others.

    A nearly free candidate has tiny entries and a huge count.
    """
    units = np.where(np.isfinite(upper), np.maximum(upper, 1), 1.0)
    units = np.maximum(units / units.min() / 1024, 1)
    if units.max() == 1 or not rows.matrix.nnz:
        return units, np.ones(len(rows.low))
    sizes = abs(rows.matrix @ sparse.diags_array(units)).max(axis=1).toarray().ravel()
    return units, np.where(sizes > 0, sizes, 1.0)


def maximise(
    gains: Array, lower: Array, upper: Array, rows: LinearRows, deadline: float = math.inf
) -> ProgramSolution | None:
    """Solve a linear program in the counts; None means that it is proven to have no solution."""
    units, sizes = _in_shares(upper, rows)
    low, high = rows.low / sizes, rows.high / sizes
    equal = low == high
    capped = np.isfinite(high) & ~equal
    floored = np.isfinite(low) & ~equal
    by_rows = rows.matrix.tocsr()
    if units.max() > 1:
        by_rows = (sparse.diags_array(1 / sizes) @ by_rows @ sparse.diags_array(units)).tocsr()
    solve = partial(
        linprog,
        -gains * units,
        A_ub=sparse.vstack([by_rows[capped], -by_rows[floored]]),
        b_ub=np.concatenate([high[capped], -low[floored]]),
        A_eq=by_rows[equal],
        b_eq=low[equal],
        bounds=np.column_stack([lower / units, upper / units]),
    )
    # On a few long rows presolving takes longer than solving, but it can get past trouble.
    for options in ({"presolve": False}, {"presolve": True}):
        is_brief = by_rows.nnz < BRIEF_ENTRIES
        found = solve(options=options) if is_brief else interruptibly(solve, options, deadline)
        if found is None or found.status == LIMIT:
            raise UnsolvedError("a linear program ran out of time")
        if is_infeasible(found):
            return None
        if found.status == UNBOUNDED:
            raise UnboundedError("a linear program is unbounded")
        if found.success:
            break
    else:
        raise UnsolvedError(f"a linear program ran into numerical trouble ({found.message})")
    multipliers = np.zeros(len(low))
    slopes = np.maximum(-found.ineqlin.marginals, 0)
    multipliers[equal] = -found.eqlin.marginals
    multipliers[capped] += slopes[: capped.sum()]
    multipliers[floored] -= slopes[capped.sum() :]
    return ProgramSolution(found.x * units, multipliers / sizes)


def maximise_by_columns(
    gains: Array, lower: Array, upper: Array, rows: LinearRows, start: Array, deadline: float
) -> ProgramSolution | None:
    """Like `maximise`, on a growing shortlist; the candidates `start` hold a feasible design.

    If that takes too many rounds, the counts are feasible and the multipliers fall a little short.
    """
    entering = max(ENTERING, 8 * len(rows.low))
    if len(gains) <= 4 * entering:
        return maximise(gains, lower, upper, rows, deadline)
    index = start
    surplus = gains - gains.min()
    for _ in range(MAX_PROGRAMS):
        surplus[index], surplus[upper == 0] = -np.inf, -np.inf
        best = np.argpartition(surplus, -entering)[-entering:]
        if index is not start and surplus[best].max() <= 1e-9:
            break
        index = np.union1d(index, best)
        found = maximise(gains[index], lower[index], upper[index], rows.restrict(index), deadline)
        if found is None:
            return None
        surplus = gains - found.multipliers @ rows.matrix
    assert found is not None
    counts = np.zeros(len(gains))
    counts[index] = found.counts
    return ProgramSolution(counts, found.multipliers)
