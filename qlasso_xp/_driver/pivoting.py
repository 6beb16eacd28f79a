"""Between two passes, for a lasso with one target: the host's kernel pivots on each pool.

It only proposes a point, which the next pass certifies like any other. Where it stalls, or the
certificate shows no gain, Newton's method takes over.
"""

from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from qlasso_backends import (
    STALLED,
    TOO_COARSE,
    Array,
    Lassos,
    Supports,
    column_ranges,
    map_arrays,
)

from .._core.problem import Model
from .._tuning.grouping import GROUP_ELEMENTS
from .._tuning.handover import TO_NEWTON
from .._tuning.pivoting import (
    MOST_ROUNDS,
    TIGHTER,
    fits_densely,
    pivoting_capacity,
    pivoting_pool_size,
    pools_crawl,
    widest_to_pivot_on,
)
from .._tuning.planning import Standing, starts_near
from .cohort import Certified
from .members import Members, Task, joined, those
from .options import Options
from .pool_loop import Departure
from .pools import Source, choose_pool, shortlist
from .proposals import judged
from .starts import cold_start
from .stopping import POOL_TIGHTENING, SLIGHT_STALL_WEIGHT, new_history


class _Call(NamedTuple):
    """What a call of the kernel reads, and when it stops."""

    is_coded: bool
    tol: float
    max_iter: int


def pivot(
    source: Source, certified: Certified, running: Array, ranks: Array, options: Options
) -> Iterator[Departure]:
    """Yield the members that go on by pivoting, and those that do not."""
    host = source.host
    cohort = certified.cohort
    standing = certified.standing
    whole = cohort.problem
    members = cohort.members
    rows = None
    crawls = pools_crawl(whole, members.tally.before, standing, certified.gap.noise)
    if len(running) < certified.status.size:
        rows = running
        members, standing, crawls = host.members((members, standing, crawls), running)
    is_over = crawls | (members.history.idle > 0) | (standing.support >= widest_to_pivot_on(whole))
    if crawls.any():
        yield Departure(_restarted(source, whole, those(host, members, crawls)), TO_NEWTON)
    if (is_over & ~crawls).any():
        yield Departure(those(host, members, is_over & ~crawls), TO_NEWTON)
    if is_over.all():
        return
    if is_over.any():
        rows = running[~is_over]
        members, standing = those(host, (members, standing), ~is_over)

    choice = cohort.choice
    worst = standing.worst()
    support = worst.support
    near = starts_near(whole, worst)
    # If the copy proves too coarse, the same scores choose a pool of A's own columns.
    while True:
        is_coded = source.coarse is not None and not choice.skips_copy
        size = pivoting_pool_size(whole, support, is_coded, near=near)
        pools = None
        if not fits_densely(whole, size, is_coded):
            yield Departure(members, TO_NEWTON)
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
        choice = choice._replace(skips_copy=True)
        support = members.iterate.index.shape[-1]
    for part, next_choice in ((~stalled, choice), (stalled, TO_NEWTON)):
        if part.any():
            yield Departure(those(host, members, part), next_choice)


def _restarted(source: Source, whole: Model, members: Members) -> Members:
    """From a vertex Newton's method would crawl too. From zero it spreads its weight over ties."""
    history = new_history(source.host, members.task.lam.shape)
    return members._replace(iterate=cold_start(source, whole, members.task), history=history)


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
    index, coef, _, _ = members.iterate
    task = members.task
    tally = members.tally
    kernel = source.pivots(whole, pivoting_capacity(whole), is_coded=call.is_coded)
    allowed = np.minimum(call.max_iter - tally.n_iter, MOST_ROUNDS)
    parts = []
    for run, A in _candidates(source, whole, rows, task, pools, call.is_coded):
        # The kernel takes one problem as a batch of one.
        take = itemgetter(run if whole.lam.ndim else np.newaxis)
        lassos = Lassos(A, take(task.target[..., 0]), take(task.lam), take(allowed))
        if pools is not None:
            lassos = lassos._replace(pools=take(pools))
        ends, found = kernel.improve(lassos, Supports(take(index), take(coef[..., 0, 0])), call.tol)
        own = map_arrays(take, task) if whole.lam.ndim else task
        iterate = judged(source.host, lassos, ends, found, own, whole.p)
        if iterate is None:
            return members, np.ones(np.shape(allowed), bool), False
        parts.append((iterate, found.rounds, found.outcomes))

    iterate, *counts = joined(source.host, parts, whole.p)
    rounds, outcomes = (x.reshape(np.shape(allowed))[()] for x in counts)
    tally = tally.after(np.minimum(np.maximum(rounds, 0), allowed), SLIGHT_STALL_WEIGHT, standing)
    too_coarse = call.is_coded and bool((outcomes == TOO_COARSE).any())
    return members._replace(tally=tally, iterate=iterate), outcomes == STALLED, too_coarse


def _candidates(
    source: Source,
    whole: Model,
    rows: Array | None,
    task: Task,
    pools: Array | None,
    is_coded: bool,
) -> Iterator[tuple[slice, Array]]:
    """Yield runs of the members, with their candidates on the host as (1, m, n) or (b, m, n)."""
    every = slice(None)

    def matrices(model: Model) -> Array:
        dense = model.candidates.dense()
        return dense.reshape(-1, *dense.shape[-2:])

    if is_coded:
        yield every, whole.A[None]
    elif pools is None and whole.backend.on_host:
        yield every, matrices(whole if rows is None else Model.members(whole, rows))
    elif not task.lam.ndim:
        yield every, matrices(source.pool(whole, None, task, pools, on_device=False).model)
    else:
        rows = np.arange(len(task.lam)) if rows is None else rows
        each = whole.candidates.own_entries() if pools is None else whole.m * pools.shape[1]
        for run in column_ranges(len(rows), GROUP_ELEMENTS // max(each, 1)):
            own = map_arrays(itemgetter(run), task)
            index = None if pools is None else pools[run]
            yield run, matrices(source.pool(whole, rows[run], own, index, on_device=False).model)
