"""Certify a point against some candidates, screen them, and decide whether to go on.

Both drivers do this after each pass over A, and after each chunk of steps on a pool. The scalars
are kept in `state_backend`, which is the host or the problem's own backend.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, map_arrays

from .._core.arithmetic import compiled, weights_of
from .._core.certificate import DualityGap, Summary, duality_gap
from .._core.feasible import FeasibleSet
from .._core.problem import Problem
from .._screening import Ball, ball_of, by_design, outside_ball
from .._tuning.planning import Standing
from .stopping import RUNNING, Goal, History, extend_history

# For each problem: the index of some candidates, their blocks of X, and the dual.
Points = Callable[[], Iterable[tuple[Array, Array, Array]]]


class Checkpoint(NamedTuple):
    # On the problem's backend.
    alive: Array
    ranks: Array  # the scores, priced by the feasible set
    # On the state backend.
    summary: Summary
    gap: DualityGap
    history: History
    left: Array  # how many are alive
    violators: Array  # how many score above the support's level


def checkpoint(
    problem: Problem,
    state_backend: Backend,
    summary: Summary,
    scores: Array,
    history: History,
    goal: Goal,
    rule: str | None,
    points: Points,
    *,
    only_ended: bool = False,
) -> Checkpoint:
    """`points` is called only for a rule that needs M(w). D1 may wait until a problem has ended."""
    backend = problem.backend
    feasible = problem.feasible
    alive = problem.alive
    eager = state_backend.on_host
    level = backend.asarray(summary.level)
    ranks = scores
    counts = (scores, problem.squared_norms, alive, level)
    if feasible.needs_host:
        ranks, peak = feasible.price(backend, scores)
        extremes = _extremes(backend, peak, *counts)
    else:
        extremes = _priced_extremes(backend, feasible, *counts)
    if eager:
        summary, extremes = backend.fetch((summary, extremes))
    peak, largest, violators, left = extremes
    gap = duality_gap(state_backend, problem, summary, peak, largest)

    history = extend_history(state_backend, history, gap, summary.support, goal)
    if (
        rule == "D1"
        and only_ended
        and not (has_ended := state_backend.to_host(history.status != RUNNING)).all()
    ):
        if len(rows := np.flatnonzero(has_ended)):
            ball = ball_of(state_backend, problem, gap, summary.lam)
            norms = problem.squared_norms
            norms = backend.members(norms, rows) if norms.ndim > 1 else norms
            ball, *ended = backend.members((ball, scores, alive), rows)
            alive, left = backend.with_members(
                (alive, left), rows, _inside_ball(backend, ball, norms, *ended)
            )
    elif rule == "D1":
        ball = ball_of(state_backend, problem, gap, summary.lam)
        if not eager or ball.excludes_any(state_backend.xp):
            ball = map_arrays(backend.asarray, ball)
            alive, left = _inside_ball(backend, ball, problem.squared_norms, scores, alive)
    elif rule is not None:
        alive, left = _spared_by_design(problem, scores, list(points()), rule=rule)
    left = backend.fetch(left) if eager else left
    return Checkpoint(alive, ranks, summary, gap, history, left, violators)


def read(state_backend: Backend, check: Checkpoint) -> tuple[Standing, Array]:
    """Return on the host where each problem stands, and its status."""
    fields = check.gap.relative, check.left, check.summary.support, check.violators
    if state_backend.on_host:
        return Standing(*fields), check.history.status
    xp = state_backend.xp
    counts = xp.astype(xp.stack(fields[1:]), xp.int32)
    gap, status = state_backend.to_host(
        xp.astype(xp.stack([fields[0], check.history.status]), xp.float32)
    )
    return Standing(gap, *state_backend.to_host(counts).astype(int)), status


@compiled
def _extremes(
    backend: Backend, peak: Array, scores: Array, squared_norms: Array, alive: Array, level: Array
) -> tuple[Array, ...]:
    # The support itself is at the level only up to the error of X.
    violators = backend.count(scores > (level + (peak - level) / 64)[..., None])
    return peak, backend.xp.max(squared_norms, axis=-1), violators, backend.count(alive)


@compiled
def _priced_extremes(
    backend: Backend, feasible: FeasibleSet, scores: Array, *others: Array
) -> tuple[Array, ...]:
    return _extremes(backend, feasible.price(backend, scores)[1], scores, *others)


@compiled
def _inside_ball(
    backend: Backend, ball: Ball, squared_norms: Array, scores: Array, alive: Array
) -> tuple[Array, Array]:
    alive = alive & ~outside_ball(backend, ball, squared_norms, scores)
    return alive, backend.count(alive)


def _spared_by_design(
    problem: Problem, scores: Array, points: list[tuple[Array, Array, Array]], *, rule: str
) -> tuple[Array, Array]:
    if problem.lam.ndim == 0:
        return _spared(problem, scores, *points[0], rule=rule)
    rows = (
        _spared(problem.members(k), scores[k, :], *point, rule=rule)
        for k, point in enumerate(points)
    )
    alive, left = map(problem.xp.stack, zip(*rows, strict=True))
    return alive, left


@compiled
def _spared(
    problem: Problem, scores: Array, index: Array, coef: Array, dual: Array, *, rule: str
) -> tuple[Array, Array]:
    weights = weights_of(problem.backend, coef)
    alive = problem.alive & ~by_design(
        rule, problem, problem.restrict(index), weights, dual, scores
    )
    return alive, problem.backend.count(alive)
