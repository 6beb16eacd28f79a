"""The kinds of source that a stream reads. None is ever written to."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from qlasso_backends import Array, is_array, is_on_a_device, shape_of

from .._tuning.streaming import FREED_BYTES, SAMPLED_PLACES, block_rows


class ChangedError(Exception):
    """A source is not what it was when the stream was made."""


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Name the source in an error of the library that reads it."""
    try:
        yield
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{name} is missing") from error
    except ChangedError as error:
        raise ValueError(f"{name} has changed: {error}") from None
    except (OSError, ValueError, EOFError, RuntimeError) as error:
        raise ValueError(f"{name} cannot be read, and may be truncated: {error}") from error


def as_block(name: str, values: Any) -> Array:
    """Return an array of real numbers, in its own library."""
    values = values.toarray() if sparse.issparse(values) else values
    shape_of(name, values)
    return values if is_array(values) else np.asarray(values)


class Shard(ABC):
    name: str
    shape: tuple[int, ...]
    columns: list[str] | None = None
    vector_column: str | None = None
    is_on_device = False

    @abstractmethod
    def blocks(self, columns: list[str] | None) -> Iterator[Array]:
        """Yield all the rows in order, with any named columns in the order given."""

    def sample(self, columns: list[str] | None, size: int) -> Iterator[tuple[Array, Array]]:
        """Yield the numbers and the rows of about so many that are cheap to read."""
        block = next(self.blocks(columns))
        yield np.arange(size := min(size, block.shape[0])), block[:size, ...]

    def check_plain(self) -> None:  # noqa: B027
        """Raise if not all of its columns need be features."""

    def other_columns(self, index: Array) -> dict[str, Array]:
        """Return what else it holds of the rows with some sorted numbers."""
        return {}


class FunctionShard(Shard):
    name = "the function"

    def __init__(self, function: Callable[[Array], Any], size: int) -> None:
        self._function = function
        index = np.arange(min(size, 2))
        first = as_block("what the function returns", function(index))
        self.shape = (size, *first.shape[1:])
        self.is_on_device = not isinstance(first, np.ndarray)
        # Once glibc has freed this much, it stops returning the function's temporaries to the
        # system after each block, which can make a cheap function four times slower.
        np.empty(FREED_BYTES, np.uint8)

    def rows(self, index: Array) -> Array:
        # The function may change its argument.
        rows = as_block("what the function returns", self._function(index.copy()))
        if tuple(rows.shape) != (wanted := (len(index), *self.shape[1:])):
            raise ValueError(
                f"the function must return shape {wanted} for the row numbers from {index[0]} to "
                f"{index[-1]}, but returned {tuple(rows.shape)}"
            )
        return rows

    def blocks(self, columns: list[str] | None) -> Iterator[Array]:
        step = block_rows(self.shape, self.is_on_device)
        for start in range(0, self.shape[0], step):
            yield self.rows(np.arange(start, min(start + step, self.shape[0])))

    def sample(self, columns: list[str] | None, size: int) -> Iterator[tuple[Array, Array]]:
        index = random_rows(self.shape[0], size, seed=1)
        yield index, self.rows(index)


def random_rows(count: int, size: int, seed: int) -> Array:
    """Return sorted row numbers, without an array of them all."""
    if count <= size:
        return np.arange(count)
    return np.unique(np.random.default_rng(seed).integers(count, size=size))


class SlicedShard(Shard):
    """Anything with a shape and slices, which is read by its own chunks if it has any."""

    def __init__(self, name: str, source: Any) -> None:
        self.name = name
        self._source = source
        with reading(name):
            opened = self._opened()
        self.shape = tuple(opened.shape)
        self.is_on_device = is_on_a_device(opened)
        chunks = getattr(opened, "chunks", None)
        self._chunk = chunks[0] if isinstance(chunks, tuple) and chunks else 1

    def _opened(self) -> Any:
        return self._source

    def _rows(self, start: int, stop: int) -> Array:
        with reading(self.name):
            shape = tuple((opened := self._opened()).shape)
            rows = opened[start : min(stop, shape[0]), ...] if shape == self.shape else None
        if rows is None:
            raise ValueError(f"{self.name} has changed its shape, from {self.shape} to {shape}")
        return as_block(self.name, rows)

    def blocks(self, columns: list[str] | None) -> Iterator[Array]:
        size = block_rows(self.shape, self.is_on_device)
        step = self._chunk * math.ceil(size / self._chunk)
        for start in range(0, self.shape[0], step):
            yield from pieces(self._rows(start, start + step), 2 * size)

    def sample(self, columns: list[str] | None, size: int) -> Iterator[tuple[Array, Array]]:
        size = math.ceil(size / SAMPLED_PLACES)
        for start in range(0, self.shape[0], max(size, math.ceil(self.shape[0] / SAMPLED_PLACES))):
            rows = self._rows(start, start + size)
            yield start + np.arange(rows.shape[0]), rows


def pieces(rows: Array, size: int) -> Iterator[Array]:
    for start in range(0, rows.shape[0], size):
        yield rows[start : min(start + size, rows.shape[0]), ...]


class NpyShard(SlicedShard):
    def _opened(self) -> Any:
        # A map for each block lets the system take its pages back.
        return np.load(self._source, mmap_mode="r")


class DaskShard(SlicedShard):
    def __init__(self, name: str, array: Any) -> None:
        if any(math.isnan(size) for size in array.shape):
            raise ValueError(f"{name} has chunks of unknown size; call its compute_chunk_sizes()")
        self.name = name
        self.shape = tuple(array.shape)
        self._source = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))

    def chunks(self) -> list[tuple[int, Any]]:
        """Return each chunk's first row, and the chunk as a task."""
        sizes = self._source.chunks[0]
        tasks = self._source.to_delayed().ravel()
        starts = np.cumsum([0, *sizes]).tolist()
        return [(starts[k], task) for k, task in enumerate(tasks) if sizes[k]]

    def _rows(self, start: int, stop: int) -> Array:
        return as_block(self.name, self._source[start:stop].compute())

    def blocks(self, columns: list[str] | None) -> Iterator[Array]:
        for _, task in self.chunks():
            yield from pieces(as_block(self.name, task.compute()), block_rows(self.shape, True))
