"""Between two passes: cut a cohort into groups, and take each through its pool."""

from collections.abc import Callable

import numpy as np

from qlasso_backends import Array, Backend

from .._core.problem import Problem, largest_support
from .._core.result import Progress
from .._tuning.costs import Method
from .._tuning.grouping import groups_of
from .._tuning.handover import after_a_kernel, after_round, after_steps
from .._tuning.planning import Setting, Standing, plan_pool, step_work
from .cohort import Certified
from .members import Members, with_batch_axis
from .options import Options
from .pool_loop import Departure, Group, solve_pool, take_one_round
from .pools import BestCandidates, Source, choose_pool, shortlist
from .relaxing import relax_pool
from .stopping import POOL_TIGHTENING, RUNNING
from .supports import largest

Report = Callable[[Progress], None]


def planned_groups(
    source: Source, certified: Certified, running: Array, options: Options, batched: bool
) -> list[Group]:
    """Cut the running rows into groups, each with its method reconsidered and its pool planned."""
    state_backend = source.state_backend
    cohort = certified.cohort
    groups = []
    whole = cohort.problem
    lone = cohort.problem.lam.ndim == 0
    widths = certified.standing.support
    if len(running) < widths.size:
        widths = np.where(certified.status == RUNNING, widths, -1)
    for rows in [None] if lone else groups_of(whole, state_backend, cohort.choice.method, widths):
        members = cohort.members
        standing = certified.standing
        if rows is not None:
            members, standing = state_backend.members((members, standing), rows)
        tally = members.tally
        worst = standing.worst()
        n_iter = int(tally.n_iter.max())
        before = tally.before.worst() if tally.steps.max() == 1 else worst
        spare = options.max_iter - n_iter
        is_idle = state_backend.on_host and bool(np.any(members.history.idle > 0))
        choice = after_a_kernel(cohort.choice, whole, worst, is_idle)
        choice = after_round(choice, whole, before, worst, spare)
        choice = after_steps(choice, whole, worst, n_iter, spare, options.tol)
        if choice.returning:
            members, standing = _trimmed(state_backend, whole, members, standing)
            choice = choice._replace(returning=False)
            worst = standing.worst()
        # The gradient method's pools are many, and stop far short of the tolerance until the last.
        tol = POOL_TIGHTENING * options.tol if choice.method is Method.GRADIENT else cohort.pool_tol
        size = len(tally.number) if tally.number.ndim else 0
        setting = Setting(
            choice.method,
            options.method != "auto",
            batched,
            size,
            len(running),
            state_backend is not source.backend,
            n_iter,
        )
        plan = plan_pool(whole, setting, worst, tol, options.deadline)
        plan = plan if state_backend.on_host else plan._replace(on_device=True)
        groups.append(Group(rows, members, standing, choice, setting, plan))
    return groups


def _trimmed(
    state_backend: Backend, whole: Problem, members: Members, standing: Standing
) -> tuple[Members, Standing]:
    """Keep no more of a trial's support than a design needs. The next pool mends the dual."""
    iterate = members.iterate
    most = largest_support(whole.m, whole.p, whole.r) if whole.is_lasso else whole.p
    index, coef = largest(
        state_backend, iterate.index, iterate.coef, state_backend.block_norms(iterate.coef), most
    )
    members = members._replace(iterate=iterate._replace(index=index, coef=coef))
    return members, standing._replace(support=np.minimum(standing.support, most))


def solve_groups(
    source: Source,
    whole: Problem,
    ranks: Array,
    groups: list[Group],
    options: Options,
    report: Report,
) -> list[Departure]:
    sizes = [group.plan.size for group in groups if group.plan.size < whole.p]
    # Doing without a mask would be another program to compile.
    masked = whole.backend.compiles or any(
        (group.standing.left < whole.p).any() for group in groups
    )
    offered = shortlist(source, whole.alive if masked else None, ranks, sizes) if sizes else None
    outcomes = []
    work = max(step_work(whole, group.setting.method, group.plan.size) for group in groups)
    with source.step_scope(work, whole):
        for group in groups:
            pool = _entered(source, whole, group, offered)
            if group.choice.method is Method.NEWTON_KERNEL:
                solved = list(relax_pool(source, *pool, group, options))
            elif group.plan.max_steps == 1:
                solved = [take_one_round(source, *pool, group)]
            else:
                solved = list(solve_pool(source, whole, *pool, group, options, report))
            if whole.lam.ndim > pool[0].lam.ndim:
                solved = [x._replace(members=with_batch_axis(x.members)) for x in solved]
            outcomes += solved
    return outcomes


def _entered(
    source: Source, whole: Problem, group: Group, offered: BestCandidates | None
) -> tuple[Problem, Array, Array]:
    """Return a group's pool, the index of its candidates, and X on them."""
    state_backend = source.state_backend
    p = whole.p
    rows, members, _, _, _, plan = group
    index = None
    held, coef, _, _ = members.iterate
    if offered is not None and plan.size < p:
        offered = offered if rows is None else state_backend.members(offered, rows)
        index = choose_pool(
            state_backend, members.iterate, offered, plan.size, p, complete=plan.complete
        )
    if held.ndim < whole.lam.ndim + 1:
        held, coef = largest(state_backend, held, coef, state_backend.block_norms(coef), p)
    pool = source.pool(whole, rows, members.task, index, plan.on_device)
    place = pool.model.backend
    shape = tuple(pool.index.shape)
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
