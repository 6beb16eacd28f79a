"""A pass as a map over blocks, each on the device that it arrives on, and a reduction."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, backend_for, host_backend, map_arrays

from .._core.arithmetic import compiled, ratio
from .._tuning.streaming import STRATA
from .leaders import Rows, best_of_strata, joined, leaders


class Block(NamedTuple):
    values: Array
    start: int  # its first row's number in the stream
    shard: str
    offset: int  # that row's number in its shard
    columns: list[str] | None
    numbers: Array = None  # of rows that are not consecutive, in the shard

    @property
    def backend(self) -> Backend:
        return backend_for({"block": self.values})

    def place(self, row: int) -> str:
        row = row if self.numbers is None else int(self.numbers[row])
        in_all = f" ({self.start + row} of the stream)" * (self.start != self.offset)
        return f"{self.shard}, row {self.offset + row}{in_all}"

    def refuse(self) -> None:
        values = np.asarray(self.backend.to_host(self.backend.asarray(self.values)))
        if not len(cells := np.argwhere(~np.isfinite(values))):
            row = int(np.abs(values).argmax()) // values[0].size
            raise ValueError(f"{self.place(row)}: the values are too large")
        column = int(cells[0, -1]) if self.columns is None else self.columns[cells[0, -1]]
        place = f"{self.place(int(cells[0, 0]))}, column {column!r}"
        raise ValueError(f"{place}: the value is missing (NaN) or infinite")

    def rows(self, places: Array, scores: Array | None = None) -> Rows:
        backend, count, m = self.backend, len(places), self.values.shape[-1]
        shape = count, math.prod(self.values.shape[1:-1]), m
        values = np.zeros(shape)
        if count:
            # Few lengths mean few programs to compile.
            index = np.resize(places, 1 << (count - 1).bit_length()) if backend.compiles else places
            taken = backend.xp.take(self.values, backend.integers(index), axis=0)
            values[:] = backend.to_host(backend.asarray(taken))[:count].reshape(shape)
        return Rows(
            self.start + places, values, np.zeros(count) if scores is None else scores[places]
        )


class Ranking(NamedTuple):
    """A candidate R scores ‖RG‖², or that over `offset` + ‖RH‖²."""

    G: Array
    size: int  # how many leaders to keep
    H: Array = None
    offset: float = 0.0
    floor: float = 0.0  # the least score of a leader


class Query(NamedTuple):
    rankings: Sequence[Ranking]
    precisions: Array  # (q, 1), by which the responses' rows are multiplied
    copies: int  # how many equal rows are of use
    total: int  # the stream's rows
    wanted: Array  # the sorted numbers of rows to fetch in any case
    needs_peaks: bool
    needs_triangle: bool

    def above(self, found: "Findings") -> "Query":
        """Leave out what cannot join the leaders so far."""
        pairs = zip(self.rankings, found.leaders, strict=True)
        return self._replace(
            rankings=[
                x._replace(floor=y.scores[-1]) if len(y.scores) == x.size else x for x, y in pairs
            ]
        )


class Checksum(NamedTuple):
    place: str
    sums: Array
    rounding: float  # as a share of a column's largest entry


class Findings(NamedTuple):
    leaders: list[Rows]  # for each ranking
    strata: Rows  # the best of each stretch of the stream, by the first ranking
    wanted: Rows
    checksums: dict[int, Checksum]
    rows_read: int
    peaks: Array  # each column's largest magnitude
    largest_norm: float
    triangle: Array  # rows whose outer products sum to those of the candidates' rows
    eps: float  # of the scores
    itemsize: int  # of the widest block


@lru_cache(maxsize=4)
def _position_weights(count: int) -> Array:
    """They let a checksum notice rows that have changed places."""
    return 1 + np.sin(np.arange(count) ** 2.0) / 2


def checksum_of(block: Block) -> Checksum:
    backend, count = block.backend, math.prod(block.values.shape[:-1])
    wide = backend.in_float64() or backend
    with wide.scope():
        flat = wide.xp.reshape(wide.asarray(block.values), (count, -1))
        sums = wide.to_host(wide.asarray(_position_weights(count)) @ flat)
    if not np.isfinite(sums).all():
        block.refuse()
    return Checksum(block.place(0), sums, 32 * backend.eps * math.sqrt(count) + count * wide.eps)


@compiled
def _scored(
    backend: Backend, block: Array, precisions: Array, matrices: Any, *, peaks: bool
) -> tuple[Array, ...]:
    xp, count = backend.xp, block.shape[0]
    flat = xp.reshape(backend.asarray(block), (-1, block.shape[-1]))

    def squares(matrix: Array) -> Array:
        products = flat @ matrix
        return xp.reshape(backend.dot(products, products), (count, -1)) @ precisions

    scores = [
        squares(G) if H is None else ratio(xp, squares(G), offset + squares(H))
        for G, H, offset in matrices
    ]
    sizes = (xp.max(xp.abs(flat), axis=0), xp.max(backend.dot(flat, flat))) if peaks else ()
    return *scores, *sizes


def examine(query: Query, block: Block) -> Findings:
    backend, (count, *_, m), q = block.backend, block.values.shape, len(query.precisions)
    wide = backend.in_float64() or backend
    with wide.scope():
        matrices = tuple((x.G, x.H, np.float64(x.offset)) for x in query.rankings)
        given = map_arrays(
            lambda x: None if x is None else wide.asarray(x),
            (query.precisions[:, 0] ** 2, matrices),
        )
        checksum = checksum_of(block)
        found = wide.fetch(_scored(wide, block.values, *given, peaks=query.needs_peaks))
        scores = found[: len(query.rankings)]
        peaks, largest = found[len(scores) :] or (np.zeros(m), 0.0)
        if not np.isfinite(scores[0].max()):
            block.refuse()
        triangle = np.zeros((0, m))
        if query.needs_triangle:
            flat = wide.xp.reshape(wide.asarray(block.values), (-1, m))
            triangle = np.asarray(wide.to_host(wide.linalg.triangle(flat)), float)
        best = [
            leaders(x, partial(block.rows, scores=x), y.floor, y.size, query.copies)
            for x, y in zip(scores, query.rankings, strict=True)
        ]
        strata = best_of_strata(_strata(query, block.start + np.arange(count)), scores[0])
        first, last = query.wanted.searchsorted([block.start, block.start + count])
        return Findings(
            best,
            block.rows(strata, scores[0]),
            block.rows(query.wanted[first:last] - block.start),
            {block.start: checksum},
            count,
            peaks,
            math.sqrt(q * largest),
            triangle,
            wide.eps,
            backend.itemsize,
        )


def _strata(query: Query, index: Array) -> Array:
    return index // -(-query.total // STRATA)


def merged(query: Query, *parts: Findings) -> Findings:
    """Reduce the findings of consecutive blocks."""
    each: Any = Findings._make(zip(*parts, strict=True))
    best = [
        leaders(rows.scores, rows.some, 0.0, ranking.size, query.copies)
        for rows, ranking in zip(
            map(joined, zip(*each.leaders, strict=True)), query.rankings, strict=True
        )
    ]
    strata, triangle = joined(each.strata), np.concatenate(each.triangle)
    return Findings(
        best,
        strata.some(best_of_strata(_strata(query, strata.index), strata.scores)),
        joined(each.wanted),
        {start: x for part in parts for start, x in part.checksums.items()},
        sum(x.rows_read for x in parts),
        np.max(each.peaks, axis=0),
        max(x.largest_norm for x in parts),
        host_backend().linalg.triangle(triangle) if len(triangle) else triangle,
        max(x.eps for x in parts),
        max(x.itemsize for x in parts),
    )
