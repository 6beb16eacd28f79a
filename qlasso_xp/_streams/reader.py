"""One call's passes over a stream, which must not change between them."""

import math
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np

from qlasso_backends import Array

from .._driver.report import Note, no_note
from .._tuning import streaming
from .findings import (
    Block,
    Checksum,
    Examiner,
    Findings,
    Query,
    Ranking,
    checksum_and_peaks,
    merged,
)
from .leaders import NumberedRows, union
from .shards import DaskShard, as_block, pieces, random_rows
from .stream import Stream


class Reader:
    def __init__(self, stream: Stream, note: Note = no_note) -> None:
        self.stream = stream
        self._note = note
        self.passes = 0
        self.itemsize = 4
        # What the first whole pass has measured.
        self.first: Findings | None = None
        self.peaks: Array | None = None
        self._checksums: dict[int, Checksum] = {}

    def sample(self, size: int) -> NumberedRows:
        """Read some rows from a few places. The first pass adds a random sample."""
        stream = self.stream
        parts = []
        step = math.ceil(len(stream._shards) / streaming.SAMPLED_PLACES)
        chosen = list(zip(stream._starts, stream._shards, strict=False))[::step]
        for start, shard in chosen:
            for index, values in shard.sample(stream.columns, math.ceil(size / len(chosen))):
                block = Block(values, start, shard.name, 0, stream.columns, index)
                with block.backend.scope():
                    parts.append(
                        rows := block.rows(np.arange(len(index)))._replace(index=start + index)
                    )
                    if not np.isfinite(rows.values).all():
                        block.refuse()
                self.itemsize = max(self.itemsize, block.backend.itemsize)
        return union(parts)

    def blocks(self, number: int) -> Iterator[Block]:
        """Yield the blocks of one shard."""
        stream = self.stream
        offset = 0
        shard = stream._shards[number]
        start = stream._starts[number]
        for values in shard.blocks(stream.columns):
            if offset + values.shape[0] <= shard.shape[0]:
                yield Block(values, start + offset, shard.name, offset, stream.columns)
            offset += values.shape[0]
        if offset != shard.shape[0]:
            raise ValueError(
                f"{shard.name} has changed: it had {shard.shape[0]} rows, and has {offset}"
            )

    def search(
        self,
        rankings: Sequence[Ranking],
        pool: NumberedRows,
        precisions: Array,
        copies: int,
        *,
        needs_triangle: bool = False,
        deadline: float = math.inf,
    ) -> Findings:
        """Make a pass, or as much of one as there is time for. It also checks the pool's rows."""
        p = self.stream.shape[0]
        is_first = self.first is None
        drawn = random_rows(p, streaming.SAMPLE if is_first else 0, seed=0)
        # After the first pass, the checksums stand for the pool's rows.
        wanted = np.union1d(pool.index, drawn) if is_first else drawn
        query = Query(rankings, precisions, copies, p, wanted, is_first, needs_triangle)
        self.passes += 1
        parts: list[Findings] = []
        done = waiting = 0
        examine = Examiner(query)
        for found in self._map(examine):
            parts.append(found)
            done = done + found.rows_read
            waiting = waiting + sum(len(x.index) for x in found.leaders) + len(found.triangle)
            if waiting > rankings[0].size or len(parts) > streaming.MOST_UNMERGED:
                parts = [merged(query, *parts)]
                waiting = 0
                examine.query = query.above(parts[0])
            self._note(f"pass {self.passes}", f"{done:,} of {p:,} rows")
            if time.monotonic() > deadline:
                break
        found = merged(query, *parts)
        self._check_unchanged(found, pool)
        if is_first and found.rows_read == p:
            self.first = found._replace(leaders=[])
            self._checksums = found.checksums
            self.peaks = found.peaks
        return found._replace(wanted=found.wanted.some(np.isin(found.wanted.index, drawn)))

    def checked_blocks(self) -> Iterator[Block]:
        """Make a pass in this process, which also measures the `peaks` or checks by them."""
        self.passes += 1
        checksums = {}
        peaks = 0.0
        for number in range(len(self.stream._shards)):
            for block in self.blocks(number):
                checksums[block.start], own = checksum_and_peaks(block)
                peaks = np.maximum(peaks, own)
                if self.peaks is not None:
                    _compare(self._checksums.get(block.start), checksums[block.start], self.peaks)
                yield block
        if self.peaks is None:
            self._checksums = checksums
            self.peaks = peaks

    def _map(self, examine: Examiner) -> Iterator[Findings]:
        for number, shard in enumerate(self.stream._shards):
            if isinstance(shard, DaskShard):
                yield from _on_the_workers(shard, self.stream._starts[number], examine)
            else:
                yield from map(examine, self.blocks(number))

    def _check_unchanged(self, found: Findings, pool: NumberedRows) -> None:
        peaks = found.peaks if self.peaks is None else self.peaks
        if self.peaks is not None:
            for start, checksum in found.checksums.items():
                _compare(self._checksums.get(start), checksum, peaks)
        again = found.wanted.some(np.isin(found.wanted.index, pool.index))
        change = np.abs(again.values - pool.values[: len(again.index)])
        # A function's rounding may depend on the rows that it is asked for together.
        rounding = 1e3 * np.finfo(f"f{found.itemsize}").eps * peaks
        if len(changed := again.index[np.any(change > rounding, axis=(1, 2))]):
            number = int(np.searchsorted(self.stream._starts, changed[0], "right")) - 1
            row = changed[0] - self.stream._starts[number]
            _refuse_as_changed(f"{self.stream._shards[number].name}, row {row}")


def _compare(before: Checksum | None, now: Checksum, peaks: Array) -> None:
    if before is None or not np.all(np.abs(now.sums - before.sums) <= now.rounding * peaks):
        _refuse_as_changed(f"the block from {now.place}")


def _refuse_as_changed(place: str) -> NoReturn:
    raise ValueError(
        f"{place} has changed since it was last read; a stream must give the same rows each time, "
        "so leave its files alone, and let a function depend on the row numbers only"
    )


def _on_the_workers(shard: DaskShard, start: int, examine: Examiner) -> Iterator[Findings]:
    """Map and reduce a wave of chunks at a time, between which the caller can stop."""
    import dask

    threads = os.cpu_count() or 1
    if "distributed" in sys.modules:
        with suppress(ValueError):
            threads = max(1, sum(sys.modules["distributed"].default_client().nthreads().values()))
    chunks = shard.chunks()
    wave = streaming.CHUNKS_PER_THREAD * threads
    for first in range(0, len(chunks), wave):
        shared = dask.delayed([examine.query], traverse=False)[0]
        tasks = [
            dask.delayed(_examine_chunk)(shared, chunk, shard.name, start, offset)
            for offset, chunk in chunks[first : first + wave]
        ]
        while len(tasks) > 1:
            groups = range(0, len(tasks), streaming.FAN_IN)
            tasks = [dask.delayed(merged)(shared, *tasks[k : k + streaming.FAN_IN]) for k in groups]
        yield tasks[0].compute()


def _examine_chunk(query: Query, chunk: Any, name: str, start: int, offset: int) -> Findings:
    parts: list[Findings] = []
    examine = Examiner(query)
    for values in pieces(as_block(name, chunk), streaming.block_rows(chunk.shape, True)):
        found = examine(Block(values, start + offset, name, offset, None))
        parts = [merged(query, *parts, found)]
        offset = offset + values.shape[0]
        examine.query = query.above(parts[0])
    return parts[0]
