"""Earlier designs, given as the runs that were observed."""

from typing import Any

import numpy as np

from ..._api.shortfall import warn
from ..read.frames import columns_of
from ..read.tables import on_host, read_table
from .design import Design


def as_runs(observed: Any) -> Any:
    """Let a design stand for its runs, alone or in a list with other designs and tables."""
    parts = observed if isinstance(observed, list | tuple) else [observed]
    designs = [x for x in parts if isinstance(x, Design)]
    if not designs:
        return observed
    if len(designs) == len(parts) and all("observed" in dict(x._about) for x in designs):
        warn(
            "a design stands for its own runs only, and not for those that it had observed; to "
            "count them all, list every round, as in observed=[first, second]"
        )
    runs = [x._run_by_run() if isinstance(x, Design) else x for x in parts]
    if len(runs) == 1:
        return runs[0]
    like = designs[0]._run_by_run()
    if isinstance(like, dict):
        tables = [_by_name(f"observed[{k}]", x, list(like)) for k, x in enumerate(runs)]
        return {name: [cell for x in tables for cell in x[name].tolist()] for name in like}
    return np.concatenate([_like(f"observed[{k}]", x, like) for k, x in enumerate(runs)])


def _by_name(name: str, table: Any, names: list[Any]) -> dict[Any, Any]:
    if (columns := columns_of(table)) is None:
        return dict(zip(names, _like(name, table, np.zeros((0, len(names)))).T, strict=True))
    cells = {column.name: column.cells for column in columns}
    if lacking := [x for x in names if x not in cells]:
        raise ValueError(f"{name} lacks the column {lacking[0]!r}, which the designs have")
    if "count" in cells and "count" not in names:
        raise ValueError(
            f"{name} has a column 'count'; in a list, give the Design itself, or a row for each "
            "run without that column"
        )
    return cells


def _like(name: str, value: Any, like: Any) -> Any:
    rows = on_host(read_table(name, value).values)
    rows = rows[None] if rows.shape == like.shape[1:] else rows
    if rows.shape[1:] != like.shape[1:]:
        raise ValueError(
            f"{name} has runs of shape {rows.shape[1:]}, but a design's have {like.shape[1:]}"
        )
    return rows
