"""The eager driver: pass, certify, screen, choose pools, solve them.

A cohort is the problems that share each pass and a method. Between two passes it is cut into
groups of like size, and each group takes its steps as one array program.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, Stack

from .._core.arithmetic import compiled
from .._core.certificate import DualityGap, Iterate
from .._core.problem import Problem, largest_support
from .._core.result import Progress, Status
from .._tuning.costs import Method
from .._tuning.grouping import groups_of
from .._tuning.handover import Choice, after_round, after_steps, back_to_newton
from .._tuning.planning import Setting, Standing, plan_pool, step_work
from .._tuning.sizes import batch_bucket, bucket
from .checkpoint import checkpoint, read
from .members import Members, Task, in_order, new_members, with_batch_axis
from .options import Options
from .pool_loop import Group, Outcome, solve_pool, take_one_round
from .pools import Shortlist, Source, choose_pool, shortlist
from .rescoring import Scored, rescore
from .stopping import PASS_PATIENCE, POOL_TIGHTENING, RUNNING, Goal
from .supports import largest, padded, values_at

# A method on trial that stalls this far above the rounding error gives way to Newton.
CLEAR_OF_NOISE = 30
# The status of a row that only pads a cohort to a size for which a pass is compiled.
PADDING = -2

Report = Callable[[Progress], None]


class Cohort(NamedTuple):
    """Its rows are sorted by number, but for copies of the last that follow the first `size`."""

    problem: Problem  # on the device
    scores: Array  # on the device
    members: Members
    size: int
    choice: Choice
    pool_tol: float


class Certified(NamedTuple):
    """A cohort with what the last pass proved of it."""

    cohort: Cohort
    gap: DualityGap  # in the books
    standing: Standing  # on the host
    status: Array  # on the host

    @property
    def progress(self) -> Progress:
        worst, n_iter = self.standing.worst(), self.cohort.members.tally.n_iter
        return Progress(int(np.max(n_iter)), worst.gap, worst.left)


def first_cohort(
    source: Source, problem: Problem, task: Task, iterate: Iterate, scores: Array, options: Options
) -> Cohort:
    members = new_members(source.books, task, iterate)
    choice = Choice(options.solver.method, settled=options.method != "auto")
    return Cohort(problem, scores, members, members.tally.number.size, choice, options.tol)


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
            groups = _groups(source, certified, running, options, batched)
            outcomes = _solve_pools(
                source, certified.cohort.problem, ranks, groups, options, report
            )
            methods = {outcome.choice[:2]: outcome.choice for outcome in outcomes}
            for method, choice in methods.items():
                alike = [outcome for outcome in outcomes if outcome.choice[:2] == method]
                waiting.append(_after_a_pass(source, certified.cohort, alike, choice, options))


def _certified(source: Source, cohort: Cohort, options: Options) -> tuple[Certified, Array]:
    """Certify and screen; also return the scores by which to rank."""
    books, (problem, scores, members, size, choice, pool_tol) = source.books, cohort
    tally, iterate = members.tally, members.iterate
    exhausted = (tally.n_iter >= options.max_iter) | (time.monotonic() > options.deadline)
    goal = Goal(options.tol, books.flags(exhausted), PASS_PATIENCE, books.asarray(tally.chance))
    # Nothing can be eliminated at X = 0.
    rule = options.rule if iterate.index.shape[-1] else None
    points = partial(_points, source, cohort)
    # A batch's next round would cost the same with fewer candidates.
    lazy = problem.lam.ndim > 0 and choice.method is Method.NEWTON and books is source.backend
    check = checkpoint(
        problem,
        books,
        iterate.summary,
        scores,
        members.history,
        goal,
        rule,
        points,
        only_ended=lazy,
    )
    (standing, status), history = read(books, check), check.history

    if options.method == "homotopy":
        status = np.where(status == RUNNING, Status.PRECISION_LIMIT, status)
    elif not choice.settled and choice.method is not Method.NEWTON:
        stalled = (status == Status.PRECISION_LIMIT) & (tally.n_iter < options.max_iter)
        if (
            stalled := stalled & (standing.gap > CLEAR_OF_NOISE * books.to_host(check.gap.noise))
        ).any():
            choice = back_to_newton(choice, problem, standing.worst())
            status = np.where(stalled, RUNNING, status)[()]
            history = history._replace(status=0 * history.status + RUNNING)
    if size < status.size:
        status = np.where(np.arange(status.size) < size, status, PADDING)
    problem, members = problem.with_alive(check.alive), members._replace(history=history)
    cohort = Cohort(problem, scores, members, size, choice, POOL_TIGHTENING * pool_tol)
    return Certified(cohort, check.gap, standing, status), check.ranks


def _points(source: Source, cohort: Cohort) -> Iterator[tuple[Array, Array, Array]]:
    backend, host, p = source.backend, source.host, cohort.problem.p
    points = source.books.fetch(cohort.members.iterate[:3])
    for row in np.ndindex(cohort.problem.lam.shape):
        index, coef, dual = (part[row] for part in points)
        index, coef = largest(host, index, coef, host.block_norms(coef), p)
        every = padded(index, bucket(backend, len(index), p))
        coef = values_at(host, index, coef, every, p)
        yield backend.integers(every), backend.asarray(coef), backend.asarray(dual)


def _groups(
    source: Source, certified: Certified, running: Array, options: Options, batched: bool
) -> list[Group]:
    """Cut the running rows into groups, each with its method reconsidered and its pool planned."""
    books, cohort, groups = source.books, certified.cohort, []
    whole, lone = cohort.problem, cohort.problem.lam.ndim == 0
    widths = certified.standing.support
    if len(running) < widths.size:
        widths = np.where(certified.status == RUNNING, widths, -1)
    for rows in [None] if lone else groups_of(whole, books, cohort.choice.method, widths):
        members, standing = cohort.members, certified.standing
        if rows is not None:
            members, standing = books.members((members, standing), rows)
        tally, worst = members.tally, standing.worst()
        n_iter = int(tally.n_iter.max())
        before = tally.before.worst() if tally.steps.max() == 1 else worst
        spare = options.max_iter - n_iter
        choice = after_round(cohort.choice, whole, before, worst, spare)
        choice = after_steps(choice, whole, worst, n_iter, spare, options.tol)
        if choice.returning:
            members, standing = _trimmed(books, whole, members, standing)
            choice, worst = choice._replace(returning=False), standing.worst()
        # The gradient method's pools are many, and stop far short of the tolerance until the last.
        tol = POOL_TIGHTENING * options.tol if choice.method is Method.GRADIENT else cohort.pool_tol
        size = len(tally.number) if tally.number.ndim else 0
        setting = Setting(
            choice.method,
            options.method != "auto",
            batched,
            size,
            len(running),
            books is not source.backend,
            n_iter,
        )
        plan = plan_pool(whole, setting, worst, tol, options.deadline)
        plan = plan if books.on_host else plan._replace(on_device=True)
        groups.append(Group(rows, members, standing, choice, setting, plan))
    return groups


def _trimmed(
    books: Backend, whole: Problem, members: Members, standing: Standing
) -> tuple[Members, Standing]:
    """Keep no more of a trial's support than a design needs. The next pool mends the dual."""
    iterate = members.iterate
    most = largest_support(whole.m, whole.p, whole.r) if whole.is_lasso else whole.p
    index, coef = largest(books, iterate.index, iterate.coef, books.block_norms(iterate.coef), most)
    members = members._replace(iterate=iterate._replace(index=index, coef=coef))
    return members, standing._replace(support=np.minimum(standing.support, most))


def _solve_pools(
    source: Source,
    whole: Problem,
    ranks: Array,
    groups: list[Group],
    options: Options,
    report: Report,
) -> list[Outcome]:
    sizes = [group.plan.size for group in groups if group.plan.size < whole.p]
    # Doing without a mask would be another program to compile.
    masked = whole.backend.compiles or any(
        (group.standing.left < whole.p).any() for group in groups
    )
    offered = shortlist(source, whole.alive if masked else None, ranks, sizes) if sizes else None
    outcomes = []
    work = max(step_work(whole, group.setting.method, group.plan.size) for group in groups)
    with source.step_scope(work, whole.A):
        for group in groups:
            pool = _entered(source, whole, group, offered)
            if group.plan.max_steps == 1:
                solved = [take_one_round(source, *pool, group)]
            else:
                solved = list(solve_pool(source, whole, *pool, group, options, report))
            if whole.lam.ndim > pool[0].lam.ndim:
                solved = [x._replace(members=with_batch_axis(x.members)) for x in solved]
            outcomes += solved
    return outcomes


def _entered(
    source: Source, whole: Problem, group: Group, offered: Shortlist | None
) -> tuple[Problem, Array, Array]:
    """Return a group's pool, the index of its candidates, and X on them."""
    books, p, (rows, members, _, _, _, plan) = source.books, whole.p, group
    index, (held, coef, _, _) = None, members.iterate
    if offered is not None and plan.size < p:
        offered = offered if rows is None else books.members(offered, rows)
        index = choose_pool(books, members.iterate, offered, plan.size, p, complete=plan.complete)
    if held.ndim < whole.lam.ndim + 1:
        held, coef = largest(books, held, coef, books.block_norms(coef), p)
    pool = source.pool(whole, rows, members.task, index, plan.on_device)
    place, shape = pool.model.backend, tuple(pool.index.shape)
    if index is None and not whole.lam.ndim:
        alive = whole.alive if place is whole.backend else whole.backend.to_host(whole.alive)
    elif index is None or index.shape == shape:
        # A candidate that is known to be inessential does no harm in a pool.
        alive = place.all_true(shape)
    else:
        alive = place.flags(np.isin(pool.index, index, assume_unique=True))
    return (
        pool.model.surveyed(pool.squared_norms, alive),
        pool.index,
        source.spread(pool, held, coef, p),
    )


def _after_a_pass(
    source: Source, cohort: Cohort, outcomes: Sequence[Outcome], choice: Choice, options: Options
) -> Cohort:
    """Join the members that left their pools, and score the candidates for them."""
    backend, books, problem, p = source.backend, source.books, cohort.problem, cohort.problem.p
    parts, earlier = [outcome.members for outcome in outcomes], cohort.members.tally.number
    members = in_order(books, parts, [part.tally.number for part in parts], p)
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
        members = books.members(members, np.minimum(np.arange(width), size - 1))
    if size < cohort.size:
        problem = _rows(problem, backend.integers(earlier.searchsorted(members.tally.number)))

    scores = None
    if not problem.lam.ndim and backend.on_host and problem.is_lasso:
        last = Scored(cohort.members.iterate.dual, cohort.scores)
        scores = rescore(problem, members.iterate, last, options.tol)
    if scores is None:
        scores = scores_of(
            backend, problem.A, backend.asarray(members.iterate.dual), draws=problem.criterion.draws
        )
    return Cohort(problem, scores, members, size, choice, cohort.pool_tol)


def _rows(problem: Problem, rows: Array) -> Problem:
    if isinstance(problem.A, Stack):
        return problem.members(rows)
    # A compiled call would hand back a copy of A.
    target, lam, alive = _taken(problem.backend, (problem.target, problem.lam, problem.alive), rows)
    return replace(problem, target=target, lam=lam, alive=alive)


@compiled
def _taken(backend: Backend, arrays: Sequence[Array], rows: Array) -> list[Array]:
    return [backend.xp.take(array, rows, axis=0) for array in arrays]


@compiled
def _both(backend: Backend, left: Array, right: Array) -> Array:
    return left & right


@compiled
def scores_of(backend: Backend, A: Array, dual: Array, *, draws: int = 0) -> Array:
    return backend.passes_over(A, draws).scores(A, dual)


@compiled
def survey(
    backend: Backend, A: Array, dual: Array | None = None, *, draws: int = 0
) -> tuple[Array, Array, Array]:
    """Return the squared norms, the largest of them, and the scores of a dual if there is one."""
    passes = backend.passes_over(A, draws)
    squared_norms, scores = (
        (passes.squared_norms(A), None) if dual is None else passes.survey(A, dual)
    )
    return squared_norms, backend.xp.max(squared_norms), scores
