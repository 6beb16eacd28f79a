"""What every design function does with its question: relax, round, search, score and explain."""

import math
import sys
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, backend_for

from .._api.shortfall import warn
from .._core.result import ConvergenceWarning
from .._tables.arrays import Table, on_host
from .._tuning.whitening import MANY_FEATURES
from .model.problem import DesignProblem
from .model.standard_form import build_problem
from .model.variance import Measurements
from .read.options import PROVEN, Brief
from .read.question import Question
from .report.design import Design
from .report.predictions import prediction_variances
from .report.summary import FEW_RUNS, Diagnostics, facts_of
from .search.relaxation import Relaxation
from .search.strategy import FewRunsSearch, Strategy

# The most by which the search's value and the true one may differ; where the search is in float32.
ROUNDING, SINGLE_ROUNDING = 1e-5, 1e-3


class Outcome(NamedTuple):
    counts: Array
    weights: Array
    variance: float
    # The same by the search's model, in which its bounds are; for D, within the prior's range.
    searched: float
    trust: float  # the factor by which a bound in that model holds of the user's
    efficiency: float
    diagnostics: Diagnostics


def plan(
    question: Question,
    brief: Brief,
    problem: DesignProblem | None = None,
    few_runs: FewRunsSearch | None = None,
) -> Design:
    problem = problem or build_problem(question, brief.limits)
    return design_of(question, problem, optimise(question, problem, brief, few_runs=few_runs))


def optimise(
    question: Question,
    problem: DesignProblem,
    brief: Brief,
    relaxation: Relaxation | None = None,
    few_runs: FewRunsSearch | None = None,
) -> Outcome:
    if not question.prior.exists:
        check_enough_runs(problem)
    strategy = Strategy(problem, brief, relaxation, few_runs)
    strategy.run(question)
    counts = strategy.counts
    value = strategy.value
    relaxed = strategy.relaxation.found
    if value == math.inf:
        raise ValueError(_why_not_estimable(problem, brief) + question.precision)

    units = problem.units
    bound = min(strategy.bound, value)
    searched = units.variance(value)
    reducible = (bound / value) ** units.power if value > 0 else 1.0
    share = units.reducible(value) / searched if 0 < searched < math.inf else 1.0
    variance, trust = checked(question, problem, value, problem.measurements(question, counts))
    efficiency = trust * min(reducible * share + (1 - share), 1.0)
    weights = relaxed.weights / (relaxed.weights.sum() or 1.0)
    _, q, m = problem.shape
    runs = int(counts.sum())
    original = problem.original
    diagnostics = Diagnostics(
        brief.clock.is_up,
        reducible >= PROVEN and trust >= PROVEN,
        strategy.obstacle.value if strategy.obstacle and efficiency < brief.goal else "",
        relaxed.gap,
        share,
        reducible,
        runs,
        m,
        brief.effort > 0 and runs * q < FEW_RUNS * m,
        bool(len(original.observed)),
        *(original.runs_needed() if runs * q < m <= MANY_FEATURES else (0, 0)),
        is_distrusted=not trust,
    )
    if diagnostics.obstacle and not diagnostics.is_late:
        warn(f"the proof is not complete, as {diagnostics.obstacle}", ConvergenceWarning)
    return Outcome(counts, weights, variance, searched, trust, efficiency, diagnostics)


def checked(
    question: Question, problem: DesignProblem, value: float, runs: Measurements
) -> tuple[float, float]:
    """Return the true variance of some runs, and how far the search's `value` of them holds.

    That is a factor for the efficiency: 1 less their rounding, or 0 if they differ by more.
    """
    searched = problem.units.variance(value)
    if (variance := problem.true_variance(question, runs)) is None:
        return searched, 1.0
    if question.letter == "D" and question.prior.is_singular:
        return variance, 1.0
    if not math.isfinite(variance):
        raise ValueError(
            "the variance overflows float64; bring the candidates, the target, prior_cov and "
            "noise_var closer to one"
        )
    return variance, trust_in(searched, variance, is_single=problem.backend.itemsize < 8)


def trust_in(searched: float, variance: float, *, is_single: bool) -> float:
    apart = abs(searched - variance) / max(searched, variance, np.finfo(float).tiny)
    return 1 - 2 * apart if apart <= (SINGLE_ROUNDING if is_single else ROUNDING) else 0.0


def design_of(question: Question, problem: DesignProblem, outcome: Outcome) -> Design:
    runs = problem.original.runs(outcome.counts)
    predictions = prediction_variances(problem.original, runs, question.deviations)
    return design_with(question, outcome, predictions)


def design_with(question: Question, outcome: Outcome, predictions: Array) -> Design:
    table = question.candidates
    return Design(
        *in_library(table, outcome.weights, outcome.counts),
        outcome.variance,
        outcome.efficiency,
        chosen_rows(table, outcome.counts),
        table.columns,
        _about=facts_of(question),
        _notes=outcome.diagnostics.notes(),
        _is_best=outcome.diagnostics.is_best,
        _predictions=predictions,
    )


def check_enough_runs(problem: DesignProblem) -> None:
    unknown, needed = problem.original.runs_needed()
    limits = problem.limits
    if limits.runs < needed:
        given = (
            f"n={limits.runs}" if limits.is_total_fixed else f"the constraints allow {limits.runs}"
        )
        besides = " that the observed rows leave open" if len(problem.original.observed) else ""
        raise ValueError(
            f"without a prior, at least {needed} runs are needed for the {unknown} independent "
            f"parameters of the target{besides}, but {given}; add runs, or give a prior, as in "
            "prior_cov=1.0"
        )


def _why_not_estimable(problem: DesignProblem, brief: Brief) -> str:
    if brief.init is not None and brief.effort == 0:
        return (
            "without a prior, the runs in init cannot estimate the target: its variance is infinite"
        )
    enough = problem.original.unknown_directions()
    limits = brief.limits
    size = f" of {limits.runs} runs" if limits.is_total_fixed else ""
    within = f" within {limits.listed()}" if limits.names else ""
    remedy = (
        "add runs" if limits.is_total_fixed and limits.runs < enough else "loosen the constraints"
    )
    if brief.clock.is_up:
        remedy = "allow more time, which ran out before the search had ended"
    return (
        f"no design{size} was found{within} that can estimate the target without a prior; it can "
        f"take {enough} well-chosen runs, so {remedy}, "
        "or give a prior, as in prior_cov=1.0"
    )


def chosen_rows(table: Table, counts: Array) -> Array:
    backend = backend_for({"candidates": table.values})
    return on_host(backend.take(table.values, backend.integers(np.flatnonzero(counts))))


def in_library(table: Table, weights: Array, counts: Array) -> tuple[Array, Array]:
    if table.rows is not None:
        series = sys.modules["pandas"].Series
        return series(weights, table.rows, name="weight"), series(counts, table.rows, name="count")
    backend = backend_for({"candidates": table.values})
    return backend.asarray(weights), backend.integers(counts)
