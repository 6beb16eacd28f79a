"""Proofs of optimality: on Liang and Yang's family beside SCIP, and on large and classical sets."""

import math
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

import qlasso_xp as qx

from .classical import BEST_PEER, candidates, least_squares_value
from .instances import Matrix
from .measure import header, in_turns, once, require, row
from .release import release

proven = partial(qx.optimal_design, prior_cov=None, prove=True)


def capped_problem(p: int, is_correlated: bool, seed: int) -> tuple[Matrix, int, Any]:
    """Return the rows, the runs and the caps of a problem like those of PNOD.jl."""
    rng, m = np.random.default_rng([p, is_correlated, seed]), p // 10
    X, n = rng.random((p, m)), 3 * m // 2
    if is_correlated:
        X = rng.multivariate_normal(rng.standard_normal(m), X.T @ X, p)
    return X, n, rng.integers(1, n // 3 + 1, p)


def by_scip(X: Matrix, n: int, caps: Any, seconds: float) -> tuple[float, float]:
    """Return the best tr M⁻¹ and bound, from Sagnol and Harman's second-order cone program."""
    from pyscipopt import Model, quicksum

    (p, m), model = X.shape, Model()
    model.hideOutput()
    model.setParams({"limits/time": seconds, "limits/gap": 1e-6})
    counts = [model.addVar(vtype="I", ub=int(cap)) for cap in caps]
    costs = [model.addVar() for _ in range(p)]
    coef = [[model.addVar(lb=None) for _ in range(m)] for _ in range(p)]
    model.addCons(quicksum(counts) == n)
    for i in range(p):
        model.addCons(quicksum(x * x for x in coef[i]) <= costs[i] * counts[i])
    for j, k in np.ndindex(m, m):
        model.addCons(quicksum(X[i, j] * coef[i][k] for i in range(p)) == (j == k))
    model.setObjective(quicksum(costs))
    model.optimize()
    best = np.round([model.getVal(x) for x in counts]) if model.getNSols() else None
    return math.inf if best is None else least_squares_value(X, best, "A"), model.getDualbound()


def _family(args: Namespace) -> None:
    columns = "rows", "p", "D (s)", "A (s)", "SCIP on A (s)", "efficiency that SCIP proves"
    header("Proofs with m = p/10 and n = 1.5m", *columns)
    for p in (50,) if args.quick else (50, 80, 100):
        for is_correlated in (False, True):
            X, n, caps = capped_problem(p, is_correlated, args.variant)
            times, designs = zip(
                *(once(partial(proven, X, n, target=x, max_counts=caps)) for x in "DA"), strict=True
            )
            seconds, (value, bound) = once(partial(by_scip, X, n, caps, args.cap))
            require(all(x.efficiency >= 1 - 1e-6 for x in designs), "no proof")
            require(bound * (1 - 1e-3) <= designs[1].variance <= value * (1 + 2e-6), "SCIP differs")
            kind = "correlated" if is_correlated else "independent"
            row([kind, p, *times, seconds, bound / value])


def _others(args: Namespace) -> None:
    def gaussian(p: int, m: int) -> Matrix:
        return np.random.default_rng(args.variant).standard_normal((p, m))

    header("Other proofs", "candidates", "n", "criterion", "proven by default", "prove=True (s)")
    for name, X, n, target in [
        ("quad3^3", candidates("quad3^3"), 14, "A"),
        ("quad5^2", candidates("quad5^2"), 9, "A"),
        ("Gaussian 10⁵ × 4", gaussian(10**5, 4), 6, "A"),
        ("Gaussian 10⁶ × 5", gaussian(10**6, 5), 12, "A"),
        ("Gaussian 10⁶ × 5", gaussian(10**6, 5), 12, "D"),
        ("Gaussian 10⁵ × 8", gaussian(10**5, 8), 24, "D"),
        ("2fi2^5", candidates("2fi2^5"), 20, "D"),
    ][: 3 if args.quick else None]:
        seconds, design = once(partial(proven, X, n, target=target))
        require(design.efficiency >= 1 - 1e-6, name)
        default = proven(X, n, target=target, prove=False)
        row([name, n, target, f"{default.efficiency:.4f}", seconds])


def _default_calls(args: Namespace) -> None:
    times = [
        in_turns(
            [
                partial(x.optimal_design, candidates(name), n, target=target, prior_cov=None)
                for x in (qx, release())
            ],
            0.1,
        )[0]
        for (name, n), targets in list(BEST_PEER.items())[: 3 if args.quick else None]
        for target in targets
    ]
    ours, theirs = np.mean(times, axis=0)
    header("Default calls on the classical designs", "mean time (s)", "over the last release's")
    row([ours, ours / theirs])


def run(args: Namespace) -> None:
    _family(args)
    _others(args)
    _default_calls(args)
