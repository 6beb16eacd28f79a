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
    problem: Problem, lam_min: float, max_steps: int, scores: Array | None, *, whole_path: bool
) -> tuple[list[Breakpoint], Array]:
    """Run `follow` on the host. `scores` is |Aᵀc|, if that is known."""
    backend, host = problem.backend, host_backend()
    A = host.adopt(backend.to_host(problem.A))
    target = host.asarray(backend.to_host(problem.target))
    with host.scope():
        norms = problem.squared_norms
        if backend != host or scores is None:
            norms, (scores,) = host.survey(A, [target])
        return follow(A, target[:, 0], norms, scores, lam_min, max_steps, whole_path=whole_path)


def iterate_at(problem: Problem, point: Breakpoint) -> Iterate:
    """Move a point of the path to the problem's library and device."""
    backend = problem.backend
    size = bucket(backend, len(point.index), problem.p)
    padding = np.setdiff1d(np.arange(size), point.index)[: size - len(point.index)]
    index = np.union1d(point.index, padding)
    coef = host_backend().scatter(point.coef, np.searchsorted(index, point.index), size)
    coef, dual = backend.asarray(coef[:, None, None]), backend.asarray(point.dual[:, None])
    return _summarised(problem, backend.integers(index), coef, dual)


@compiled
def _summarised(problem: Problem, index: Array, coef: Array, dual: Array) -> Iterate:
    return Iterate(index, coef, dual, primal_summary(problem.restrict(index), coef))


def homotopy_iterate(
    problem: Problem, max_steps: int, scores: Array | None
) -> tuple[Iterate, int, Array | None]:
    """Return the solution at the problem's λ, the breakpoints passed, and its scores if known."""
    (lam,) = problem.backend.read(problem.lam)
    path, scores = breakpoints(problem, lam, max_steps, scores, whole_path=False)
    # In another dtype the rounded point needs a certificate of its own.
    return (
        iterate_at(problem, path[-1]),
        len(path) - 1,
        scores if problem.backend == host_backend() else None,
    )
