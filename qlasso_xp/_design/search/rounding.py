"""From fractional counts to whole ones that meet the limits."""

import time
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from qlasso_backends import Array

from ..._core.programs import interruptibly, is_infeasible
from ..._tuning.effort import DENSE_ROWS
from ..._tuning.programs import PROGRAM_GAP, PROGRAM_NODES, PROGRAM_SECONDS
from ..read.allowed_counts import Limits
from ..read.clock import Clock

# HiGHS lets a row be missed by this much, which a design must not.
SOLVER_TOLERANCE = 2e-6


class NoneFoundError(ValueError):
    """The integer program was stopped before it had found any design."""


def round_under_constraints(
    weights: Array, limits: Limits, promising: Array, clock: Clock
) -> Array:
    """Round within the support if the limits allow, and else with `promising` or all candidates."""
    support = np.flatnonzero(weights + limits.lower)
    every = np.arange(len(weights))
    names = limits.listed()
    is_proven = False
    quick = _filled(weights * limits.runs, limits, np.union1d(support, promising))
    if quick is not None and (len(limits.names) > DENSE_ROWS or clock.is_up):
        return quick
    # With a design in hand, there is no need to run over.
    deadline = min(clock.deadline(), time.monotonic() + PROGRAM_SECONDS)
    deadline = clock.with_grace().deadline() if quick is None else deadline
    for index in (support, np.union1d(support, promising), every):
        if len(index):
            found, is_proven = _nearest(
                weights[index] * limits.runs, limits.restrict(index), deadline
            )
            if found is not None:
                return np.bincount(index, found, len(weights)).astype(int)
        if len(index) == len(every):
            break
    if quick is not None:
        return quick
    if is_proven:
        raise ValueError(
            "the constraints are infeasible: fractions of runs can meet them, but no whole "
            f"numbers can ({names})"
        )
    remedy = "allow more time" if clock.is_up else "loosen them"
    raise NoneFoundError(
        f"while rounding, no whole numbers of runs were found that meet the constraints ({names}), "
        f"though some may exist; {remedy}, or pass a design that meets them as init"
    )


def _filled(fractions: Array, limits: Limits, index: Array) -> Array | None:
    """Round down, then add runs by their remainders while no row gets too high. That may fail."""
    matrix = limits.rows.matrix
    low, high = limits.widened()
    counts = np.clip(np.floor(fractions + 1e-9), limits.lower, limits.upper).astype(int)
    used = matrix @ counts
    lacking = limits.runs - counts.sum()
    order = index[np.argsort(counts[index] - fractions[index], kind="stable")]
    for k in np.concatenate([order, order[limits.upper[order] > counts[order] + 1]]).tolist():
        if lacking <= 0:
            break
        rows, entries = (
            x[matrix.indptr[k] : matrix.indptr[k + 1]] for x in (matrix.indices, matrix.data)
        )
        then = used[rows] + entries
        if counts[k] < limits.upper[k] and np.all(
            np.where(entries > 0, then <= high[rows], then >= low[rows])
        ):
            counts[k] = counts[k] + 1
            used[rows] = then
            lacking = lacking - 1
    return counts if counts.any() and limits.broken_by(counts) is None else None


def apportion(weights: Array, limits: Limits) -> Array:
    """Efficient rounding (Pukelsheim and Rieder, 1992), within each candidate's limits.

    If the support is larger than n, its heaviest points get one run each.
    """
    n = limits.runs
    order = np.argsort(-weights, kind="stable")
    size = int(np.count_nonzero(weights))
    room = np.cumsum(limits.upper[order])
    index = np.union1d(
        order[: max(min(size, n), np.searchsorted(room, n) + 1)], np.flatnonzero(limits.lower)
    )
    lower = limits.lower[index]
    upper = limits.upper[index]
    shares = np.maximum(weights[index], 1e-100)
    runs = np.ceil((n - len(index) / 2) * shares) if size < n else np.ones(len(index))
    runs = np.clip(runs, lower, upper).astype(int)
    while (lacking := n - runs.sum()) > 0:
        best = np.argmin(np.where(runs < upper, runs / shares, np.inf))
        # A candidate without weight is used only when all the others are full.
        runs[best] += min(lacking, upper[best] - runs[best]) if weights[index[best]] == 0 else 1
    while runs.sum() > n:
        runs[np.argmax(np.where(runs > lower, (runs - 1 + 1e-9) / shares, -np.inf))] -= 1
    return np.bincount(index, runs, len(weights)).astype(int)


def _nearest(fractions: Array, limits: Limits, deadline: float) -> tuple[Array | None, bool]:
    """Minimise the distance Σ|countᵢ − fractionᵢ|, as the floor plus one, plus more, or less.

    Returns the counts, or None and whether it is proven that there are none.
    """
    floor = np.clip(np.floor(fractions + 1e-9), limits.lower, limits.upper)
    room = limits.upper - floor
    ones = np.ones(len(floor))
    costs = np.concatenate([1 - 2 * (fractions - floor), ones, ones])
    most = np.concatenate([np.minimum(room, 1), np.maximum(room - 1, 0), floor - limits.lower])
    matrix, low, high = limits.with_total()
    # A free total may be anything but nothing.
    low[0] = max(low[0], 1)
    steps = sparse.hstack([matrix, matrix, -matrix], format="csc")
    used = matrix @ floor
    margins = np.zeros(len(low))
    for _ in range(3):
        options = {"mip_rel_gap": PROGRAM_GAP, "node_limit": PROGRAM_NODES}
        constraint = LinearConstraint(steps, low - used + margins, high - used - margins)
        solve = partial(milp, costs, constraints=constraint, integrality=1, bounds=Bounds(0, most))
        found = interruptibly(solve, options, deadline)
        if found is None or found.x is None:
            return None, found is not None and is_infeasible(found)
        up, more, less = np.round(found.x).reshape(3, -1)
        counts = (floor + up + more - less).astype(int)
        if limits.broken_by(counts) is None:
            return counts, False
        missed = (matrix @ counts < low) | (matrix @ counts > high)
        margins += SOLVER_TOLERANCE * (missed & (low < high))
    return None, False
