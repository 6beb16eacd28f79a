"""Tables that are read as Arrow's batches: files, scans, and other libraries' data sets."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from qlasso_backends import Array

from .._tuning.streaming import FILE_BUFFER, HEAD_ROWS, block_rows
from .columns import (
    RaggedError,
    check_no_id,
    features_of,
    is_unnamed_index,
    is_vector,
    numbers_in,
    vectors_in,
)
from .shards import ChangedError, Shard, reading


class ArrowTable(ABC):
    schema: Any
    count: int  # of its rows

    @abstractmethod
    def batches(self, names: list[str], size: int) -> Iterator[Any]:
        """Yield some columns in order, as record batches of up to so many rows."""

    def take(self, names: list[str], index: Array) -> Iterator[Any]:
        """Yield the rows with some sorted numbers."""
        return _rows_of(self.batches(names, HEAD_ROWS), index)

    def head(self, names: list[str], size: int = HEAD_ROWS) -> Any:
        return next(filter(len, self.batches(names, size)))


def _rows_of(batches: Iterator[Any], index: Array) -> Iterator[Any]:
    start = 0
    for batch in batches:
        first, last = index.searchsorted([start, start + len(batch)])
        # Arrow's `take` lacks some types, such as Polars' strings.
        yield from (batch.slice(row - start, 1) for row in index[first:last].tolist())
        if last == len(index):
            return
        start += len(batch)


class ParquetTable(ArrowTable):
    """A dataset's Parquet fragment. Arrow's scanner would read all of it ahead, so it is not used.

    The `schema` has any partition columns too.
    """

    def __init__(self, fragment: Any, schema: Any) -> None:
        import pyarrow.dataset

        self.schema = schema
        self._fragment = fragment
        self._keys = pyarrow.dataset.get_partition_keys(fragment.partition_expression)
        self._groups = {group.id: group.num_rows for group in fragment.row_groups}
        self.count = sum(self._groups.values())

    def batches(self, names: list[str], size: int) -> Iterator[Any]:
        return self._read(names, size, list(self._groups))

    def take(self, names: list[str], index: Array) -> Iterator[Any]:
        sizes = np.array(list(self._groups.values()))
        owners = np.cumsum(sizes).searchsorted(index, "right")
        is_read = np.isin(np.arange(len(sizes)), owners)
        skipped = np.cumsum(np.where(is_read, 0, sizes))
        groups = np.array(list(self._groups))[is_read].tolist()
        return _rows_of(self._read(names, HEAD_ROWS, groups), index - skipped[owners])

    def _read(self, names: list[str], size: int, groups: list[int]) -> Iterator[Any]:
        import pyarrow.parquet

        schema = pyarrow.schema(map(self.schema.field, names))
        with self._fragment.open() as opened:
            file = pyarrow.parquet.ParquetFile(opened, buffer_size=FILE_BUFFER, pre_buffer=False)
            before = self._fragment.metadata.num_rows
            now = file.metadata.num_rows
            if now != before:
                raise ChangedError(f"it had {before} rows, and has {now}")
            stored = set(file.schema_arrow.names)
            read = [name for name in names if name in stored]
            for batch in file.iter_batches(size, groups, read, use_threads=False):
                columns = [
                    batch.column(x.name).cast(x.type)
                    if x.name in stored
                    else pyarrow.repeat(pyarrow.scalar(self._keys.get(x.name), x.type), len(batch))
                    for x in schema
                ]
                yield pyarrow.record_batch(columns, schema)


class ScannedTable(ArrowTable):
    """A dataset of any format, with any filter. A scanner serves too, but reads all its columns."""

    def __init__(self, source: Any) -> None:
        self._source = source
        self._is_scanner = hasattr(source, "projected_schema")
        self.schema = source.projected_schema if self._is_scanner else source.schema
        self.count = source.count_rows()

    def batches(self, names: list[str], size: int) -> Iterator[Any]:
        if self._is_scanner:
            found = self._source.to_batches()
        else:
            found = self._source.to_batches(
                columns=names, batch_size=size, batch_readahead=1, fragment_readahead=1
            )
        for batch in found:
            yield from (batch.select(names).slice(k, size) for k in range(0, len(batch), size))


class TextTable(ScannedTable):
    """A CSV file's types are inferred from its first rows, and whole numbers may not stay whole."""

    def __init__(self, fragment: Any, dataset: Any) -> None:
        import pyarrow

        def scanned(fields: Any) -> Any:
            schema = pyarrow.schema(fields)
            return type(dataset)([fragment], schema, dataset.format, dataset.filesystem)

        is_whole = pyarrow.types.is_integer
        wide = pyarrow.float64()
        super().__init__(
            scanned(x.with_type(wide) if is_whole(x.type) else x for x in dataset.schema)
        )
        self.schema = dataset.schema
        self._as_inferred = scanned(dataset.schema)

    def take(self, names: list[str], index: Array) -> Iterator[Any]:
        return _rows_of(self._as_inferred.to_batches(columns=names), index)


class DaskPartition(ArrowTable):
    def __init__(self, frame: Any, number: int, count: int, schema: Any) -> None:
        self._frame = frame
        self._number = number
        self.count = count
        self.schema = schema

    def batches(self, names: list[str], size: int) -> Iterator[Any]:
        import pyarrow

        own = [label for label in self._frame.columns if str(label) in names]
        part = self._frame[own].partitions[self._number].compute()
        yield from (
            pyarrow.Table.from_pandas(part, preserve_index=True).select(names).to_batches(size)
        )


class HuggingFaceTable(ArrowTable):
    """Slices follow any shuffle or selection of the data set."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset.with_format("arrow")
        self.schema = dataset.features.arrow_schema
        self.count = len(dataset)

    def batches(self, names: list[str], size: int) -> Iterator[Any]:
        for table in self._dataset.select_columns(names).iter(size):
            yield from table.combine_chunks().to_batches()

    def take(self, names: list[str], index: Array) -> Iterator[Any]:
        yield from self._dataset.select_columns(names)[index.tolist()].to_batches()


class TableShard(Shard):
    """A table's features, and for chosen rows its other columns."""

    def __init__(self, name: str, table: ArrowTable, wanted: list[str] | None) -> None:
        self.name = name
        self._table = table
        self._features = features_of(name, table.schema, wanted, table.head)
        self.shape = table.count, len(self._features)
        if is_vector(table.schema.field(self._features[0]).type):
            self.vector_column = self._features[0]
            with reading(name):
                head = table.head(self._features, 1)
            self.shape = table.count, *self._vectors(head, 0, None).shape[1:]
        else:
            self.columns = self._features

    def check_plain(self) -> None:
        if self.columns:
            with reading(self.name):
                head = self._table.head(self.columns)
            check_no_id(self.name, self._table.schema, head)

    def _vectors(self, batch: Any, start: int, shape: tuple[int, ...] | None) -> Array:
        try:
            return vectors_in(batch.column(0), shape)
        except RaggedError as error:
            row, fault = error.args
            place = f"{self.name}, row {start + row}, column {self.vector_column!r}"
            raise ValueError(f"{place}: {fault}") from None

    def _batches(self, names: list[str]) -> Iterator[Any]:
        with reading(self.name):
            yield from filter(len, self._table.batches(names, block_rows(self.shape, False)))

    def blocks(self, columns: list[str] | None) -> Iterator[Array]:
        if self.columns:
            names = columns or self.columns
            yield from (numbers_in(batch, names) for batch in self._batches(names))
            return
        start = 0
        for batch in self._batches(self._features):
            yield self._vectors(batch, start, self.shape[1:])
            start += len(batch)

    def other_columns(self, index: Array) -> dict[str, Array]:
        schema = self._table.schema
        names = [x.name for x in schema if x.name not in self._features and not is_unnamed_index(x)]
        rows = []
        if names:
            with reading(self.name):
                rows = [row for x in self._table.take(names, index) for row in x.to_pylist()]
        found = {
            name: _cells_of([x[name] for x in rows], schema.field(name).type) for name in names
        }
        return {**self._saved_ranges(index), **found}

    def _saved_ranges(self, index: Array) -> dict[str, Array]:
        """pandas saves a named index of evenly spaced numbers by its ends, and not as a column."""
        saved = (self._table.schema.pandas_metadata or {}).get("index_columns", [])
        return {
            x["name"]: x["start"] + x["step"] * index
            for x in saved
            if isinstance(x, dict)
            and x["name"] is not None
            and len(range(x["start"], x["stop"], x["step"])) == self._table.count
        }


def _cells_of(cells: list[Any], kind: Any) -> Array:
    """Whole numbers with a gap stay objects, since floats could not hold a large id."""
    from pyarrow import types

    is_plain = types.is_integer(kind) or types.is_boolean(kind)
    if types.is_floating(kind) or (is_plain and None not in cells):
        return np.array(cells, kind.to_pandas_dtype())
    return np.fromiter(cells, object, len(cells))
