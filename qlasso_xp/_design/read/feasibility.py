"""Whether linear constraints on the counts can be met, and which of them is to blame if not."""

import math
from typing import NoReturn

import numpy as np
from scipy import sparse

from qlasso_backends import Array

from ..._core.polytope import Rows, maximise

# A feasible design is first looked for among this many candidates.
SAMPLE = 2000
# Beyond this many runs, the constraints are taken to set no limit.
MOST_RUNS = 10**9


def with_total(rows: Rows, least: float, most: float) -> Rows:
    ones = sparse.csc_array(np.ones((1, rows.matrix.shape[1])))
    matrix = sparse.csc_array(sparse.vstack([ones, rows.matrix]))
    return Rows(matrix, np.r_[least, rows.low], np.r_[most, rows.high])


def affordable(lower: Array, upper: Array, rows: Rows) -> Array:
    """Return `upper`, less the runs of which a single one breaks a row that nothing can mend."""
    entries, used = rows.matrix.tocoo(), rows.matrix @ lower
    marked = np.zeros(len(lower), bool)
    for sign, limit in ((1, rows.high), (-1, rows.low)):
        can_fall = np.bincount(entries.row, sign * entries.data < 0, len(used)) > 0
        room = np.where(can_fall, np.inf, sign * (limit - used) + 1e-9 * np.abs(limit))
        marked[entries.col[sign * entries.data > room[entries.row]]] = True
    return np.where(marked, lower, upper)


def scaled(rows: Rows, usable: Array) -> Rows:
    """Keep the entries of usable candidates, and make each row's largest 1."""
    matrix = rows.matrix @ sparse.diags_array(usable.astype(float))
    sizes = abs(matrix).max(axis=1).toarray().ravel() if len(rows.low) else rows.low
    sizes = np.where(sizes > 0, sizes, 1.0)
    matrix = sparse.csc_array(sparse.diags_array(1 / sizes) @ matrix)
    return Rows(matrix, rows.low / sizes, rows.high / sizes)


def feasible_support(lower: Array, upper: Array, rows: Rows) -> Array | None:
    """Return candidates that hold a feasible design of fractional counts, if there is one."""
    p = len(lower)
    sample = np.union1d(np.random.default_rng(0).permutation(p)[:SAMPLE], np.flatnonzero(lower))
    for index in (sample, np.arange(p))[: 1 + (len(sample) < p)]:
        found = maximise(np.zeros(len(index)), lower[index], upper[index], rows.restrict(index))
        if found is not None:
            return index[found.counts > 0]
    return None


def refuse_as_infeasible(lower: Array, upper: Array, rows: Rows, names: list[str]) -> NoReturn:
    """Name the fewest rows that no design meets."""

    def can_be_met(kept: list[int]) -> bool:
        some = Rows(*(part[kept] for part in rows))
        most = affordable(lower, upper, some)
        return feasible_support(lower, most, scaled(some, most > 0)) is not None

    needed = list(range(len(names)))
    for row in range(len(names)):
        if not can_be_met(rest := [k for k in needed if k != row]):
            needed = rest
    limited = lower.any() or np.isfinite(upper).any()
    within = ", within each candidate's least and largest count" * bool(limited)
    raise ValueError(
        "the constraints are infeasible: no design meets "
        f"{' together with '.join(names[k] for k in needed)}{within}"
    )


def most_runs(lower: Array, upper: Array, rows: Rows) -> tuple[Array, int]:
    """Return the support of a feasible design with the most runs, and their number."""
    found = maximise(np.ones(len(lower)), lower, upper, rows)
    if found is None or found.counts.sum() > MOST_RUNS:
        raise ValueError(
            "the constraints leave the number of runs unbounded, as a candidate that costs nothing "
            "would; give n or max_counts, or a constraint that limits every candidate"
        )
    runs = math.floor(found.counts.sum() + 1e-6)
    whole = maximise(np.ones(len(lower)), lower, upper, with_total(rows, 0, runs))
    if whole is None:
        raise ValueError("the constraints are infeasible: they allow no whole number of runs")
    return np.flatnonzero(whole.counts > 0), runs
