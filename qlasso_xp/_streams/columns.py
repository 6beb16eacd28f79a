"""Which columns of an Arrow table hold the candidates, and those as an array."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from qlasso_backends import Array

from .._tables.frames import Column
from .._tables.misreadings import PLAIN_NUMBER, check_frame

# What pandas, Dask and their CSV files call a row index that had no name.
UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0|")
LIKE_AN_ID = re.compile(
    r"(?i:(.*[_ .-])?(ids?|idx|uid|index|key|row|row_nr|shard|part|partition|fold))|.*[a-z]I[dD]"
)
# Fewer rows than this may rise by chance.
RISING_ROWS = 16
SHOWN_COLUMNS = 12


def read_names(columns: Any) -> list[str] | None:
    if columns is None:
        return None
    names = [columns] if isinstance(columns, str) else columns
    if isinstance(names, set | frozenset) or not np.iterable(names):
        raise TypeError(f"columns must be a name or a list of names, got {columns!r}")
    names = [str(name) for name in names]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"columns must name at least one column, and none twice; got {names}")
    return names


def is_number(kind: Any) -> bool:
    from pyarrow import types

    tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
    return any(test(kind) for test in tests)


def is_vector(kind: Any) -> bool:
    """Arrow's tensors and other extension types are stored as lists."""
    import pyarrow

    kind = getattr(kind, "storage_type", kind)
    if not pyarrow.types.is_nested(kind) or not hasattr(kind, "value_type"):
        return False
    return is_number(kind.value_type) or is_vector(kind.value_type)


def is_unnamed_index(field: Any) -> bool:
    """A CSV file's unnamed column may hold anything, so there only whole numbers are an index."""
    from pyarrow import types

    is_counting = types.is_integer(field.type) or types.is_null(field.type)
    return is_counting and UNNAMED_INDEX.fullmatch(field.name) is not None


def features_of(
    name: str, schema: Any, wanted: list[str] | None, head: Callable[[list[str]], Any]
) -> list[str]:
    """Return the names of one column of vectors, or of some numeric columns."""
    names = wanted or _without_the_index(schema)
    for column in names:
        if column not in schema.names:
            raise ValueError(f"{name} lacks the column {column!r}; {_listing(schema)}")
        if schema.names.count(column) > 1:
            raise ValueError(f"{name} has two columns named {column!r}")
    if len(names) == 1 and is_vector(schema.field(names[0]).type):
        return names
    for field in map(schema.field, names):
        if is_vector(field.type):
            _refuse(name, schema, field.name, "it holds vectors, and so must be chosen alone")
    for field in map(schema.field, names):
        if not is_number(field.type):
            example = _odd_cell(head([field.name]).column(0).to_pylist())
            _refuse(name, schema, field.name, f"it holds {field.type}, and not numbers{example}")
    return names


def _odd_cell(cells: list[Any]) -> str:
    """Show what has made text of a column."""
    for row, cell in enumerate(cells):
        if isinstance(cell, str) and not (cell.isascii() and PLAIN_NUMBER.fullmatch(cell)):
            return f", as row {row} has {cell[:30]!r}"
    return ""


def _without_the_index(schema: Any) -> list[str]:
    saved = (schema.pandas_metadata or {}).get("index_columns", [])
    return [x.name for x in schema if x.name not in saved and not is_unnamed_index(x)]


def check_header(name: str, head: Any) -> None:
    """Raise if the first rows of a text file show that it was not parsed as it was meant."""
    from pyarrow import types

    if any(types.is_binary(x.type) for x in head.schema):
        raise ValueError(f"{name} is not UTF-8 text; give its encoding to Arrow's ReadOptions")
    cells = (x.to_numpy(zero_copy_only=False) for x in head.columns)
    try:
        check_frame(name, list(map(Column, head.schema.names, cells)), None)
    except ValueError as error:
        raise ValueError(f"{error}. Arrow takes such options in a CsvFileFormat") from None


def check_no_id(name: str, schema: Any, head: Any) -> None:
    """Raise if whole numbers among the first rows of the features may only name those rows."""
    from pyarrow import types

    whole = [x for x in head.schema.names if types.is_integer(schema.field(x).type)]
    for column in whole:
        cells = head.column(column).to_numpy(zero_copy_only=False)
        is_rising = len(cells) >= RISING_ROWS and bool(np.all(cells[1:] > cells[:-1]))
        if LIKE_AN_ID.fullmatch(column) or (is_rising and len(whole) < head.num_columns):
            _refuse(name, schema, column, "it could be an id as well as a feature")


def _listing(schema: Any) -> str:
    return "its columns are " + _shortened([f"{x.name!r} ({x.type})" for x in schema])


def _shortened(texts: Sequence[str]) -> str:
    if len(texts) > SHOWN_COLUMNS:
        half = SHOWN_COLUMNS // 2
        texts = [*texts[:half], "...", *texts[-half:]]
    return ", ".join(texts)


def _refuse(name: str, schema: Any, column: str, fault: str) -> NoReturn:
    vectors = [x.name for x in schema if is_vector(x.type)]
    numbers = [
        repr(x)
        for x in _without_the_index(schema)
        if x != column and is_number(schema.field(x).type) and not LIKE_AN_ID.fullmatch(x)
    ]
    example = repr(vectors[0]) if vectors else f"[{_shortened(numbers) or '...'}]"
    raise ValueError(
        f"{name}, column {column!r}: {fault}; {_listing(schema)}. Name one column of vectors or "
        f"some numeric ones, as in qx.stream(source, columns={example})"
    )


def numbers_in(batch: Any, names: list[str]) -> Array:
    """Return numeric columns as (k, m), with NaN for what is missing."""
    from pyarrow import types

    columns = [batch.column(name) for name in names]
    is_single = all(types.is_float32(x.type) for x in columns)
    cells = [x.to_numpy(zero_copy_only=False) for x in columns]
    return np.array(cells, np.float32 if is_single else np.float64).T


class RaggedError(Exception):
    """Its arguments are a row's place, and what is wrong with it."""


def vectors_in(column: Any, shape: tuple[int, ...] | None) -> Array:
    """Return a column of vectors as (k, m), or of matrices as (k, q, m), without a copy."""
    import pyarrow
    import pyarrow.compute

    count = len(column)
    kind = column.type
    lengths: list[int] = []
    values = getattr(column, "storage", column)
    while not is_number(values.type):
        each = pyarrow.compute.list_value_length(values).fill_null(0).to_numpy()
        is_stated = shape is not None and not hasattr(kind, "shape")
        length = shape[len(lengths)] if shape and is_stated else int(each.max())
        if len(odd := np.flatnonzero((each != length) | (each == 0))):
            found = f"has {each[odd[0]]} entries, not {length}" if each[odd[0]] else "is missing"
            raise RaggedError(int(odd[0]) * count // len(each), f"the vector {found}")
        lengths.append(length)
        values = values.flatten()
    if isinstance(kind, pyarrow.FixedShapeTensorType):
        cells = values.to_numpy(zero_copy_only=False).reshape(count, *kind.shape)
        order = kind.permutation or range(len(kind.shape))
        return cells.transpose(0, *(1 + axis for axis in order))
    cells = values.to_numpy(zero_copy_only=False).reshape(count, *lengths)
    return cells.astype(float) if cells.dtype == object else cells
