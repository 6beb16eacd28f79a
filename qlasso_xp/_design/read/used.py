"""The candidates that earlier designs have used up, where none may be run twice."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array, backend_for

from ..._tables.arrays import NUMBER, Table, on_host
from ..._tables.settings import Factor, Settings


def run_keys(runs: Any, names: list[Any] | None = None) -> list[Any]:
    """Return what is equal for equal runs, of an array or of some columns of a dict."""
    if isinstance(runs, dict) and names is not None:
        return list(zip(*(map(_cell_key, runs[name]) for name in names), strict=True))
    rows = np.column_stack(list(runs.values())) if isinstance(runs, dict) else runs
    return [(row + 0.0).tobytes() for row in np.asarray(rows, float)]


def _cell_key(cell: Any) -> str:
    return repr(float(cell) + 0.0) if isinstance(cell, NUMBER) else str(cell)


class Used(NamedTuple):
    """A candidate is used if a design ran an equal one that had its label, or else its place."""

    # For each design: its runs, how many candidates it had, and each run's place and label.
    designs: list[tuple[Any, int, Array, Any]]

    @property
    def runs(self) -> int:
        return sum(len(places) for _, _, places, _ in self.designs)

    def open_rows(self, table: Table) -> Array:
        """Mark the candidates of a table of numbers that can still be run."""

        def rows_at(places: Array) -> Any:
            backend = backend_for({"candidates": table.values})
            if backend.control.is_tracing(table.values):
                raise ValueError(
                    "under a trace, the candidates that the observed design has used cannot be "
                    "looked up; pass its rows as observed, and bar them with max_counts"
                )
            rows = on_host(
                backend.take(backend.control.constant(table.values), backend.integers(places))
            )
            if table.columns is None or rows.ndim != 2:
                return rows
            return dict(zip(table.columns, rows.T, strict=True))

        return self._open(table.values.shape[0], table.rows, rows_at)

    def open_settings(self, given: Settings, factors: list[Factor]) -> Array:
        cells = given.cells(factors)
        return self._open(len(given), given.rows, lambda at: {k: x[at] for k, x in cells.items()})

    def open_in_a_stream(self, size: int, index: Array, rows: Array) -> Array:
        """Mark those of some of a stream's `size` candidates."""
        is_open = np.ones(len(index), bool)
        for runs, before, places, _ in self.designs:
            _, made, here = np.intersect1d(places, index, return_indices=True)
            if 0 < before <= size:
                is_open[here[_are_equal(runs, made, rows[here])]] = False
        return is_open

    def _open(self, size: int, labels: Any, rows_at: Callable[[Array], Any]) -> Array:
        is_open = np.ones(size if self.designs else (), bool)
        for runs, before, places, own in self.designs:
            if own is not None and labels is not None and labels.is_unique:
                places = labels.get_indexer(own.tolist())
            elif not 0 < before <= size:
                continue
            made = np.flatnonzero(places >= 0)
            is_open[places[made][_are_equal(runs, made, rows_at(places[made]))]] = False
        return is_open


def _are_equal(runs: Any, made: Array, rows: Any) -> Array:
    are_named = isinstance(runs, dict) and isinstance(rows, dict)
    names = [name for name in runs if name in rows] if are_named else None
    before = run_keys(runs, names)
    now = run_keys(rows, names)
    return np.flatnonzero([before[k] == key for k, key in zip(made, now, strict=False)])
