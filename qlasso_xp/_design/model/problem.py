"""The design problem, which every front end builds, and relaxation, search and report work on."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qlasso_backends import Array, Backend, Candidates, candidates_of, host_backend, responses

from ..._core.criteria import DETERMINANT, LINEAR, Criterion, Reduction, Units
from ..._core.feasible import SIMPLEX
from ..._core.posterior import covariance_root
from ..._core.problem import Model
from ..._driver.pools import gathered
from ..._driver.sweeps import scores_of, survey
from ..._tuning.whitening import MANY_FEATURES
from ..read.allowed_counts import Limits
from ..read.question import Question
from .given_rows import fetch_rows
from .original import Original, fewest_coordinates
from .variance import Measurements, true_variance


@dataclass(frozen=True)
class DesignProblem:
    """With w as shares of `limits.runs`, the posterior covariance is λM(w)⁻¹."""

    backend: Backend
    A: Array
    criterion: Criterion
    target: Array  # (m, r), float64 on the host
    lam: float
    limits: Limits
    reduction: Reduction
    original: Original  # of a mean over draws, that of a typical one
    # For each coordinate, the share of the solvers' prior that is not really there.
    ridge_shares: Array
    # For whitened candidates: takes other rows of the user's, with unit noise, to those of `rows`.
    change: Array = None
    # For whitened candidates: the solvers' prior, as shares of what an even design says.
    prior_precisions: Array = None

    method: ClassVar[str] = "auto"  # for the relaxation

    @property
    def shape(self) -> tuple[int, int, int]:
        """p, q and each draw's m."""
        return self.A.shape[1], responses(self.A), self.A.shape[0] // self.criterion.models

    @property
    def candidates(self) -> Candidates:
        return candidates_of(self.backend, self.A, self.criterion.draws)

    @property
    def units(self) -> Units:
        return self.criterion.units(self.reduction)

    @property
    def targets(self) -> Array:
        """The target, with the draws along a leading axis if there are any."""
        return self.target

    @property
    def has_a_removable_ridge(self) -> bool:
        """Whether the search sees a ridge, and can be made to see past it."""
        return bool(self.ridge_shares.any())

    def typical(self, rows: Array) -> Array:
        """Return the part of some of the user's rows that `original` is the model of."""
        return rows

    def value(self, counts: Array) -> float:
        """Return a design's value under the user's own prior; infinite if it is not estimable."""
        return self.original.value(counts)

    def value_of_rows(self, rows: Array, counts: Array) -> float:
        """Return the true value of any of the user's rows, which must have unit noise."""
        runs = rows * np.sqrt(counts)[:, None, None]
        return self.original.value_of(self.original.coordinates(runs))

    def measurements(self, question: Question, counts: Array) -> Measurements:
        return Measurements.of_counts(question, counts)

    def true_variance(self, question: Question, runs: Measurements) -> float | None:
        """Return it by the route that shares nothing with the search, if the criterion has one."""
        if self.criterion not in (LINEAR, DETERMINANT):
            return None
        rank = 0 if question.prior.exists else self.original.rank_after(runs.rows)
        return true_variance(question, runs, rank, self.original.m == runs.rows.shape[1])

    def whitened(self, rows: Array) -> Array:
        """Take the user's rows (..., N, q, m), with unit noise, to the coordinates of A."""
        flat = rows.reshape(*self.change.shape[:-2], -1, rows.shape[-1])
        return (flat @ self.change).reshape(*rows.shape[:-1], -1)

    @property
    def row_scale(self) -> float:
        """What turns columns of A into rows with unit noise under a unit prior."""
        return 1 / math.sqrt(self.limits.runs * self.lam)

    def rows(self, index: Array) -> Array:
        """Fetch candidates times `row_scale` to the host, in float64, as (..., N, q, m)."""
        return fetch_rows(self.backend, self.A, index) * self.row_scale

    def columns(self, index: Array) -> Array | None:
        """Return the same as a matrix (m, N·q) in A's dtype and place, if they form one."""
        part = gathered(self.backend, self.A, None, self.backend.integers(index))[0]
        return self.backend.passes.dense(part) * self.row_scale

    def runs(self, counts: Array) -> Array:
        """Return the `rows` of a design's support, times the roots of their counts."""
        used = np.flatnonzero(counts)
        return self.rows(used) * np.sqrt(counts[used])[:, None, None]

    def reduced(self, rows: Array) -> tuple[Array, Array, Array | None]:
        """Return some rows and the target in as few coordinates as will do, and any new basis."""
        if self.criterion.has_target:
            return fewest_coordinates(rows, self.targets)
        return rows, self.targets, None

    def duals_of(self, counts: Array) -> tuple[Array, Array | None]:
        """Return Y and any S such that one more run gains about ‖RY‖²/(1 + ‖RS‖²)."""
        rows = self.runs(counts)
        target = self.targets
        basis = None
        if self.shape[2] > MANY_FEATURES:
            rows, target, basis = self.reduced(rows)
        root = covariance_root(host_backend(), rows)
        dual = self.criterion.unit_dual(host_backend(), root, target)
        if basis is not None:
            return basis @ dual, None
        return dual, root if self.criterion.has_target else None

    def given_rows(self, index: Array) -> Array:
        """Fetch them in the user's coordinates."""
        return self.original.candidates.some(index) * self.original.candidates.precisions(index)

    def exact_rows(self, index: Array) -> Array:
        """Like `rows`, without the rounding of a change of variables that is stored in float32."""
        is_rounded = self.change is not None and self.backend.itemsize < 8
        return self.whitened(self.given_rows(index)) if is_rounded else self.rows(index)

    def host_model(self, index: Array) -> Model:
        """Return the solvers' model of some candidates, in float64 on the host."""
        rows = fetch_rows(self.backend, self.A, index)
        A = rows[:, 0].T if self.A.ndim == 2 else rows.transpose(2, 0, 1)
        return Model(host_backend(), A, self.target, np.float64(self.lam), self.criterion, SIMPLEX)

    def numerator(self, dual: Array) -> float:
        """No design v has a value below this over ‖Y‖² + Σ vᵢ‖RᵢY‖²."""
        model = self.host_model(np.arange(1))
        alignment = max(float(self.criterion.alignment(model, dual)), 0.0)
        return float(self.criterion.numerator(model.m, alignment))

    def _surveyed(self, dual: Array | None) -> tuple[Array, Array]:
        """Return from one pass upper bounds on ‖Rᵢ‖², and ‖RᵢY‖ if there is a dual."""
        backend = self.backend
        dual, unit = (None, 0.0) if dual is None else self._unit(dual)
        norms, _, scores = backend.fetch(survey(self.candidates, dual))
        norms = norms.astype(float) * self.row_scale**2 * (1 + self.A.shape[0] * backend.eps)
        return norms, None if dual is None else scores.astype(float) * unit

    def largest_gains(self, dual: Array) -> Array:
        """Return upper bounds on ‖RᵢY‖²."""
        squared_norms, scores = self._surveyed(dual)
        rounding = (self.shape[2] + 4) * self.backend.eps * np.linalg.norm(dual)
        return (scores + rounding * np.sqrt(squared_norms)) ** 2

    def few_runs_bound(self) -> float:
        """Bound the value of runs that are too few to measure every direction; else return zero."""
        p, q, m = self.shape
        _, upper, _, _, runs, *_ = self.limits
        if runs * q >= m:
            return 0.0
        norms = self._surveyed(None)[0] * (upper > 0)
        longest = host_backend().top_k(norms, min(runs, p))
        norms = np.sort(np.repeat(norms[longest], upper[longest]))[-runs:]
        return self.criterion.few_runs_bound(self.targets, norms, q) * (1 - 1e-10)

    def scores(self, dual: Array) -> Array:
        """Return ‖RᵢY‖ for the rows of every candidate, on the host."""
        dual, unit = self._unit(dual)
        scores = scores_of(self.candidates, dual)
        return self.backend.to_host(scores).astype(float) * unit

    def _unit(self, dual: Array) -> tuple[Array, float]:
        """Return a dual on the backend, scaled against overflow, and the unit of its scores."""
        peak = np.abs(dual).max() or 1.0
        return self.backend.asarray(dual.reshape(-1, dual.shape[-1]) / peak), peak * self.row_scale
