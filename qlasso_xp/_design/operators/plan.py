"""A design under operators: search on their sketch, and judge on the operators."""

import math
from dataclasses import replace

import numpy as np

from qlasso_backends import Array

from ..._api.shortfall import warn
from ..._core.result import ConvergenceWarning
from ..._tables.arrays import Table
from ..._tuning import operators as tuning
from ..pipeline import chosen_rows, in_library
from ..read.options import PROVEN, Brief
from ..read.prior import Prior
from ..read.question import Question
from ..read.wide_prior import WidePrior
from ..report.design import Design
from ..report.summary import Diagnostics, facts_of
from ..runs.covariances import signals_of
from ..runs.plan import plan_rows
from .forward import is_solved_for
from .judge import Judge
from .signals import Signals
from .sketch import Sketch

# An efficiency allows for so many standard errors of an estimated variance.
SAFETY = 4


def plan_operators(
    question: Question, brief: Brief, prior: WidePrior, earlier: Array, colouring: Array
) -> Design:
    """`earlier` holds the counts of the runs that were already made of the same candidates."""
    table = question.candidates
    signals = Signals(question, prior)
    count = signals.observed.stop
    runs = brief.limits.runs
    sketch = Sketch(signals, squared=question.letter == "A")
    is_cheap = count <= tuning.FEW_SOLVES or not (is_solved_for(table) or count > signals.m)
    if is_cheap or question.letter == "D":
        sketch.take_all()
    else:
        measurements = (runs + int(earlier.sum())) * signals.q + count - signals.own.stop
        sketch.grow(measurements, np.random.default_rng(brief.seed))
    judge = Judge(question, sketch, colouring)
    inner = plan_rows(_in_the_sketch(question, sketch, judge, earlier), brief, signals.m)

    counts = inner.counts
    value = judge.value(counts, earlier)
    if brief.init is not None and not np.array_equal(brief.init, counts):
        own = judge.value(brief.init, earlier)
        if own > value if question.letter == "D" else own < value:
            counts = brief.init
            value = own
    figures = _information_figures if question.letter == "D" else _variance_figures
    variance, efficiency = figures(question, inner, sketch, judge, value, runs + int(earlier.sum()))
    if efficiency < brief.goal <= inner.efficiency:
        warn(
            "the proof is not complete, as it holds of a sketch of the operators",
            ConvergenceWarning,
        )

    notes = Diagnostics(brief.clock.is_up).notes()
    if judge.standard_error:
        notes = (*notes, _estimate_note(judge.standard_error))
    # An operator's rows may be too many numbers to keep, so a design keeps which they are.
    places = np.flatnonzero(counts).astype(float)[:, None, None]
    design = Design(
        *in_library(table, inner.weights, counts),
        variance,
        min(efficiency, 1.0),
        places if is_solved_for(table) else chosen_rows(table, counts),
        table.columns,
        _about=facts_of(question),
        _notes=notes,
    )
    return replace(design, _is_best=inner._is_best and efficiency >= PROVEN)


def _in_the_sketch(question: Question, sketch: Sketch, judge: Judge, earlier: Array) -> Question:
    signals = sketch.signals
    # A model needs a parameter, even if nothing measures it.
    padding = (0, 0), (0, int(not len(sketch.basis)))
    rows = np.pad(sketch.rows, padding)
    made = signals_of(np.repeat(np.arange(signals.p), earlier), signals.q)
    observed = np.concatenate([rows[signals.observed], rows[made]])
    target: Array = "D"
    if question.letter != "D":
        target = np.pad(judge.target, padding) if judge.target.size else rows[:1]
    shape = *question.candidates.values.shape[:-1], -1
    return question._replace(
        candidates=Table(np.ascontiguousarray(rows[signals.own]).reshape(shape)),
        target=target,
        prior=Prior(np.ones(()), ""),
        deviations=np.ones(()),
        observed=observed,
        observed_deviations=np.ones((len(observed), 1)),
    )


def _variance_figures(
    question: Question, inner: Design, sketch: Sketch, judge: Judge, variance: float, runs: int
) -> tuple[float, float]:
    bound = inner.efficiency * inner.variance
    is_spanned = (
        not isinstance(question.target, str) and len(question.target) <= tuning.SPANNED_TARGETS
    )
    if sketch.lacking is not None and not is_spanned:
        # The rest of the targets is hardly measured. By Young's inequality that costs this factor.
        leak = math.sqrt((runs * sketch.signals.q + len(question.observed)) * sketch.lacking)
        beyond = judge.beyond_the_sketch(variance) - SAFETY * judge.standard_error
        bound = max(bound, (bound + beyond) / (1 + leak + leak**2))
    prior = sketch.signals.prior
    if question.letter == "A" and prior.is_diagonal and prior.diagonal is not None:
        # So many measurements lower at most as many of the prior's eigenvalues.
        measurements = runs * sketch.signals.q + len(question.observed)
        bound = max(bound, float(np.sort(prior.diagonal)[:-measurements].sum()))
    highest = variance + SAFETY * judge.standard_error
    return variance, bound / highest if highest > 0 else 1.0


def _information_figures(
    question: Question, inner: Design, sketch: Sketch, judge: Judge, information: float, runs: int
) -> tuple[float, float]:
    signals = sketch.signals
    new = int(inner.counts.sum()) * signals.q
    own, users = (new, new) if question.is_information else (max(len(sketch.basis), 1), signals.m)
    most = -own * math.log(inner.efficiency * inner.variance or np.finfo(float).tiny)
    most += (runs * signals.q + len(question.observed)) * (sketch.lacking or 0.0)
    before = 0.0 if question.is_information else signals.prior.log_determinant or 0.0
    return float(np.exp((before - information) / users)), math.exp(
        min(information - most, 0) / users
    )


def _estimate_note(standard_error: float) -> str:
    return (
        f"The prior's trace is estimated, so the variance has a standard error of "
        f"{standard_error:.2g}. The efficiency allows for {SAFETY} times that."
    )
