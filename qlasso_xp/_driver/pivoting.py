"""Between two passes, for a lasso with one target: the host's kernel pivots on each pool.

It only proposes a point, which the next pass certifies like any other. Where it stalls, or the
certificate shows no gain, Newton's method takes over.
"""

from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, Pivoted, Stack, column_ranges, map_arrays

from .._core.certificate import Iterate, summarise
from .._core.inputs import lasso
from .._core.problem import Model
from .._tuning.costs import Method
from .._tuning.grouping import GROUP_ELEMENTS
from .._tuning.handover import Choice
from .._tuning.pivoting import (
    MOST_ROUNDS,
    TIGHTER,
    fits_densely,
    pivoting_capacity,
    pivoting_pool_size,
    widest_to_pivot_on,
)
from .._tuning.planning import Standing, starts_near
from .cohort import Certified
from .members import Members, Task, joined
from .options import Options
from .pool_loop import Outcome
from .pools import Source, choose_pool, shortlist
from .stopping import POOL_TIGHTENING

# What a pass without progress counts for towards the precision limit, which is Newton's to find.
SLIGHT_STALL_WEIGHT = 1e-3
TO_NEWTON = Choice(Method.NEWTON, settled=False)


class _Call(NamedTuple):
    """What a call of the kernel reads, and when it stops."""

    is_coded: bool
    tol: float
    max_iter: int


def pivot(
    source: Source, certified: Certified, running: Array, ranks: Array, options: Options
) -> Iterator[Outcome]:
    """Yield the members that go on by pivoting, and those that do not."""
    host, cohort, standing = source.host, certified.cohort, certified.standing
    whole, members, rows = cohort.problem, cohort.members, None
    if len(running) < certified.status.size:
        rows, (members, standing) = running, host.members((members, standing), running)
    is_over = (members.history.idle > 0) | (standing.support >= widest_to_pivot_on(whole))
    if is_over.all():
        yield Outcome(members, TO_NEWTON)
        return
    if is_over.any():
        yield Outcome(host.members(members, np.flatnonzero(is_over)), TO_NEWTON)
        rows = running[~is_over]
        members, standing = host.members((members, standing), np.flatnonzero(~is_over))

    choice, worst = cohort.choice, standing.worst()
    support, near = worst.support, starts_near(whole, worst)
    # If the copy proves too coarse, the same scores choose a pool of A's own columns.
    while True:
        is_coded = source.coarse is not None and not choice.skips_copy
        size, pools = pivoting_pool_size(whole, support, is_coded, near=near), None
        if not fits_densely(whole, size, is_coded):
            yield Outcome(members, TO_NEWTON)
            return
        if size < whole.p:
            alive = whole.alive if whole.backend.compiles else None
            offered = shortlist(source, alive, ranks, [size])
            offered = offered if rows is None else host.members(offered, rows)
            pools = choose_pool(host, members.iterate, offered, size, whole.p, complete=False)
        call = _Call(is_coded, TIGHTER * cohort.pool_tol, options.max_iter)
        members, stalled, too_coarse = _improved(
            source, whole, rows, members, standing, pools, call
        )
        if not too_coarse:
            break
        choice, support = choice._replace(skips_copy=True), members.iterate.index.shape[-1]
    for part, next_choice in ((~stalled, choice), (stalled, TO_NEWTON)):
        if part.all():
            yield Outcome(members, next_choice)
        elif part.any():
            yield Outcome(host.members(members, np.flatnonzero(part)), next_choice)


def pivoted_at_once(source: Source, model: Model, members: Members, options: Options) -> Members:
    """Pivot on all the candidates before the first pass, whose scores would be of no use."""
    tol = TIGHTER * POOL_TIGHTENING * options.tol
    call = _Call(source.coarse is not None, tol, options.max_iter)
    return _improved(source, model, None, members, members.tally.before, None, call)[0]


def _improved(
    source: Source,
    whole: Model,
    rows: Array | None,
    members: Members,
    standing: Standing,
    pools: Array | None,
    call: _Call,
) -> tuple[Members, Array, bool]:
    """Pivot on each pool. Also say which have stalled, and if the copy was too coarse."""
    (index, coef, _, _), task, tally = members.iterate, members.task, members.tally
    kernel, parts = source.pivots(whole, pivoting_capacity(whole), is_coded=call.is_coded), []
    most = np.minimum(call.max_iter - tally.n_iter, MOST_ROUNDS)
    given = index, coef[..., 0, 0], task.target[..., 0], task.lam, most
    # The kernel takes one problem as a batch of one.
    for run, A in _candidates(source, whole, rows, members.task, pools, call.is_coded):
        take = itemgetter(run if whole.lam.ndim else np.newaxis)
        own_index, own_coef, targets, lams, rounds = map(take, given)
        own = None if pools is None else take(pools)
        found = kernel.improve(A, own, (own_index, own_coef, targets), lams, rounds, call.tol)
        if whole.lam.ndim:
            iterate = _iterate(source, whole, found, *map(take, task))
        else:
            iterate = _iterate(source, whole, found := Pivoted._make(x[0] for x in found), *task)
        parts.append((iterate, found.rounds, found.stalled > 0, found.too_coarse))
    iterate, rounds, stalled, too_coarse = joined(source.host, parts, whole.p)
    if not np.isfinite(iterate.summary.objective).all():
        return members, np.ones(np.shape(most), bool), False
    tally = tally.after(rounds, SLIGHT_STALL_WEIGHT, standing)
    return members._replace(tally=tally, iterate=iterate), stalled, bool(too_coarse.any())


def _candidates(
    source: Source,
    whole: Model,
    rows: Array | None,
    task: Task,
    pools: Array | None,
    is_coded: bool,
) -> Iterator[tuple[slice, Array]]:
    """Yield runs of the members, with their candidates on the host as (1, m, n) or (b, m, n)."""
    host, every = source.host, slice(None)
    if is_coded:
        yield every, whole.A[None]
    elif pools is None and isinstance(whole.A, np.ndarray) and whole.backend.on_host:
        yield every, host.passes.dense(whole.A)[None]
    elif isinstance(whole.A, Stack) and whole.backend.on_host and pools is None:
        yield every, whole.A.rows[every if rows is None else rows, :, 0].mT
    elif not task.lam.ndim or (pools is None and not isinstance(whole.A, Stack)):
        pool = source.pool(whole, None, task, pools, on_device=False)
        yield every, host.passes.dense(pool.model.A)[None]
    else:
        rows = np.arange(len(task.lam)) if rows is None else rows
        pools = (
            np.broadcast_to(np.arange(whole.p), (len(rows), whole.p)) if pools is None else pools
        )
        for run in column_ranges(len(rows), GROUP_ELEMENTS // (whole.m * pools.shape[1])):
            own = map_arrays(lambda x, run=run: x[run], task)
            yield (
                run,
                source.pool(whole, rows[run], own, pools[run], False).model.A.rows[:, :, 0].mT,
            )


def _iterate(source: Source, whole: Model, found: Pivoted, target: Array, lam: Array) -> Iterate:
    on_supports = lasso(source.host, whole.A, target, lam).surveyed(found.squared_norms, None)
    coef, dual = found.coef[..., None, None], found.dual[..., None]
    return Iterate(
        found.index,
        coef,
        dual,
        summarise(on_supports, coef, dual, found.scores, found.fit[..., None]),
    )
