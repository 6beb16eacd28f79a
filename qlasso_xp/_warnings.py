"""The warning of an eager solve that falls short."""

import math
import warnings
from collections.abc import Sequence

from qlasso_backends import Backend

from ._options import Options
from ._result import ConvergenceWarning, Result, Status


def warn_if_short(backend: Backend, results: Sequence[Result], options: Options) -> None:
    short = [result for result in results if not result.converged]
    if short:
        gap = max(backend.read(*(result.gap for result in short)))
        status = short[0].status
        remedy = {
            Status.ITERATION_LIMIT: f"raise max_iter from {options.max_iter:,}",
            Status.PRECISION_LIMIT: f"rounding in {backend.dtype} hides further progress, so "
            + ("use float64 or raise tol" if backend.itemsize < 8 else "raise tol"),
        }[status]
        which = "" if len(results) == 1 else f" for {len(short)} of {len(results)} problems"
        warnings.warn(
            f"method={options.method!r} stopped at the {status}{which} with a gap of {gap:.1e}, "
            f"which does not prove tol={options.tol:.1e}; {remedy}",
            ConvergenceWarning,
            stacklevel=3,
        )
    sizes = backend.read(*(x for result in results for x in (result.value, result.objective)))
    if not all(map(math.isfinite, sizes)):
        warnings.warn(
            f"the value or the objective overflows {backend.dtype}; scale the target down, "
            "which leaves the weights as they are",
            ConvergenceWarning,
            stacklevel=3,
        )
