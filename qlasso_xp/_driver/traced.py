"""The traced driver: the same round in one compiled loop, with masks in place of compaction.

Compile time follows the number of kernels, so the pass and its checkpoint appear once. Only the
pool's solver comes in stages, of which each round runs the least that the support fits.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from qlasso_backends import Array

from .._core.arithmetic import compiled, normalised
from .._core.certificate import DualityGap, Summary, is_sharp, summarise, summary_at_zero
from .._core.evaluation import evaluate, heaviest
from .._core.inputs import (
    Inputs,
    all_alive,
    figures_of,
    is_valid,
    is_valid_start,
    lasso,
    unit_target,
)
from .._core.operands import Point
from .._core.problem import Problem
from .._core.result import Result, Status
from .._solvers import Newton, Solver
from .._solvers.ranking import best_candidates
from .._tuning.costs import Method
from .._tuning.handover import RESERVE, has_room_for_a_trial
from .._tuning.planning import GRADIENT_GAP, GRADIENT_STEPS
from .._tuning.sizes import LARGEST_CAPACITY, dense_support, widest_working_set
from .._tuning.stages import GRADIENT_TRIAL, Stage, stages_for
from . import steps
from .checkpoint import checkpoint
from .options import Options
from .pool_loop import HANDED_TO
from .stopping import PASS_PATIENCE, POOL_TIGHTENING, RUNNING, Goal, History, new_history
from .verdict import reconsidered


class _Moved(NamedTuple):
    """Where a stage leaves the solve. X spans all p candidates, so that all have one shape."""

    coef: Array
    dual: Array
    summary: Summary  # without its `level` and `weighted`, which only the end needs
    total: Array  # Σ‖Xᵢ‖
    alive: Array
    n_iter: Array
    damping: Array


class _Carry(NamedTuple):
    """A stays out of the loop's carry, where vmap would copy it for each problem."""

    moved: _Moved
    scores: Array
    gap: DualityGap
    history: History


@compiled
def solve_traced(data: Inputs, guess: Array | None, *, options: Options) -> Result:
    backend = data.backend
    xp = data.backend.xp
    target, scale = unit_target(backend, data.target, data.lam)
    problem = all_alive(lasso(backend, data.A, target, data.lam), data.candidates.squared_norms())
    automatic = options.method == "auto" and has_room_for_a_trial(options.max_iter)
    stages = stages_for(problem, options.solver.method, automatic=automatic)
    valid = is_valid(problem)
    if guess is not None:
        valid &= is_valid_start(data, guess)

    def going(carry: _Carry) -> Array:
        return carry.history.status == RUNNING

    def round_(carry: _Carry) -> _Carry:
        pools: list[Callable[[], _Moved]] = [lambda: carry.moved]
        pools += [partial(_solve_pool, problem, options, stage, carry) for stage in stages]
        # The first round only certifies the start.
        started = going(carry) & (carry.history.checks > 0)
        number = xp.where(started, 1 + _stage_number(problem, options, stages, carry), 0)
        return _certified(problem, options, carry, backend.control.switch(number, pools))

    zero = backend.scalar(0)
    history = new_history(backend)
    history = history._replace(status=xp.where(valid, history.status, int(Status.INVALID_INPUT)))
    gap = DualityGap(*[zero] * len(DualityGap._fields))._replace(blind=zero > 0)
    start = _start(problem, guess, options)
    # The first round reads no scores, and zeros in their place would be a kernel to compile.
    first = _Carry(start, problem.squared_norms, gap, history)
    end = backend.control.while_loop(going, round_, first)

    weights = normalised(xp, backend.block_norms(end.moved.coef), end.moved.total)
    level = end.gap.objective
    # A round with fixed signs ends at the best X on its support, where L(X) is λφ(weights).
    signed = problem.q * problem.r == 1 and all(x.method is Method.NEWTON for x in stages)
    if guess is not None or not signed:
        level = _design_level(problem, options, end, weights)
    result = _result(problem, data, scale, end, weights, level)
    is_short = _is_valid(end) & (result.status != int(Status.CONVERGED))
    support = min(_widest(problem, options), dense_support(data))

    def judged_again() -> Result:
        found = reconsidered(data, result, tol=options.tol, support=support)
        return backend.control.select(is_short, found, result)

    return backend.control.switch(is_short.astype(int), [lambda: result, judged_again])


def _widest(problem: Problem, options: Options) -> int:
    if options.solver.method is not Method.NEWTON:
        return problem.p
    return widest_working_set(problem.m, problem.p, problem.q, problem.r)


def _start(problem: Problem, guess: Array | None, options: Options) -> _Moved:
    backend = problem.backend
    p = problem.p
    coef = backend.zeros(p, problem.q, problem.r)
    dual = problem.target
    summary = summary_at_zero(backend, dual, problem.lam)
    total = backend.scalar(0)
    if guess is not None:
        sizes = guess if guess.ndim == 1 else backend.block_norms(guess)
        index = heaviest(problem, sizes, _widest(problem, options))
        part = problem.restrict(index)
        blocks, dual, _ = steps.warm_point(
            part, backend.take(guess, index), from_weights=guess.ndim == 1
        )
        coef = backend.scatter(blocks, index, p)
        summary, total = _summary(part, blocks, dual, summary)
    return _Moved(coef, dual, summary, total, problem.alive, backend.integers(0), backend.scalar(0))


def _summary(pool: Problem, coef: Array, dual: Array, last: Summary) -> tuple[Summary, Array]:
    """Return the summary and Σ‖Xᵢ‖. Reusing a field of `last` saves a kernel in each stage."""
    backend = pool.backend
    summary = summarise(pool, coef, dual, backend.zeros(pool.p))._replace(
        level=last.level, weighted=last.weighted, target_square=last.target_square
    )
    return summary, pool.xp.sum(backend.block_norms(coef))


def _certified(problem: Problem, options: Options, carry: _Carry, moved: _Moved) -> _Carry:
    """Pass over A, certify and screen."""
    backend = problem.backend
    coef, dual, summary, _, alive, n_iter, _ = moved
    scores = problem.scores(dual)
    check = checkpoint(
        problem.with_alive(alive),
        backend,
        summary,
        scores,
        carry.history,
        Goal(options.tol, n_iter >= options.max_iter, PASS_PATIENCE),
        options.rule,
        lambda: [(backend.arange(problem.p), coef, dual)],
    )
    return _Carry(moved._replace(alive=check.alive), scores, check.gap, check.history)


def _stage_number(problem: Problem, options: Options, stages: list[Stage], carry: _Carry) -> Array:
    xp = problem.xp
    number = len(stages) - 1
    # A trial also ends when it stalls, before that is taken for the precision limit.
    last = min(GRADIENT_TRIAL, options.max_iter - RESERVE)
    on_trial = (carry.moved.n_iter < last) & (carry.history.idle == 0)
    for k, stage in reversed(list(enumerate(stages[:-1]))):
        fits = carry.moved.summary.support <= stage.room
        number = xp.where(fits & on_trial if stage.is_trial else fits, k, number)
    return number


def _solver(stage: Stage, options: Options) -> Solver:
    if stage.method is Method.NEWTON:
        return Newton(stage.capacity, stage.evicts)
    return options.solver if stage.method is options.solver.method else HANDED_TO[stage.method]


def _solve_pool(problem: Problem, options: Options, stage: Stage, carry: _Carry) -> _Moved:
    backend = problem.backend
    p = problem.p
    coef, dual, last, _, alive, n_iter, damping = carry.moved
    whole = problem.with_alive(alive)
    solver = _solver(stage, options)
    scores = carry.scores
    peak = carry.gap.peak
    if isinstance(solver, Newton) and not stage.pool:
        point = Point(coef, dual, None)
        index, pool, coef, dual, damping = solver.round(whole, point, scores, damping, peak)
        n_iter = n_iter + 1
    else:
        index = best_candidates(whole, scores, backend.block_norms(coef), stage.pool, peak)
        pool = whole.restrict(index)
        if not isinstance(solver, Newton):
            solver = solver.sized(pool, 0, 0)
        coef, dual, left, n_iter = _steps(
            pool, backend.take(coef, index), solver, options, stage, carry
        )
        alive = left if stage.pool == p else alive
    summary, total = _summary(pool, coef, dual, last)
    return _Moved(backend.scatter(coef, index, p), dual, summary, total, alive, n_iter, damping)


class _Chunks(NamedTuple):
    position: steps.Position
    alive: Array
    history: History
    support: Array
    n_iter: Array


def _steps(
    pool: Problem, coef: Array, solver: Solver, options: Options, stage: Stage, outer: _Carry
) -> tuple[Array, Array, Array, Array]:
    """Return X and Y, the pool's survivors, and the count of iterations."""
    backend = pool.backend
    xp = pool.xp
    last = options.max_iter
    tol = options.tol * POOL_TIGHTENING**outer.history.checks
    rule = options.rule if stage.method is options.solver.method is not Method.NEWTON else None
    if stage.method is Method.GRADIENT:
        tol = xp.maximum(POOL_TIGHTENING * options.tol, GRADIENT_GAP * outer.gap.relative)
        last = xp.minimum(outer.moved.n_iter + GRADIENT_STEPS, last)

    def chunk(carry: _Chunks) -> _Chunks:
        masked = pool.with_alive(carry.alive)
        count = xp.minimum(min(options.screen_every, solver.longest_chunk), last - carry.n_iter)
        position, summary, scores = steps.advance(masked, carry.position, count, solver)
        goal = Goal(tol, carry.n_iter + count >= last, solver.patience)
        n_iter = carry.n_iter + count
        point = backend.arange(pool.p), position.point.coef, position.point.dual
        check = checkpoint(
            masked, backend, summary, scores, carry.history, goal, rule, lambda: [point]
        )
        return _Chunks(position, check.alive, check.history, summary.support, n_iter)

    def going(carry: _Chunks) -> Array:
        return (carry.history.status == RUNNING) & (carry.support <= stage.room)

    # Under vmap this also runs for problems that are done; they must not keep it going.
    history = new_history(backend)._replace(status=outer.history.status)
    position = steps.enter(pool, coef, solver=solver)
    first = _Chunks(position, pool.alive, history, backend.integers(0), outer.moved.n_iter)
    end = backend.control.while_loop(going, chunk, first)
    return end.position.point.coef, end.position.point.dual, end.alive, end.n_iter


def _design_level(problem: Problem, options: Options, end: _Carry, weights: Array) -> Array:
    """Return λφ(weights), or where that is out of reach L(X), which is above it within the gap."""
    backend = problem.backend
    xp = problem.xp
    gap = end.gap
    # A branch's buffers are reserved even if it never runs, so a huge M(w) is left out.
    count = _widest(problem, options)
    if min(problem.m, count * problem.q) > LARGEST_CAPACITY:
        count = widest_working_set(problem.m, problem.p, problem.q, problem.r)
    elif problem.m <= count * problem.q and not backend.distributed:
        count = problem.p

    def evaluated() -> Array:
        index = heaviest(problem, weights, count)
        level = evaluate(problem.restrict(index), backend.take(weights, index)).ceiling
        return xp.where(needed, level, gap.objective)

    weighted = backend.dot(backend.block_norms(end.moved.coef) * end.scores, end.scores)
    summary = end.moved.summary._replace(level=problem.lam * end.moved.total, weighted=weighted)
    needed = _is_valid(end) & ~is_sharp(xp, summary, gap) & (backend.count(weights) <= count)
    return backend.control.switch(needed.astype(int), [lambda: gap.objective, evaluated])


def _is_valid(end: _Carry) -> Array:
    return end.history.status != int(Status.INVALID_INPUT)


def _result(
    problem: Problem, data: Inputs, scale: Array, end: _Carry, weights: Array, level: Array
) -> Result:
    backend = problem.backend
    xp = problem.xp
    moved = end.moved
    valid = _is_valid(end)
    coef = xp.reshape(moved.coef, data.coef_shape)
    dual = xp.reshape(moved.dual, data.target.shape)
    figures = figures_of(backend, end.gap, level, problem.lam, scale)
    floats = [xp.where(valid, x, xp.nan) for x in (coef * scale, weights, dual * scale, *figures)]
    eliminated = valid & ~moved.alive & (weights == 0)
    status = end.history.status
    return Result._make([*floats, eliminated, moved.n_iter, status.astype(moved.n_iter.dtype)])
