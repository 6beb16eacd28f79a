"""The change of variables from a linear model, in the user's units, to the paper's (A, K, λ).

Directions that no row measures are set aside: their variance is a constant. Where the prior is
vague or absent, the solvers and the search see a ridge, which is a very weak prior. That only
lowers variances, so their bound holds; the variance that is reported is computed without it.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from qlasso_backends import (
    Array,
    Backend,
    Transformed,
    candidates_of,
    host_backend,
)

from ..._core.accurate import product
from ..._core.arithmetic import compiled
from ..._core.criteria import LINEAR, Reduction
from ..._core.memory import fits, require_factor, require_memory
from ..._tuning import whitening
from ..._tuning.whitening import MANY_FEATURES, WELL_CONDITIONED
from ..read.allowed_counts import Limits
from ..read.question import Question
from .basis import Basis, find_basis
from .estimability import explain_dependence, triangle_of
from .given_rows import GivenRows, accuracy_of, given_rows_of
from .original import Original
from .problem import DesignProblem
from .row_span import RowSpan, in_the_rows_span
from .solvers_view import solvers_view
from .transform import moment_rows
from .whitening import root_of_moments


class NotEstimableError(ValueError):
    """No design on these candidates can estimate the target."""


def build_problem(question: Question, limits: Limits, *, whitens: bool = False) -> DesignProblem:
    backend, A, _ = candidates = given_rows_of(question)
    m = A.shape[0]
    rows = math.prod(A.shape[1:]) + len(question.observed)
    if not question.prior.exists and question.letter in "AD" and max(rows, MANY_FEATURES) < m:
        raise NotEstimableError(
            f"without a prior, {rows:,} rows cannot estimate all of {m:,} parameters; give a "
            "prior, as in prior_cov=1.0"
        )
    if not whitens and (span := _span_that_pays(question, A)) is not None:
        problem = build_problem(span.question, limits)
        return replace(problem, reduction=span.reduction.then(problem.reduction))
    if not whitens and _can_skip_whitening(question, backend, A, limits.runs):
        return _unwhitened(question, backend, A, limits)
    return _whitened(question, candidates, limits)


def affordable_problem(question: Question, limits: Limits, work: float) -> DesignProblem | None:
    """Return None if the rows need a change that takes more work, or a copy that may not fit."""
    backend, A, deviations = candidates = given_rows_of(question)
    needs_whitening = not _can_skip_whitening(question, backend, A, limits.runs)
    is_copied = backend.passes.may_copy(A)
    if needs_whitening and whitening.cost(A.shape, is_copied=is_copied) > work:
        return None
    needs_room = is_copied and (needs_whitening or deviations.ndim > 0)
    if needs_room and not fits(backend, whitening.COPIES * math.prod(A.shape)):
        return None
    if needs_whitening:
        return _whitened(question, candidates, limits)
    return _unwhitened(question, backend, A, limits)


def _span_that_pays(question: Question, A: Array) -> RowSpan | None:
    """Rows to predict need no square matrix as they are, and then no copy either."""
    is_light = A.shape[0] > MANY_FEATURES and not isinstance(question.target, str)
    return None if is_light and not len(question.observed) else in_the_rows_span(question)


def _can_skip_whitening(question: Question, backend: Backend, A: Array, runs: float) -> bool:
    prior = question.prior
    m = A.shape[0]
    if prior.root.ndim or not prior.exists or len(question.observed):
        return False
    if m > MANY_FEATURES and not isinstance(question.target, str):
        return True
    if math.prod(A.shape) <= whitening.SMALL:
        return False
    (mean_square,) = backend.read(_mean_square(backend, A))
    outweighs = runs * mean_square * (prior.root / question.deviations.min()) ** 2
    # A dense copy of a sparse matrix may not fit, so that is spared as long as float64 allows.
    return bool(outweighs <= (WELL_CONDITIONED**2 if sparse.issparse(A) else WELL_CONDITIONED))


def _unwhitened(question: Question, backend: Backend, A: Array, limits: Limits) -> DesignProblem:
    """Only λ changes, so candidates with one noise variance need no copy."""
    m = A.shape[0]
    root = float(question.prior.root)
    deviations = question.deviations
    if not isinstance(question.target, str):
        target = _compressed(question.target)
    elif question.target == "I":
        target = root_of_moments(np.asarray(backend.to_host(_mean_outer(backend, A)), dtype=float))
    else:
        target = np.eye(m)
    if deviations.ndim:
        A = _with_unit_noise(GivenRows(backend, A, deviations))
        deviations = np.ones(())
    criterion = question.criterion
    target, scaling = _unit_target(question, target)
    reduction = Reduction(2 * math.log(root), log_volume=2 * math.log(root)).then(scaling)
    lam = float(deviations / root) ** 2 / limits.runs
    nothing = np.zeros((0, m))
    candidates = GivenRows(backend, A, deviations / root)
    original = Original(candidates, None, nothing, nothing, criterion, target.T)
    return DesignProblem(
        backend, A, criterion, target, lam, limits, reduction, original, np.zeros(m)
    )


def _with_unit_noise(candidates: GivenRows) -> Array:
    backend, A, deviations = candidates
    if not backend.passes.may_copy(A):

        def scaled(index: Array) -> Array:
            return candidates.some(index) * candidates.precisions(index)

        return Transformed(A.shape, backend.dtype, scaled)
    require_memory(backend, math.prod(A.shape), "the scaled candidates", "use one noise_var")
    precisions = 1 / deviations.reshape(-1, *deviations.shape[1:] or (1,) * (A.ndim - 2))
    return backend.passes.adopt(A * backend.asarray(precisions))


def _whitened(question: Question, candidates: GivenRows, limits: Limits) -> DesignProblem:
    backend, A = candidates[:2]
    m = A.shape[0]
    require_factor(host_backend(), m, "the change of coordinates", "use fewer features")
    wanted = np.zeros((0, m)) if isinstance(question.target, str) else question.target
    observed = question.observed / question.observed_deviations
    eps = accuracy_of(question)
    prior = question.prior
    basis, sample = find_basis(candidates, observed, wanted, eps, prior, limits.runs)
    known, wanted, reduction = _without_the_null(question, basis)
    observed = basis.in_span(question.observed) / question.observed_deviations
    original = Original(candidates, basis, observed, known, question.criterion, wanted)
    if not basis.span.size:
        return _nothing_to_learn(backend, limits, question.criterion.units(reduction).constant)

    view = solvers_view(original, basis, sample, limits.even_counts(), limits.runs)
    if isinstance(question.target, str) and question.target == "I":
        wanted = moment_rows(candidates, basis, view.sample, prior.exists)
    target, scaling = _unit_target(question, _compressed(view.of_rows(wanted)))
    wanted = wanted * math.exp(-scaling.log_scale / 2)
    original = original._replace(target=wanted, log_unit=view.log_unit)
    return DesignProblem(
        view.backend,
        view.A,
        question.criterion,
        target,
        view.lam,
        limits,
        reduction.then(scaling._replace(log_volume=-view.log_unit)),
        original,
        view.ridge_shares,
        view.of_rows(basis.in_span(np.eye(m))),
        prior_precisions=view.precisions,
    )


def _without_the_null(question: Question, basis: Basis) -> tuple[Array, Array, Reduction]:
    """Return rows that stand for the prior on α, the target's rows in α, and what is left out."""
    m, rank = basis.span.shape
    resolution = basis.resolution
    columns = question.observed.shape[1]
    wanted = np.eye(columns) if question.letter == "A" else np.zeros((0, columns))
    wanted = wanted if isinstance(question.target, str) else question.target
    in_span = basis.in_span(wanted)
    in_null = basis.in_null(wanted)
    outside = basis.misses(wanted)
    in_null[~outside] = 0
    log_volume = 2 * basis.log_volume / m
    reduction = Reduction(log_volume=log_volume, share=rank / m)
    if not question.prior.exists:
        if not basis.is_clear_cut:
            raise NotEstimableError(
                "without a prior the variance would depend on rounding, because the columns are "
                "nearly dependent, with no clear rank; use fewer of them, or give a prior, as in "
                "prior_cov=1.0" + question.precision
            )
        if outside.any() or (rank < m and not question.criterion.has_target):
            names = question.candidates.column_names()
            raise NotEstimableError(
                f"without a prior the target cannot be estimated, because "
                f"{explain_dependence(basis.null, names, resolution)}; drop what is redundant, "
                "choose a target that can be estimated, such as 'I', or give a prior, as in "
                "prior_cov=1.0" + question.precision
            )
        return np.zeros((0, rank)), in_span, reduction

    prior = basis.frame.prior
    free = m - rank
    on_span = product(host_backend(), prior, basis.span, exact=basis.is_ill)
    if not free:
        return on_span, in_span, reduction
    # With β first, the triangle gives β's mean and precision given α, and α's own precision.
    prior = np.concatenate([prior @ basis.null, on_span], axis=1)
    triangle = triangle_of(prior[np.argsort(-np.abs(prior[:, :free]).max(axis=1))])
    unexplained = solve_triangular(triangle[:free, :free], in_null.T, trans="T").T
    log_volume -= 2 * np.log(np.abs(triangle.diagonal()[:free])).sum() / m
    reduction = reduction._replace(outside=float(np.sum(unexplained**2)), log_volume=log_volume)
    return triangle[free:, free:], in_span - unexplained @ triangle[:free, free:], reduction


def _nothing_to_learn(backend: Backend, limits: Limits, variance: float) -> DesignProblem:
    """Every row is zero, so one coordinate that nothing depends on stands in."""
    zero = np.zeros((1, 1))
    A = backend.zeros(1, len(limits.upper))
    original = Original(GivenRows(backend, A, np.ones(())), None, zero[:0], zero[:0], LINEAR, zero)
    reduction = Reduction(outside=variance)
    return DesignProblem(
        backend, A, LINEAR, zero, 1 / limits.runs, limits, reduction, original, zero[0]
    )


def _unit_target(question: Question, target: Array) -> tuple[Array, Reduction]:
    if not question.criterion.has_target:
        return np.zeros((len(target), len(target))), Reduction()
    peak = np.abs(target).max() or 1.0
    return target / peak, Reduction(2 * math.log(peak))


def _compressed(rows: Array) -> Array:
    """Return K from its columns as rows. Only KKᵀ matters, so it needs no more than m of them."""
    return (rows if len(rows) <= rows.shape[1] else triangle_of(rows)).T


@compiled
def _mean_square(backend: Backend, A: Array) -> Array:
    return backend.xp.mean(candidates_of(backend, A).squared_norms())


@compiled
def _mean_outer(backend: Backend, A: Array) -> Array:
    return candidates_of(backend, A).weighted_outer(backend.full((A.shape[1],), 1 / A.shape[1]))
