"""Read arrays, lists and frames of numbers, with errors that point at the offending cell."""

import math
import numbers
from collections.abc import Iterator, Sequence
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qlasso_backends import (
    Array,
    Backend,
    Unstored,
    backend_for,
    column_ranges,
    host_backend,
    is_array,
    joined_arrays,
    shape_of,
)

from .._core.arguments import refuse_gradients
from .._core.memory import require_memory
from .frames import Column, columns_of, is_frame, is_series, row_labels, unwrapped
from .labels import is_pandas, order_of
from .misreadings import check_frame, check_not_an_index

NUMBER: Any = numbers.Real | np.bool_ | Decimal
# A list of tables with this many rows each, or with more rows than columns, may hold shards.
MANY_RESPONSES = 32
JOIN_SHARDS = "if the rows are the candidates, concatenate the tables or pass qx.stream of them"
# A message lists up to so many columns.
SHOWN_NAMES = 100


class Table(NamedTuple):
    values: Array  # in its own library
    rows: Any = None  # the index of a pandas object
    columns: Any = None  # the names of a frame's columns

    def column_names(self) -> list[Any]:
        return list(range(self.values.shape[-1]) if self.columns is None else self.columns)


def label_at(labels: Any, place: int) -> Any:
    """Return a label as a plain Python value, or the place itself if there are none."""
    label = place if labels is None else labels[place]
    return label.item() if isinstance(label, np.generic) else label


def _place(cell: tuple[int, ...], axes: Sequence[Any]) -> str:
    names = {0: [], 1: ["entry"], 2: ["row", "column"]}.get(
        len(cell), ["row", "response", "column"]
    )
    labels = [label_at(axis, int(k)) for axis, k in zip([*axes, *[None] * 3], cell, strict=False)]
    return "".join(f", {name} {label!r}" for name, label in zip(names, labels, strict=False))


def _as_numbers(name: str, cells: Array, axes: Sequence[Any] = ()) -> Array:
    """Convert cells of any type. Text is refused even if it spells a number."""
    if cells.dtype.kind in "biuf":
        return cells
    for cell, content in np.ndenumerate(cells):
        if isinstance(content, NUMBER):
            continue
        if isinstance(content, list | tuple | np.ndarray):
            remedy = "; for a column of vectors, pass np.stack of it" if axes else ""
            raise ValueError(f"{name} is not rectangular{remedy}")
        if content is None or type(content).__name__ == "NAType":
            raise ValueError(f"{name}{_place(cell, axes)}: the value is missing")
        raise ValueError(
            f"{name}{_place(cell, axes)}: {content!r} is not a real number; convert numbers stored "
            "as text, and encode categories as numeric columns, as factor_design does"
        )
    return cells.astype(float)


def check_cells(name: str, values: Array, axes: Sequence[Any] = ()) -> None:
    """Raise if a cell of a host array is NaN or infinite."""
    stored = values.data if sparse.issparse(values) else values
    if not stored.size or (np.isfinite(stored.min()) and np.isfinite(stored.max())):
        return
    if sparse.issparse(values):
        entries = values.tocoo()
        cell = tuple(axis[np.argmin(np.isfinite(entries.data))] for axis in entries.coords)
    else:
        cell = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
    raise ValueError(f"{name}{_place(cell, axes)}: the value is missing (NaN) or infinite")


def refuse_cells(backend: Backend, values: Array, name: str = "candidates") -> None:
    """Raise for the first cell that is not finite, a block at a time."""
    for run in column_ranges(values.shape[0], max(1, 2**22 // math.prod(values.shape[1:]))):
        block = backend.asarray(backend.control.constant(values[run, ...]))
        if not backend.read(backend.xp.all(backend.xp.isfinite(block)))[0]:
            block = backend.to_host(block)
            numbers = range(run.start, run.stop)
            for number, own in zip(numbers, block, strict=True) if block.ndim == 4 else ():
                check_cells(f"{name}[{number}]", own[:, 0] if own.shape[1] == 1 else own)
            check_cells(name, block, [numbers])


def _read_frame(name: str, frame: Any, columns: list[Column]) -> Table:
    if is_frame(frame):
        check_frame(name, columns, row_labels(frame))
    for column in columns:
        if is_frame(frame):
            check_not_an_index(f"{name}, column {column.name!r}", column)
        if column.is_categorical:
            raise ValueError(
                f"{name}, column {column.name!r}: it is categorical, and so not a quantity; encode "
                "it as indicator columns, or pass the settings to factor_design"
            )
    if len({len(column.cells) for column in columns}) > 1:
        raise ValueError(f"{name} is not rectangular")
    rows = row_labels(frame)
    names = [column.name for column in columns]
    if is_series(frame):
        cells = columns[0].cells
        axes = [rows]
    else:
        cells = np.column_stack([column.cells for column in columns] or [np.zeros((0, 0))])
        axes = [rows, frame.columns if is_pandas(frame) else names]
    values = _as_numbers(name, cells, axes)
    check_cells(name, values, axes)
    return Table(values if values.dtype == np.float32 else values.astype(float, copy=False), *axes)


def refuse_unread(name: str, value: Any, error: type[Exception] = ValueError) -> None:
    """Raise for what only stands for a table."""
    if isinstance(value, Iterator):
        raise error(f"{name} is a generator or an iterator; pass a list or an array of its rows")
    if isinstance(value, PathLike) or (
        isinstance(value, str) and Path(value).suffix[1:2].isalpha()
    ):
        raise error(
            f"{name} is a path, {str(value)!r}; read the file first, as with pandas.read_csv or "
            "numpy.load, or pass qx.stream of it"
        )


def read_table(name: str, value: Any) -> Table:
    """Return finite numbers, left in their library, with their labels if they have any."""
    value, names = unwrapped(joined_arrays(name, value))
    if (columns := columns_of(value)) is not None:
        return _read_frame(name, value, columns)
    refuse_unread(name, value)
    if not is_array(value) and isinstance(getattr(value, "dtype", None), np.dtype):
        # HDF5 and Zarr data are read whole.
        require_memory(host_backend(), math.prod(value.shape), name, "pass qx.stream of it")
        value = np.asarray(value)
    if not is_array(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "OUS"):
        try:
            cells = np.array(value, dtype=object)
        except ValueError:
            raise ValueError(f"{name} is not rectangular") from None
        value = _as_numbers(name, cells)
    shape_of(name, value)
    if sparse.issparse(value):
        value = sparse.csr_array(value)
    if isinstance(value, np.ndarray) or sparse.issparse(value):
        check_cells(name, value)
        return Table(value, None, names)
    if isinstance(value, Unstored):
        refuse_cells(host_backend(), value, name)
        return Table(value)
    backend = backend_for({name: value})
    if backend.control.is_tracing(value):
        raise ValueError(
            "an exact design is a discrete search, so it cannot run under a trace; "
            "approximate_design can"
        )
    refuse_gradients(name, value, "an exact design")
    with backend.scope():
        value = backend.asarray(value)
        if not backend.read(backend.xp.all(backend.xp.isfinite(value)))[0]:
            check_cells(name, backend.to_host(value))
    return Table(value)


def candidates_shape(values: Array, is_stack: bool | None = None) -> tuple[int, ...]:
    """Check it; `is_stack` is None for a function that takes no stacks."""
    shape = shape_of("candidates", values)
    if len(shape) - bool(is_stack) not in (2, 3) or 0 in shape:
        wanted = "(b, p, m) or (b, p, q, m)" if is_stack else "(p, m) or (p, q, m)"
        hint = (
            "; for a batch of them, pass stacked=True"
            if len(shape) == 4 and is_stack is False
            else ""
        )
        raise ValueError(f"candidates must have shape {wanted}, not empty; got {shape}{hint}")
    return shape


def refuse_shards(candidates: Any) -> None:
    """A list of tables is read as candidates with several responses, unless they may be shards."""
    parts = candidates if isinstance(candidates, list | tuple) else ()
    shapes: list[Any] = [getattr(part, "shape", ()) for part in parts]
    if shapes and all(len(shape) == 2 for shape in shapes):
        count = len(shapes)
        q, m = shapes[0]
        if len({shape[0] for shape in shapes}) > 1:
            raise ValueError(f"candidates is not rectangular; {JOIN_SHARDS}")
        if q > m or q >= MANY_RESPONSES:
            raise ValueError(
                f"candidates is a list of {count} tables, which could be {count * q} candidates, "
                f"or {count} with {q} responses each; {JOIN_SHARDS}, and otherwise stack them"
            )


def on_host(values: Array) -> Array:
    if sparse.issparse(values):
        return values.toarray().astype(float)
    return np.asarray(backend_for({"values": values}).to_host(values), dtype=float)


def read_small(name: str, value: Any, labels: Any, axes: tuple[int, ...] = (-1,)) -> Array:
    """Return a float64 host array, in the order of `labels` along its labelled `axes`."""
    table = read_table(name, value)
    values = on_host(table.values)
    own = [table.rows, table.columns]
    if values.ndim == 2 and len(axes) == 2 and table.rows is None:
        # A square frame without row labels has its rows in the order of its columns.
        own[0] = table.columns if values.shape[0] == values.shape[1] else None
    for axis in {axis % values.ndim for axis in axes} if values.ndim in (1, 2) else ():
        if (order := order_of(name, own[axis], labels)) is not None:
            values = values.take(order, axis=axis)
    return values


def column_order(table: Table) -> str:
    """Return what an error adds about the order in which it wants a value for each column."""
    if table.columns is None or len(table.columns) > SHOWN_NAMES:
        return ""
    return f"; the order is {', '.join(map(str, table.columns))}"
