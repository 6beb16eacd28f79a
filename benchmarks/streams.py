"""Designs on generated rows and on a folder of embeddings, and `solve` on a stream."""

import multiprocessing
import resource
import tempfile
import time
from argparse import Namespace
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import qlasso_xp as qx

from .instances import Matrix
from .measure import duality_gap, header, once, require, row, timed

BLOCK = 2**15


class Counted:
    """A function of row numbers that counts the rows that it is asked for, and times its passes."""

    def __init__(self, rows: Callable[[Matrix], Matrix], size: int) -> None:
        self.rows, self.size, self.count = rows, size, 0
        self.passes: list[float] = []

    def __call__(self, index: Matrix) -> Matrix:
        self.count += len(index)
        is_a_block = len(index) > 2 and index[-1] - index[0] == len(index) - 1
        if is_a_block and index[0] == 0:
            self._start = time.perf_counter()
        if is_a_block and index[-1] == self.size - 1:
            self.passes.append(time.perf_counter() - self._start)
        return self.rows(index)


def library(seed: int) -> Callable[[Matrix], Matrix]:
    """Return 16 features of each way to pick one of 1,000 building blocks for each of 3 places."""
    parts = np.random.default_rng(seed).standard_normal((3, 1000, 16))
    parts[2] = np.tanh(parts[2])

    def rows(index: Matrix) -> Matrix:
        first, second, third = (parts[k].take(index // 1000**k % 1000, 0) for k in range(3))
        second *= third
        second += first
        return second

    return rows


def quadratic(seed: int) -> Callable[[Matrix], Matrix]:
    """Return the 14 terms of a quadratic, without its constant, on a grid of four factors."""
    levels = np.random.default_rng(seed).uniform(-1, 1, 200)

    def rows(index: Matrix) -> Matrix:
        x = [levels[k] for k in np.unravel_index(index, (200,) * 4)]
        return np.column_stack([*x, *(x[j] * x[k] for j in range(4) for k in range(j + 1))])

    return rows


def _megabytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def _afresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """A fresh process has a peak of its own."""
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(function, arguments)


def _design(maker: Callable[[int], Any], size: int, seed: int) -> list[object]:
    rows = Counted(maker(seed), size)
    call = partial(qx.optimal_design, qx.stream(rows, size), 60, target="D")
    seconds, design = once(call)
    megabytes = _megabytes()
    # Timed second, so that it too finds the allocator warm.
    starts = range(0, size, BLOCK)
    making = once(lambda: deque((rows.rows(np.arange(k, k + BLOCK)) for k in starts), 0))[0]
    chosen = rows.rows(design.indices)
    m = chosen.shape[1]
    require(abs(np.linalg.det(chosen.T @ chosen) ** (1 / m) * design.variance - 1) < 1e-9, "D")
    figures = [len(rows.passes), seconds, 1e9 * making / size, np.mean(rows.passes) / making]
    return [f"{size:,} × {m}", *figures, megabytes, f"{design.efficiency:.4f}"]


def _write_embeddings(folder: str, count: int, seed: int) -> None:
    """Write unit vectors around 500 topics, with a falling spectrum, ids and text."""
    import pandas

    rng, scales = np.random.default_rng(seed), np.arange(1, 385, dtype=np.float32) ** -0.5
    topics = rng.standard_normal((500, 384), np.float32)
    for number, ids in enumerate(np.array_split(np.arange(count), 12)):
        rows = topics[rng.integers(500, size=len(ids))]
        rows = (rows + rng.standard_normal(rows.shape, np.float32)) * scales
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        table = {"id": ids, "text": [f"document {k} " * 10 for k in ids], "vector": list(rows)}
        pandas.DataFrame(table).to_parquet(Path(folder, f"part.{number:02}.parquet"))


def _from_the_folder(folder: str, n: int, target: str) -> tuple[float, float, int]:
    start = time.perf_counter()
    design = qx.optimal_design(qx.stream(folder, columns="vector"), n, target=target, repeats=False)
    frame = design.to_frame()
    require(frame["id"].tolist() == design.indices.tolist() and len(frame) == n, "the ids")
    return time.perf_counter() - start, design.variance, _megabytes()


def _embeddings(args: Namespace) -> None:
    import pyarrow.parquet

    count, n = (30_000, 500) if args.quick else (300_000, 2000)
    with tempfile.TemporaryDirectory() as folder:
        _afresh(_write_embeddings, folder, count, args.variant)
        streamed = {target: _afresh(_from_the_folder, folder, n, target) for target in "ID"}
        reading, table = timed(partial(pyarrow.parquet.read_table, folder), 3)
        X = table["vector"].combine_chunks().flatten().to_numpy().reshape(count, -1)
        columns = "time (s)", "in memory (s)", "a plain read (s)", "peak memory (MB)"
        header(
            f"{n:,} of {count:,} × 384 in Parquet", "target", *columns, "variance over the array's"
        )
        for target, (seconds, variance, megabytes) in streamed.items():
            own, design = once(partial(qx.optimal_design, X, n, target=target, repeats=False))
            row([target, seconds, own, reading, megabytes, f"{variance / design.variance:.4f}"])

        header(
            "10 rows for each query", "queries", "passes", "time (s)", "variance over the array's"
        )
        for queries in (X[:1] + X[1:2], X[:64] + X[64:128]):
            rows = Counted(X.__getitem__, count)
            call = partial(qx.design_batch, n=10, targets=queries, noise_var=0.1, repeats=False)
            call(qx.stream(rows, count))
            seconds, found = once(partial(call, qx.stream(folder, columns="vector")))
            row(
                [
                    len(queries),
                    len(rows.passes),
                    seconds,
                    np.mean(found.variance / call(X).variance),
                ]
            )


def run(args: Namespace) -> None:
    columns = "passes", "time (s)", "making a row (ns)", "a pass over that", "peak memory (MB)"
    header("60 runs for D", "rows", *columns, "efficiency")
    for size in [10**6] if args.quick else [10**8, 10**9][: 1 + args.huge]:
        for maker in (library, quadratic):
            row(_afresh(_design, maker, size, args.variant))
    _embeddings(args)

    rng = np.random.default_rng(args.variant)
    X, target = rng.standard_normal((10**5 if args.quick else 10**6, 100)), rng.standard_normal(100)
    header(f"`solve` on Gaussian 100 × {len(X):,}", "λ", "passes", "time (s)")
    for lam in (100.0, 1.0, 0.01):
        rows = Counted(X.__getitem__, len(X))
        seconds, result = once(partial(qx.solve, qx.stream(rows, len(X)).T, target, lam))
        require(duality_gap(X.T, target, lam, result.coef.toarray(), result.dual) < 1e-8, "gap")
        row([lam, round(rows.count / len(X)), seconds])
