"""`solve` beside the last release, in turns within one process."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np

import qlasso_xp as qx

from .instances import embeddings, gaussian, load, suite_problems, unit_batch
from .measure import duality_gap, header, in_turns, require, row
from .release import release


def wide_problems() -> Iterator[tuple[str, Any, Any, float]]:
    for m, p, lam in ((200, 10_000, 0.01), (200, 2000, 1e-4), (100, 100_000, 1e-3)):
        yield f"Gaussian {m} × {p:,}", gaussian(p, m)[0], np.eye(m), lam
    for name, X in (
        ("emb-128", embeddings(128, 20_000).astype(float)),
        ("emb-256", embeddings(256)),
    ):
        yield name, X.T, np.linalg.cholesky(X.T @ X / len(X)), 1 / 500


def _table(title: str, problems: Iterator[tuple[str, Any, Any, float]], seconds: float) -> None:
    header(title, "instance", "λ", "support", "time (s)", "the last release's time over ours")
    ratios = []
    for name, A, target, lam in problems:
        calls = [partial(library.solve, A, target, lam) for library in (qx, release())]
        (ours, _), (_, ratio), (result, _) = in_turns(calls, seconds)
        gap = duality_gap(
            A.astype(float, copy=False),
            target.astype(float),
            lam,
            result.coef.astype(float),
            result.dual.astype(float),
        )
        require(gap <= (1e-8 if A.itemsize == 8 else 1e-4), f"{name} at λ={lam}")
        ratios.append(ratio)
        row([name, f"{lam:g}", len(result.support), ours, ratio])
    print(f"\nGeometric mean {geometric_mean(ratios):.3g}, least {min(ratios):.3g}.")


def _path(args: Namespace) -> None:
    header("`solve_path` on mnist-6k, down to 1e-4", "time (s)", "the last release's over ours")
    A, target = (np.asarray(x, order=args.order) for x in load("mnist-6k", args.variant))
    calls = [partial(library.solve_path, A, target, 1e-4) for library in (qx, release())]
    (ours, _), (_, ratio), (path, _) = in_turns(calls, 10.0)
    require(duality_gap(A, target, 1e-4, path.at(1e-4).coef) <= 1e-8, "the path's end")
    row([ours, ratio])


def run(args: Namespace) -> None:
    _table("The speed suite", suite_problems(args), 4.0)
    A, targets = unit_batch(12, 300, 1, args.variant)
    _table("One small problem", iter([("Gaussian 12 × 300", A, targets[0], 0.1)]), 2.0)
    if not args.quick:
        _path(args)
        _table("Wide supports: a matrix target", wide_problems(), 30.0)
