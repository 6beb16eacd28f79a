"""Other settings than the candidates: runs that were made, and places at which to predict."""

from dataclasses import replace
from typing import Any

import numpy as np

from qlasso_backends import Array

from ..._api.shortfall import warn
from .allowed_counts import read_counts
from .frames import columns_of, is_series, row_labels
from .question import read_noise
from .settings import Settings, read_settings
from .tables import NUMBER, Table

# The columns that `Design.to_frame` adds. A factor of such a name gets the prefix.
OWN_COLUMNS, PREFIX = ("count", "weight", "candidate"), "candidate_"
# The key in a pandas frame's `attrs` that says that it came from there.
MARK = "qlasso_xp"


def is_one_row(value: Any, names: list[Any]) -> bool:
    """One row of a pandas frame is a Series, labelled by the columns."""
    labels = row_labels(value) if is_series(value) else None
    return labels is not None and not set(names).isdisjoint(labels)


def _read(name: str, value: Any, names: list[Any]) -> Settings:
    other = read_settings(name, value.to_frame().T if is_one_row(value, names) else value)
    if columns_of(value) is not None:
        return other
    if len(other.columns) != len(names):
        raise ValueError(f"{name} must have a column for each of {', '.join(map(repr, names))}")
    named = [x._replace(name=label) for x, label in zip(other.columns, names, strict=True)]
    return replace(other, columns=named)


def _split(table: Settings, names: list[Any]) -> tuple[Settings, dict[Any, Array], bool]:
    """Give renamed factors their names back; also return the other columns, and if it did."""
    lost = {PREFIX + x: x for x in OWN_COLUMNS if x in names and PREFIX + x not in names}
    lost = {now: before for now, before in lost.items() if now in table.names()}
    others = {
        x.name: x.cells for x in table.columns if x.name not in names or x.name in lost.values()
    }
    columns = [
        x._replace(name=lost.get(x.name, x.name))
        for x in table.columns
        if x.name not in lost.values()
    ]
    return replace(table, columns=columns), others, bool(lost)


def read_other_settings(name: str, value: Any, names: list[Any]) -> Settings:
    return _split(_read(name, value, names), names)[0]


def read_earlier_runs(
    value: Any, noise_var: Any, names: list[Any], name: str = "observed"
) -> tuple[Settings, Array, Any]:
    """Return the table, the row of it for each run, and each run's noise if that is given."""
    done, others, was_renamed = _split(_read(name, value, names), names)
    times = np.ones(len(done), int)
    is_marked = was_renamed or MARK in getattr(value, "attrs", ()) or "candidate" in others
    if "count" in others and _counts_runs(others, is_marked):
        cells = others["count"]
        times = read_counts("observed's count", cells, Table(cells)).astype(int)
    runs = np.repeat(np.arange(len(done)), times)
    if noise_var is not None:
        noise = read_noise("observed_noise_var", noise_var, done.rows, (len(done),))
        noise_var = np.broadcast_to(noise, len(done))[runs]
    return done, runs, noise_var


def _counts_runs(others: dict[Any, Array], is_marked: bool) -> bool:
    """A design's own frame has a row for each distinct run. Elsewhere `count` may be a response."""
    weights = others.get("weight", [None])
    are_shares = all(isinstance(x, NUMBER) and 0 <= x <= 1 for x in weights)
    if are_shares and (is_marked or sum(weights) <= 1.001):
        return True
    are_whole = all(isinstance(x, NUMBER) and x >= 1 and x % 1 == 0 for x in others["count"])
    if are_whole and (are_shares or is_marked):
        warn(
            "observed has a column 'count', which is read as the number of runs in each row, as in "
            "a design's frame; if it is a response, rename it"
        )
        return True
    if not all(isinstance(x, NUMBER) and x == 1 for x in others["count"]):
        warn(
            "observed has a column 'count', which is ignored like any response, so that each row "
            "is one run; if it holds the numbers of runs, repeat the rows, or pass the Design or "
            "all of its to_frame()"
        )
    return False
