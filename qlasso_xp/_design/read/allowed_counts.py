"""The counts that an exact design may have, checked to be neither impossible nor unbounded."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from qlasso_backends import Array, host_backend, is_array

from ..._core.arguments import check_count
from ..._core.feasible import SIMPLEX, Bounds, FeasibleSet
from ..._core.polytope import CountPolytope
from ..._core.programs import LinearRows, UnsolvedError
from ..._tables.arrays import Table, label_at, on_host, read_small
from ..._tables.frames import columns_of, is_series
from ..._tables.labels import is_pandas, order_of
from .clock import Clock
from .feasibility import (
    MOST_RUNS,
    affordable,
    feasible_support,
    most_runs,
    refuse_as_infeasible,
    scaled,
    with_total,
)

# A row may be missed by this share of its terms, which is the rounding in their sum.
ROW_TOLERANCE = 1e-12


class Limits(NamedTuple):
    lower: Array
    upper: Array
    rows: LinearRows  # each scaled so that its largest entry is 1
    names: list[str]  # of the rows
    runs: int  # the total, or the most that it can be
    is_total_fixed: bool
    anchor: Array  # candidates that hold a feasible design of fractional counts

    @classmethod
    def of(cls, runs: int, upper: Array) -> "Limits":
        """Return the limits of a total, and of a whole cap on each count."""
        rows = LinearRows(sparse.csc_array((0, len(upper))), np.zeros(0), np.zeros(0))
        return cls(0 * upper, upper, rows, [], runs, True, np.arange(0))

    def even_counts(self) -> Array:
        """Spread the runs over all the candidates, even those that may have none."""
        return np.minimum(self.runs / len(self.upper), np.maximum(self.upper, 1))

    def feasible_set(self, deadline: float = math.inf) -> FeasibleSet:
        bounds = Bounds(
            host_backend(), self.lower.astype(float), self.upper.astype(float), self.runs
        )
        if self.names:
            return CountPolytope(bounds, self.with_total(), self.anchor, deadline)
        return bounds if self.lower.any() or self.upper.min() < self.runs else SIMPLEX

    def with_total(self) -> LinearRows:
        return with_total(self.rows, self.runs if self.is_total_fixed else 0, self.runs)

    def restrict(self, index: Array) -> "Limits":
        """Keep some candidates, among them all that a design uses."""
        return self._replace(
            lower=self.lower[index],
            upper=self.upper[index],
            rows=self.rows.restrict(index),
            anchor=np.arange(len(index)),
        )

    def beside(self, held: Array) -> "Limits":
        """Return the limits on the other runs, while some counts are held."""
        matrix, low, high = self.rows
        used = matrix @ held
        return self._replace(
            lower=np.maximum(self.lower - held, 0),
            upper=self.upper - held,
            rows=LinearRows(matrix, low - used, high - used),
            runs=self.runs - int(held.sum()),
        )

    def with_blank(self) -> "Limits":
        """If the total is free, append a candidate that holds the unused runs."""
        if self.is_total_fixed:
            return self
        matrix = sparse.hstack([self.rows.matrix, sparse.csc_array((len(self.names), 1))])
        lower = np.r_[self.lower, 0]
        upper = np.r_[self.upper, self.runs - 1]
        rows = self.rows._replace(matrix=sparse.csc_array(matrix))
        return self._replace(lower=lower, upper=upper, rows=rows)

    def widened(self) -> tuple[Array, Array]:
        """Return the rows' least and largest values, with room for rounding."""
        _, low, high = self.rows
        size = np.maximum(*(np.where(np.isfinite(x), np.abs(x), 0) for x in (low, high)))
        slack = ROW_TOLERANCE * np.where(size > 0, size, 1)
        return low - slack, high + slack

    def listed(self) -> str:
        """Name the first few rows, for an error."""
        return ", ".join(self.names[:5])

    def broken_by(self, counts: Array) -> str | None:
        """Name a limit that whole counts break."""
        if counts.sum() > self.runs or (self.is_total_fixed and counts.sum() < self.runs):
            return f"the total of {self.runs} runs"
        if np.any(counts < self.lower):
            return "min_counts"
        if np.any(counts > self.upper):
            return "the largest count of a candidate"
        low, high = self.widened()
        used = self.rows.matrix @ counts
        broken = np.flatnonzero((used < low) | (used > high))
        return self.names[broken[0]] if len(broken) else None


class CountBounds(NamedTuple):
    lower: Array
    upper: Array
    cap: Array  # what `upper` would be without `max_counts`

    def check_total(self, n: float, slack: float = 0.0) -> None:
        """Raise unless the counts can make up n runs, within a relative `slack`."""
        least = self.lower.sum()
        most = self.upper.sum()
        if n > self.cap.sum() * (1 + slack):
            raise ValueError(
                f"n={n:g} is more than the {np.count_nonzero(self.upper)} open candidates, "
                "and none may be repeated"
            )
        if not least * (1 - slack) <= n <= most * (1 + slack):
            cause = f"min_counts asks for {least:g}" if n < least else f"max_counts allows {most:g}"
            raise ValueError(f"the constraints are infeasible: {cause} runs in all, but n={n:g}")


def check_runs(runs: int) -> None:
    if runs > MOST_RUNS:
        raise ValueError(
            f"n={runs:,} is more than the {MOST_RUNS:,.0f} runs that an exact design can have; "
            "use approximate_design"
        )


def check_fixed_total(limits: Limits) -> None:
    if not limits.is_total_fixed:
        raise ValueError("target='information' is a mean over the runs, so it needs their number n")


def read_cap(repeats: Any, most: Any = None, *, whole: bool = True) -> float:
    """Return the most runs of any one candidate, where `max_counts` is one number."""
    if not isinstance(repeats, bool | np.bool_):
        raise TypeError(f"repeats must be True or False, got {repeats!r}")
    cap = math.inf if repeats else 1.0
    if most is None:
        return cap
    (most,) = read_counts("max_counts", most, Table(np.zeros(1)), open_ended=True, whole=whole)
    if not most:
        raise ValueError("the constraints are infeasible: max_counts allows no run")
    return min(cap, int(most) if whole and most < math.inf else float(most))


def read_bounds(
    table: Table, cap: Array, min_counts: Any, max_counts: Any, *, whole: bool = True
) -> CountBounds:
    lower = np.zeros(len(cap))
    upper = cap
    if min_counts is not None:
        lower = read_counts("min_counts", min_counts, table, whole=whole)
    if max_counts is not None:
        most = read_counts("max_counts", max_counts, table, open_ended=True, whole=whole)
        upper = np.minimum(cap, most)
    if len(crossed := np.flatnonzero(lower > upper)):
        label = label_at(table.rows, int(crossed[0]))
        k = crossed[0]
        raise ValueError(
            f"the constraints are infeasible: min_counts asks for {lower[k]:g} runs of candidate "
            f"{label!r}, which may have at most {upper[k]:g}"
        )
    return CountBounds(lower, upper, cap)


def read_limits(
    table: Table, n: Any, bounds: CountBounds, constraints: Any, clock: Clock
) -> Limits:
    lower, upper, _ = bounds
    p = len(bounds.cap)
    given, names = _read_constraints(constraints, table, p)
    if n is None and not names and not np.isfinite(upper.sum()):
        raise ValueError(
            "n=None leaves the number of runs unbounded; give n, or a constraint that limits it, "
            "such as a budget"
        )
    fixed = n is not None or not names
    runs = int(upper.sum()) if n is None and fixed else 0 if n is None else check_count("n", n)
    if fixed:
        check_runs(runs)
        bounds.check_total(runs)
    most = affordable(lower, upper, given)
    rows = scaled(given, most > 0)
    anchor: Array = np.arange(0)
    try:
        deadline = clock.with_grace().deadline()
        if names:
            least, largest = (runs, runs) if fixed else (0, math.inf)
            anchor = feasible_support(lower, most, with_total(rows, least, largest), deadline)
            if anchor is None:
                blamed = with_total(given, least, largest)
                refuse_as_infeasible(lower, upper, blamed, [f"n={runs}", *names], deadline)
        if not fixed:
            anchor, runs = most_runs(lower, most, rows, deadline)
    except UnsolvedError as error:
        remedy = "allow more time" if clock.is_up else "simplify or rescale them"
        raise ValueError(
            f"no design was found: while the constraints were being checked, {error}; they may "
            f"well be feasible, so {remedy}"
        ) from None
    if runs == 0:
        raise ValueError("the constraints are infeasible: they allow no run at all")
    return Limits(
        lower.astype(int), np.minimum(most, runs).astype(int), rows, names, runs, fixed, anchor
    )


def read_counts(
    name: str, value: Any, table: Table, *, open_ended: bool = False, whole: bool = True
) -> Array:
    """Return numbers of runs as floats, one for each candidate."""
    p = table.values.shape[0]
    if open_ended:
        value = _without_infinity(value)
    counts = read_small(name, value, table.rows, (0,))
    if counts.shape not in ((), (p,)):
        raise ValueError(
            f"{name} must be one number or one per candidate ({p}), got shape {counts.shape}"
        )
    counts = np.broadcast_to(counts, p)
    if len(bad := np.flatnonzero((counts < 0) | (whole & (counts != np.round(counts))))):
        raise ValueError(
            f"{name} must hold {'whole' if whole else 'non-negative'} numbers of runs, but has "
            f"{counts[bad[0]]:g} for candidate {label_at(table.rows, int(bad[0]))!r}"
        )
    return np.where(counts >= MOST_RUNS, np.inf, counts) if open_ended else counts


def _without_infinity(value: Any) -> Any:
    """Let ∞ stand for no limit, though no other argument may hold it."""
    if is_series(value) and (columns := columns_of(value)) and not columns[0].is_categorical:
        cells = _without_infinity(columns[0].cells.tolist())
        return type(value)(cells, value.index) if is_pandas(value) else cells
    if isinstance(value, list | tuple):
        return [_without_infinity(cell) for cell in value]
    if is_array(value) and not sparse.issparse(value) and "float" in str(value.dtype).lower():
        return np.minimum(on_host(value), MOST_RUNS)
    return MOST_RUNS if isinstance(value, float | np.floating) and value == math.inf else value


def _read_constraints(constraints: Any, table: Table, p: int) -> tuple[LinearRows, list[str]]:
    constraints = [] if constraints is None else constraints
    listed = constraints if isinstance(constraints, Sequence) else [constraints]
    blocks = [sparse.csr_array((0, p))]
    lows = [np.zeros(0)]
    highs = [np.zeros(0)]
    names: list[str] = []
    for number, constraint in enumerate(listed):
        name = f"constraints[{number}]" if listed is constraints else "constraints"
        if not isinstance(constraint, LinearConstraint):
            raise TypeError(
                f"{name} must be a scipy.optimize.LinearConstraint, as from budget or quotas; "
                f"got {type(constraint).__name__}"
            )
        matrix = sparse.csr_array(constraint.A, dtype=float)
        if matrix.ndim != 2 or matrix.shape[1] != p:
            raise ValueError(
                f"{name} must have one column per candidate ({p}), got shape {matrix.shape}"
            )
        low, high = (
            np.broadcast_to(x, matrix.shape[0]).astype(float)
            for x in (constraint.lb, constraint.ub)
        )
        if not np.isfinite(matrix.data).all() or np.isnan([low, high]).any():
            raise ValueError(f"{name} contains NaN, or a coefficient that is infinite")
        order = order_of(name, getattr(constraint, "_column_labels", None), table.rows)
        blocks.append(matrix if order is None else matrix[:, order])
        lows.append(low)
        highs.append(high)
        names += getattr(constraint, "_row_names", [f"row {k} of {name}" for k in range(len(low))])
    matrix = sparse.vstack(blocks, format="csr")
    low = np.concatenate(lows)
    high = np.concatenate(highs)
    if len(crossed := np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))):
        raise ValueError(
            f"the constraints are infeasible: the limits of {names[crossed[0]]} leave no value"
        )
    return LinearRows(sparse.csc_array(matrix), low, high), names
