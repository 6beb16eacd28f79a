"""The shards that each kind of source is made of."""

import numbers
import os
import sys
from collections.abc import Iterator
from typing import Any

from .._tuning.streaming import HEAD_ROWS
from .columns import check_header
from .files import shards_at
from .shards import DaskShard, FunctionShard, Shard, SlicedShard, reading
from .tables import (
    ArrowTable,
    DaskPartition,
    HuggingFaceTable,
    ParquetTable,
    ScannedTable,
    TableShard,
    TextTable,
)


def shards_of(source: Any, size: Any, columns: list[str] | None) -> Iterator[Shard]:
    if callable(source) and not hasattr(source, "shape"):
        if isinstance(size, bool) or not isinstance(size, numbers.Integral):
            raise TypeError(
                f"a function needs size, its number of rows, as an integer; got {size!r}"
            )
        if size < 1:
            raise ValueError(f"size must be at least 1, got {size}")
        yield FunctionShard(source, int(size))
    elif not isinstance(source, list | tuple):
        yield from _named("the source", source, columns)
    elif source and all(isinstance(x, str | os.PathLike) for x in source):
        yield from shards_at(source, columns)
    else:
        for number, part in enumerate(source):
            yield from _named(f"source[{number}]", part, columns)


def _is_a(value: Any, module: str, kind: str) -> bool:
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], kind))


def _named(name: str, source: Any, columns: list[str] | None) -> Iterator[Shard]:
    if isinstance(source, str | os.PathLike):
        yield from shards_at([source], columns)
    elif _is_a(source, "dask.array", "Array"):
        yield DaskShard(name, source)
    elif _is_a(source, "xarray", "DataArray"):
        # To Arrow it would be one long column.
        yield from _named(name, source.data if source.chunks else source.variable, columns)
    elif tables := list(_tables_of(name, source)):
        yield from (TableShard(own, table, columns) for own, table in tables if table.count)
    elif hasattr(source, "shape") and hasattr(source, "__getitem__"):
        yield SlicedShard(name, source)
    else:
        reason = ", which can be read only once" if isinstance(source, Iterator) else ""
        raise TypeError(
            f"{name} is a {type(source).__name__}{reason}; a stream takes a function with a size, "
            "paths, tables, or arrays with a shape and slices"
        )


def _tables_of(name: str, source: Any) -> Iterator[tuple[str, ArrowTable]]:
    """Yield nothing for what is not a table."""
    if _is_a(source, "datasets", "DatasetDict"):
        raise TypeError(f"{name} has the splits {list(source)}; pass one of them, or a list")
    if _is_a(source, "datasets", "Dataset"):
        yield name, HuggingFaceTable(source)
    elif _is_a(source, "dask.dataframe", "DataFrame"):
        yield from _partitions(name, source)
    elif _is_a(source, "pyarrow.dataset", "FileSystemDataset"):
        yield from _fragments(name, source)
    elif any(_is_a(source, "pyarrow.dataset", kind) for kind in ("Dataset", "Scanner")):
        yield _opened(name, ScannedTable, source)
    elif hasattr(source, "__arrow_c_stream__"):
        import pyarrow.dataset

        with reading(name):
            yield name, ScannedTable(pyarrow.dataset.dataset(pyarrow.table(source)))


def _partitions(name: str, frame: Any) -> Iterator[tuple[str, ArrowTable]]:
    import pyarrow

    counts = frame.map_partitions(len).compute().tolist()
    # Dask's own types do not say what a column of objects holds.
    first = next((number for number, count in enumerate(counts) if count), 0)
    head = frame.partitions[first].head(HEAD_ROWS if counts[first] > HEAD_ROWS else counts[first])
    schema = pyarrow.Schema.from_pandas(head, preserve_index=True)
    for number, count in enumerate(counts):
        yield f"{name}, partition {number}", DaskPartition(frame, number, count, schema)


def _fragments(name: str, dataset: Any) -> Iterator[tuple[str, ArrowTable]]:
    import pyarrow.dataset

    is_text = isinstance(dataset.format, pyarrow.dataset.CsvFileFormat)
    if not (is_text or isinstance(dataset.format, pyarrow.dataset.ParquetFileFormat)):
        yield _opened(name, ScannedTable, dataset)
        return
    try:
        fragments = list(dataset.get_fragments())
    except ValueError:
        # A filtered dataset does not give its fragments away.
        yield _opened(name, ScannedTable, dataset)
        return
    for fragment in fragments:
        own = f"the file {fragment.path}"
        if is_text:
            yield _checked(*_opened(own, TextTable, fragment, dataset))
        else:
            yield _opened(own, ParquetTable, fragment, dataset.schema)


def _opened(name: str, kind: type[ArrowTable], *sources: Any) -> tuple[str, ArrowTable]:
    with reading(name):
        return name, kind(*sources)


def _checked(name: str, table: ArrowTable) -> tuple[str, ArrowTable]:
    if table.count:
        with reading(name):
            head = table.head(table.schema.names)
        check_header(name, head)
    return name, table
