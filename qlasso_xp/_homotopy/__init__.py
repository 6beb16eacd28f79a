"""The homotopy. It runs on the host in float64, whatever library the problem came from."""

import numpy as np

from qlasso_backends import Array, host_backend

from .._certificate import primal_summary
from .._checks import Data
from .._driver.steps import Iterate
from .._problem import Problem, compiled
from .._sizes import bucket
from .follow import Breakpoint, follow, interpolate

__all__ = [
    "Breakpoint",
    "breakpoints",
    "check_homotopy_applies",
    "homotopy_iterate",
    "interpolate",
    "iterate_at",
]


def check_homotopy_applies(data: Data) -> None:
    _, q, r = data.block_shape
    if q * r > 1:
        found = "a matrix target" if r > 1 else "multi-response candidates"
        raise ValueError(
            f"the homotopy needs one target vector and one column per candidate, as the path is "
            f"not piecewise linear for {found}; use solve with method='auto'"
        )
    if data.backend.is_tracing(data.A, data.target, data.lam):
        raise ValueError(
            "the homotopy is host-only, so it cannot run under jit, vmap or grad; "
            "use method='auto', which can"
        )
    if data.backend.distributed:
        raise ValueError(
            "the homotopy is host-only and would gather a sharded A; use method='auto'"
        )


def breakpoints(
    problem: Problem, lam_min: float, max_steps: int, scores: Array | None
) -> list[Breakpoint]:
    """Return the path down to `lam_min`. `scores` is |Aᵀc|, if that is known."""
    backend, host = problem.backend, host_backend()
    A = host.adopt(backend.to_host(problem.A))
    target = host.asarray(backend.to_host(problem.target))
    with host.scope():
        norms = problem.squared_norms
        if backend is not host or scores is None:
            norms, (scores,) = host.survey(A, [target])
        return follow(A, target[:, 0], norms, scores, lam_min, max_steps)


def iterate_at(problem: Problem, path: list[Breakpoint], lam: float) -> Iterate:
    """Return the path's point at λ on the problem's device, or its end if it stops above λ."""
    backend = problem.backend
    below = next((k for k, point in enumerate(path) if point.lam <= lam), None)
    point = path[-1] if below is None else interpolate(path[below - 1], path[below], lam)
    size = bucket(backend, len(point.index), problem.p)
    padding = np.setdiff1d(np.arange(size), point.index)[: size - len(point.index)]
    index = np.union1d(point.index, padding)
    coef = host_backend().scatter(point.coef, np.searchsorted(index, point.index), size)
    coef, dual = backend.asarray(coef[:, None, None]), backend.asarray(point.dual[:, None])
    return _summarised(problem, backend.integers(index), coef, dual)


@compiled
def _summarised(problem: Problem, index: Array, coef: Array, dual: Array) -> Iterate:
    return Iterate(index, coef, dual, primal_summary(problem.restrict(index), coef))


def homotopy_iterate(problem: Problem, max_steps: int, scores: Array | None) -> tuple[Iterate, int]:
    """Return the solution at the problem's λ, and the number of breakpoints passed."""
    (lam,) = problem.backend.read(problem.lam)
    path = breakpoints(problem, lam, max_steps, scores)
    return iterate_at(problem, path, lam), len(path) - 1
