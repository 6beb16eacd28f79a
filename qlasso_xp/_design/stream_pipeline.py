"""Exact and approximate designs on a stream."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qlasso_backends import Array, host_backend

from .._api.checks import check_count, check_number, refuse_gradients
from .._api.shortfall import warn
from .._core.posterior import root_after
from .._core.result import ConvergenceWarning, Status
from .._streams.stream import Stream
from .._tuning import streaming
from .pipeline import design_of, optimise
from .read.clock import Clock, running_clock
from .read.options import PROVEN, Brief, Controls, cap_for, read_goal
from .read.question import Asked
from .relax.relaxation import Relaxation
from .report.approximate import ApproximateDesign
from .report.design import Design
from .stream_pool import StreamPool, refuse_per_candidate

UNREAD = "The time ran out before one full pass over the stream, so nothing is proven."
OUTSIDE = "screening leaves more of the stream's candidates than a pool holds"


def _cap(repeats: Any, max_counts: Any, check: Callable[[str, Any], float]) -> float:
    most = math.inf if max_counts in (None, math.inf) else check("max_counts", max_counts)
    return min(float(cap_for(1, repeats)[0]), most)


def plan_stream(
    stream: Stream, n: Any, asked: Asked, repeats: Any, controls: Controls, clock: Clock
) -> Design:
    names = "init", "min_counts", "max_counts", "constraints"
    refuse_per_candidate(**{name: getattr(controls, name) for name in names})
    amount, goal = (
        check_number("effort", controls.effort, allow_zero=True),
        read_goal(controls.prove),
    )
    seed, cap = (
        check_count("seed", controls.seed, 0),
        _cap(repeats, controls.max_counts, check_count),
    )
    pool = StreamPool(stream, asked, check_count("n", n), cap, clock)
    close = streaming.CLOSE_FOR_A_PROOF if goal else streaming.CLOSE
    while pool.can_go_on:
        relaxation = Relaxation(
            pool.problem, replace(clock, seconds=streaming.PASS_TIME * clock.seconds)
        )
        weights, dual, bound, *_ = relaxation.found
        if pool.bound >= (1 - close) * pool.problem.units.variance(bound):
            break
        pool.grow_by_the_relaxation(dual, weights)
        if pool.outside == math.inf:
            break

    def searched(init: Array | None, goal: float) -> Any:
        brief = Brief(pool.problem.limits, init, amount, seed, clock, goal)
        return optimise(pool.question, pool.problem, brief)

    outcome = searched(None, 0.0)
    for _ in range(streaming.DESIGN_PASSES if amount else 0):
        is_loose = (
            pool.bound < streaming.LOOSE * outcome.variance and pool.outside < outcome.variance
        )
        if not (is_loose and pool.can_go_on):
            break
        before, outcome = outcome.variance, searched(pool.grow_by_the_design(outcome.counts), 0.0)
        if outcome.variance > before * (1 - streaming.CLOSE):
            break
    if goal and not outcome.diagnostics.is_best:
        outcome = searched(outcome.counts, goal)

    variance, diagnostics = outcome.variance, outcome.diagnostics
    inside = min(np.fmax(pool.outside, 0.0), outcome.efficiency * variance)
    efficiency = float(
        np.minimum(np.maximum(pool.bound, inside) / variance, 1.0)
        if variance
        else 1 + 0 * pool.bound
    )
    is_late = diagnostics.is_late or (pool.is_late and not efficiency >= PROVEN)
    diagnostics = diagnostics._replace(
        is_best=diagnostics.is_best and efficiency >= PROVEN, is_late=is_late
    )
    if efficiency < goal and not (diagnostics.obstacle or is_late):
        warn(f"the proof is not complete, as {OUTSIDE}", ConvergenceWarning)
        diagnostics = diagnostics._replace(obstacle=OUTSIDE)
    if diagnostics.reducible_share == 1:
        diagnostics = diagnostics._replace(efficiency=efficiency)
    design = design_of(pool.question, pool.problem, outcome._replace(diagnostics=diagnostics))
    notes = design._notes
    if pool.reader.first is None:
        notes = (
            UNREAD
            + " The variance is a mean over the rows that were kept."
            * (pool.question.letter == "I"),
        )
    is_zero = pool.question.prior.is_singular and not pool.problem.criterion.has_target
    return replace(
        design,
        weights=pool.rows.spread(outcome.weights, stream.shape[0]),
        counts=pool.rows.spread(outcome.counts, stream.shape[0]),
        variance=0.0 if is_zero else variance,
        efficiency=efficiency,
        _about=(*design._about, ("stream", f"passes made: {pool.reader.passes}")),
        _notes=notes,
    )


def approximate_stream(
    stream: Stream,
    repeats: Any,
    tol: Any,
    in_memory: Callable[..., ApproximateDesign],
    **given: Any,
) -> ApproximateDesign:
    """`in_memory` is `approximate_design`, which solves each pool."""
    for name, value in given.items():
        refuse_gradients(name, value, "a design on a stream")
    refuse_per_candidate(min_counts=given["min_counts"], max_counts=given["max_counts"])
    runs, cap = check_number("n", given["n"]), _cap(repeats, given["max_counts"], check_number)
    asked, host = Asked._make(given[name] for name in Asked._fields), host_backend()
    with running_clock(None, False) as clock, host.scope():
        pool = StreamPool(stream, asked, runs, cap, clock)
        default = 1e-8 if pool.reader.itemsize == 8 else 1e-4
        tol = default if tol is None else check_number("tol", tol, allow_zero=True)
        last = math.inf
        while True:
            question, problem = pool.question, pool.problem
            prior = question.prior.root
            found = in_memory(
                question.candidates.values,
                runs,
                target=question.target,
                prior_cov=(prior @ prior.T if prior.ndim else prior**2)
                if question.prior.exists
                else None,
                noise_var=question.deviations**2,
                observed=question.observed,
                observed_noise_var=question.observed_deviations[:, 0] ** 2,
                max_counts=cap,
                tol=min(tol, 1e-8),
            )
            variance = problem.units.variance(problem.value(runs * found.weights))
            efficiency = min(pool.bound / variance, 1.0) if variance else 1 + 0 * pool.bound
            is_stalled = abs(variance - last) <= 1e-3 * tol * variance
            if efficiency >= 1 - tol or is_stalled or not pool.can_go_on:
                break
            used, last = np.flatnonzero(found.weights), variance if pool.reader.passes else last
            rows = problem.rows(used) * np.sqrt(runs * found.weights[used])[:, None, None]
            rows = rows.reshape(-1, rows.shape[-1])
            # All but a trace of the slight prior is taken out again.
            root = root_after(host, rows.T @ rows - np.diag(problem.slight * (1 - 1e-4)))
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
