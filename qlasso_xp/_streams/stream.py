"""`stream`, which joins the shards of a source."""

from typing import Any, NoReturn

import numpy as np

from qlasso_backends import Array

from .columns import read_names
from .shards import Shard
from .sources import shards_of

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
        The features' names; None for arrays, and for a column of vectors.
    T
        The same candidates as columns, for `solve`.
    """

    def __init__(self, source: Any, size: int | None = None, columns: Any = None) -> None:
        wanted = read_names(columns)
        self._given = source, size, wanted
        self._shards = [x for x in shards_of(source, size, wanted) if x.shape[:1] != (0,)]
        if not self._shards:
            raise ValueError("the stream has no rows")
        first = self._shards[0]
        self.columns = next((x.columns for x in self._shards if x.columns), None)
        for shard in self._shards:
            if wanted and not (shard.columns or shard.vector_column):
                raise ValueError(f"columns chooses from a table, but {shard.name} is an array")
            _check_like(shard, first, self.columns)
        if wanted is None:
            first.check_plain()
        self._vector_column = first.vector_column
        self._starts = np.cumsum([0, *(x.shape[0] for x in self._shards)]).tolist()
        self.shape: tuple[int, ...] = (self._starts[-1], *first.shape[1:])
        if size not in (None, self.shape[0]):
            raise ValueError(f"size is {size}, but the source has {self.shape[0]} rows")

    @property
    def T(self) -> "Columns":
        return Columns(self)

    def __repr__(self) -> str:
        names = self._shards[0].name
        if len(self._shards) > 1:
            names += f" and {len(self._shards) - 1:,} more"
        return f"Stream of {' × '.join(f'{x:,}' for x in self.shape)}, from {names}"

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(NO_ARRAY)

    def __reduce__(self) -> tuple[Any, ...]:
        return Stream, self._given


class Columns:
    """A stream's candidates as the columns of A."""

    def __init__(self, rows: Stream) -> None:
        self.T = rows
        self.shape = (rows.shape[-1], *rows.shape[:-1])

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(NO_ARRAY)


def stream(source: Any, size: int | None = None, *, columns: Any = None) -> Stream:
    """Describe candidates that need not fit in memory. They are only read, a block at a time.

    Parameters
    ----------
    source
        A function that returns the rows, (k, m) or (k, q, m), for a sorted array of row numbers; a
        `.npy` or Parquet file, a folder of them, a pattern or an address; a PyArrow dataset or
        scanner; a pandas, Polars or Dask frame; a Hugging Face `Dataset`; anything with a shape and
        slices, such as HDF5, Zarr or Dask arrays; or a list of those.
    size : int, optional
        The number of rows, which a function needs.
    columns : str or list of str, optional
        Of a table: one column of vectors, or some numeric columns. By default all but a saved
        index, if they are plain numbers. A design's `to_frame` has the other columns too.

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
    if isinstance(source, Stream) and size is None and columns is None:
        return source
    return Stream(source, size, columns)


def other_columns(rows: Stream, index: Array) -> dict[str, Array]:
    """Return what the source's tables hold of some sorted rows, beside the features."""
    ends = index.searchsorted(rows._starts)
    parts = [
        (last - first, shard.other_columns(index[first:last] - start))
        for shard, start, first, last in zip(
            rows._shards, rows._starts, ends, ends[1:], strict=False
        )
        if first < last
    ]
    names = dict.fromkeys(name for _, part in parts for name in part)
    return {
        name: _joined([part.get(name, np.full(count, None)) for count, part in parts])
        for name in names
    }


def _joined(parts: list[Array]) -> Array:
    # NumPy would join signed and unsigned ids as floats.
    is_mixed = len({x.dtype for x in parts}) > 1
    return np.concatenate(parts, dtype=object if is_mixed else None)


def _check_like(shard: Shard, first: Shard, columns: list[str] | None) -> None:
    if len(shard.shape) not in (2, 3) or 0 in shard.shape:
        raise ValueError(f"{shard.name} must have shape (k, m) or (k, q, m), got {shard.shape}")
    if shard.columns and columns:
        for name in sorted(set(columns) ^ set(shard.columns)):
            fault = "lacks the column" if name in columns else "has the extra column"
            raise ValueError(f"{shard.name} {fault} {name!r}, unlike {first.name}")
    if shard.shape[1:] != first.shape[1:]:
        raise ValueError(
            f"{shard.name} has rows of shape {shard.shape[1:]}, but {first.name} has "
            f"{first.shape[1:]}"
        )
