"""The rows of a stream that a batch keeps in memory, and on which it is then searched."""

import math

import numpy as np

from qlasso_backends import Array, Backend, as_numpy

from ..._tuning import batches
from ..read.used import Used
from .store import BatchLeaders, Store, StoreBlock


class Reservoir:
    def __init__(self, backend: Backend, stream: Store, used: Used) -> None:
        self._backend = backend
        self._stream = stream
        self._used = used
        # The numbers of the rows, on the host, and those rows (n, q, m) in the same order.
        self.index: Array = np.arange(0)
        self._rows: Array = backend.zeros(0, *stream.shape[1:])

    def fill(self, duals: Array, size: int) -> None:
        """Make a pass, and take in the best so many rows for each dual."""
        backend = self._backend
        stream = self._stream
        xp = backend.xp
        p, q, m = stream.shape
        merged = stream.ranking(backend, duals, size)
        # The best rows may all be alike, so evenly spaced ones join them.
        spaced = np.arange(0, p, math.ceil(p / batches.spaced_rows(stream.shape)))
        parts: list[tuple[Array, Array]] = []

        def step(leaders: BatchLeaders | None, block: StoreBlock) -> BatchLeaders:
            leaders = merged(leaders, block)
            leading = backend.to_host(leaders.index)
            stop = block.start + block.rows.shape[0] // q
            ends = block.start, stop
            own, known = (x[slice(*x.searchsorted(ends))] for x in (spaced, self.index))
            new = np.setdiff1d(np.concatenate([leading[leading >= block.start], own]), known)
            parts.append((new, self._taken(xp.reshape(block.rows, (-1, q, m)), new - block.start)))
            if sum(len(x) for x, _ in parts) > 2 * leading.size + len(spaced) or stop == p:
                parts[:] = self._still_leading(parts, np.union1d(leading, spaced))
            return leaders

        stream.fold(backend, stream.width(backend, duals.shape[0] * duals.shape[2]), step)
        index = np.concatenate([self.index, *(index for index, _ in parts)])
        rows = xp.concat([self._rows, *(rows for _, rows in parts)])
        parts.clear()
        del self._rows
        order = np.argsort(index)
        self.index, self._rows = index[order], self._taken(rows, order)

    def _taken(self, rows: Array, places: Array) -> Array:
        return self._backend.xp.take(rows, self._backend.integers(places), axis=0)

    def _still_leading(
        self, parts: list[tuple[Array, Array]], leading: Array
    ) -> list[tuple[Array, Array]]:
        kept = []
        while parts:
            index, rows = parts.pop()
            places = leading.searchsorted(index).clip(max=len(leading) - 1)
            if len(places := np.flatnonzero(leading[places] == index)):
                kept.append((index[places], self._taken(rows, places)))
        return kept

    def store(self, noise: Array) -> Store:
        """The `noise` is the stream's, with any derivatives."""
        backend = self._backend
        caps = self._stream.caps
        index = backend.integers(self.index)
        if noise.shape[0] > 1:
            noise = backend.xp.take(noise, index, axis=0)
        if caps.shape[1] > 1:
            caps = backend.xp.take(caps, index, axis=1)
        if self._used.designs:
            is_open = self._used.open_in_a_stream(
                self._stream.shape[0], self.index, as_numpy(self._rows)
            )
            caps = caps * backend.asarray(is_open)
        return Store(self._rows, noise, caps)
