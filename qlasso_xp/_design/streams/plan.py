"""Exact and approximate designs on a stream."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qlasso_backends import Array, host_backend

from ..._api.shortfall import warn
from ..._core.arguments import check_count, check_number, refuse_gradients
from ..._core.posterior import root_after
from ..._core.result import ConvergenceWarning, Status
from ..._streams.stream import Stream, other_columns
from ..._tuning import streaming
from ..._tuning.effort import CHEAP_RELAXATION
from ..pipeline import Outcome, design_of, optimise
from ..read.allowed_counts import check_runs, read_cap
from ..read.clock import Clock
from ..read.options import PROVEN, Controls
from ..read.question import Asked
from ..read.used import Used
from ..report.approximate import ApproximateDesign
from ..report.design import Design
from ..runs.row_search import row_covariances, row_search
from .pool import StreamPool, refuse_per_candidate

UNREAD = "The time ran out before one full pass over the stream, so nothing is proven."
SAMPLED_MEAN = " The variance is a mean over the rows that were kept."
OUTSIDE = "screening leaves more of the stream's candidates than a pool holds"


def plan_stream(stream: Stream, n: Any, asked: Asked, controls: Controls, used: Used) -> Design:
    names = "init", "min_counts", "max_counts", "constraints"
    refuse_per_candidate(**{name: getattr(controls, name) for name in names})
    goal = controls.goal
    cap = read_cap(controls.repeats, controls.max_counts)
    check_runs(n := check_count("n", n))
    pool = StreamPool(stream, asked, n, cap, controls.clock, used)
    _fill(pool, goal)

    def searched(init: Array | None, goal: float) -> Outcome:
        brief = controls.brief(pool.problem.limits, init)
        brief = brief._replace(goal=goal, is_resumed=init is not None)
        few_runs = row_search(row_covariances(pool.question, brief), brief)
        return optimise(pool.question, pool.problem, brief, pool.relaxation(), few_runs)

    outcome = searched(None, 0.0)
    has_few_runs = outcome.diagnostics.has_few_runs
    for _ in range(streaming.DESIGN_PASSES if has_few_runs else 0):
        before = outcome.searched
        if not (pool.bound < streaming.LOOSE * before and pool.outside < before and pool.can_go_on):
            break
        outcome = searched(pool.grow_by_the_design(outcome.counts), 0.0)
        if outcome.searched > before * (1 - streaming.CLOSE):
            break
    if goal and not outcome.diagnostics.is_best:
        outcome = searched(outcome.counts, goal)
    return _design_of(pool, _against_the_stream(pool, outcome, goal), stream)


def _fill(pool: StreamPool, goal: float) -> None:
    """Make passes until the stream's bound is close to the pool's."""
    while pool.can_go_on and pool.outside != math.inf:
        relaxed = pool.relaxation().found
        gap = streaming.CLOSE if relaxed.work < CHEAP_RELAXATION else streaming.CLOSE_IF_DEAR
        gap = streaming.CLOSE_FOR_A_PROOF if goal else gap
        # A wide problem's relaxation is rough, and further passes could not make up for that.
        wanted = (1 - max(gap, relaxed.gap)) * pool.problem.units.variance(relaxed.bound)
        if pool.bound >= wanted:
            return
        pool.grow_by_the_relaxation(relaxed.dual, relaxed.weights)


def _against_the_stream(pool: StreamPool, outcome: Outcome, goal: float) -> Outcome:
    """Replace what is proven within the pool by what is proven of the whole stream."""
    variance = outcome.searched
    diagnostics = outcome.diagnostics
    inside = min(np.fmax(pool.outside, 0.0), outcome.efficiency * variance)
    efficiency = outcome.trust * _efficiency(np.maximum(pool.bound, inside), variance)
    is_late = diagnostics.is_late or (pool.is_late and not efficiency >= PROVEN)
    is_best = diagnostics.is_best and efficiency >= PROVEN
    diagnostics = diagnostics._replace(is_best=is_best, is_late=is_late)
    if efficiency < goal and not (diagnostics.obstacle or is_late):
        warn(f"the proof is not complete, as {OUTSIDE}", ConvergenceWarning)
        diagnostics = diagnostics._replace(obstacle=OUTSIDE)
    if diagnostics.reducible_share == 1:
        diagnostics = diagnostics._replace(efficiency=efficiency)
    return outcome._replace(efficiency=efficiency, diagnostics=diagnostics)


def _efficiency(bound: float, variance: float) -> float:
    """The bound is NaN until a whole pass has been made, and then so is this."""
    return float(np.minimum(bound / variance, 1.0) if variance else 1 + 0 * bound)


def _design_of(pool: StreamPool, outcome: Outcome, stream: Stream) -> Design:
    size = stream.shape[0]
    chosen = pool.rows.index[outcome.counts > 0]
    question = pool.question
    design = design_of(pool.question, pool.problem, outcome)
    unread = UNREAD + SAMPLED_MEAN if question.letter == "I" else UNREAD
    return replace(
        design,
        weights=pool.rows.spread(outcome.weights, size),
        counts=pool.rows.spread(outcome.counts, size),
        _about=(*design._about, ("passes", str(pool.reader.passes))),
        _notes=(unread,) if pool.reader.first is None else design._notes,
        _others=other_columns(stream, chosen),
        _vector_column=stream._vector_column,
    )


def approximate_stream(
    stream: Stream,
    repeats: Any,
    used: Used,
    tol: Any,
    in_memory: Callable[..., ApproximateDesign],
    **given: Any,
) -> ApproximateDesign:
    """`in_memory` is `approximate_design`, which solves each pool."""
    for name, value in given.items():
        refuse_gradients(name, value, "a design on a stream")
    refuse_per_candidate(min_counts=given["min_counts"], max_counts=given["max_counts"])
    runs = check_number("n", given["n"])
    cap = read_cap(repeats, given["max_counts"], whole=False)
    asked = Asked._make(given[name] for name in Asked._fields)
    host = host_backend()
    with host.scope():
        pool = StreamPool(stream, asked, runs, cap, Clock(), used)
        default = 1e-8 if pool.reader.itemsize == 8 else 1e-4
        tol = default if tol is None else check_number("tol", tol, allow_zero=True)
        last = math.inf
        while True:
            question = pool.question
            problem = pool.problem
            prior = question.prior.root
            found = in_memory(
                question.candidates.values.astype(float),
                runs,
                target=question.target,
                prior_cov=(prior @ prior.T if prior.ndim else prior**2)
                if question.prior.exists
                else None,
                noise_var=question.deviations**2,
                observed=question.observed,
                observed_noise_var=question.observed_deviations[:, 0] ** 2,
                max_counts=pool.caps_of(pool.rows),
                tol=min(tol, 1e-8),
            )
            variance = problem.units.variance(problem.value(runs * found.weights))
            efficiency = _efficiency(pool.bound, variance)
            is_stalled = abs(variance - last) <= 1e-3 * tol * variance
            if efficiency >= 1 - tol or is_stalled or not pool.can_go_on:
                break
            last = variance if pool.reader.passes else last
            rows = problem.runs(runs * found.weights).reshape(-1, problem.shape[2])
            # All but a trace of the ridge is taken out again.
            root = root_after(host, rows.T @ rows - np.diag(problem.ridge_shares * (1 - 1e-4)))
            dual = problem.criterion.unit_dual(host, root, problem.target)
            pool.grow_by_the_relaxation(dual, found.weights)
    status = Status.CONVERGED if efficiency >= 1 - tol else Status.PRECISION_LIMIT
    if status != Status.CONVERGED:
        warn(
            f"approximate_design proves an efficiency of only 1 − {1 - efficiency:.1e} on the "
            f"stream, which is not within tol={tol:.1e}; centre and scale the columns, or "
            "raise tol",
            ConvergenceWarning,
        )
    weights = pool.rows.spread(found.weights, stream.shape[0])
    return ApproximateDesign(weights, found.variance, np.float64(efficiency), status)
