"""The paper's methods beside the authors' own, and the homotopy beside `lars_path` too."""

from argparse import Namespace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import qlasso_xp as qx

from .capped import run_capped
from .instances import SUITE, load
from .measure import duality_gap, header, host, require, row, timed
from .original import solve_original
from .peers import lars


def _beside_original(
    ours: float, cap: float, method: str, *problem: object, **options: object
) -> list[object]:
    """Return the cells for the original's time and the ratio, as bounds if it hits the cap."""
    run = run_capped(partial(solve_original, method, *problem, **options), cap)
    return [f"> {cap:.3g}", f"> {cap / ours:.3g}"] if run is None else [run[0], run[0] / ours]


def run(args: Namespace) -> None:
    A, c = load("mnist-6k", args.variant)
    inputs = args.device.put(np.asarray(A, order=args.order)), args.device.put(c)
    header(
        "mnist-6k at λ = 1, to a gap of 1e-4",
        "method",
        "screening",
        "iterations",
        "ours (s)",
        "qlasso (s)",
        "ratio",
    )
    for method in ("fista", "mwu", "cd"):
        for rule in ["D1"] if args.quick else ["D1", None]:
            call = partial(qx.solve, *inputs, 1.0, method=method, screening=rule, tol=1e-4)
            seconds, result = timed(call, args.repeats, args.device)
            require(duality_gap(A, c, 1.0, host(result.coef), host(result.dual)) <= 1e-4, method)
            cells = _beside_original(seconds, args.cap, method, A, c, 1.0, screening=bool(rule))
            row([method, rule or "none", result.n_iter, seconds, *cells])

    header(
        "The homotopy on mnist-6k",
        "λ",
        "breakpoints",
        "gap",
        "ours (s)",
        "lars_path (s)",
        "ratio",
        "qlasso (s)",
        "ratio",
        "solve_path (s)",
    )
    for _, lam, _ in SUITE[: 2 if args.quick else 5]:
        seconds, result = timed(
            partial(qx.solve, *inputs, lam, method="homotopy"), args.repeats, args.device
        )
        coef = host(result.coef)
        require((gap := duality_gap(A, c, lam, coef)) < 1e-9, f"the homotopy at λ={lam}")
        peer = []
        for threads in (1, 2):
            with threadpool_limits(threads):
                peer.append(timed(partial(lars, A, c, lam * np.abs(coef).sum()), args.repeats)[0])
        whole, _ = timed(partial(qx.solve_path, *inputs, lam), args.repeats)
        cells = [*_beside_original(seconds, args.cap, "homotopy", A, c, lam), whole]
        row(
            [
                f"{lam:g}",
                result.n_iter,
                f"{max(gap, 0):.0e}",
                seconds,
                min(peer),
                min(peer) / seconds,
                *cells,
            ]
        )
