"""What the design functions return."""

import math
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

from qlasso_backends import Array, backend_for

from ..._tables.arrays import on_host
from ..._tables.labels import is_pandas
from ..._tables.settings import Factor, Settings
from ..read.earlier_runs import MARK, PREFIX
from .printout import Printout
from .summary import counted, factors_text, percent

SHOWN_COLUMNS = 8


@dataclass(frozen=True, repr=False, eq=False)
class Design:
    """An exact design. `print` shows a summary, and a notebook shows it as a table.

    `weights` and `counts` are in the candidates' library, or Series with their labels. For a
    stream they are SciPy sparse arrays.

    Attributes
    ----------
    weights
        Each candidate's share of the runs in the relaxation, which allows fractions. Where none is
        solved, as over a region or for few runs of a large model, it is `counts` over n.
    counts
        How often to run each candidate.
    variance
        The criterion's value under `counts`, in the user's units.
    efficiency
        A proven lower bound on the best exact design's variance divided by `variance`. Over a
        region with ranges it is against the designs on a grid, and NaN if nothing is proven.
    imse
        From `imse_design`, the mean posterior variance over its points or test points; else None.
    quadrature_weights
        From `imse_design` for "mean": a weight for each of `indices`, and then one for each
        observed sensor; else None.
    """

    weights: Array
    counts: Array
    variance: float
    efficiency: float
    # The candidates with a positive count, and their column labels, for `to_frame`.
    _rows: Array
    _columns: Any
    # A design stored by version 0.1 lacks the rest, and takes these defaults.
    imse: float | None = None
    _about: tuple[tuple[str, str], ...] = ()
    _notes: tuple[str, ...] = ()
    # From `factor_design`, each column's settings, which need not be numbers.
    _settings: tuple[Array, ...] | None = None
    # The variances of predictions at the candidates, or at a sample of them, for `plot.variance`.
    _predictions: Array | None = None
    # Whether the candidates are merely the settings that were chosen.
    _is_of_a_region: bool = False
    # How many settings the efficiency is proven against, if they only stand for some ranges.
    _grid_size: int = 0
    _is_best: bool = False
    # The rounds that it had observed.
    _history: tuple[tuple[Any, ...], ...] = ()
    # From a stream of tables: the chosen rows' other columns, and the name of a column of vectors.
    _others: dict[str, Array] | None = None
    _vector_column: str | None = None
    quadrature_weights: Array | None = None
    # From `imse_design`, the places of the observed sensors, for `plot.design`.
    _installed: Array | None = None

    @property
    def indices(self) -> Array:
        """The row number of each run, in rising order, with a repeated run as often as it is."""
        labels, counts, _ = self._runs()
        if is_pandas(self.counts):
            return np.repeat(np.flatnonzero(self.counts), counts)
        return backend_for({"counts": self.counts}).integers(np.repeat(labels, counts))

    def _counts_on_host(self) -> Array:
        return (
            self.counts.to_numpy() if is_pandas(self.counts) else on_host(self.counts).astype(int)
        )

    def _runs(self) -> tuple[Any, Array, Array]:
        """Return the labels, counts and weights of the candidates to run."""
        if sparse.issparse(self.counts):
            chosen = self.counts.indices.astype(int)
            found = dict(zip(self.weights.indices.tolist(), self.weights.data, strict=True))
            return chosen, self.counts.data, np.array([found.get(k, 0.0) for k in chosen.tolist()])
        labelled = is_pandas(self.counts)
        counts, weights = (
            x.to_numpy() if labelled else on_host(x) for x in (self.counts, self.weights)
        )
        chosen = np.flatnonzero(counts)
        labels = self.counts.index[chosen] if labelled else chosen
        return labels, counts[chosen].astype(int), weights[chosen]

    def _cells(self) -> list[Array]:
        """Return the columns of the candidates to run; multi-response ones show none."""
        if self._settings is not None:
            return list(self._settings)
        return list(self._rows.reshape(len(self._rows), -1).T) if self._rows.ndim < 3 else []

    def _run_by_run(self) -> Any:
        """Return a row for each run, by columns if they have names."""
        counts = self._runs()[1]
        if self._columns is None:
            return np.repeat(self._rows, counts, axis=0)
        return {k: np.repeat(x, counts) for k, x in zip(self._columns, self._cells(), strict=True)}

    def _frame_columns(self) -> list[tuple[Any, Array]]:
        others = list((self._others or {}).items())
        if self._vector_column is not None:
            vectors = np.fromiter(self._rows.copy(), object, len(self._rows))
            return [*others, (self._vector_column, vectors)]
        cells = self._cells()
        names = range(len(cells)) if self._columns is None else self._columns
        return [*others, *zip(names, cells, strict=True)]

    def _rule(self) -> dict[str, Array]:
        """Return the new nodes' quadrature weights as a column, if there are any."""
        if (weights := self.quadrature_weights) is None:
            return {}
        return {"quadrature_weight": on_host(weights)[: len(self._rows)]}

    def to_frame(self) -> Any:
        """Return the candidates to run as a DataFrame: their columns, `count` and `weight`.

        From a stream of tables, it also has the rows' other columns, such as ids, and a quadrature
        rule has `quadrature_weight`. Multi-response candidates have no columns of their own.
        The frame is pandas', or without pandas Polars',
        with the candidates' row numbers in a column `candidate`.
        """
        labels, counts, weights = self._runs()
        columns = self._frame_columns()
        own = {"count": counts, "weight": weights, **self._rule()}
        renamed: dict[Any, str] = {name: PREFIX + name for name in own}
        if find_spec("pandas") is not None:
            import pandas

            frame = pandas.DataFrame(dict(enumerate(x for _, x in columns)), labels, copy=True)
            is_plain = (
                not self._others and self._vector_column is None and self._columns is not None
            )
            frame.columns = self._columns if is_plain else [name for name, _ in columns]
            frame = frame.rename(columns=renamed).assign(**own)
            frame.attrs[MARK] = "design"
            return frame
        if find_spec("polars") is None:
            raise ImportError("to_frame needs pandas or Polars: pip install pandas")
        import polars

        renamed["candidate"] = PREFIX + "candidate"
        cells = {str(renamed.get(name, name)): x.tolist() for name, x in columns}
        return polars.DataFrame({"candidate": labels, **cells, **own})

    def __repr__(self) -> str:
        return self._printout().text()

    def _repr_html_(self) -> str:
        return self._printout().html()

    def _printout(self) -> Printout:
        labels, counts, _ = self._runs()
        facts = [*self._about, ("variance", f"{self.variance:.6g}"), ("efficiency", self._proven())]
        if self.imse not in (None, self.variance):
            facts += [("imse", f"{self.imse:.6g}")]
        places = f"{len(counts):,} of {counted(self.counts.shape[0], 'candidate')}"
        if self._is_of_a_region:
            places = f"{counted(len(counts), 'setting')} of a region"
        title = f"Design with {counted(counts.sum(), 'run')} at {places}"
        columns = [("candidate", labels), *self._shown_columns(), ("count", counts)]
        return Printout(title, facts, self._notes, [*columns, *self._rule().items()])

    def _proven(self) -> str:
        if math.isnan(self.efficiency):
            return "not proven"
        if self._is_best:
            return "proven optimal"
        against = f", against designs on a grid of {self._grid_size:,} settings only"
        return f"at least {percent(self.efficiency)}{against * bool(self._grid_size)}"

    def _shown_columns(self) -> list[tuple[Any, Any]]:
        cells = self._cells()
        names = [f"x{k}" for k in range(len(cells))] if self._columns is None else self._columns
        shown = list(zip(names, cells, strict=True))
        if self._settings is not None:
            return shown
        # Long rows of bare numbers say nothing to a reader.
        if self._vector_column is not None or (
            self._columns is None and len(shown) > SHOWN_COLUMNS
        ):
            shown = []
        shown = [*(self._others or {}).items(), *shown]
        rest = [("...", ["..."] * len(self._rows))] * (len(shown) > SHOWN_COLUMNS)
        return [*shown[:SHOWN_COLUMNS], *rest]


def with_settings(design: Design, given: Settings, factors: list[Factor], model: str) -> Design:
    """Show a design by the settings of its runs, and not by the model's rows."""
    cells = given.cells([] if design._is_of_a_region else factors)
    chosen = np.flatnonzero(design.counts if is_pandas(design.counts) else on_host(design.counts))
    return replace(
        design,
        _columns=given.names(),
        _settings=tuple(column[chosen] for column in cells.values()),
        _about=(("model", model), ("factors", factors_text(factors)), *design._about),
    )
