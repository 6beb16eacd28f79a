"""`budget` and `quotas`: the usual linear constraints on a design's counts."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from qlasso_backends import is_array

from ..._core.arguments import check_count, check_number
from ..._tables.arrays import on_host, read_table
from ..._tables.frames import columns_of, is_series, row_labels


def budget(costs: Any, total: float) -> LinearConstraint:
    """Return the constraint that the runs cost at most `total` in all.

    Parameters
    ----------
    costs : (p,) array or Series
        The cost of one run of each candidate. A pandas Series is matched to them by label.
    total : float

    Examples
    --------
    >>> import qlasso_xp as qx
    >>> line = [[1, -1], [1, 0], [1, 1]]
    >>> qx.optimal_design(line, None, constraints=qx.budget([1, 1, 4], 12)).counts
    array([4, 0, 2])
    """
    if isinstance(costs, Mapping):
        raise TypeError(
            "costs must hold one number per candidate; for a cost of each level, pass "
            "settings[column].map(costs)"
        )
    table = read_table("costs", costs)
    if table.values.ndim != 1:
        raise ValueError(
            f"costs must hold one number per candidate, got shape {table.values.shape}"
        )
    total = check_number("total", total, allow_zero=True)
    constraint = LinearConstraint(on_host(table.values)[None], -math.inf, total)
    return _described(constraint, [f"the budget of {total:g}"], table.rows)


def quotas(labels: Any, limits: Mapping[Any, Any]) -> LinearConstraint:
    """Return the constraints that each group of candidates gets its number of runs.

    Parameters
    ----------
    labels : (p,) sequence or Series
        Each candidate's group. A pandas Series is matched to the candidates by label.
    limits : dict
        For some groups: the number of runs, or the least and the most, either of which may be None.

    Examples
    --------
    >>> import qlasso_xp as qx
    >>> line, side = [[1, -1], [1, 0], [1, 1]], ["left", "middle", "right"]
    >>> qx.optimal_design(line, 6, constraints=qx.quotas(side, {"middle": 2})).counts
    array([2, 2, 2])
    """
    if not isinstance(limits, Mapping) or not limits:
        raise TypeError(f"limits must be a dict from labels to numbers of runs, got {limits!r}")
    groups = _groups(labels)
    rows = {label: row for row, label in enumerate(limits)}
    owners = np.array([rows.get(group, -1) for group in groups], dtype=int)
    for label, size in zip(
        limits, np.bincount(owners + 1, minlength=len(rows) + 1)[1:], strict=True
    ):
        if not size:
            known = ", ".join(map(repr, list(dict.fromkeys(groups))[:10]))
            raise ValueError(f"no candidate has the label {label!r}; the labels include {known}")
    members = np.flatnonzero(owners >= 0)
    matrix = sparse.csr_array(
        (np.ones(len(members)), (owners[members], members)), shape=(len(rows), len(groups))
    )
    low, high = zip(*(_range(label, limit) for label, limit in limits.items()), strict=True)
    names = [f"the quota for {label!r}" for label in limits]
    return _described(LinearConstraint(matrix, low, high), names, row_labels(labels))


def _groups(labels: Any) -> list[Any]:
    if (columns := columns_of(labels)) is not None and is_series(labels):
        return columns[0].cells.tolist()
    if is_array(labels) and labels.ndim == 1:
        return (labels if isinstance(labels, np.ndarray) else on_host(labels)).tolist()
    if (
        columns is not None
        or is_array(labels)
        or isinstance(labels, str)
        or not np.iterable(labels)
    ):
        raise ValueError("labels must be a sequence with one label per candidate")
    return list(labels)


def _range(label: Any, limit: Any) -> tuple[float, float]:
    name = f"the quota for {label!r}"
    pair = tuple(limit) if isinstance(limit, tuple | list) else (limit, limit)
    if len(pair) != 2 or limit is None:
        raise ValueError(f"{name} must be a number of runs or a pair (least, most), got {limit!r}")
    low, high = (
        default if x is None or x == math.inf == default else _whole(name, x)
        for x, default in zip(pair, (0, math.inf), strict=True)
    )
    if low > high:
        raise ValueError(f"{name} asks for at least {low} runs and at most {high}")
    return low, high


def _whole(name: str, value: Any) -> int:
    return check_count(
        name, int(value) if isinstance(value, float) and value.is_integer() else value, 0
    )


def _described(constraint: LinearConstraint, names: list[str], labels: Any) -> LinearConstraint:
    """Note what errors are to call its rows, and the labels that its columns had."""
    constraint._row_names = names
    constraint._column_labels = labels
    return constraint
