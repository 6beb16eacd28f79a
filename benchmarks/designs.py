"""Exact designs beside their relaxation, and the memory of sensor placement."""

from argparse import Namespace
from functools import partial
from time import perf_counter

import numpy as np

import qlasso_xp as qx

from .capped import run_capped
from .instances import gaussian
from .measure import header, host, peak_resident_bytes, require, row, timed


def _sensors(p: int) -> tuple[float, float, float]:
    start = perf_counter()
    design = qx.imse_design(np.random.default_rng(0).random((p, 3)), 50)
    return perf_counter() - start, peak_resident_bytes() / 1e9, design.efficiency


def run(args: Namespace) -> None:
    p, m, n = (10**4 if args.quick else 10**5), 50, 100
    # First, while this process is small: the fork's peak includes what it inherits.
    header(
        f"imse_design: 50 sensors among {p:,} points in a cube",
        "time (s)",
        "peak of the process (GB)",
        "efficiency",
    )
    row(run_capped(partial(_sensors, p), 600))

    A, c = gaussian(p, m, args.variant)
    candidates = args.device.put(A.T)
    header(
        f"optimal_design: {n} runs out of {p:,} candidates, m = {m}",
        *("target", "repeats", "solve (s)", "exact design (s)", "ratio", "efficiency"),
    )
    for name, target, K in (("A", "A", np.eye(m)), ("vector", c, c)):
        relaxed, _ = timed(
            partial(qx.solve, candidates.T, args.device.put(K), 1 / n), args.repeats, args.device
        )
        for repeats in (True, False):
            call = partial(qx.optimal_design, candidates, n, target=target, repeats=repeats)
            seconds, design = timed(call, args.repeats)
            precision = np.eye(m) + A * host(design.counts) @ A.T
            direct = np.vdot(K, np.linalg.solve(precision, K))
            require(abs(design.variance / direct - 1) < 1e-9, f"the variance for target {name}")
            row([name, repeats, relaxed, seconds, seconds / relaxed, design.efficiency])
