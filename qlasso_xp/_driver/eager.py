"""The eager driver: pass, certify, screen, choose pools, solve them.

A cohort is the problems that share each pass and a method. Between two passes it is cut into
groups of like size, and each group takes its steps as one array program.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qlasso_backends import Array, Backend

from .._core.arithmetic import compiled
from .._core.problem import Problem
from .._core.result import Status
from .._tuning.costs import Method
from .._tuning.handover import Choice, back_to_newton
from .._tuning.sizes import batch_bucket, bucket
from .checkpoint import checkpoint, read
from .cohort import Certified, Cohort
from .groups import Report, planned_groups, solve_groups
from .members import in_order
from .options import Options
from .pivoting import pivot
from .pool_loop import Departure
from .pools import Source
from .rescoring import Scored, from_coarse_copy, rescore
from .stopping import PASS_PATIENCE, POOL_TIGHTENING, RUNNING, Goal
from .supports import largest, padded, values_at
from .sweeps import scores_of

# A method on trial that stalls this far above the rounding error gives way to Newton.
CLEAR_OF_NOISE = 30
# The status of a row that only pads a cohort to a size for which a pass is compiled.
PADDING = -2


def rounds(
    source: Source,
    first: Cohort,
    options: Options,
    report: Report = lambda progress: None,
    *,
    batched: bool = False,
) -> Iterator[Certified]:
    """Yield a cohort after each pass. `report` hears of one problem's steps in between."""
    waiting = [first]
    while waiting:
        certified, ranks = _certified(source, waiting.pop(), options)
        yield certified
        if len(running := np.flatnonzero(certified.status == RUNNING)):
            if certified.cohort.choice.method is Method.PIVOTING:
                outcomes = list(pivot(source, certified, running, ranks, options))
            else:
                groups = planned_groups(source, certified, running, options, batched)
                outcomes = solve_groups(
                    source, certified.cohort.problem, ranks, groups, options, report
                )
            methods = {outcome.choice[:2]: outcome.choice for outcome in outcomes}
            for method, choice in methods.items():
                alike = [outcome for outcome in outcomes if outcome.choice[:2] == method]
                waiting.append(_after_a_pass(source, certified.cohort, alike, choice, options))


def _certified(source: Source, cohort: Cohort, options: Options) -> tuple[Certified, Array]:
    """Certify and screen; also return the scores by which to rank."""
    state_backend = source.state_backend
    problem, scores, members, size, choice, pool_tol = cohort
    tally = members.tally
    iterate = members.iterate
    exhausted = (tally.n_iter >= options.max_iter) | (time.monotonic() > options.deadline)
    goal = Goal(
        options.tol,
        state_backend.flags(exhausted),
        PASS_PATIENCE,
        state_backend.asarray(tally.stall_weight),
    )
    # Nothing can be eliminated at X = 0.
    rule = options.rule if iterate.index.shape[-1] else None
    points = partial(_points, source, cohort)
    # A batch's next round would cost the same with fewer candidates.
    lazy = (
        problem.lam.ndim > 0
        and choice.method in (Method.PIVOTING, Method.NEWTON_KERNEL, Method.NEWTON)
        and state_backend is source.backend
    )
    check = checkpoint(
        problem,
        state_backend,
        iterate.summary,
        scores,
        members.history,
        goal,
        rule,
        points,
        only_ended=lazy,
    )
    standing, status = read(state_backend, check)
    history = check.history

    if options.method == "homotopy":
        status = np.where(status == RUNNING, Status.PRECISION_LIMIT, status)
    elif not choice.settled and choice.method is not Method.NEWTON:
        stalled = (status == Status.PRECISION_LIMIT) & (tally.n_iter < options.max_iter)
        stalled &= standing.gap > CLEAR_OF_NOISE * state_backend.to_host(check.gap.noise)
        if stalled.any():
            choice = back_to_newton(choice, problem, standing.worst())
            status = np.where(stalled, RUNNING, status)[()]
            history = history._replace(status=0 * history.status + RUNNING)
    if size < status.size:
        status = np.where(np.arange(status.size) < size, status, PADDING)
    problem = problem.with_alive(check.alive)
    members = members._replace(history=history)
    cohort = Cohort(problem, scores, members, size, choice, POOL_TIGHTENING * pool_tol)
    return Certified(cohort, check.gap, standing, status), check.ranks


def _points(source: Source, cohort: Cohort) -> Iterator[tuple[Array, Array, Array]]:
    backend = source.backend
    host = source.host
    p = cohort.problem.p
    points = source.state_backend.fetch(cohort.members.iterate[:3])
    for row in np.ndindex(cohort.problem.lam.shape):
        index, coef, dual = (part[row] for part in points)
        index, coef = largest(host, index, coef, host.block_norms(coef), p)
        every = padded(index, bucket(backend, len(index), p))
        coef = values_at(host, index, coef, every, p)
        yield backend.integers(every), backend.asarray(coef), backend.asarray(dual)


def _after_a_pass(
    source: Source, cohort: Cohort, outcomes: Sequence[Departure], choice: Choice, options: Options
) -> Cohort:
    """Join the members that left their pools, and score the candidates for them."""
    backend = source.backend
    state_backend = source.state_backend
    problem = cohort.problem
    p = cohort.problem.p
    parts = [outcome.members for outcome in outcomes]
    earlier = cohort.members.tally.number
    members = in_order(state_backend, parts, [part.tally.number for part in parts], p)
    size = members.tally.number.size

    if screened := [(x.members, x.survivors) for x in outcomes if x.survivors is not None]:
        spared = np.ones((earlier.size, p), bool)
        for part, (index, alive) in screened:
            rows = np.searchsorted(np.ravel(earlier), np.ravel(part.tally.number))
            spared[rows] = False
            spared[rows[:, None], index] = alive
        spared = backend.flags(spared.reshape(problem.alive.shape))
        problem = problem.with_alive(_both(backend, problem.alive, spared))
    if (width := batch_bucket(backend, size, earlier.size)) > size:
        members = state_backend.members(members, np.minimum(np.arange(width), size - 1))
    if size < cohort.size:
        problem = _rows(problem, backend.integers(earlier.searchsorted(members.tally.number)))

    scores = None
    if not problem.lam.ndim and source.coarse is not None and not choice.skips_copy:
        scores = from_coarse_copy(problem, members.iterate, source.coarse, options.tol)
    elif not problem.lam.ndim and backend.on_host and problem.is_lasso:
        last = Scored(cohort.members.iterate.dual, cohort.scores)
        scores = rescore(problem, members.iterate, last, options.tol)
    if scores is None:
        scores = scores_of(problem.candidates, backend.asarray(members.iterate.dual))
    return Cohort(problem, scores, members, size, choice, cohort.pool_tol)


def _rows(problem: Problem, rows: Array) -> Problem:
    """Like `Problem.members`, by one compiled call. That would hand back a copy of a whole A."""
    fields = ["target", "lam", "alive"]
    if problem.squared_norms.ndim > 1:
        fields.append("squared_norms")
    taken = _taken(problem.backend, [getattr(problem, name) for name in fields], rows)
    A = problem.candidates.members(rows)
    return replace(problem, A=A, **dict(zip(fields, taken, strict=True)))


@compiled
def _taken(backend: Backend, arrays: Sequence[Array], rows: Array) -> list[Array]:
    return [backend.xp.take(array, rows, axis=0) for array in arrays]


@compiled
def _both(backend: Backend, left: Array, right: Array) -> Array:
    return left & right
