"""The homotopy. It runs on the host in float64, whatever library the problem came from."""

from qlasso_backends import Array, host_backend

from .._core.inputs import Inputs
from .._core.problem import Problem
from .follow import Breakpoint, follow, interpolate

__all__ = ["Breakpoint", "Homotopy", "check_homotopy_applies", "interpolate"]


def check_homotopy_applies(data: Inputs) -> None:
    _, q, r = data.block_shape
    if q * r > 1:
        found = "a matrix target" if r > 1 else "multi-response candidates"
        raise ValueError(
            f"the homotopy needs one target vector and one column per candidate, as the path is "
            f"not piecewise linear for {found}; use solve with method='auto'"
        )
    if data.backend.control.is_tracing(data.A, data.target, data.lam):
        raise ValueError(
            "the homotopy is host-only, so it cannot run under jit, vmap or grad; "
            "use method='auto', which can"
        )
    if data.backend.distributed:
        raise ValueError(
            "the homotopy is host-only and would gather a sharded A; use method='auto'"
        )


class Homotopy:
    """A problem's candidates on the host, ready to follow the path of any target."""

    def __init__(self, problem: Problem) -> None:
        backend = problem.backend
        host = host_backend()
        self._A = host.passes.adopt(backend.to_host(problem.A))
        # In another dtype or library, scores and norms differ from the host's by their rounding.
        self.shares_scores = backend == host
        self._norms = (
            problem.squared_norms if self.shares_scores else host.passes.squared_norms(self._A)
        )

    def follow(
        self, target: Array, scores: Array, lam_min: float, max_steps: int, *, whole_path: bool
    ) -> tuple[list[Breakpoint], Array]:
        """Take a target (m, 1) on the host and the problem's |Aᵀc|; return as `follow` does."""
        host = host_backend()
        target = host.asarray(target)
        with host.scope():
            scores = scores if self.shares_scores else host.passes.scores(self._A, target)
            return follow(
                self._A,
                target[:, 0],
                self._norms,
                scores,
                lam_min,
                max_steps,
                whole_path=whole_path,
            )
