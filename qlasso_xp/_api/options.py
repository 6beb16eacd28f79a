"""The options of a solve, checked once."""

from typing import Any

from qlasso_backends import Backend

from .._core.arguments import check_choice, check_count, check_number
from .._driver.options import Options
from .._screening import RULES
from .._solvers import CoordinateDescent, Fista, FrankWolfe, Mwu, Newton, Solver

METHODS = ("auto", "newton", "fista", "mwu", "cd", "fw", "homotopy")
SOLVERS = {"newton": Newton(), "fista": Fista(), "cd": CoordinateDescent(), "fw": FrankWolfe()}


def default_tol(backend: Backend) -> float:
    return 1e-8 if backend.itemsize == 8 else 1e-4


def check_options(
    backend: Backend,
    method: Any = "auto",
    screening: Any = "auto",
    screen_every: Any = 10,
    tol: Any = None,
    max_iter: Any = None,
    mwu_exponent: Any = 0.5,
) -> Options:
    check_choice("method", method, METHODS)
    check_choice("screening", screening, ("auto", None, *RULES))
    if (exponent := check_number("mwu_exponent", mwu_exponent)) > 1:
        raise ValueError(f"mwu_exponent must be at most 1, got {exponent}")
    solver = Mwu(exponent) if method == "mwu" else SOLVERS.get(method, SOLVERS["newton"])
    if max_iter is None:
        max_iter = Solver.default_max_iter if method == "homotopy" else solver.default_max_iter
    return Options(
        method=method,
        solver=solver,
        rule="D1" if screening == "auto" else screening,
        # Counters are 32-bit integers on some devices.
        screen_every=min(check_count("screen_every", screen_every), 2**30),
        tol=default_tol(backend) if tol is None else check_number("tol", tol, allow_zero=True),
        max_iter=min(check_count("max_iter", max_iter), 2**30),
    )
