"""What every design function does with its question: relax, round, search, score and explain."""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, backend_for

from .._api.shortfall import warn
from .model.estimability import triangle_of
from .model.evening import evened_out
from .model.original import MANY_FEATURES
from .model.problem import DesignProblem
from .model.standard_form import build_problem
from .read.options import Brief
from .read.question import Question
from .read.tables import Table, on_host
from .relax.relaxation import Relaxation
from .report.design import Design
from .report.summary import FEW_RUNS, Diagnostics, facts_of, note_on_repeats
from .report.true_value import leans_on_the_prior, prediction_variances
from .search.exact import ENUMERATION_ERROR, Search, Searched
from .search.rounding import NoneFoundError

# A true value this much above the search's shows that the slight prior has stood in for a run.
MISLED = 1e-3
LEANS_ON_THE_DEFAULT = (
    "these runs do not measure every direction that the target depends on, though other runs "
    "could: the default prior (variance 1 in the units of each column) stands in for the rest, and "
    "the model cannot be fitted without it. Pass prior_cov=None for no prior, or give the "
    "prior_cov that you mean"
)


# Takes the search and a design, and returns a better one by the caller's own measure.
Refinement = Callable[[Search, Array], Array]


class Outcome(NamedTuple):
    counts: Array
    weights: Array
    variance: float
    efficiency: float
    diagnostics: Diagnostics


def plan(question: Question, brief: Brief, problem: DesignProblem | None = None) -> Design:
    problem = problem or build_problem(question, brief.limits)
    return design_of(question, problem, optimise(question, problem, brief))


def optimise(
    question: Question, problem: DesignProblem, brief: Brief, refine: Refinement | None = None
) -> Outcome:
    if not question.prior.exists:
        check_enough_runs(problem)
    relaxation, search = _search(problem, brief)
    (counts, enumerated), value = _exact_design(question, search, brief, thorough=refine is None)
    if refine is not None and brief.amount > 0:
        counts = refine(search, counts)
        value = problem.value(counts)
    if value == math.inf:
        raise ValueError(_why_not_estimable(problem, brief) + question.precision)
    if value > 0:
        relaxation.tighten(value)

    if question.prior.is_default and leans_on_the_prior(problem.original, counts):
        warn(LEANS_ON_THE_DEFAULT)
    units, bound = problem.units, _lower_bound(relaxation.found.bound, enumerated, value)
    variance = units.variance(value)
    reducible = (bound / value) ** units.power if value > 0 else 1.0
    share = units.reducible(value) / variance if 0 < variance < math.inf else 1.0
    efficiency = min(reducible * share + (1 - share), 1.0)
    weights = relaxation.found.weights / (relaxation.found.weights.sum() or 1.0)
    (_, q, m), runs, original = problem.shape, int(counts.sum()), problem.original
    diagnostics = Diagnostics(
        brief.clock.is_up,
        value * (1 - 2 * ENUMERATION_ERROR) <= enumerated,
        relaxation.found.gap,
        share,
        reducible,
        runs,
        m,
        brief.amount > 0 and runs * q < FEW_RUNS * m,
        bool(len(original.observed)),
        *(original.runs_needed() if runs * q < m <= MANY_FEATURES else (0, 0)),
    )
    return Outcome(counts, weights, variance, efficiency, diagnostics)


def design_of(question: Question, problem: DesignProblem, outcome: Outcome) -> Design:
    (counts, weights, variance, efficiency, diagnostics), table = outcome, question.candidates
    rows, notes = _chosen_rows(table, counts), diagnostics.notes()
    if problem.limits.upper.max() == 1 < problem.limits.runs:
        notes += note_on_repeats(question, rows)
    return Design(
        *_in_library(table, weights, counts),
        variance,
        efficiency,
        rows,
        table.columns,
        _about=facts_of(question),
        _notes=notes,
        _predictions=prediction_variances(
            problem.original, problem.original.runs(counts), question.deviations
        ),
    )


def _search(problem: DesignProblem, brief: Brief) -> tuple[Relaxation, Search]:
    relaxation = Relaxation(problem, brief.clock)
    return relaxation, Search(problem, relaxation.found, brief.amount, brief.seed, brief.clock)


def _lower_bound(relaxed: float, enumerated: float, value: float) -> float:
    """Prefer the relaxation's, which compares across sizes, unless it proves next to nothing."""
    return min(enumerated if relaxed < enumerated / 2 else relaxed, value)


def _exact_design(
    question: Question | None, search: Search, brief: Brief, *, thorough: bool
) -> tuple[Searched, float]:
    """Return the design, and its true value."""
    problem = search.problem

    def scored(counts: Array) -> tuple[Searched, float]:
        return Searched(counts, 0.0), problem.value(counts)

    def better(*designs: tuple[Searched, float]) -> tuple[Searched, float]:
        return min(designs, key=lambda design: design[1])

    if brief.init is not None and brief.amount == 0:
        return scored(brief.init)
    try:
        best = scored(search.rounded())
    except NoneFoundError:
        if brief.init is None:
            raise
        best = scored(brief.init)
    is_wide = np.count_nonzero(search.relaxed.weights) > np.count_nonzero(best[0].counts)
    is_worth_it = best[1] == math.inf or (brief.amount > 0 and (is_wide or brief.clock.is_up))
    if is_worth_it and (selected := search.selected()) is not None:
        best = better(best, scored(selected))
    if brief.init is not None:
        best = better(scored(brief.init), best)
    if brief.amount == 0 and best[1] < math.inf:
        return best

    search.amount = brief.amount or 1.0
    found = search.improved(best[0].counts, thorough=thorough)
    best = better(best, scored(found.counts))
    if (
        problem.slight.any()
        and not problem.criterion.draws
        and best[1] > found.bound * (1 + MISLED)
    ):
        seen = search.value(found.counts)
        if best[1] > seen * (1 + MISLED) and problem.criterion.has_target:
            # Penalise unmeasured directions, each by a hundred times the value.
            every = np.diag(10 * math.sqrt(seen) * problem.slight)
            target = triangle_of(np.concatenate([problem.target, every], axis=1).T).T
            search.problem = problem._replace(target=target)
            best = better(best, scored(search.improved(found.counts).counts))
        if (
            best[1] > seen * (1 + MISLED)
            and (evened := evened_out(question, problem.original)) is not None
        ):
            other = build_problem(evened, problem.limits)
            again = _exact_design(None, _search(other, brief)[1], brief, thorough=thorough)
            best = better(best, scored(again[0].counts))
    return best[0]._replace(bound=found.bound), best[1]


def check_enough_runs(problem: DesignProblem) -> None:
    (unknown, needed), limits = problem.original.runs_needed(), problem.limits
    if limits.runs < needed:
        given = (
            f"n={limits.runs}" if limits.is_total_fixed else f"the constraints allow {limits.runs}"
        )
        besides = " that the observed rows leave open" * bool(len(problem.original.observed))
        raise ValueError(
            f"without a prior, at least {needed} runs are needed for the {unknown} independent "
            f"parameters of the target{besides}, but {given}; add runs, or give a prior_cov"
        )


def _why_not_estimable(problem: DesignProblem, brief: Brief) -> str:
    if brief.init is not None and brief.amount == 0:
        return (
            "without a prior, the runs in init cannot estimate the target: its variance is infinite"
        )
    enough = problem.original.unknown_directions()
    limits = brief.limits
    size = f" of {limits.runs} runs" * limits.is_total_fixed
    within = f" within {limits.listed()}" * bool(limits.names)
    remedy = (
        "add runs" if limits.is_total_fixed and limits.runs < enough else "loosen the constraints"
    )
    if brief.clock.is_up:
        remedy = "allow more time, which ran out before the search had ended"
    return (
        f"no design{size} was found{within} that can estimate the target without a prior; it can "
        f"take {enough} well-chosen runs, so {remedy}, "
        "or give a prior_cov"
    )


def _chosen_rows(table: Table, counts: Array) -> Array:
    backend = backend_for({"candidates": table.values})
    return on_host(backend.take(table.values, backend.integers(np.flatnonzero(counts))))


def _in_library(table: Table, weights: Array, counts: Array) -> tuple[Array, Array]:
    if table.rows is not None:
        series = sys.modules["pandas"].Series
        return series(weights, table.rows, name="weight"), series(counts, table.rows, name="count")
    backend = backend_for({"candidates": table.values})
    return backend.asarray(weights), backend.integers(counts)
