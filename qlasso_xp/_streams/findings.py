"""A pass as a map over blocks, each on the device that it arrives on, and a reduction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, backend_for, host_backend, map_arrays

from .._core.arithmetic import compiled, ratio
from .._tuning import streaming
from .leaders import NumberedRows, best_of_strata, contenders, joined, leaders


@dataclass
class Block:
    values: Array
    start: int  # its first row's number in the stream
    shard: str
    offset: int  # that row's number in its shard
    columns: list[str] | None
    numbers: Array = None  # of rows that are not consecutive, in the shard

    @cached_property
    def backend(self) -> Backend:
        return backend_for({"block": self.values})

    def place(self, row: int) -> str:
        row = row if self.numbers is None else int(self.numbers[row])
        in_all = f" ({self.start + row} of the stream)" if self.start != self.offset else ""
        return f"{self.shard}, row {self.offset + row}{in_all}"

    def refuse(self) -> None:
        values = np.asarray(self.backend.to_host(self.backend.asarray(self.values)))
        if not len(cells := np.argwhere(~np.isfinite(values))):
            row = int(np.abs(values).argmax()) // values[0].size
            raise ValueError(f"{self.place(row)}: the values are too large")
        column = int(cells[0, -1]) if self.columns is None else self.columns[cells[0, -1]]
        place = f"{self.place(int(cells[0, 0]))}, column {column!r}"
        raise ValueError(f"{place}: the value is missing (NaN) or infinite")

    def rows(self, places: Array, scores: Array | None = None) -> NumberedRows:
        count = len(places)
        _, *q, m = self.values.shape
        backend = self.backend
        if backend.on_host or not count:
            taken = self.values[places] if count else np.zeros(0)
        else:
            # Few lengths mean few programs to compile.
            index = np.resize(places, 1 << (count - 1).bit_length()) if backend.compiles else places
            taken = backend.xp.take(self.values, backend.integers(index), axis=0)
            taken = backend.to_host(backend.asarray(taken))[:count]
        values = np.asarray(taken, f"f{backend.itemsize}").reshape(count, math.prod(q), m)
        scores = np.zeros(count) if scores is None else scores[places]
        return NumberedRows(self.start + places, values, scores)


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
    leaders: list[NumberedRows]  # for each ranking; best first, once they are merged
    strata: NumberedRows  # the best of each stretch of the stream, by the first ranking
    wanted: NumberedRows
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


def _checksum(block: Block, sums: Array, eps: float) -> Checksum:
    if not np.isfinite(sums).all():
        block.refuse()
    count = math.prod(block.values.shape[:-1])
    return Checksum(block.place(0), sums, 32 * block.backend.eps * math.sqrt(count) + count * eps)


def checksum_and_peaks(block: Block) -> tuple[Checksum, Array]:
    count = math.prod(block.values.shape[:-1])
    m = block.values.shape[-1]
    wide = block.backend.in_float64() or block.backend
    with wide.scope():
        flat = wide.xp.reshape(block.values, (count, m))
        weights = wide.asarray(_position_weights(count))
        found = wide.fetch(wide.measure_rows(flat, wide.zeros(m, 1), weights, sizes=True))
    return _checksum(block, found.sums, wide.eps), found.peaks


@compiled
def _scored(
    backend: Backend, block: Array, weights: Array, precisions: Array, matrices: Any, *, sizes: bool
) -> tuple[tuple[Array, ...], Any]:
    """Return the scores by each ranking, and the block's other figures."""
    xp = backend.xp
    count = block.shape[0]
    q = precisions.shape[0]
    flat = xp.reshape(block, (-1, block.shape[-1]))
    first = matrices[0][0]
    figures = backend.measure_rows(flat, first, weights, sizes=sizes)

    def squares(matrix: Array) -> Array:
        each = figures.squares
        if matrix is not first:
            each = backend.measure_rows(flat, matrix, weights, sizes=False).squares
        return each * precisions if q == 1 else xp.reshape(each, (count, q)) @ precisions

    scores = tuple(
        squares(G) if H is None else ratio(xp, squares(G), offset + squares(H))
        for G, H, offset in matrices
    )
    return scores, figures._replace(squares=None)


class Examiner:
    """Maps blocks to their findings. Their device gets the query once, and not with each block."""

    def __init__(self, query: Query) -> None:
        self.query = query
        # The last block's backend and length, and the operands for those.
        self._last: tuple[Any, Any] = None, None

    def _operands_for(self, block: Block) -> tuple[Backend, Any]:
        key = block.backend, math.prod(block.values.shape[:-1])
        last_key, operands = self._last
        if key != last_key:
            wide = block.backend.in_float64() or block.backend
            query = self.query
            matrices = tuple((x.G, x.H, np.float64(x.offset)) for x in query.rankings)
            given = _position_weights(key[1]), query.precisions[:, 0] ** 2, matrices
            with wide.scope():
                given = map_arrays(lambda x: None if x is None else wide.asarray(x), given)
            operands = wide, given
            self._last = key, operands
        return operands

    def __call__(self, block: Block) -> Findings:
        wide, given = self._operands_for(block)
        with wide.conversion_scope():
            return _examined(self.query, block, wide, given)


def _examined(query: Query, block: Block, wide: Backend, given: Any) -> Findings:
    count, *_, m = block.values.shape
    scores, figures = wide.fetch(_scored(wide, block.values, *given, sizes=query.needs_peaks))
    checksum = _checksum(block, figures.sums, wide.eps)
    width = _stratum_width(query)
    strata = best_of_strata(range(-block.start % width or width, count, width), scores[0])
    # The best score of a stratum is NaN if any is.
    if not np.isfinite(scores[0][strata]).all():
        block.refuse()
    triangle = np.zeros((0, m))
    if query.needs_triangle:
        flat = wide.xp.reshape(wide.asarray(block.values), (-1, m))
        triangle = np.asarray(wide.to_host(wide.linalg.triangle(flat)), float)
    best = [
        contenders(x, partial(block.rows, scores=x), y.floor, y.size, query.copies)
        for x, y in zip(scores, query.rankings, strict=True)
    ]
    first, last = query.wanted.searchsorted([block.start, block.start + count])
    return Findings(
        leaders=best,
        strata=block.rows(strata, scores[0]),
        wanted=block.rows(query.wanted[first:last] - block.start),
        checksums={block.start: checksum},
        rows_read=count,
        peaks=figures.peaks if query.needs_peaks else np.zeros(m),
        largest_norm=math.sqrt(len(query.precisions) * figures.longest) if query.needs_peaks else 0,
        triangle=triangle,
        eps=wide.eps,
        itemsize=block.backend.itemsize,
    )


def _stratum_width(query: Query) -> int:
    return math.ceil(query.total / streaming.STRATA)


def merged(query: Query, *parts: Findings) -> Findings:
    """Reduce the findings of consecutive blocks."""
    each: Any = Findings._make(zip(*parts, strict=True))
    best = [
        leaders(rows.scores, rows.some, 0.0, ranking.size, query.copies)
        for rows, ranking in zip(
            map(joined, zip(*each.leaders, strict=True)), query.rankings, strict=True
        )
    ]
    strata = joined(each.strata)
    triangle = np.concatenate(each.triangle)
    borders = 1 + np.flatnonzero(np.diff(strata.index // _stratum_width(query)))
    return Findings(
        best,
        strata.some(best_of_strata(borders, strata.scores)),
        joined(each.wanted),
        {start: x for part in parts for start, x in part.checksums.items()},
        sum(x.rows_read for x in parts),
        np.max(each.peaks, axis=0),
        max(x.largest_norm for x in parts),
        host_backend().linalg.triangle(triangle) if len(triangle) else triangle,
        max(x.eps for x in parts),
        max(x.itemsize for x in parts),
    )
