"""Other settings than the candidates: runs that were made, and places at which to predict."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from qlasso_backends import Array

from ..._tables.arrays import NUMBER, Table
from ..._tables.frames import columns_of, is_series, row_labels
from ..._tables.settings import Settings, read_settings
from .allowed_counts import read_counts
from .question import read_noise
from .used import run_keys

# The columns that `Design.to_frame` adds. A factor of such a name gets the prefix.
OWN_COLUMNS, PREFIX = ("count", "weight", "candidate"), "candidate_"
# The key in a pandas frame's `attrs` that says that it came from there.
MARK = "qlasso_xp"


def is_one_row(value: Any, names: list[Any]) -> bool:
    """One row of a pandas frame is a Series, labelled by the columns."""
    labels = row_labels(value) if is_series(value) else None
    return labels is not None and not set(names).isdisjoint(labels)


def _read(name: str, value: Any, names: list[Any]) -> Settings:
    if len(names) > 1 and columns_of(value) is None and np.shape(value) == (len(names),):
        value = [list(value)]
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
    if "count" in others and _counts_runs(name, done, names, others, is_marked):
        cells = others["count"]
        times = read_counts("observed's count", cells, Table(cells)).astype(int)
    runs = np.repeat(np.arange(len(done)), times)
    if noise_var is not None:
        noise = read_noise("observed_noise_var", noise_var, done.rows, (len(done),))
        noise_var = np.broadcast_to(noise, len(done))[runs]
    return done, runs, noise_var


def _counts_runs(
    name: str, done: Settings, names: list[Any], others: dict[Any, Array], is_marked: bool
) -> bool:
    """Tell a design's own frame, with a row for each distinct run, from a row for each run."""
    counts = others["count"].tolist()
    weights = others.get("weight", [None])
    if all(x == 1 for x in counts):
        return False
    if all(isinstance(x, NUMBER) and 0 <= x <= 1 for x in weights):
        columns = [*(x.cells for x in done.columns if x.name in names), weights]
        columns += [others["candidate"]] if "candidate" in others else []
        columns += [done.rows] if done.rows is not None and done.rows.has_duplicates else []
        keys = run_keys(dict(enumerate(columns)), list(range(len(columns))))
        copies = Counter(keys)
        is_stacked = keys == list(copies) * (len(keys) // len(copies))
        if not is_stacked and all(copies[key] == x for key, x in zip(keys, counts, strict=True)):
            return False
        is_single = all(copies[key] == 1 or x == 1 for key, x in zip(keys, counts, strict=True))
        if is_single and (is_marked or sum(weights) <= 1.001):
            return True
    if not all(isinstance(x, NUMBER) and x >= 0 and x % 1 == 0 for x in counts):
        return False
    raise ValueError(
        f"{name} has a column 'count', which could be a response or the number of runs in each "
        "row; pass the Design itself, or a row for each run with that column dropped or renamed"
    )
