"""The traced driver: the same steps inside compiled loops, with masks in place of compaction."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from qlasso_backends import Array

from .._checks import Data
from .._criterion import evaluate, heaviest
from .._options import Options
from .._problem import Problem
from .._result import Result, Status
from .._scaling import is_valid, problem_of, unit_target
from .._sizes import LARGEST_CAPACITY, SPARE_SHARE, capacities, pool_size
from .._solvers import Fista, Newton, Solver, State
from . import steps
from .steps import Iterate, Verdict
from .stopping import POOL_TIGHTENING, RUNNING, Watch, new_watch


class _Stage(NamedTuple):
    solver: Solver
    pool: int
    room: int  # the stage runs while the support is at most this
    rule: str | None  # applied within the pool


class _Carry(NamedTuple):
    """A stays out of the loops' carry, where vmap would copy it for each problem."""

    iterate: Iterate  # over all p candidates, so that every stage has the same shapes
    scores: Array
    verdict: Verdict
    n_iter: Array
    pool_tol: Array


def _phases(problem: Problem, options: Options) -> list[list[_Stage]]:
    """Return the stages of each solver that may run, in the order of growing room."""
    solver, p = options.solver, problem.p
    if not isinstance(solver, Newton):
        return [[_Stage(solver.sized(problem, 0, 0), p, p, options.rule)]]
    sizes = capacities(problem.m, p, problem.q, problem.r)
    stages = [
        _Stage(
            replace(solver, capacity=size),
            pool_size(problem, size // 2, rounded=False),
            int(size * (1 - SPARE_SHARE)),
            None,
        )
        for size in sizes
    ]
    if sizes[-1] == p:
        return [[*stages[:-1], stages[-1]._replace(room=p)]]
    # A support can be wider still: a huge one, or one that is spread over tied candidates.
    pool = pool_size(problem, sizes[-1], rounded=False) if problem.backend.distributed else p
    return [stages, [_Stage(Fista(), pool, p, None)]]


def solve_traced(data: Data, guess: Array | None, options: Options) -> Result:
    backend, xp = data.backend, data.backend.xp
    target, scale = unit_target(data)
    problem = problem_of(data, target, backend.squared_norms(data.A))
    valid = is_valid(problem)
    last_capacity = capacities(problem.m, problem.p, problem.q, problem.r)[-1]
    widest = last_capacity if options.solver.uses_working_set else problem.p

    if guess is None:
        iterate, rule = steps.cold_start(problem), None
    else:
        iterate, rule = steps.warm_start(problem, guess, count=widest), options.rule
        valid &= xp.all(xp.isfinite(guess)) & ((guess.ndim > 1) | xp.all(guess >= 0))
    n_iter = backend.integers(0)
    carry = _certified(
        problem, replace(options, rule=rule), iterate, new_watch(backend), n_iter, options.tol
    )
    for stages in _phases(problem, options):
        carry = _run_phase(problem, options, stages, valid, carry)

    iterate, scores, verdict, n_iter, _ = carry
    problem, proof = problem._replace(alive=verdict.alive), verdict.proof
    weights, sharp = steps.design_of(problem, iterate, scores, proof)

    # A branch's buffers are reserved even if it never runs, so a huge M(w) is left out.
    count = widest if min(problem.m, widest * problem.q) <= LARGEST_CAPACITY else last_capacity

    def exact_level() -> Array:
        design, _, kept = heaviest(problem, weights, count=count)
        return xp.where(needed, evaluate(design, kept).ceiling, proof.objective)

    # Otherwise L(X) stands for λφ(w), which it bounds from above within the gap.
    needed = valid & ~sharp & (xp.count_nonzero(weights) <= count)
    level = backend.switch(needed.astype(int), [lambda: proof.objective, exact_level])
    shapes = (data.coef_shape, data.target.shape)
    result = steps.assemble(problem, iterate, proof, weights, level, scale, shapes=shapes)
    status = xp.where(valid, verdict.watch.status, int(Status.INVALID_INPUT)).astype(n_iter.dtype)
    floats = Result._fields[: Result._fields.index("eliminated")]
    return result._replace(
        **{name: xp.where(valid, getattr(result, name), xp.nan) for name in floats},
        eliminated=result.eliminated & valid,
        n_iter=n_iter,
        status=status,
    )


def _certified(
    problem: Problem, options: Options, iterate: Iterate, watch: Watch, n_iter: Array, tol: Array
) -> _Carry:
    """Make a pass over A."""
    backend = problem.backend
    scores = backend.scores(problem.A, [iterate.dual])[0]
    exhausted = n_iter >= options.max_iter
    verdict = steps.review(
        problem, iterate, scores, watch, options.tol, exhausted, rule=options.rule
    )
    carried = _everywhere(problem, iterate)
    return _Carry(carried, scores, verdict, n_iter, backend.asarray(POOL_TIGHTENING * tol))


def _everywhere(problem: Problem, iterate: Iterate) -> Iterate:
    backend, p = problem.backend, problem.p
    if iterate.index.shape[0] == p:
        return iterate
    coef = backend.scatter(iterate.coef, iterate.index, p)
    return iterate._replace(index=backend.arange(p), coef=coef)


def _going(valid: Array, verdict: Verdict, stage: _Stage) -> Array:
    return valid & (verdict.watch.status == RUNNING) & (verdict.support <= stage.room)


def _run_phase(
    problem: Problem, options: Options, stages: list[_Stage], valid: Array, carry: _Carry
) -> _Carry:
    """Alternate pools and passes. The stages share one pass, which is then compiled once."""
    backend = problem.backend

    def going(carry: _Carry) -> Array:
        return _going(valid, carry.verdict, stages[-1])

    def pool_and_pass(carry: _Carry) -> _Carry:
        support = carry.verdict.support * going(carry)
        outgrown = sum((support > stage.room for stage in stages[:-1]), backend.integers(0))
        pools = [partial(_solve_pool, problem, options, stage, valid, carry) for stage in stages]
        iterate, alive, n_iter = backend.switch(outgrown, pools)
        whole = problem._replace(alive=alive)
        return _certified(whole, options, iterate, carry.verdict.watch, n_iter, carry.pool_tol)

    def passes() -> _Carry:
        return backend.while_loop(going, pool_and_pass, carry)

    # The compiler hoists large constants out of a loop, even one that never runs.
    return backend.switch(going(carry).astype(int), [lambda: carry, passes])


def _solve_pool(
    problem: Problem, options: Options, stage: _Stage, valid: Array, carry: _Carry
) -> tuple[Iterate, Array, Array]:
    """Return the new iterate, the candidates that are alive, and the count of iterations."""
    backend, xp, solver = problem.backend, problem.xp, stage.solver
    whole = problem._replace(alive=carry.verdict.alive)
    index = steps.choose_pool(whole, carry.iterate, carry.scores, size=stage.pool)
    pool = whole.restrict(index)

    def chunk(inner: tuple[State, Verdict, Array, Array]) -> tuple[State, Verdict, Array, Array]:
        state, verdict, _, n_iter = inner
        masked = pool._replace(alive=verdict.alive)
        count = xp.minimum(
            min(options.screen_every, solver.longest_chunk), options.max_iter - n_iter
        )
        state = steps.advance(masked, state, count, solver=solver)
        verdict, primal = steps.inspect(
            masked,
            state.point,
            verdict.watch,
            carry.pool_tol,
            n_iter + count >= options.max_iter,
            rule=stage.rule,
            patience=solver.patience,
        )
        return state, verdict, primal, n_iter + count

    # Under vmap this also runs for problems that are done; they must not keep it going.
    watch = new_watch(backend)._replace(status=carry.verdict.watch.status)
    state, verdict, primal, n_iter = backend.while_loop(
        lambda inner: _going(valid, inner[1], stage),
        chunk,
        (
            steps.enter(pool, index, carry.iterate, solver=solver),
            carry.verdict._replace(watch=watch, alive=pool.alive),
            carry.iterate.primal,
            carry.n_iter,
        ),
    )
    iterate = _everywhere(problem, Iterate(index, state.point.coef, state.point.dual, primal))
    return iterate, verdict.alive if stage.pool == problem.p else whole.alive, n_iter
