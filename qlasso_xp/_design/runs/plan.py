"""`optimal_design` on rows: for few runs of a large model, from their covariances."""

import math
from dataclasses import replace

import numpy as np

from qlasso_backends import Array

from ..._tuning import runs as tuning
from ..._tuning.effort import LOOSE_GAP
from ..model.variance import Measurements, information, true_variance
from ..pipeline import Outcome, design_with, plan, trust_in
from ..read.options import PROVEN, Brief
from ..read.question import Question
from ..read.wide_prior import WidePrior
from ..report.design import Design
from ..report.predictions import MOST_PREDICTIONS, PREDICTION_WORK
from ..report.summary import Diagnostics
from .bounds import Bound, bound_of, is_worth_relaxing
from .covariances import Covariances
from .guide import guide_for, guide_work
from .posterior import runs_of, value_of, whitener_of
from .row_search import row_covariances, row_search
from .rows import RowCovariances
from .search import search, walk_work

# Fetching a number costs as much as so many multiplications.
FETCHING = 500


def plan_rows(question: Question, brief: Brief, stands_for: int = 0) -> Design:
    """Take the runs' side where it suits. The rows may be a sketch of so many parameters."""
    covariances = row_covariances(question, brief, None, stands_for)
    if covariances is not None and _suits(question, brief, covariances, stands_for):
        generosity = tuning.SKETCH_WORK if stands_for else 1
        return plan_few_runs(question, brief, covariances.prepared(), None, generosity)
    design = plan(question, brief, few_runs=row_search(covariances, brief))
    if not question.is_information:
        return design
    counts = design._counts_on_host()
    *shape, m = question.candidates.values.shape
    measurements = int(counts.sum()) * math.prod(shape[1:])
    efficiency = design.efficiency ** (m / measurements)
    return replace(
        design,
        variance=math.exp(-information(question, counts) / measurements),
        efficiency=efficiency,
        _is_best=design._is_best and efficiency >= PROVEN,
    )


def suited_covariances(question: Question, brief: Brief, wide: WidePrior) -> RowCovariances | None:
    """Return None where the runs' side cannot serve under such a prior."""
    covariances = None if brief.goal else row_covariances(question, brief, wide)
    if covariances is None or covariances.strength > tuning.STRONGEST:
        return None
    return covariances.prepared()


def _suits(question: Question, brief: Brief, covariances: RowCovariances, stands_for: int) -> bool:
    *shape, m = question.candidates.values.shape
    parameters = max(m, stands_for)
    is_large = math.prod(shape) * parameters >= tuning.LARGE and parameters >= tuning.WIDE
    return is_large and not brief.goal and covariances.strength <= tuning.STRONGEST


def plan_few_runs(
    question: Question,
    brief: Brief,
    covariances: RowCovariances,
    wide: WidePrior | None,
    generosity: float = 1,
) -> Design:
    """The bound gets `generosity` times its usual work."""
    is_scored = brief.init is not None and not brief.effort
    work = generosity * brief.effort * walk_work(covariances, brief.limits.runs)
    guide = None
    allowed = guide_work(question, covariances, brief.clock, work) if wide is None else 0.0
    if allowed and is_worth_relaxing(covariances, brief):
        guide = guide_for(question, brief, allowed)
    counts = brief.init if is_scored else search(covariances, brief, guide=guide)
    assert counts is not None
    is_relaxed = guide is not None and guide.gap <= LOOSE_GAP
    bound = bound_of(covariances, counts, brief, 0.0 if is_relaxed else work)
    if guide is not None and (is_relaxed or guide.bound > bound.value):
        bound = Bound(max(bound.value, guide.bound), guide.weights)
    searched = value_of(covariances, counts)
    m = question.candidates.values.shape[-1]
    runs = brief.limits.runs
    if covariances.r:
        efficiency = bound.value / searched if searched > 0 else 1.0
    elif question.is_information:
        measurements = runs * covariances.q
        efficiency = math.exp((bound.value - searched) / measurements)
        before = value_of(covariances, 0 * counts) if covariances.earlier else 0.0
        searched = math.exp((searched - before) / measurements)
    else:
        efficiency = math.exp((bound.value - searched) / m)
        logarithm = (wide or WidePrior.of(question.prior, m)).log_determinant
        searched = float(np.exp(((logarithm or 0.0) + searched) / m))
    variance = _true_variance(question, covariances, counts, wide) or searched
    trust = trust_in(searched, variance, is_single=False)
    efficiency = trust * min(efficiency, 1.0)
    diagnostics = Diagnostics(
        is_late=brief.clock.is_up,
        efficiency=efficiency,
        runs=runs,
        parameters=m,
        has_few_runs=brief.effort > 0,
        has_observed=bool(covariances.earlier),
        is_distrusted=not trust,
    )
    outcome = Outcome(counts, bound.weights, variance, searched, trust, efficiency, diagnostics)
    return design_with(question, outcome, _predictions(question, covariances, counts))


def _true_variance(
    question: Question, covariances: RowCovariances, counts: Array, wide: WidePrior | None
) -> float | None:
    """Return None where the covariances' own value cancels no digits, or is all that there is."""
    if wide is None and question.is_information:
        return math.exp(-information(question, counts) / (counts.sum() * covariances.q))
    if wide is None:
        return true_variance(question, Measurements.of_counts(question, counts), 0, True)
    if isinstance(question.target, str):
        return None
    index = covariances.with_earlier(runs_of(counts))
    rows = covariances.rows(index)
    whitener = whitener_of(covariances, index)
    coef = question.target @ wide.times(rows).T @ whitener.T @ whitener
    # The prediction's own error is stationary in the coefficients, so their rounding is squared.
    residuals = question.target - coef @ rows
    return float(np.vdot(residuals, wide.times(residuals)) + np.vdot(coef, coef))


def _predictions(question: Question, covariances: Covariances, counts: Array) -> Array:
    p, q, m = covariances.p, covariances.q, question.candidates.values.shape[-1]
    runs = covariances.with_earlier(runs_of(counts))
    work = q * m * (len(runs) * q + FETCHING)
    size = min(p, MOST_PREDICTIONS, max(1, int(PREDICTION_WORK / work)))
    index = np.sort(np.random.default_rng(0).choice(p, size, replace=False))
    shares = covariances.with_runs(index, runs) @ whitener_of(covariances, runs).T
    left = np.linalg.diagonal(covariances.own()[index]) - np.vecdot(shares, shares).reshape(-1, q)
    deviations = question.deviations
    noise = (deviations.reshape(p, -1)[index] if deviations.ndim else deviations) ** 2
    return np.sum(np.maximum(left, 0) * noise, axis=1)
