"""Solve the pools of a group: chunks of steps, with a checkpoint after each."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, Backend

from .._core.certificate import Iterate, Summary
from .._core.operands import Point
from .._core.problem import Model, Problem
from .._core.result import Progress
from .._solvers import Fista, Newton, ScaledGradient, Solver
from .._solvers.conjugate import ConjugateNewton
from .._tuning.costs import Method
from .._tuning.handover import Choice, after_round, after_steps
from .._tuning.planning import PoolPlan, Setting, Standing, stays_on_device, violators_to_offer
from .._tuning.sizes import bucket
from . import steps
from .checkpoint import checkpoint, read
from .members import Members
from .options import Options
from .pools import Pool, Source
from .stopping import PASS_PATIENCE, RUNNING, Goal, History, new_history
from .supports import largest

HANDED_TO = {Method.NEWTON: Newton(), Method.GRADIENT: ScaledGradient(), Method.FISTA: Fista()}


class Group(NamedTuple):
    """Problems that take their steps together, under one plan."""

    rows: Array  # in their batch: None for all of it, and an integer for one without a batch axis
    members: Members
    standing: Standing  # on the host, in the whole problem
    choice: Choice
    setting: Setting
    plan: PoolPlan


class Departure(NamedTuple):
    """Members that leave a pool together."""

    members: Members
    choice: Choice
    # If the pool has eliminated candidates for good: its index and mask, on the host.
    survivors: tuple[Array, Array] | None = None


class _Lanes(NamedTuple):
    """The members that are still in the pool."""

    members: Members
    index: Array  # on the state backend
    history: History  # on the state backend, of this pool alone
    entering: Standing  # on the host, in the whole problem
    standing: Standing  # on the host, in the pool
    pool: Problem  # in its place, as is the position
    position: steps.Position


def _solver(group: Group, options: Options, pool: Problem, worst: Standing) -> Solver:
    method = group.setting.method
    if group.plan.conjugate:
        return ConjugateNewton(group.plan.conjugate)
    solver = options.solver if method is options.solver.method else HANDED_TO[method]
    return solver.sized(pool, worst.support, violators_to_offer(pool, worst))


def stored_iterate(
    source: Source, pool: Pool, point: Point, summary: Summary, support: int
) -> Iterate:
    """Fetch a point of a pool, without most of its zeros; none has more than `support` others."""
    state_backend = source.state_backend
    index = pool.index
    coef, dual, summary = source.to_state_backend(
        (point.coef, point.dual, summary), pool.model.backend
    )
    if index.ndim == 1 or 2 * support <= index.shape[1]:
        index, coef = largest(state_backend, index, coef, state_backend.block_norms(coef), support)
    return Iterate(index, coef, dual, summary)


def take_one_round(
    source: Source, pool: Problem, index: Array, coef: Array, group: Group
) -> Departure:
    """Step on a pool that is Newton's working set. The next pass is its checkpoint."""
    place = pool.backend
    members = group.members
    Newton().sized(pool, pool.p, 0)
    point, summary, damping = steps.one_round(pool, coef, place.asarray(members.damping))
    members = members._replace(
        tally=members.tally.after(1, PASS_PATIENCE / Newton.patience, group.standing),
        iterate=stored_iterate(source, Pool(index, pool, None), point, summary, pool.p),
        damping=source.to_state_backend(damping, place),
    )
    return Departure(members, group.choice)


def solve_pool(
    source: Source,
    whole: Model,
    pool: Problem,
    index: Array,
    coef: Array,
    group: Group,
    options: Options,
    report: Callable[[Progress], None],
) -> Iterator[Departure]:
    """Yield the members as they leave."""
    state_backend = source.state_backend
    place = pool.backend
    _, members, entering, choice, setting, plan = group
    worst = first = entering.worst()
    # Sizing refuses what cannot fit, before any of it is made.
    solver = _solver(group, options, pool, worst)
    taken = 0
    position = steps.enter(pool, coef, solver=solver)
    history = new_history(state_backend, pool.lam.shape)
    lanes = _Lanes(members, index, history, entering, entering, pool, position)

    while True:
        counted = lanes.members.tally.n_iter + taken
        n_iter = int(np.maximum.reduce(counted, axis=None))
        due = options.screen_every - n_iter % options.screen_every
        count = min(due, solver.longest_chunk, options.max_iter - n_iter, plan.chunk)
        exhausted = (counted + count >= options.max_iter) | (time.monotonic() > options.deadline)
        goal = Goal(plan.tol, state_backend.flags(exhausted), solver.patience)
        before = lanes.standing
        worst_before = worst
        rule = options.rule if count == due else None
        lanes, summary, finished = _after_a_chunk(state_backend, lanes, solver, count, goal, rule)
        taken = taken + count
        n_iter = n_iter + count
        worst = lanes.standing.worst()

        finished = finished | (taken >= plan.max_steps)
        interrupted = False
        if np.count_nonzero(finished) < finished.size:
            overall = worst if plan.complete else worst._replace(left=first.left)
            spare = options.max_iter - n_iter
            choice = after_round(choice, whole, worst_before, overall, spare)
            if plan.complete:
                choice = after_steps(choice, whole, worst, n_iter, spare, options.tol)
            interrupted = choice.method is not setting.method or _has_shrunk(lanes, group, worst)
            if not interrupted:
                finished = finished | plan.is_outgrown(before, lanes.standing)

        if interrupted or (leaving := np.count_nonzero(finished)) == finished.size:
            yield _outcome(source, lanes, summary, taken, finished, choice, plan)
            return
        if leaving:
            ended = place.members(
                (lanes._replace(position=lanes.position._replace(state=None)), summary),
                np.flatnonzero(finished),
            )
            yield _outcome(source, *ended, taken, True, choice, plan)
            lanes = place.members(lanes, np.flatnonzero(~finished))
            worst = lanes.standing.worst()

        if plan.complete and not setting.batched:
            report(Progress(n_iter, worst.gap, worst.left))
        pool = lanes.pool
        if place.on_host and not pool.lam.ndim and worst.left <= pool.candidates.copy_limit():
            kept = np.flatnonzero(pool.alive)
            pool = pool.restrict(kept)
            position = steps.enter(pool, lanes.position.point.coef[kept], solver=solver)
            lanes = lanes._replace(index=lanes.index[kept], pool=pool, position=position)
        solver = _solver(group, options, pool, worst)


def _after_a_chunk(
    state_backend: Backend, lanes: _Lanes, solver: Solver, count: int, goal: Goal, rule: str | None
) -> tuple[_Lanes, Summary, Array]:
    """Take some steps and a checkpoint; return the lanes, their summary, and which have ended."""
    members, index, history, entering, _, pool, position = lanes
    position, summary, scores = steps.advance_eagerly(pool, position, count=count, solver=solver)
    points = partial(_points, pool, position.point)
    check = checkpoint(pool, state_backend, summary, scores, history, goal, rule, points)
    standing, status = read(state_backend, check)
    pool = pool.with_alive(check.alive)
    lanes = _Lanes(members, index, check.history, entering, standing, pool, position)
    return lanes, check.summary, status != RUNNING


def _points(problem: Problem, point: Point) -> Iterator[tuple[Array, Array, Array]]:
    every = problem.backend.arange(problem.p)
    coef, dual, _ = point
    return ((every, coef[(*k, ...)], dual[(*k, ...)]) for k in np.ndindex(problem.lam.shape))


def _has_shrunk(lanes: _Lanes, group: Group, worst: Standing) -> bool:
    """Say whether the next round would gather far fewer candidates, which a device cannot here."""
    pool = lanes.pool
    backend = lanes.pool.backend
    if backend.on_host or pool.lam.ndim or worst.left > (limit := pool.candidates.copy_limit()):
        return False
    leaves_the_device = group.plan.complete and not stays_on_device(pool, group.setting, worst.left)
    return leaves_the_device or bucket(backend, worst.left, pool.p) <= limit


def _outcome(
    source: Source,
    lanes: _Lanes,
    summary: Summary,
    taken: int,
    stall_weight: Array,
    choice: Choice,
    plan: PoolPlan,
) -> Departure:
    members, index, _, entering, standing, pool, (_, point) = lanes
    iterate = stored_iterate(
        source, Pool(index, pool, None), point, summary, standing.worst().support
    )
    members = members._replace(
        tally=members.tally.after(taken, 1.0 * stall_weight, entering), iterate=iterate
    )
    # What is proven on a pool holds for the problem only if the pool had every survivor.
    if plan.complete and source.state_backend.on_host and (standing.left < entering.left).any():
        return Departure(members, choice, (index, pool.backend.to_host(pool.alive)))
    return Departure(members, choice)
