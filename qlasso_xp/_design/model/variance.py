"""A design's variance from the user's own rows and prior, by a route that is not the search's.

With θ = Sz for a root S of the prior, the triangle of the rows [RS; I] is a root of z's precision.
Its inverse gives coordinates in which those rows are orthonormal. Where rounding may have spoiled
that, the rows are taken there by an accurate product and factorised again. Where even that is in
doubt, `long_arithmetic.py` has as many digits as it takes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from qlasso_backends import Array, Backend, host_backend

from ..._core.accurate import GAIN, product
from ..._core.arithmetic import compiled
from ..._tuning.whitening import FEW_PARAMETERS
from ..read.question import Question
from . import long_arithmetic
from .basis import rank_tolerance
from .estimability import column_scales, unit_rows
from .given_rows import accuracy_of, given_rows_of

EPS = float(np.finfo(float).eps)
# The bound on the relative rounding error with which float64 is trusted; without the extra product.
TRUSTED, EASY = 2e-8, 1e-10


class Measurements(NamedTuple):
    rows: Array  # (N, m), as the user gave them, after any axis of draws
    weights: Array  # (N, 1): the root of each one's count over its noise variance

    @classmethod
    def of(cls, rows: Array, weights: Array) -> "Measurements":
        """Take candidates (..., n, q, m), and weights that broadcast to (n, q, 1)."""
        *draws, count, q, m = rows.shape
        weights = np.broadcast_to(weights, (count, q, 1))
        return cls(rows.reshape(*draws, count * q, m), weights.reshape(-1, 1))

    @classmethod
    def of_counts(cls, question: Question, counts: Array) -> "Measurements":
        used = np.flatnonzero(counts)
        given = given_rows_of(question)
        return cls.of(
            given.some(used), np.sqrt(counts[used])[:, None, None] * given.precisions(used)
        )


def true_variance(question: Question, runs: Measurements, least_rank: int, is_full: bool) -> float:
    """Without a prior the target must be estimable, and the rows have at least `least_rank`.

    If the candidates' rank `is_full`, their last digits are data, and not the rounding of a
    dependence.
    """
    rows = np.concatenate([runs.rows, question.observed])
    runs = Measurements(rows, np.concatenate([runs.weights, 1 / question.observed_deviations]))
    count, m = rows.shape
    prior = question.prior
    if question.letter == "D" and prior.is_singular:
        return 0.0
    if not prior.exists:
        kept = _independent_columns(question, rows, least_rank, is_full)
        return _variance(question, runs, np.eye(m)[:, kept])
    if m > max(FEW_PARAMETERS, 1.5 * count) and not prior.is_stiff:
        return _of_few_runs(question, runs)
    return _variance(question, runs, prior.matrix(m))


def information(question: Question, counts: Array) -> float:
    """Return log det(I + K) for the covariance K of some runs, after the observed ones."""
    runs = Measurements.of_counts(question, counts)
    root = question.prior.root
    observed = question.observed / question.observed_deviations
    after, before = (
        np.log1p(np.linalg.svdvals(rows @ root if root.ndim else rows * root) ** 2).sum()
        for rows in (np.concatenate([runs.weights * runs.rows, observed]), observed)
    )
    return float(after - before)


def _independent_columns(question: Question, rows: Array, least_rank: int, is_full: bool) -> Array:
    """An estimable target has the same variance if the other parameters are held at zero."""
    m = rows.shape[1]
    eps = max(EPS, question.accuracy) if is_full else accuracy_of(question)
    if least_rank == m or question.letter in "AD":
        return np.arange(m)
    triangle, order = qr(unit_rows(np, rows / column_scales(rows, eps)), mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    rank = np.count_nonzero(pivots > 8 * rank_tolerance(m) * eps * pivots[0])
    return np.sort(order[: max(rank, least_rank)])


def _wanted(question: Question) -> Iterator[tuple[Backend, Array, float]]:
    """Yield blocks of the rows whose variances are summed, each with its place and its weight."""
    if question.letter == "I":
        candidates = given_rows_of(question)
        for run in candidates.spans():
            yield candidates.wide, candidates.block(run), 1 / candidates.A.shape[1]
    elif question.letter == "A":
        yield host_backend(), np.eye(question.observed.shape[1]), 1.0
    else:
        yield host_backend(), question.target, 1.0


def _inverse_triangle(rows: Array) -> Array:
    triangle: Array = np.linalg.qr(rows, mode="r")
    if len(triangle) < rows.shape[1] or not triangle.diagonal().all():
        return np.full((rows.shape[1],) * 2, np.nan)
    return solve_triangular(triangle, np.eye(len(triangle)), check_finite=False)


def _variance(question: Question, runs: Measurements, root: Array) -> float:
    """The parameters are θ = root · z, where z has a standard normal prior or none."""
    has_prior = question.prior.exists
    m, k = root.shape
    if not k:
        return 0.0
    found, error = _in_float64(question, runs, root)
    if error <= TRUSTED:
        return found
    if question.letter == "D":
        log_root = question.prior.log_determinant(m) if has_prior else 0.0
        return long_arithmetic.generalised_variance(*runs, root, has_prior, log_root)

    def blocks() -> Iterator[tuple[Array, float]]:
        return ((place.to_host(rows), weight) for place, rows, weight in _wanted(question))

    return long_arithmetic.summed_variance(*runs, root, has_prior, blocks)


def _in_float64(question: Question, runs: Measurements, root: Array) -> tuple[float, float]:
    """Return the variance, and a bound on its relative error."""
    host = host_backend()
    rows, weights = runs
    m, k = root.shape
    prior = np.eye(k)[: k * question.prior.exists]
    first = _inverse_triangle(np.concatenate([weights * (rows @ root), prior]))
    # Scaling by powers of two is exact, and balances the accurate product.
    change = root @ first
    second = np.eye(k)
    scales = 1 / host.power_of_two(np.abs(change).max(axis=1))
    balanced = change * scales[:, None]
    terms = weights * (np.abs(rows) @ (np.abs(root) @ np.abs(first)))
    error = EPS * float(np.linalg.norm(terms))
    if is_hard := not error <= EASY:
        whitened = weights * product(host, rows / scales, balanced, exact=True)
        second = _inverse_triangle(np.concatenate([whitened, prior @ first]))
        lost = float(np.linalg.norm(weights * _rounding(host, rows / scales, balanced, exact=True)))
        lost += EPS * float(np.linalg.norm(whitened) + np.linalg.norm(prior @ first))
        error = lost * float(np.linalg.norm(second))

    if question.letter == "D":
        log_root = question.prior.log_determinant(m) if question.prior.exists else 0.0
        logs = np.log(np.abs(first.diagonal() * second.diagonal())).sum()
        return float(np.exp(2 * (log_root + logs) / m)), error
    total = doubt = 0.0
    for place, wanted, weight in _wanted(question):
        given = map(place.asarray, (scales, balanced, second))
        squares, lost = place.read(*_squares(place, wanted, *given, exact=is_hard))
        total += weight * squares
        doubt += weight * lost
    spread = float(np.linalg.norm(second)) if is_hard else 1.0
    return total, error + (spread * np.sqrt(np.divide(doubt, total)) if doubt else 0.0)


def _rounding(backend: Backend, left: Array, right: Array, *, exact: bool) -> Array:
    """Bound the rounding error in each row of a product."""
    xp = backend.xp
    sizes = xp.abs(left)
    lengths = xp.linalg.vector_norm(right, axis=1)
    plain = sizes @ lengths
    if not exact:
        return EPS * plain[:, None]
    return EPS * xp.minimum(plain, GAIN * xp.max(sizes, axis=1) * xp.sum(lengths))[:, None]


@compiled
def _squares(
    backend: Backend, rows: Array, scales: Array, balanced: Array, second: Array, *, exact: bool
) -> tuple[Array, Array]:
    """Return the sum of some rows' variances, and that of their squared rounding errors."""
    xp = backend.xp
    rows = rows / scales
    halves = product(backend, rows, balanced, exact=exact)
    halves = halves @ second if exact else halves
    return xp.sum(halves * halves), xp.sum(_rounding(backend, rows, balanced, exact=exact) ** 2)


def _of_few_runs(question: Question, runs: Measurements) -> float:
    """Work in the span of the runs, outside which the prior is left as it is."""
    root = question.prior.root
    count, m = runs.rows.shape

    def under_the_prior(rows: Array) -> Array:
        return rows @ root if root.ndim else rows * root

    rows = runs.weights * under_the_prior(runs.rows)
    # With the largest columns first and pivoting, one in small units keeps its digits.
    order = np.argsort(-np.abs(rows).max(axis=0))
    basis, triangle, _ = qr(rows.T[order], mode="economic", pivoting=True)
    basis = basis[np.argsort(order)]
    inverse = _inverse_triangle(np.concatenate([triangle.T, np.eye(count)]))
    if question.letter == "D":
        logs = question.prior.log_determinant(m) + np.log(np.abs(inverse.diagonal())).sum()
        return float(np.exp(2 * logs / m))
    if question.letter == "A" and not root.ndim:
        return float(root**2 * (m - count + np.sum(inverse**2)))
    total = 0.0
    for place, wanted, weight in _wanted(question):
        wanted = under_the_prior(place.to_host(wanted))
        inside = wanted @ basis
        total += weight * (
            np.sum((inside @ inverse) ** 2) + np.sum((wanted - inside @ basis.T) ** 2)
        )
    return float(total)
