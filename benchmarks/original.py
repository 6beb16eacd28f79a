"""The solvers of `qlasso`, the package of the paper's authors."""

import contextlib
import io
from time import perf_counter
from typing import Any

from .instances import QLASSO_HINT, Matrix


def solve_original(
    method: str, A: Matrix, c: Matrix, lam: float, *, screening: bool = True, tol: float = 1e-4
) -> tuple[float, Any]:
    """Return the time and the coefficients of one run, with D1 every 10 iterations if asked."""
    try:
        from qlasso import qlasso_solvers as solvers
        from qlasso.qlasso_instance import SLassoInstance
    except ImportError:
        raise SystemExit(QLASSO_HINT) from None

    instance, start = SLassoInstance(A, c), perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        if method == "homotopy":
            solver = solvers.LarsSolver(instance)
            solver.solve(lam, show_KKT_gap=False)
        else:
            kind = {
                "cd": solvers.CDSolver,
                "mwu": solvers.MultiplicativeSolver,
                "fista": solvers.FistaSolver,
                "fw": solvers.FWSolver,
            }[method]
            solver = kind(
                instance,
                tol=tol,
                maxit=10**9,
                print_frequency=10**9,
                screen_frequency=10 * screening,
                screening_rules=["D1"] * screening,
                apply_screening=screening,
            )
            solver.solve(lam)
    return perf_counter() - start, solver.x
