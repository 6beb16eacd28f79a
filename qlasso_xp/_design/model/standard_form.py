"""The change of variables from a linear model, in the user's units, to the paper's (A, K, λ).

Directions that no row measures are set aside: their variance is a constant. Where the prior is
vague or absent, the solvers and the search see a slight one in its place. A prior only lowers
variances, so their bound holds; the variance that is reported is computed without it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from qlasso_backends import Array, Backend, backend_for, host_backend, responses

from ..._core.arithmetic import compiled
from ..._core.criteria import DETERMINANT, LINEAR, Criterion
from ..._core.memory import require_factor, require_memory
from ..._driver.sweeps import scores_of
from ..read.question import Question
from . import solvers_view as views
from .basis import Basis, find_basis
from .candidates import Candidates, fetch_rows
from .estimability import explain_dependence, has_part_in, triangle_of
from .original import MANY_FEATURES, Original
from .row_span import RowSpan, in_the_rows_span
from .transform import moment_rows

# Many candidates are used as they are if the runs cannot outweigh the prior by more than this.
WELL_CONDITIONED = 1e4


class Units(NamedTuple):
    """From the solvers' value to the user's variance: constant + factor · value^power."""

    constant: float = 0.0
    log_factor: float = 0.0
    power: float = 1.0

    def reducible(self, value: float) -> float:
        return float(np.exp(self.log_factor + self.power * np.log(value))) if value > 0 else 0.0

    def variance(self, value: float) -> float:
        return self.constant + self.reducible(value)


class Experiment(NamedTuple):
    """Under `runs` runs split as w, the posterior covariance is λM(w)⁻¹."""

    backend: Backend
    A: Array
    criterion: Criterion
    target: Array  # (m, r), float64 on the host
    lam: float
    runs: float
    units: Units
    original: Original  # of a mean over draws, that of a typical one
    slight: Array  # marks the coordinates in which the solvers see more of a prior than there is
    # For whitened candidates: takes other rows of the user's, with unit noise, to those of `rows`.
    change: Array = None
    # For a mean over draws: the true value of runs (S, n, q, m) in the user's coordinates.
    averaged: Callable[[Array], float] | None = None
    raw: Array = None  # every candidate in those
    typical: int = 0  # the draw that `original` is of

    @property
    def shape(self) -> tuple[int, int, int]:
        """p, q and each draw's m."""
        return self.A.shape[1], responses(self.A), self.A.shape[0] // max(1, self.criterion.draws)

    @property
    def targets(self) -> Array:
        """The target, with the draws along a leading axis if there are any."""
        draws = self.criterion.draws
        return self.target.reshape(draws, -1, self.target.shape[1]) if draws else self.target

    def value(self, counts: Array) -> float:
        """Return a design's value under the user's own prior; infinite if it is not estimable."""
        if self.averaged is None:
            return self.original.value(counts)
        used = np.flatnonzero(counts)
        return self.value_of_rows(self.raw[:, used], counts[used])

    def value_of_rows(self, rows: Array, counts: Array) -> float:
        """Likewise for rows of the user's, with unit noise, that need not be candidates."""
        runs = rows * np.sqrt(counts)[:, None, None]
        if self.averaged is None:
            return self.original.value_of(self.original.coordinates(runs))
        return self.averaged(runs)

    def seen(self, rows: Array) -> Array:
        """Return such rows (..., N, q, m) as the search sees them."""
        flat = rows.reshape(*self.change.shape[:-2], -1, rows.shape[-1])
        return (flat @ self.change).reshape(*rows.shape[:-1], -1)

    @property
    def row_scale(self) -> float:
        """What turns columns of A into rows with unit noise under a unit prior."""
        return 1 / math.sqrt(self.runs * self.lam)

    def rows(self, index: Array) -> Array:
        """Fetch such rows to the host in float64, as (N, q, m) after any axis of draws."""
        rows, (_, q, m) = fetch_rows(self.backend, self.A, index) * self.row_scale, self.shape
        if not (draws := self.criterion.draws):
            return rows
        return np.ascontiguousarray(np.moveaxis(rows.reshape(len(index), q, draws, m), 2, 0))

    def columns(self, index: Array) -> Array:
        """Fetch some of A likewise."""
        rows = fetch_rows(self.backend, self.A, index)
        return rows[:, 0].T if self.A.ndim == 2 else rows.transpose(2, 0, 1)

    def scores(self, dual: Array) -> Array:
        """Return ‖RᵢY‖ for the rows of every candidate, on the host."""
        backend, peak = self.backend, np.abs(dual).max() or 1.0
        dual = backend.asarray(dual.reshape(-1, dual.shape[-1]) / peak)
        scores = backend.to_host(scores_of(backend, self.A, dual, draws=self.criterion.draws))
        return np.asarray(scores, dtype=float) * (peak * self.row_scale)


def candidates_of(question: Question) -> Candidates:
    values = question.candidates.values
    backend = backend_for({"candidates": values})
    A = values.T if values.ndim == 2 else backend.xp.permute_dims(values, (2, 0, 1))
    return Candidates(backend, backend.passes.adopt(A), question.deviations)


def build_experiment(
    question: Question, runs: float, caps: Array, *, whitens: bool = False
) -> Experiment:
    """`caps` are the most runs that each candidate may have."""
    backend, A, _ = candidates = candidates_of(question)
    if not whitens and (span := _span_that_pays(question, A)) is not None:
        experiment = build_experiment(span.question, runs, caps)
        return experiment._replace(units=_with_the_outside(experiment.units, span))
    if not whitens and _can_stay_as_it_is(question, backend, A, runs):
        return _as_it_is(question, backend, A, runs)
    return _whitened(question, candidates, runs, caps)


def _span_that_pays(question: Question, A: Array) -> RowSpan | None:
    """Rows to predict need no square matrix as they are, and then no copy either."""
    is_light = A.shape[0] > MANY_FEATURES and not isinstance(question.target, str)
    return None if is_light and not len(question.observed) else in_the_rows_span(question)


def _with_the_outside(units: Units, span: RowSpan) -> Units:
    if span.question.letter != "D":
        return units._replace(constant=units.constant + span.outside)
    # The variance is a geometric mean over the directions.
    rest = (1 - span.share) * math.log(span.outside)
    constant = units.constant**span.share * math.exp(rest)
    return Units(constant, span.share * units.log_factor + rest, span.share * units.power)


def _can_stay_as_it_is(question: Question, backend: Backend, A: Array, runs: float) -> bool:
    prior, m = question.prior, A.shape[0]
    if prior.root.ndim or not prior.exists or len(question.observed):
        return False
    if m > MANY_FEATURES and not isinstance(question.target, str):
        return True
    if question.deviations.ndim or math.prod(A.shape) <= views.SMALL:
        return False
    (mean_square,) = backend.read(_mean_square(backend, A))
    outweighs = runs * mean_square * (prior.root / question.deviations) ** 2
    # A dense copy of a sparse matrix may not fit, so that is spared as long as float64 allows.
    return bool(outweighs <= (WELL_CONDITIONED**2 if sparse.issparse(A) else WELL_CONDITIONED))


def _as_it_is(question: Question, backend: Backend, A: Array, runs: float) -> Experiment:
    """Only λ changes, so the candidates need no copy."""
    m, root, deviations = A.shape[0], float(question.prior.root), question.deviations
    if not isinstance(question.target, str):
        target = _compressed(question.target)
    elif question.target == "I":
        target = root_of_moments(np.asarray(backend.to_host(_mean_outer(backend, A)), dtype=float))
    else:
        target = np.eye(m)
    if deviations.ndim:
        require_memory(backend, math.prod(A.shape), "the scaled candidates", "use one noise_var")
        precisions = 1 / deviations.reshape(-1, *deviations.shape[1:] or (1,) * (A.ndim - 2))
        A, deviations = backend.passes.adopt(A * backend.asarray(precisions)), np.ones(())
    criterion, target, units = _unit_target(question, target, Units(log_factor=2 * math.log(root)))
    lam, nothing = float(deviations / root) ** 2 / runs, np.zeros((0, m))
    candidates, rows = Candidates(backend, A, deviations / root), target.T
    original = Original(candidates, None, nothing, nothing, rows if criterion.is_linear else None)
    return Experiment(backend, A, criterion, target, lam, runs, units, original, np.zeros(m, bool))


def _whitened(question: Question, candidates: Candidates, runs: float, caps: Array) -> Experiment:
    backend, A, prior = candidates.backend, candidates.A, question.prior
    m = A.shape[0]
    require_factor(host_backend(), m, "the change of coordinates", "use fewer features")
    # With a prior, even the rounding errors in float32 candidates are information like any other.
    eps = max(host_backend().eps if prior.exists else backend.eps, question.accuracy)
    wanted = np.zeros((0, m)) if isinstance(question.target, str) else question.target
    basis, sample = find_basis(candidates, question.observed, wanted, eps)
    known, wanted, units = _without_the_null(question, basis)
    observed = basis.in_span(question.observed) / question.observed_deviations
    original = Original(candidates, basis, observed, known, wanted)
    if not basis.span.size:
        return _nothing_to_learn(question, backend, A.shape[1], runs, units)

    even = np.minimum(runs / len(caps), np.maximum(caps, 1))
    seen = views.solvers_view(original, basis, sample, even, runs)
    if isinstance(question.target, str) and question.target == "I":
        wanted = moment_rows(candidates, basis, seen.sample)
    if question.letter == "D":
        units = units._replace(log_factor=units.log_factor - seen.log_unit * units.power)
    target = _compressed(seen.of_rows(wanted))
    criterion, unit_target, units = _unit_target(question, target, units)
    wanted = wanted / (np.abs(target).max() or 1.0) if criterion.is_linear else None
    original = original._replace(target=wanted, log_unit=seen.log_unit)
    return Experiment(
        seen.backend,
        seen.A,
        criterion,
        unit_target,
        seen.lam,
        runs,
        units,
        original,
        seen.slight,
        seen.of_rows(basis.in_span(np.eye(m))),
    )


def _without_the_null(question: Question, basis: Basis) -> tuple[Array, Array, Units]:
    """Return rows that stand for the prior on α, the target's rows in α, and the units."""
    (m, rank), resolution = basis.span.shape, basis.resolution
    wanted = np.eye(m) if question.letter == "A" else np.zeros((0, m))
    wanted = wanted if isinstance(question.target, str) else question.target
    in_span, in_null = basis.in_span(wanted), basis.in_null(wanted)
    outside = has_part_in(wanted / basis.scales, basis.null, resolution)
    in_null[~outside] = 0
    units = Units(0.0, 2 * basis.log_volume / m, rank / m) if question.letter == "D" else Units()
    if question.letter == "D" and question.prior.is_singular:
        units = units._replace(log_factor=-math.inf)
    if not question.prior.exists:
        if outside.any() or (question.letter == "D" and rank < m):
            names = question.candidates.column_names()
            raise ValueError(
                f"without a prior the target cannot be estimated, because "
                f"{explain_dependence(basis.null, names, resolution)}; drop what is redundant, "
                "choose a target that can be estimated, such as 'I', or give a prior_cov"
                + question.precision
            )
        return np.zeros((0, rank)), in_span, units

    prior, free = question.prior.rows(m), m - rank
    if not free:
        return basis.in_span(prior), in_span, units
    # With β first, the triangle gives β's mean and precision given α, and α's own precision.
    prior = np.concatenate([basis.in_null(prior), basis.in_span(prior)], axis=1)
    triangle = triangle_of(prior[np.argsort(-np.abs(prior[:, :free]).max(axis=1))])
    unexplained = solve_triangular(triangle[:free, :free], in_null.T, trans="T").T
    if question.letter == "D":
        volume = np.log(np.abs(triangle.diagonal()[:free])).sum()
        units = units._replace(log_factor=units.log_factor - 2 * volume / m)
    units = units._replace(constant=float(np.sum(unexplained**2)))
    return triangle[free:, free:], in_span - unexplained @ triangle[:free, free:], units


def _nothing_to_learn(
    question: Question, backend: Backend, p: int, runs: float, units: Units
) -> Experiment:
    """Every row is zero, so one coordinate that nothing depends on stands in."""
    constant = math.exp(units.log_factor) if question.letter == "D" else units.constant
    zero, A = np.zeros((1, 1)), backend.zeros(1, p)
    original = Original(Candidates(backend, A, np.ones(())), None, zero[:0], zero[:0], zero)
    return Experiment(
        backend, A, LINEAR, zero, 1 / runs, runs, Units(constant), original, zero[0] > 0
    )


def _unit_target(question: Question, target: Array, units: Units) -> tuple[Criterion, Array, Units]:
    if question.letter == "D":
        return DETERMINANT, np.zeros((len(target), len(target))), units
    peak = np.abs(target).max() or 1.0
    return LINEAR, target / peak, units._replace(log_factor=units.log_factor + 2 * math.log(peak))


def _compressed(rows: Array) -> Array:
    """Return K from its columns as rows. Only KKᵀ matters, so it needs no more than m of them."""
    return (rows if len(rows) <= rows.shape[1] else triangle_of(rows)).T


def root_of_moments(moments: Array) -> Array:
    # Equilibrate, so that a column in small units is not lost among the others.
    scales = np.sqrt(np.diag(moments))
    safe = np.where(scales > 0, scales, 1.0)
    values, vectors = np.linalg.eigh(moments / np.outer(safe, safe))
    kept = values > len(values) * np.finfo(float).eps * values[-1]
    kept[-1] = True
    return scales[:, None] * vectors[:, kept] * np.sqrt(np.maximum(values[kept], 0))


@compiled
def _mean_square(backend: Backend, A: Array) -> Array:
    return backend.xp.mean(backend.passes.squared_norms(A))


@compiled
def _mean_outer(backend: Backend, A: Array) -> Array:
    return backend.passes.weighted_outer(A, backend.full((A.shape[1],), 1 / A.shape[1]))
