"""`stream`, and the shards that a source is made of."""

import glob
import numbers
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from .shards import ArrowShard, DaskShard, FunctionShard, NpyShard, Shard, SlicedShard

PARQUET = (".parquet", ".pq", ".parq")
NO_ARRAY = (
    "a stream is never held as one array; it serves optimal_design, approximate_design and "
    "design_batch, and its .T serves solve"
)


class Stream:
    """Candidates that are read block by block; see `stream`.

    Attributes
    ----------
    shape
        (p, m), or (p, q, m) for candidates with q responses.
    columns
        The columns' names, or None.
    T
        The same candidates as columns, for `solve`.
    """

    def __init__(self, source: Any, size: int | None = None) -> None:
        self._given = source, size
        self._shards = [x for x in _shards_of(source, size) if x.shape[:1] != (0,)]
        if not self._shards:
            raise ValueError("the stream has no rows")
        first = self._shards[0]
        self.columns = next((x.columns for x in self._shards if x.columns), None)
        for shard in self._shards:
            _check_like(shard, first, self.columns)
        self._starts = np.cumsum([0, *(x.shape[0] for x in self._shards)]).tolist()
        self.shape: tuple[int, ...] = (self._starts[-1], *first.shape[1:])
        if size not in (None, self.shape[0]):
            raise ValueError(f"size is {size}, but the source has {self.shape[0]} rows")

    @property
    def T(self) -> "Columns":
        return Columns(self)

    def __repr__(self) -> str:
        names = self._shards[0].name + f" and {len(self._shards) - 1:,} more" * (
            len(self._shards) > 1
        )
        return f"Stream of {' × '.join(f'{x:,}' for x in self.shape)}, from {names}"

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(NO_ARRAY)

    def __reduce__(self) -> tuple[Any, ...]:
        return Stream, self._given


class Columns:
    """A stream's candidates as the columns of A."""

    def __init__(self, rows: Stream) -> None:
        self.T, self.shape = rows, (rows.shape[-1], *rows.shape[:-1])

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(NO_ARRAY)


def stream(source: Any, size: int | None = None) -> Stream:
    """Describe candidates that need not fit in memory. They are only read, a block at a time.

    Parameters
    ----------
    source
        A function that returns the rows, (k, m) or (k, q, m), for a sorted array of row numbers; a
        `.npy` or Parquet path, a folder of them or a pattern; a PyArrow dataset; a Dask array;
        anything with a shape and slices, such as HDF5 or Zarr data; or a list of those.
    size : int, optional
        The number of rows, which a function needs.

    Returns
    -------
    Stream

    Examples
    --------
    >>> import numpy as np, qlasso_xp as qx
    >>> line = qx.stream(lambda index: np.c_[np.ones(len(index)), index], size=100_001)
    >>> qx.optimal_design(line, 4, target="D", prior_cov=None).indices
    array([     0,      0, 100000, 100000])
    """
    return source if isinstance(source, Stream) and size is None else Stream(source, size)


def _shards_of(source: Any, size: Any) -> Iterator[Shard]:
    if callable(source) and not hasattr(source, "shape"):
        if isinstance(size, bool) or not isinstance(size, numbers.Integral):
            raise TypeError(
                f"a function needs size, its number of rows, as an integer; got {size!r}"
            )
        if size < 1:
            raise ValueError(f"size must be at least 1, got {size}")
        yield FunctionShard(source, int(size))
    elif isinstance(source, list | tuple):
        for number, part in enumerate(source):
            yield from _named(f"source[{number}]", part)
    else:
        yield from _named("the source", source)


def _is_a(value: Any, module: str, kind: str) -> bool:
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], kind))


def _named(name: str, source: Any) -> Iterator[Shard]:
    if isinstance(source, str | os.PathLike):
        for path in _paths(Path(source)):
            yield (NpyShard if path.suffix == ".npy" else ArrowShard)(
                f"the file {path}", path.absolute()
            )
    elif _is_a(source, "dask.array", "Array"):
        yield DaskShard(name, source)
    elif _is_a(source, "pyarrow.dataset", "Dataset"):
        for part in source.get_fragments():
            own = f"the file {part.path}" if hasattr(part, "path") else name
            yield ArrowShard(own, part, source.schema)
    elif hasattr(source, "__arrow_c_stream__"):
        import pyarrow.dataset

        yield from _named(name, pyarrow.dataset.dataset(pyarrow.table(source)))
    elif hasattr(source, "shape") and hasattr(source, "__getitem__"):
        yield SlicedShard(name, source)
    else:
        reason = ", which can be read only once" * isinstance(source, Iterator)
        raise TypeError(
            f"{name} is a {type(source).__name__}{reason}; a stream takes a function with a size, "
            "paths, a PyArrow dataset, or arrays with a shape and slices"
        )


def _paths(path: Path) -> list[Path]:
    suffixes = (".npy", *PARQUET)
    if path.is_dir():
        # Writers mark what is not data by a leading dot or underscore.
        found = [
            x
            for x in path.rglob("*")
            if x.suffix in suffixes
            and x.is_file()
            and not any(part[0] in "._" for part in x.relative_to(path).parts)
        ]
    else:
        found = [path] if path.exists() else [Path(x) for x in glob.glob(str(path))]
    if not found:
        what = "holds no .npy or Parquet file" if path.is_dir() else "is missing"
        raise FileNotFoundError(f"{path} {what}")
    for other in (x for x in found if x.suffix not in (*suffixes, "")):
        raise ValueError(
            f"{other} is not a .npy or Parquet file; open it and pass the array, or for a CSV file "
            "pass pyarrow.dataset.dataset(path, format='csv')"
        )
    return sorted(found)


def _check_like(shard: Shard, first: Shard, columns: list[str] | None) -> None:
    if len(shard.shape) not in (2, 3) or 0 in shard.shape:
        raise ValueError(f"{shard.name} must have shape (k, m) or (k, q, m), got {shard.shape}")
    if shard.columns and columns:
        if len(set(shard.columns)) < len(shard.columns):
            raise ValueError(f"{shard.name} has two columns of one name")
        for name in sorted(set(columns) ^ set(shard.columns)):
            fault = "lacks the column" if name in columns else "has the extra column"
            raise ValueError(f"{shard.name} {fault} {name!r}, unlike {first.name}")
    if shard.shape[1:] != first.shape[1:]:
        raise ValueError(
            f"{shard.name} has rows of shape {shard.shape[1:]}, but {first.name} has "
            f"{first.shape[1:]}"
        )
