"""Data frames of any library, as columns of NumPy arrays. pandas also has labels for its rows."""

import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array, as_numpy, is_array

from .labels import is_pandas


class Column(NamedTuple):
    name: Any
    cells: Array  # numbers, booleans, or objects with None where one is missing
    is_categorical: bool = False


def is_arrow(value: Any, *kinds: str) -> bool:
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(value, tuple(getattr(arrow, kind) for kind in kinds))


def row_labels(value: Any) -> Any:
    return value.index if is_pandas(value) else None


def unwrapped(value: Any) -> tuple[Any, list[Any] | None]:
    """Take the matrix out of what formulaic returns, with its terms' names if it has no labels."""
    formulaic = sys.modules.get("formulaic")
    if formulaic is not None and isinstance(value, formulaic.ModelMatrices):
        # The response plays no part in a design.
        value = value.rhs
    if formulaic is None or not isinstance(value, formulaic.ModelMatrix):
        return value, None
    return value.__wrapped__, list(value.model_spec.column_names)


def columns_of(value: Any) -> list[Column] | None:
    """Return the columns of a frame or a mapping, one for a series, and None for anything else."""
    if is_pandas(value):
        items = value.items() if value.ndim == 2 else [(value.name, value)]
        return [_from_pandas(name, series) for name, series in items]
    if isinstance(value, Mapping):
        return [_from_sequence(name, cells) for name, cells in value.items()]
    if is_array(value) or isinstance(value, list | tuple | str | float | int | np.generic | None):
        return None
    import narwhals.stable.v1 as narwhals

    if is_arrow(value, "Array"):
        value = sys.modules["pyarrow"].chunked_array([value])
    elif is_arrow(value, "RecordBatch"):
        value = sys.modules["pyarrow"].Table.from_batches([value])
    frame = narwhals.from_native(value, allow_series=True, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        raise TypeError("a lazy frame has no rows yet; call its collect() first")
    if isinstance(frame, narwhals.Series):
        return [_from_narwhals(frame)]
    if isinstance(frame, narwhals.DataFrame):
        return [_from_narwhals(frame.get_column(name)) for name in frame.columns]
    return None


def is_series(value: Any) -> bool:
    return is_arrow(value, "Array", "ChunkedArray") or len(getattr(value, "shape", (0, 0))) == 1


def _from_pandas(name: Any, series: Any) -> Column:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        return Column(name, series.to_numpy())
    cells = np.array(series.astype(object).to_numpy(), dtype=object)
    cells[series.isna().to_numpy()] = None
    is_dictionary = is_arrow(getattr(series.dtype, "pyarrow_dtype", None), "DictionaryType")
    return Column(name, cells, series.dtype.name == "category" or is_dictionary)


def _from_narwhals(series: Any) -> Column:
    kind = type(series.dtype).__name__
    if kind.startswith(("Int", "UInt", "Float", "Boolean")) and not series.null_count():
        return Column(series.name, series.to_numpy())
    return Column(series.name, _objects(series.to_list()), kind in ("Categorical", "Enum"))


def _from_sequence(name: Any, cells: Any) -> Column:
    cells = as_numpy(cells) if is_array(cells) else cells
    if (columns := columns_of(cells)) is not None:
        return columns[0]._replace(name=name)
    if type(cells).__name__ == "Categorical":
        return _from_pandas(name, sys.modules["pandas"].Series(cells))
    if isinstance(cells, str) or not np.iterable(cells):
        raise ValueError(f"column {name!r} must hold one value for each row, got {cells!r}")
    plain = isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf"
    return Column(name, cells if plain else _objects(list(cells)))


def _objects(cells: list[Any]) -> Array:
    return np.fromiter(cells, dtype=object, count=len(cells))


def is_frame(value: Any) -> bool:
    """Whether something that has columns may have come from a file, unlike a dict."""
    return not isinstance(value, Mapping) and not is_series(value)
