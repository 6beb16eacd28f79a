"""The candidates of a batch, which are read in blocks and never converted as a whole."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, as_numpy, backend_for, column_ranges

from ..._tuning import batches


class Leaders(NamedTuple):
    """Each design's best candidates, both (b, size)."""

    index: Array
    scores: Array


class Store(NamedTuple):
    """An array that all the designs share."""

    values: Any  # (p, m) or (p, q, m), in any dtype
    noise: Array  # variances that broadcast to (p, q)
    caps: Array  # the most runs, which broadcast to (b, p)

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

    def blocks(self, backend: Backend, vectors: int) -> Iterator[tuple[slice, Array]]:
        """Yield runs of candidates with their rows (..., n·q, m), to multiply by some vectors."""
        p, q, m = self.shape
        for run in column_ranges(p, batches.block_rows(backend, q * max(m, vectors))):
            yield run, backend.xp.reshape(backend.asarray(self.values[run, ...]), (-1, m))

    def gather(self, backend: Backend, index: Array) -> Array:
        flat = backend.xp.reshape(index, (-1,))
        return self.values[flat] if backend.on_host else backend.xp.take(self.values, flat, axis=0)

    def vectors_of(self, backend: Backend, duals: Array) -> Array:
        """Lay out duals (b, m, r) so that one product with a block serves them all."""
        return backend.xp.reshape(duals.mT, (-1, duals.shape[1]))

    def peaks(self, backend: Backend) -> Array:
        """Return the largest magnitude in each column, (1, m) or for a stack (b, 1, m)."""
        peaks = 0.0
        for _, rows in self.blocks(backend, 1):
            peaks = backend.xp.maximum(backend.column_peaks(rows)[..., None, :], peaks)
        return peaks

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

    def best(self, backend: Backend, duals: Array, size: int) -> Leaders:
        """Return for each dual Y (b, m, r) the candidates with the largest ‖RY‖, and those norms.

        A candidate that may have no run scores −1.
        """
        *_, (index, scores) = deque(self.running_best(backend, duals, size), 1)[0]
        is_uniform = self.noise.shape == (1, 1)
        return Leaders(index, scores / backend.xp.sqrt(self.noise) if is_uniform else scores)

    def running_best(
        self, backend: Backend, duals: Array, size: int
    ) -> Iterator[tuple[slice, Array, Leaders]]:
        """Yield each block, with the leaders up to its end. One noise for all is left out."""
        xp = backend.xp
        count, _, r = duals.shape
        q = self.shape[1]
        vectors = self.vectors_of(backend, duals)
        kept = None
        for run, rows in self.blocks(backend, count * r):
            products = xp.reshape(vectors @ rows.mT, (count, r, -1, q))
            noise = self.noise[run, ...] if self.noise.shape[0] > 1 else self.noise
            if self.noise.shape != (1, 1):
                products = products / xp.sqrt(noise)
            scores = backend.block_norms(xp.moveaxis(products, 1, -1))
            if self.caps.shape[1] > 1:
                scores = xp.where(self.caps[:, run] >= 1, scores, -1.0)
            index = backend.top_k(scores, min(size, scores.shape[1]))
            found = Leaders(run.start + index, backend.pick(scores, index))
            if kept is not None:
                index, scores = (xp.concat(pair, axis=1) for pair in zip(kept, found, strict=True))
                best = backend.top_k(scores, min(size, scores.shape[1]))
                found = Leaders(backend.pick(index, best), backend.pick(scores, best))
            yield run, rows, (kept := found)


class StackedStore(Store):
    """Each design's own candidates: the values are (b, p, q, m)."""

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

    def blocks(self, backend: Backend, vectors: int) -> Iterator[tuple[slice, Array]]:
        p, q, m = self.shape
        yield slice(0, p), backend.xp.reshape(backend.asarray(self.values), (-1, p * q, m))

    def gather(self, backend: Backend, index: Array) -> Array:
        return backend.blocks_at(self.values, index)

    def vectors_of(self, backend: Backend, duals: Array) -> Array:
        return duals.mT


class StreamedStore(Store):
    """The values are a stream's reader. It can only be passed over, so a `Reservoir` holds rows."""

    @property
    def shape(self) -> tuple[int, int, int]:
        p, *q, m = self.values.stream.shape
        return p, math.prod(q), m

    def blocks(self, backend: Backend, vectors: int) -> Iterator[tuple[slice, Array]]:
        _, q, m = self.shape
        width = batches.block_rows(backend, q * max(m, vectors))
        for block in self.values.checked_blocks():
            is_foreign = backend_for({"block": block.values}).xp is not backend.xp
            rows = backend.asarray(as_numpy(block.values) if is_foreign else block.values)
            for run in column_ranges(rows.shape[0], width):
                place = slice(block.start + run.start, block.start + run.stop)
                yield place, backend.xp.reshape(rows[run, ...], (-1, m))
