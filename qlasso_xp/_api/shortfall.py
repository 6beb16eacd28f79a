"""Warnings, which point at the user's own line."""

import sys
import warnings
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, Backend

from .._core.result import ConvergenceWarning, Result, Status
from .._driver.options import Options

NOT_THE_USERS = ("qlasso_xp.", "qlasso_backends.", "torch._dynamo.")


class Shortfall(NamedTuple):
    """The fields of some results that could call for a warning, on the host."""

    status: Array
    gap: Array
    value: Array
    objective: Array


def shortfall_of(backend: Backend, result: Result) -> Shortfall:
    fields = backend.fetch((result.status, result.gap, result.value, result.objective))
    return Shortfall._make(map(np.atleast_1d, fields))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(
        NOT_THE_USERS
    ):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_if_short(backend: Backend, results: Shortfall | None, options: Options) -> None:
    if results is None:
        return
    if (short := results.status != Status.CONVERGED).any():
        status = Status(int(results.status[short][0]))
        remedy = {
            Status.ITERATION_LIMIT: f"raise max_iter from {options.max_iter:,}",
            Status.PRECISION_LIMIT: f"rounding in float{8 * backend.itemsize} hides further "
            + (
                "progress, so use float64 or raise tol"
                if backend.itemsize < 8
                else "progress, so raise tol"
            ),
        }[status]
        which = "" if len(short) == 1 else f" for {short.sum()} of {len(short)} problems"
        warn(
            f"method={options.method!r} stopped at the {status}{which} with a gap of "
            f"{results.gap[short].max():.1e}, which does not prove tol={options.tol:.1e}; {remedy}",
            ConvergenceWarning,
        )
    if not (np.isfinite(results.value).all() and np.isfinite(results.objective).all()):
        warn(
            f"the value or the objective overflows float{8 * backend.itemsize}; scale the target "
            "down, which leaves the weights as they are",
            ConvergenceWarning,
        )
