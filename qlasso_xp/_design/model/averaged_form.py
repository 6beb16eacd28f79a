"""The change of variables for a mean over draws: each draw has coordinates of its own."""

import math
from functools import partial

import numpy as np

from qlasso_backends import Array, Backend, host_backend

from ..._core.averaged import AveragedDeterminant, AveragedLinear
from ..._core.criteria import Criterion, Reduction
from ..read.allowed_counts import Limits
from .estimability import triangle_of, unit_rows
from .original import Original
from .problem import DesignProblem, Draws
from .solvers_view import with_a_ridge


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
    (count, p, q, columns), known, shares = draws.rows.shape, draws.known, draws.shares
    m = draws.root.shape[1]
    even = draws.rows @ draws.root * np.sqrt(limits.even_counts())[:, None, None]
    every = np.concatenate([even.reshape(count, -1, m), known], axis=1)
    whitener = covariance_factors(every, 0.0)[0]
    roots, ridged_roots, to_unit_prior = with_a_ridge(known @ whitener)
    in_z = whitener @ to_unit_prior
    change = draws.root @ in_z

    criterion: Criterion
    if draws.target is None:
        criterion, target = AveragedDeterminant(tuple(shares.tolist())), np.zeros((count, m, m))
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
    return DesignProblem(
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
        judge,
        draws,
        typical,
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
