"""`solve_path` and the `Path` that it returns."""

from typing import Any

import numpy as np
from scipy import sparse

from qlasso_backends import Array, never_traced_by_torch

from .._core.arguments import check_number, refuse_gradients
from .._core.inputs import Inputs
from .._core.memory import require_memory
from .._core.result import Result
from .._driver.members import new_members
from .._driver.report import Reporter
from .._driver.starts import cold_start
from .._homotopy import Breakpoint, Homotopy, check_homotopy_applies, interpolate
from .checks import check_data
from .launch import EagerSolve
from .options import check_options
from .shortfall import warn_if_short

# Generic paths have a few times min(m, p) breakpoints; contrived ones have exponentially many.
MAX_BREAKPOINTS = 1_000_000


class Path:
    """The c-optimal designs for all λ down to a limit. Made by `solve_path`.

    It keeps a reference to A, not a copy, to certify the results of `at`, which raises if A has
    changed since.
    """

    def __init__(self, state: dict[str, Any]) -> None:
        self._state = state

    @property
    def lams(self) -> Array:
        """The N breakpoints in λ, falling from infinity."""
        lams = [point.lam for point in self._points()]
        if len(lams) > 1:
            lams[-1] = self._state["lam_min"]
        return self._data().backend.asarray(lams)

    @property
    def alphas(self) -> Array:
        """The penalty α = λ‖x‖₁ of the equivalent ordinary lasso at each breakpoint."""
        return self._data().backend.asarray(self._state["alphas"] * self._state["scale"])

    @property
    def sparse_coefs(self) -> sparse.csr_array:
        """The (N, p) solutions at the breakpoints, as a SciPy sparse array on the host."""
        return self._state["coefs"] * self._state["scale"]

    @property
    def coefs(self) -> Array:
        """`sparse_coefs` as a dense array in the caller's library, built at each access."""
        backend = self._data().backend
        count, p = self._state["coefs"].shape
        require_memory(backend, count * p, f"{count:,} × {p:,} coefs", "use sparse_coefs")
        return backend.asarray(self.sparse_coefs.toarray())

    def at(self, lam: float) -> Result:
        """Return the certified solution for one λ > 0, interpolated between two breakpoints."""
        if (lam := check_number("lam", lam, allow_zero=True)) == 0:
            raise ValueError("lam must be positive; the limit of X as λ → 0 is coefs[-1]")
        data = self._data(lam)
        # `lams[-1]` is `lam_min` rounded to the dtype.
        if lam < self._state["lam_min"] * (1 - data.backend.eps):
            raise ValueError(
                f"the path stops at lam_min={self._state['lam_min']:g}, above lam={lam:g}"
            )
        backend = data.backend
        options = check_options(data.backend, "homotopy")
        with backend.scope():
            self._check_unchanged(data)
            eager = EagerSolve(data, options, self._state["squared_norms"])
            points = self._points()
            passed = len([point for point in points[:-1] if point.lam > lam])
            point = interpolate(points[max(passed - 1, 0)], points[passed], lam)
            model = eager.model(data.A, eager.task)
            iterate = eager.at_breakpoint(model, eager.task, point)
            cohort = eager.surveyed(
                model, new_members(eager.source.state_backend, eager.task, iterate)
            )
            solved = eager.finish(cohort, eager.scale, Reporter(None, None, False))
            result, shortfall = eager.result([solved])
        warn_if_short(backend, shortfall, options)
        return result._replace(n_iter=passed)

    def __repr__(self) -> str:
        coefs = self._state["coefs"]
        return (
            f"Path with {coefs.shape[0]:,} breakpoints, down to lam={self._state['lam_min']:.6g} "
            f"where {coefs[[-1]].nnz:,} of {coefs.shape[1]:,} candidates are used"
        )

    def _check_unchanged(self, data: Inputs) -> None:
        """A path that was stored without a fingerprint has the only reference to its A."""
        if (before := self._state.get("fingerprint")) is None:
            return
        now = _fingerprint(data)
        rounding = 16 * data.backend.eps * data.A.shape[0] * np.abs(before).max()
        if now.shape != before.shape or not np.abs(now - before).max() <= rounding:
            raise ValueError(
                "A has changed since solve_path, which keeps no copy of it; solve the path again, "
                "or give it A.copy()"
            )

    def _data(self, lam: float = 1.0) -> Inputs:
        return check_data(self._state["A"], self._state["c"], lam)

    def _points(self) -> list[Breakpoint]:
        coefs = self._state["coefs"]
        indices, values = (np.split(x, coefs.indptr[1:-1]) for x in (coefs.indices, coefs.data))
        return list(map(Breakpoint, self._state["alphas"], indices, values, self._state["duals"]))


def _fingerprint(data: Inputs) -> Array:
    """Return Aᵀ times a fixed vector, which a change of A is all but sure to show in."""
    backend = data.backend
    probe = np.sin(np.arange(1.0, data.A.shape[0] + 1) ** 2)
    return backend.to_host(data.candidates.correlate(backend.asarray(probe[:, None])))


@never_traced_by_torch
def solve_path(A: Any, c: Any, lam_min: float = 0.0) -> Path:
    """Compute the exact c-optimal design for every λ ≥ `lam_min`, by the homotopy.

    It runs on the CPU in float64, whatever the input's library and dtype.

    Parameters
    ----------
    A : (m, p) array
        One column per candidate.
    c : (m,) array
    lam_min : float
        Where to stop. The last point of the path is at `lam_min` itself.

    Returns
    -------
    Path

    Examples
    --------
    >>> import qlasso_xp as qx
    >>> path = qx.solve_path([[1, 0], [0, 1]], [2, 1])
    >>> path.lams
    array([inf,  1.,  0.])
    >>> path.at(0.1).weights.round(6)
    array([0.7, 0.3])
    """
    lam_min = check_number("lam_min", lam_min, allow_zero=True)
    for name, value in {"A": A, "c": c}.items():
        refuse_gradients(name, value, "solve_path")
    data = check_data(A, c, 1.0)
    check_homotopy_applies(data)
    backend = data.backend
    with backend.scope():
        eager = EagerSolve(data, check_options(backend, "homotopy"))
        task = eager.task
        model = eager.model(data.A, eager.task)
        members = new_members(
            eager.source.state_backend, task, cold_start(eager.source, model, task)
        )
        # BLAS's threads would spin for a while after this pass, on the cores that ours need.
        with eager.source.host.passes.step_scope(0):
            problem, scores = eager.surveyed(model, members)[:2]
        points, _ = Homotopy(problem).follow(
            task.target, scores, lam_min, MAX_BREAKPOINTS, whole_path=True
        )
        if len(points) > MAX_BREAKPOINTS:
            lam_min = max(lam_min, points[-1].lam)
        own_target = 1.0 * data.target
        fingerprint = _fingerprint(data)
    coefs = sparse.csr_array(
        (
            np.concatenate([point.coef for point in points]),
            np.concatenate([point.index for point in points]),
            np.cumsum([0, *(len(point.index) for point in points)]),
        ),
        shape=(len(points), problem.p),
    )
    # Plain arrays and numbers only, so that a pickled path does not depend on private classes.
    return Path(
        {
            "version": 1,
            "A": data.A,
            "c": own_target,
            "fingerprint": fingerprint,
            "squared_norms": problem.squared_norms,
            "scale": float(eager.scale),
            "lam_min": lam_min,
            "alphas": np.array([point.alpha for point in points]),
            "coefs": coefs,
            "duals": np.array([point.dual for point in points]),
        }
    )
