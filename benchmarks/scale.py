"""Time and memory against p, and a memory-mapped A that is larger than the process may be."""

import os
import resource
import subprocess
import sys
import tempfile
import tracemalloc
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np

import qlasso_xp as qx

from .figures import new_figure, save
from .instances import gaussian
from .measure import duality_gap, header, host, require, row, timed

LAM = 0.01


def _extra_bytes(*problem: object) -> int:
    tracemalloc.start()
    try:
        qx.solve(*problem)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _growth(args: Namespace) -> None:
    header(
        f"Gaussian candidates, m = 100, λ = {LAM}, {args.order} order",
        *(
            "p",
            "solve (s)",
            "one AᵀY (s)",
            "in products",
            "certificates",
            "extra host memory (MB)",
            "share of A",
        ),
    )
    sizes, times = [10**4, 10**5] if args.quick else [10**4, 10**5, 10**6, 3 * 10**6, 10**7], []
    for p in sizes:
        A, c = gaussian(p, seed=args.variant)
        A = np.asarray(A, order=args.order)
        matrix, target = args.device.put(A), args.device.put(c)
        seconds, result = timed(partial(qx.solve, matrix, target, LAM), args.repeats, args.device)
        product, _ = timed(partial(matrix.T.__matmul__, target), args.repeats, args.device)
        require(duality_gap(A, c, LAM, host(result.coef)) <= 1e-8, f"p = {p}")
        extra, reports = _extra_bytes(matrix, target, LAM), []
        qx.solve(matrix, target, LAM, callback=reports.append)
        row(
            [
                f"{p:,}",
                seconds,
                product,
                seconds / product,
                len(reports),
                extra / 1e6,
                f"{extra / A.nbytes:.1%}",
            ]
        )
        times.append((seconds, product))
        del A, matrix

    figure, (ax,) = new_figure(1)
    ax.loglog(sizes, times, "o-", label=["solve", "one product AᵀY"])
    ax.set(xlabel="candidates p", ylabel="seconds", title=f"m = 100, λ = {LAM}")
    ax.legend()
    save(figure, args.figures, "time_against_p")


def _mapped(args: Namespace) -> None:
    A, c = gaussian(2 * 10**6 if args.quick else 4 * 10**6, seed=args.variant)
    expected, cap = qx.solve(A, c, LAM), A.nbytes // 4
    header(
        "A memory-mapped A under a cap on private memory",
        "order",
        "A (GB)",
        "cap (GB)",
        "solve (s)",
        "largest change of a weight",
    )
    for order in "FC":
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "A.npy"), np.asarray(A, order=order))
            np.save(Path(folder, "c.npy"), c)
            command = [sys.executable, "-m", "benchmarks.scale", folder, str(cap)]
            seconds = float(
                subprocess.check_output(command, env={**os.environ, "OPENBLAS_NUM_THREADS": "2"})
            )
            change = np.abs(np.load(Path(folder, "weights.npy")) - expected.weights).max()
        require(change < 1e-7, "the mapped solve")
        row([order, A.nbytes / 1e9, cap / 1e9, seconds, float(change)])


def _solve_under_cap(folder: Path, cap: int) -> None:
    # RLIMIT_DATA counts the heap and private mappings, but not a file mapped read-only.
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    A = np.load(folder / "A.npy", mmap_mode="r")
    try:
        np.array(A)
    except MemoryError:
        seconds, result = timed(partial(qx.solve, A, np.load(folder / "c.npy"), LAM), 1)
    else:
        raise SystemExit("this system does not enforce the cap")
    np.save(folder / "weights.npy", result.weights)
    print(seconds)


def run(args: Namespace) -> None:
    _growth(args)
    _mapped(args)


if __name__ == "__main__":
    _solve_under_cap(Path(sys.argv[1]), int(sys.argv[2]))
