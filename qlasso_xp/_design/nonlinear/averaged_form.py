"""The change of variables for a mean over draws: each draw has coordinates of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, host_backend

from ..._core.averaged import AveragedDeterminant, AveragedLinear
from ..._core.criteria import Criterion, Reduction
from ..model.estimability import triangle_of, unit_rows
from ..model.original import Original
from ..model.problem import DesignProblem
from ..model.solvers_view import with_a_ridge
from ..model.variance import Measurements
from ..read.allowed_counts import Limits
from ..read.question import Question

# In one draw's model, a singular value under this share of the largest is a zero's rounding.
NULL = 1e-14


class Draws(NamedTuple):
    """Rows in the user's parameters, with unit noise. Each array has a leading axis of draws."""

    rows: Array  # (S, p, q, m)
    root: Array  # θ = root · z, for all the draws; under a prior, z's is standard normal
    known: Array  # the observed rows and the prior's, in z
    target: Array | None  # (S, r, m), or None for a determinant
    shares: Array


@dataclass(frozen=True, kw_only=True)
class AveragedProblem(DesignProblem):
    """Rows have a leading axis of draws."""

    draws: Draws  # the user's own models
    typical_draw: int  # the one that `original` is of
    value_of_runs: Callable[[Array], float]  # of runs (S, n, q, m) in the user's coordinates

    method: ClassVar[str] = "newton"

    @property
    def targets(self) -> Array:
        return self.target.reshape(self.criterion.draws, -1, self.target.shape[1])

    @property
    def has_a_removable_ridge(self) -> bool:
        """Each draw leaves other directions unmeasured, so no one penalty serves."""
        return False

    def typical(self, rows: Array) -> Array:
        return rows[self.typical_draw]

    def value(self, counts: Array) -> float:
        used = np.flatnonzero(counts)
        return self.value_of_rows(self.given_rows(used), counts[used])

    def value_of_rows(self, rows: Array, counts: Array) -> float:
        return self.value_of_runs(rows * np.sqrt(counts)[:, None, None])

    def measurements(self, question: Question, counts: Array) -> Measurements:
        used = np.flatnonzero(counts)
        return Measurements.of(self.given_rows(used), np.sqrt(counts[used])[:, None, None])

    def true_variance(self, question: Question, runs: Measurements) -> float:
        return _mean_variance(self.draws, runs)

    def rows(self, index: Array) -> Array:
        _, q, m = self.shape
        rows = super().rows(index).reshape(len(index), q, self.criterion.draws, m)
        return np.ascontiguousarray(np.moveaxis(rows, 2, 0))

    def columns(self, index: Array) -> None:
        """Each draw has a matrix of its own."""

    def given_rows(self, index: Array) -> Array:
        return self.draws.rows[:, index]


def _mean_variance(draws: Draws, runs: Measurements) -> float:
    """Return the mean over draws, which for D is geometric. The target must be estimable."""
    m, k = draws.root.shape
    every = np.concatenate([runs.weights * runs.rows @ draws.root, draws.known], axis=1)
    if draws.target is not None:
        factors = covariance_factors(every, NULL)[0]
        return float(draws.shares @ np.sum((draws.target @ draws.root @ factors) ** 2, axis=(1, 2)))
    if k < m:
        return 0.0
    pivots = np.abs(np.linalg.diagonal(triangle_of(every)))
    logs = np.log(np.abs(draws.root.diagonal())).sum() - np.log(pivots).sum(axis=1)
    return float(np.exp(2 * draws.shares @ logs / m))


def _balanced(rows: Array) -> tuple[Array, Array]:
    """Scale each draw's columns, and pad its rows to at least as many."""
    scales = np.abs(rows).max(axis=-2, keepdims=True)
    scales = np.where(scales > 0, scales, 1.0)
    return np.pad(rows / scales, ((0, 0), (0, rows.shape[-1]), (0, 0))), scales


def weakest_directions(rows: Array) -> Array:
    """Return for each draw's rows (S, k, m) their least singular value over their largest."""
    values = np.linalg.svd(triangle_of(unit_rows(np, _balanced(rows)[0])), compute_uv=False)
    return values[:, -1] / np.maximum(values[:, 0], 1e-300)


def covariance_factors(rows: Array, resolution: float) -> tuple[Array, Array]:
    """Return for each draw's rows F with FFᵀ the covariance, and which parameters it lacks."""
    rows, scales = _balanced(rows)
    _, values, directions = np.linalg.svd(triangle_of(rows))
    is_null = values <= resolution * values[:, :1]
    factors = directions.mT / np.where(is_null, np.inf, values)[:, None]
    return factors / scales.mT, np.abs(directions.mT * is_null[:, None]).max(axis=-1) > 1e-7


def averaged_problem(
    draws: Draws, backend: Backend, limits: Limits, typical: int, original: Original
) -> DesignProblem:
    """`original` is the model of the `typical` draw. Every draw must measure every direction."""
    count, p, q, columns = draws.rows.shape
    known = draws.known
    shares = draws.shares
    m = draws.root.shape[1]
    even = draws.rows @ draws.root * np.sqrt(limits.even_counts())[:, None, None]
    every = np.concatenate([even.reshape(count, -1, m), known], axis=1)
    whitener = covariance_factors(every, 0.0)[0]
    roots, ridged_roots, to_unit_prior = with_a_ridge(known @ whitener)
    in_z = whitener @ to_unit_prior
    change = draws.root @ in_z

    criterion: Criterion
    if draws.target is None:
        criterion = AveragedDeterminant(tuple(shares.tolist()))
        target = np.zeros((count, m, m))
        log_root = 0.0 if m < columns else np.log(np.abs(draws.root.diagonal())).sum()
        log_factor = 2 * float(log_root + shares @ np.linalg.slogdet(in_z)[1]) / m
    else:
        target = draws.target @ change * np.sqrt(shares)[:, None, None]
        target = (triangle_of(target) if target.shape[1] > m else target).mT
        peak = np.abs(target).max() or 1.0
        criterion = AveragedLinear(tuple(shares.tolist()))
        target = target / peak
        log_factor = 2 * math.log(peak)
    A = change.mT @ draws.rows.reshape(count, -1, columns).mT
    A = A.reshape(count * m, p, *[q] * (q > 1))
    work = backend.in_float64() or host_backend()
    judge = partial(_true_value, criterion, target, change, ridged_roots, roots)
    return AveragedProblem(
        work,
        work.asarray(A),
        criterion,
        target.reshape(count * m, -1),
        1 / limits.runs,
        limits,
        Reduction(log_factor, log_volume=log_factor),
        original,
        1 - (roots / ridged_roots).min(axis=0) ** 2,
        change,
        draws=draws,
        typical_draw=typical,
        value_of_runs=judge,
    )


def _true_value(
    criterion: Criterion,
    target: Array,
    change: Array,
    ridged_roots: Array,
    roots: Array,
    runs: Array,
) -> float:
    """Return the value of runs (S, n, q, m), in coordinates where an even design is white."""
    count, m = roots.shape
    rows = runs.reshape(count, -1, runs.shape[-1]) @ change * ridged_roots[:, None]
    _, values, directions = np.linalg.svd(
        np.concatenate([rows, roots[:, None] * np.eye(m)], axis=1), full_matrices=False
    )
    is_null = values <= 1e-12 * values[:, :1]
    values = np.where(is_null, np.inf, values)
    parts = directions @ (target * ridged_roots[..., None])
    needed = np.abs(unit_rows(np, parts.mT)).max(axis=1) > 1e-8 if criterion.has_target else True
    if np.any(is_null & needed):
        return math.inf
    # Only the determinant of the last change of coordinates matters without a target.
    root = np.eye(m) * ((1 if criterion.has_target else ridged_roots) / values)[:, None]
    return float(criterion.value(host_backend(), root, parts))
