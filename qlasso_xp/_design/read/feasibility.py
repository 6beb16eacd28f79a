"""Whether linear constraints on the counts can be met, and which of them is to blame if not."""

import math
from typing import NoReturn

import numpy as np
from scipy import sparse

from qlasso_backends import Array

from ..._core.programs import LinearRows, UnboundedError, UnsolvedError, maximise
from ..._tuning.programs import MOST_PROBES, SAMPLE_PER_ROW
from ..._tuning.whitening import SAMPLE

# Beyond this many runs, the constraints are taken to set no limit.
MOST_RUNS = 10**9


def with_total(rows: LinearRows, least: float, most: float) -> LinearRows:
    ones = sparse.csc_array(np.ones((1, rows.matrix.shape[1])))
    matrix = sparse.csc_array(sparse.vstack([ones, rows.matrix]))
    return LinearRows(matrix, np.r_[least, rows.low], np.r_[most, rows.high])


def affordable(lower: Array, upper: Array, rows: LinearRows) -> Array:
    """Return `upper`, less the runs that break a row which nothing can mend."""
    entries = rows.matrix.tocoo()
    used = rows.matrix @ lower
    extra = np.full(len(lower), np.inf)
    for sign, limit in ((1, rows.high), (-1, rows.low)):
        can_fall = np.bincount(entries.row, sign * entries.data < 0, len(used)) > 0
        room = np.where(can_fall, np.inf, sign * (limit - used) + 1e-9 * np.abs(limit))
        rising = sign * entries.data > 0
        np.minimum.at(
            extra, entries.col[rising], room[entries.row[rising]] / np.abs(entries.data[rising])
        )
    # Only whole candidates go. A count's fraction is left to the relaxation, as in other tools.
    return np.where(extra < 1, lower, np.minimum(upper, lower + np.ceil(extra)))


def scaled(rows: LinearRows, usable: Array) -> LinearRows:
    """Keep the entries of usable candidates, and make each row's largest 1."""
    if not len(rows.low):
        return rows
    matrix = rows.matrix @ sparse.diags_array(usable.astype(float))
    sizes = abs(matrix).max(axis=1).toarray().ravel()
    sizes = np.where(sizes > 0, sizes, 1.0)
    matrix = sparse.csc_array(sparse.diags_array(1 / sizes) @ matrix)
    return LinearRows(matrix, rows.low / sizes, rows.high / sizes)


def feasible_support(lower: Array, upper: Array, rows: LinearRows, deadline: float) -> Array | None:
    """Return candidates that hold a feasible design of fractional counts, if there is one."""
    p = len(lower)
    sample = np.union1d(
        np.random.default_rng(0).permutation(p)[: max(SAMPLE, SAMPLE_PER_ROW * len(rows.low))],
        np.flatnonzero(lower),
    )
    tries = [sample] if len(sample) == p else [sample, np.arange(p)]
    for index in tries:
        found = maximise(
            np.zeros(len(index)), lower[index], upper[index], rows.restrict(index), deadline
        )
        if found is not None:
            return index[found.counts > 0]
    return None


def refuse_as_infeasible(
    lower: Array, upper: Array, rows: LinearRows, names: list[str], deadline: float
) -> NoReturn:
    """Name the fewest rows that no design meets."""

    def can_be_met(kept: list[int]) -> bool:
        some = LinearRows(*(part[kept] for part in rows))
        most = affordable(lower, upper, some)
        try:
            return feasible_support(lower, most, scaled(some, most > 0), deadline) is not None
        except UnsolvedError:
            return True

    needed = list(range(len(names)))
    width = max(1, len(names) // 2)
    probes = 0
    while width:
        # Rows go in halves, quarters and so on, so that a few among thousands are soon found.
        for block in [needed[k : k + width] for k in range(0, len(needed), width)]:
            rest = sorted(set(needed) - set(block))
            probes = probes + 1
            if probes <= MOST_PROBES and not can_be_met(rest):
                needed = rest
        width = width // 2 if probes < MOST_PROBES else 0
    more = f" and {len(needed) - 10:,} more" if len(needed) > 10 else ""
    limited = lower.any() or np.isfinite(upper).any()
    within = ", within each candidate's least and largest count" if limited else ""
    raise ValueError(
        "the constraints are infeasible: no design meets "
        f"{' together with '.join(names[k] for k in needed[:10])}{more}{within}"
    )


def most_runs(lower: Array, upper: Array, rows: LinearRows, deadline: float) -> tuple[Array, int]:
    """Return the support of a feasible design with the most runs, and their number."""
    try:
        found = maximise(np.ones(len(lower)), lower, upper, rows, deadline)
    except UnboundedError:
        found = None
    if found is None or found.counts.sum() > MOST_RUNS:
        raise ValueError(
            f"the constraints leave the number of runs unbounded, or above {MOST_RUNS:,}, as a "
            "candidate that costs nothing would; give n or max_counts, or a constraint that limits "
            "every candidate"
        )
    runs = math.floor(found.counts.sum() + 1e-6)
    whole = maximise(np.ones(len(lower)), lower, upper, with_total(rows, 0, runs), deadline)
    if whole is None:
        raise ValueError("the constraints are infeasible: they allow no whole number of runs")
    return np.flatnonzero(whole.counts > 0), runs
