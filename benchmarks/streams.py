"""Designs on generated rows that are never stored, and `solve` on a stream."""

import multiprocessing
import resource
from argparse import Namespace
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

import qlasso_xp as qx

from .instances import Matrix
from .measure import duality_gap, header, once, require, row

BLOCK = 2**15


class Counted:
    """A function of row numbers that counts the rows that it is asked for."""

    def __init__(self, rows: Callable[[Matrix], Matrix]) -> None:
        self.rows, self.count = rows, 0

    def __call__(self, index: Matrix) -> Matrix:
        self.count += len(index)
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


def _design(size: int, seed: int) -> list[object]:
    rows = Counted(library(seed))
    starts = range(0, size, BLOCK)
    making = once(lambda: deque((rows.rows(np.arange(k, k + BLOCK)) for k in starts), 0))[0]
    call = partial(qx.optimal_design, qx.stream(rows, size), 60, target="D", prior_cov=None)
    seconds, design = once(call)
    chosen = rows.rows(design.indices)
    require(abs(np.linalg.det(chosen.T @ chosen) ** (1 / 16) * design.variance - 1) < 1e-9, "D")
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    passes = round(rows.count / size)
    return [f"{size:,}", passes, seconds, seconds / making, megabytes, f"{design.efficiency:.4f}"]


def run(args: Namespace) -> None:
    columns = "passes", "time (s)", "over making the rows once", "peak memory (MB)", "efficiency"
    header("60 runs for D, with m = 16", "rows", *columns)
    for size in [10**6] if args.quick else [10**7, 10**8, 10**9][: 2 + args.huge]:
        # A fresh process has a peak of its own.
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            row(pool.apply(_design, (size, args.variant)))

    rng = np.random.default_rng(args.variant)
    X, target = rng.standard_normal((10**5 if args.quick else 10**6, 100)), rng.standard_normal(100)
    header(f"`solve` on Gaussian 100 × {len(X):,}", "λ", "passes", "time (s)")
    for lam in (100.0, 1.0, 0.01):
        rows = Counted(lambda index: X[index])
        seconds, result = once(partial(qx.solve, qx.stream(rows, len(X)).T, target, lam))
        require(duality_gap(X.T, target, lam, result.coef.toarray(), result.dual) < 1e-8, "gap")
        row([lam, round(rows.count / len(X)), seconds])
