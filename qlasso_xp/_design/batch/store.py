"""The candidates of a batch, which are read in blocks and never converted as a whole."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qlasso_backends import (
    Array,
    Backend,
    as_numpy,
    backend_for,
    column_ranges,
    is_array,
    is_on_a_device,
    map_arrays,
)

from ..._streams.reader import Reader
from ..._streams.stream import Stream, stream
from ..._tables.arrays import Table, candidates_shape, read_table
from ..._tuning import batches
from ..live.question import read_stack
from ..read.used import Used


class BatchLeaders(NamedTuple):
    """Each design's best candidates, both (b, size)."""

    index: Array
    scores: Array


class StoreBlock(NamedTuple):
    start: Any  # its first candidate's number, which may be traced
    rows: Array  # (n·q, m), or for a stack (b, n·q, m)
    noise: Array
    caps: Array


Step = Callable[[Any, StoreBlock], Any]


class Store(NamedTuple):
    """An array that all the designs share."""

    values: Any  # (p, m) or (p, q, m), in any dtype
    noise: Array  # variances that broadcast to (p, q)
    caps: Array  # the most runs, which broadcast to (b, p)

    @staticmethod
    def read(candidates: Any) -> Table:
        table = _table_of(candidates)
        candidates_shape(table.values, False)
        return table

    @staticmethod
    def one_set(table: Table) -> Table:
        """Return one design's candidates for the checks; NaN stands for those not at hand."""
        return table if isinstance(table.values, np.ndarray) else _blank(table, table.values.shape)

    @staticmethod
    def designs(table: Table) -> int | None:
        """Return how many designs there are, unless the targets alone say so."""
        return None

    @staticmethod
    def arrays_in(values: Any) -> dict[str, Any]:
        """Return what has a say in the library and the dtype, by its argument's name."""
        return {"candidates": values}

    @staticmethod
    def open_rows(table: Table, used: Used) -> Array | bool:
        return used.open_rows(table)

    @staticmethod
    def check_traceable() -> None:
        """Refuse a trace, if the store cannot be read under one."""

    @classmethod
    def holding(cls, backend: Backend, values: Any, noise: Array, caps: Array) -> "Store":
        is_in_place = backend.on_host or is_on_a_device(values)
        return cls(values if is_in_place else backend.asarray(values), noise, caps)

    @property
    def shape(self) -> tuple[int, int, int]:
        """p, q and m."""
        p, *q, m = self.values.shape
        return p, math.prod(q), m

    @property
    def own_fields(self) -> tuple[str, ...]:
        """The fields with an entry for each design."""
        return ("caps",) if self.caps.shape[0] > 1 else ()

    @property
    def is_slow(self) -> bool:
        return isinstance(self.values, np.memmap)

    def fixed(self, backend: Backend) -> "Store":
        """Return the store without its derivatives."""
        return type(self)(*map(backend.control.constant, self))

    def fold(self, backend: Backend, width: int, step: Step, state: Any = None) -> Any:
        """Apply ``step(state, block)`` to blocks of about a width, in one loop that can compile."""
        p = self.shape[0]
        first = p if p < 2 * width else width + p % width

        def block_at(start: Any, size: int) -> StoreBlock:
            rows = backend.asarray(backend.window(self.values, start, size))
            return self._block(backend, start, size, backend.xp.reshape(rows, (-1, self.shape[2])))

        def body(now: tuple[Any, Any]) -> tuple[Any, Any]:
            start, state = now
            return start + width, step(state, block_at(start, width))

        state = step(state, block_at(0, first))
        if first == p:
            return state
        return backend.control.repeat((p - first) // width, body, (first, state))[1]

    def _block(self, backend: Backend, start: Any, size: int, rows: Array) -> StoreBlock:
        noise = self.noise
        caps = self.caps
        noise = backend.window(noise, start, size) if noise.shape[0] > 1 else noise
        caps = backend.window(caps, start, size, axis=1) if caps.shape[1] > 1 else caps
        return StoreBlock(start, rows, noise, caps)

    def width(self, backend: Backend, vectors: int) -> int:
        """Return how many candidates to multiply by so many vectors at a time."""
        _, q, m = self.shape
        return batches.block_rows(backend, q * max(m, vectors))

    def gather(self, backend: Backend, index: Array) -> Array:
        flat = backend.xp.reshape(index, (-1,))
        return self.values[flat] if backend.on_host else backend.xp.take(self.values, flat, axis=0)

    def vectors_of(self, backend: Backend, duals: Array) -> Array:
        """Lay out duals (b, m, r) so that one product with a block serves them all."""
        return backend.xp.reshape(duals.mT, (-1, duals.shape[1]))

    def peaks(self, backend: Backend) -> Array:
        """Return the largest magnitude in each column, (1, m) or for a stack (b, 1, m)."""

        def step(peaks: Array | None, block: StoreBlock) -> Array:
            own = backend.column_peaks(block.rows)[..., None, :]
            return own if peaks is None else backend.xp.maximum(own, peaks)

        return self.fold(backend, self.width(backend, 1), step)

    def given(self, backend: Backend, index: Array) -> Array:
        """Return the rows (b, s, q, m) of some candidates (b, s), over their noise's deviation."""
        rows, noise = self.rows_and_noise(backend, index)
        return rows / backend.xp.sqrt(noise)[..., None]

    def rows_and_noise(self, backend: Backend, index: Array) -> tuple[Array, Array]:
        xp = backend.xp
        noise = self.noise
        if noise.shape[0] > 1:
            noise = xp.take(noise, xp.reshape(index, (-1,)), axis=0)
            noise = xp.reshape(noise, (*index.shape, -1))
        rows = backend.asarray(self.gather(backend, index))
        return xp.reshape(rows, (*index.shape, *self.shape[1:])), noise

    def caps_at(self, backend: Backend, index: Array) -> Array:
        if self.caps.shape[1] == 1:
            return backend.xp.broadcast_to(self.caps, index.shape)
        return backend.pick(self.caps if self.caps.shape[0] > 1 else self.caps[0, :], index)

    def best(self, backend: Backend, duals: Array, size: int) -> BatchLeaders:
        """Return for each dual Y (b, m, r) the candidates with the largest ‖RY‖, and those norms.

        A candidate that may have no run scores −1.
        """
        width = max(self.width(backend, duals.shape[0] * duals.shape[2]), size)
        index, scores = self.fold(backend, width, self.ranking(backend, duals, size))
        is_uniform = self.noise.shape == (1, 1)
        return BatchLeaders(index, scores / backend.xp.sqrt(self.noise) if is_uniform else scores)

    def ranking(self, backend: Backend, duals: Array, size: int) -> Step:
        """Return the step that merges a block into the leaders. One noise for all is left out."""
        xp = backend.xp
        count, _, r = duals.shape
        q = self.shape[1]
        vectors = self.vectors_of(backend, duals)

        def step(kept: BatchLeaders | None, block: StoreBlock) -> BatchLeaders:
            products = xp.reshape(vectors @ block.rows.mT, (count, r, -1, q))
            if self.noise.shape != (1, 1):
                products = products / xp.sqrt(block.noise)
            scores = backend.block_norms(xp.moveaxis(products, 1, -1))
            if self.caps.shape[1] > 1:
                scores = xp.where(block.caps >= 1, scores, -1.0)
            index = backend.top_k(scores, min(size, scores.shape[1]))
            found = BatchLeaders(block.start + index, backend.pick(scores, index))
            if kept is None:
                return found
            index, scores = (xp.concat(pair, axis=1) for pair in zip(kept, found, strict=True))
            best = backend.top_k(scores, min(size, scores.shape[1]))
            return BatchLeaders(backend.pick(index, best), backend.pick(scores, best))

        return step


class StackedStore(Store):
    """Each design's own candidates: the values are (b, p, q, m)."""

    @staticmethod
    def read(candidates: Any) -> Table:
        if (frames := read_stack(candidates)) is not None:
            return frames
        table = _table_of(candidates)
        candidates_shape(table.values, True)
        return table

    @staticmethod
    def one_set(table: Table) -> Table:
        return _blank(table, table.values.shape[1:])

    @staticmethod
    def designs(table: Table) -> int:
        return table.values.shape[0]

    @staticmethod
    def open_rows(table: Table, used: Used) -> bool:
        return True

    @classmethod
    def holding(cls, backend: Backend, values: Any, noise: Array, caps: Array) -> Store:
        count, p, *_, m = values.shape
        values = Store.holding(backend, values, noise, caps).values
        return cls(backend.xp.reshape(values, (count, p, -1, m)), noise, caps)

    @property
    def shape(self) -> tuple[int, int, int]:
        _, p, q, m = self.values.shape
        return p, q, m

    @property
    def own_fields(self) -> tuple[str, ...]:
        return "values", *super().own_fields

    @property
    def is_slow(self) -> bool:
        return False

    def fold(self, backend: Backend, width: int, step: Step, state: Any = None) -> Any:
        p, q, m = self.shape
        rows = backend.xp.reshape(backend.asarray(self.values), (-1, p * q, m))
        return step(state, StoreBlock(0, rows, self.noise, self.caps))

    def gather(self, backend: Backend, index: Array) -> Array:
        return backend.blocks_at(self.values, index)

    def vectors_of(self, backend: Backend, duals: Array) -> Array:
        return duals.mT


class StreamedStore(Store):
    """The values are a stream's reader. It can only be passed over, so a `Reservoir` holds rows."""

    @staticmethod
    def read(candidates: Any) -> Table:
        rows = stream(candidates)
        return Table(rows, None, rows.columns)

    @staticmethod
    def arrays_in(values: Any) -> dict[str, Any]:
        return {}

    @staticmethod
    def open_rows(table: Table, used: Used) -> bool:
        """The used candidates are looked up as they are met."""
        return True

    @staticmethod
    def check_traceable() -> None:
        raise ValueError("a stream is read by the host, so it cannot serve under a trace")

    @classmethod
    def holding(cls, backend: Backend, values: Any, noise: Array, caps: Array) -> Store:
        return cls(Reader(values), noise, caps)

    @property
    def shape(self) -> tuple[int, int, int]:
        p, *q, m = self.values.stream.shape
        return p, math.prod(q), m

    def fold(self, backend: Backend, width: int, step: Step, state: Any = None) -> Any:
        for block in self.values.checked_blocks():
            is_foreign = backend_for({"block": block.values}).xp is not backend.xp
            rows = backend.asarray(as_numpy(block.values) if is_foreign else block.values)
            for run in column_ranges(rows.shape[0], width):
                flat = backend.xp.reshape(rows[run, ...], (-1, self.shape[2]))
                start = block.start + run.start
                size = run.stop - run.start
                state = step(state, self._block(backend, start, size, flat))
        return state


def kind_of(candidates: Any, *, stacked: bool, has_device_targets: bool) -> type[Store]:
    if isinstance(candidates, Stream):
        if stacked:
            raise ValueError("a stream is one set of candidates, so it cannot be stacked")
        return StreamedStore
    if stacked:
        return StackedStore
    if isinstance(candidates, np.memmap) and has_device_targets:
        # A device gets a map block by block.
        candidates_shape(candidates, False)
        return StreamedStore
    return Store


def _table_of(candidates: Any) -> Table:
    """An array stays as it is, in its library and dtype."""
    is_bare = is_array(candidates) and not sparse.issparse(candidates)
    return Table(candidates) if is_bare else read_table("candidates", candidates)


def _blank(table: Table, shape: tuple[int, ...]) -> Table:
    return table._replace(values=np.broadcast_to(math.nan, shape))


def in_parts(
    backend: Backend, function: Callable[..., Any], own: dict[str, Array], count: int, size: int
) -> Any:
    """Join what a function gives for so many designs at a time; `own` has a row for each."""
    xp = backend.xp
    if backend.compiles and count > size:
        # A compiled loop needs equal parts, so copies of the last design fill the last.
        size = math.ceil(count / math.ceil(count / size))
        rows = xp.minimum(backend.arange(size * math.ceil(count / size)), count - 1)
        equal = {
            name: xp.reshape(xp.take(x, rows, axis=0), (-1, size, *x.shape[1:]))
            for name, x in own.items()
        }
        found = backend.control.map_batch(lambda _, own: function(own), 1, None, equal)
        return map_arrays(lambda x: xp.reshape(x, (-1, *x.shape[2:]))[:count, ...], found)
    runs = column_ranges(count, size)
    parts = [function({name: x[run, ...] for name, x in own.items()}) for run in runs]
    return map_arrays(lambda *arrays: backend.xp.concat(arrays), *parts)
