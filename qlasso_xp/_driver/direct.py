"""The direct driver: a kernel works where A is, and one certificate judges what it proposes.

It has fixed shapes and reads nothing back, but for a flag after each pass if there are pools. So it
serves a GPU and a trace, and spares a small problem the eager driver's planning. What it cannot
prove keeps the status `RUNNING`, and is left to the other drivers.
"""

from functools import partial
from typing import NamedTuple

from qlasso_backends import SOLVED, Array, Lassos, Proposal

from .._core.arithmetic import clip, compiled, normalised
from .._core.certificate import DualityGap, Summary, gap_of, is_sharp, summarise
from .._core.information import design_point, factorise
from .._core.inputs import Inputs, figures_of, is_valid, is_valid_start, lasso, unit_target
from .._core.problem import Model, Problem
from .._core.result import Result, Status
from .._screening import ball_of, outside_ball
from .._solvers.newton_kernel import kernel_weights
from .._solvers.ranking import priorities
from .._tuning.newton_kernel import pool_settings
from .._tuning.pivoting import MOST_ROUNDS, TIGHTER
from .._tuning.routes import direct_capacity, direct_pool_size, pays_to_go_directly
from .options import Options
from .pools import HELD
from .stopping import POOL_TIGHTENING, RUNNING, is_converged


class _Scored(NamedTuple):
    """A point, with what a pass over A says of it."""

    coef: Array  # (..., p, q, r)
    dual: Array
    scores: Array
    n_iter: Array


class _Progress(NamedTuple):
    point: _Scored
    objective: Array
    is_going: Array


def suits_direct(data: Inputs, options: Options) -> bool:
    if options.method != "auto" or options.rule not in (None, "D1"):
        return False
    return pays_to_go_directly(data) and data.backend.kernels is not None


@compiled
def solve_directly(data: Inputs, guess: Array | None, *, options: Options) -> Result:
    """A guess of weights is only checked, as it would save little."""
    backend = data.backend
    xp = data.backend.xp
    target, scale = unit_target(backend, data.target, data.lam)
    model = lasso(backend, data.A, target, data.lam)
    problem = model.surveyed(model.candidates.squared_norms(), None)
    start = None
    if guess is not None and guess.ndim > data.lam.ndim + 1:
        start = guess / scale[..., None, None, None]

    if direct_pool_size(data) == problem.p:
        allowed = backend.full(tuple(data.lam.shape), min(options.max_iter, MOST_ROUNDS))
        end, _ = _proposed(problem, data, options, start, None, allowed)
    else:
        end = _on_pools(problem, data, options, start)

    summary, gap = _certified(problem, end)
    # Only at the best point of its support is L(X) also the design's own value.
    is_proven = is_converged(gap, summary.support, options.tol) & is_sharp(xp, summary, gap)
    figures = figures_of(backend, gap, gap.objective, problem.lam, scale)
    is_proven &= is_valid(problem) & xp.isfinite(figures.value + figures.objective)
    if guess is not None:
        is_proven &= is_valid_start(data, guess)

    weights = normalised(xp, backend.block_norms(end.coef))
    eliminated = xp.zeros_like(weights, dtype=xp.bool)
    if options.rule is not None:
        ball = ball_of(backend, problem, gap, problem.lam)
        eliminated = outside_ball(backend, ball, problem.squared_norms, end.scores) & (weights == 0)
    n_iter = xp.astype(end.n_iter, backend.index_dtype)
    return Result(
        xp.reshape(end.coef * scale[..., None, None, None], (*data.lam.shape, *data.coef_shape)),
        weights,
        xp.reshape(end.dual * scale[..., None, None], data.target.shape),
        *figures,
        eliminated,
        n_iter,
        xp.where(is_proven, int(Status.CONVERGED), xp.full_like(n_iter, RUNNING)),
    )


def _certified(problem: Problem, point: _Scored) -> tuple[Summary, DualityGap]:
    summary = summarise(problem, point.coef, point.dual, point.scores)
    return summary, gap_of(problem, summary, point.scores)


def _proposed(
    problem: Problem,
    data: Inputs,
    options: Options,
    start: Array | None,
    pools: Array | None,
    allowed: Array,
) -> tuple[_Scored, Array]:
    """Call a kernel and score its dual. Also return its outcomes."""
    backend = problem.backend
    xp = problem.xp
    tol = TIGHTER * POOL_TIGHTENING * options.tol
    if problem.q * problem.r == 1:
        coef, dual, rounds, outcomes = _pivoted(problem, data, tol, start, pools, allowed)
    else:
        coef, dual, rounds, outcomes = _relaxed(problem, options.max_iter, tol, start, pools)
    rounds = xp.astype(xp.reshape(rounds, problem.lam.shape), backend.dtype)
    return _Scored(coef, dual, problem.scores(dual), clip(xp, rounds, 0.0, allowed)), outcomes


def _relaxed(
    problem: Problem, rounds: int, tol: float, start: Array | None, pools: Array | None
) -> Proposal:
    backend = problem.backend
    pool: Model = problem
    if pools is not None:
        pool = Model.restrict(problem, pools)
        start = backend.take(start, pools)
    weights, *counts = kernel_weights(pool, start, pool_settings(pool, tol, rounds))
    coef, dual, _ = design_point(pool, factorise(pool, weights))
    return Proposal(
        coef if pools is None else backend.scatter(coef, pools, problem.p), dual, *counts
    )


def _pivoted(
    problem: Problem,
    data: Inputs,
    tol: float,
    start: Array | None,
    pools: Array | None,
    allowed: Array,
) -> Proposal:
    """The kernel takes one problem as a batch of one."""
    backend = problem.backend
    xp = problem.xp
    batch = tuple(problem.lam.shape)
    matrices = problem.candidates.dense()
    lassos = Lassos(
        A=matrices if matrices.ndim == 3 else matrices[None, ...],
        targets=xp.reshape(problem.target, (-1, problem.m)),
        lams=xp.reshape(problem.lam, (-1,)),
        allowed=xp.reshape(allowed, (-1,)),
        start=None if start is None else xp.reshape(start, (-1, problem.p)),
        pools=pools,
    )
    assert backend.kernels is not None
    found = backend.kernels.pivot(lassos, direct_capacity(data), tol)
    coef = xp.reshape(found.coef, (*batch, problem.p, 1, 1))
    return found._replace(coef=coef, dual=xp.reshape(found.dual, problem.target.shape))


def _on_pools(problem: Problem, data: Inputs, options: Options, start: Array | None) -> _Scored:
    """Take each problem of a batch through pools and passes, for as long as it gains."""
    backend = problem.backend
    batch = tuple(problem.lam.shape)
    if start is None:
        start = backend.zeros(*batch, *data.block_shape)
        dual = problem.target
    else:
        dual = problem.target - problem.combine(start)
    point = _Scored(start, dual, problem.scores(dual), backend.zeros(*batch))
    first = _Progress(point, backend.full(batch, float("inf")), backend.all_true(batch))
    # A mask lets a loop keep some problems alone.
    problem = problem.with_alive(backend.all_true((*batch, 1)))
    round_ = partial(_round, data=data, options=options)
    return backend.control.while_each(lambda now: now.is_going, round_, problem, first).point


def _round(problem: Problem, last: _Progress, *, data: Inputs, options: Options) -> _Progress:
    backend = problem.backend
    xp = problem.xp
    size = direct_pool_size(data)
    coef, _, scores, n_iter = last.point
    ranks = xp.where(backend.block_norms(coef) != 0, HELD, priorities(backend, scores, None, size))
    assert backend.kernels is not None
    pools = backend.kernels.top_k(ranks, size)
    allowed = xp.minimum(options.max_iter - n_iter, float(MOST_ROUNDS))
    point, outcomes = _proposed(problem, data, options, coef, pools, allowed)

    summary, gap = _certified(problem, point)
    has_gained = (point.n_iter > 0) & (gap.objective < (1 - gap.noise) * last.objective)
    is_going = has_gained & (outcomes == SOLVED)
    is_going &= ~is_converged(gap, summary.support, options.tol)
    return _Progress(point._replace(n_iter=n_iter + point.n_iter), gap.objective, is_going)
