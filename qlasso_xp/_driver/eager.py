"""The eager driver: it reads back once per chunk of steps, and resizes the work as it goes."""

import math
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from qlasso_backends import Array, Backend

from .._criterion import evaluate_design, support_size
from .._information import require_information
from .._options import Options
from .._problem import Point, Problem, compiled
from .._result import Progress, Result, Status
from .._sizes import bucket, capacities
from .._solvers import Newton, Solver
from . import steps
from .handover import Handover
from .planning import SKETCH_MISSES, Plan, plan_pool, uses_pool, violators_to_break_off
from .rescoring import Scored, rescore
from .scanning import PARTS, scan
from .steps import Iterate, Verdict
from .stopping import POOL_TIGHTENING, RUNNING, Reading, new_watch

Shapes = tuple[tuple[int, ...], tuple[int, ...]]


@dataclass
class Run:
    """One problem on its way to a result."""

    problem: Problem
    options: Options
    iterate: Iterate
    report: Callable[[Progress], None] = lambda progress: None
    batched: bool = False
    n_iter: int = 0
    warm: bool = True

    def __post_init__(self) -> None:
        fixed = self.options.method != "auto"
        self._choice = Handover(self.problem, self.options.tol, self.options.solver, settled=fixed)
        self._misses = self._scans = 0

    def passes(
        self, scale: Array, shapes: Shapes, scores: Array | None = None
    ) -> Generator[Array, Array, Result]:
        """Solve, yielding a dual point whenever its scores over all of A are needed.

        The caller makes that pass, and so can serve a whole batch with one product. `scores` are
        those of the first iterate, if they are known.
        """
        backend, options = self.problem.backend, self.options
        watch, pool_tol = _new_watch(backend), options.tol
        # A direct round and the reading before it; the pass that follows shows what it was worth.
        direct: tuple[Solver, Reading] | None = None
        while True:
            # Nothing can be eliminated at X = 0.
            rule = options.rule if self.warm or self.n_iter else None
            if scores is None:
                scores = yield self.iterate.dual
            exhausted = self.n_iter >= options.max_iter
            verdict = steps.review(
                self.problem, self.iterate, scores, watch, options.tol, exhausted, rule=rule
            )
            self.problem, watch = self.problem._replace(alive=verdict.alive), verdict.watch
            seen = _read(backend, verdict)
            self.report(Progress(self.n_iter, seen.gap, seen.left))
            status = seen.status
            if status == RUNNING and options.method == "homotopy":
                status = Status.PRECISION_LIMIT
            if status != RUNNING:
                result = self._result(scores, verdict, scale, shapes)
                return result._replace(n_iter=self.n_iter, status=Status(status))
            if direct is not None:
                self._choice.observe(*direct, seen, seen.left, self.n_iter)
            pool_tol *= POOL_TIGHTENING
            plan = self._plan(seen, pool_tol)
            direct = (Newton(plan.size), seen) if plan.direct else None
            scores = self._improve(scores, plan, seen)

    def _plan(self, seen: Reading, tol: float) -> Plan:
        return plan_pool(self.problem, self._choice.solver, seen, tol, self.batched)

    def _improve(self, scores: Array, plan: Plan, seen: Reading) -> Array | None:
        """Solve pools until a certificate is due. Return its scores, or None to ask for a pass."""
        backend, options = self.problem.backend, self.options
        # Only these bound every score: a scan that breaks off leaves zeros.
        last = Scored(self.iterate.dual, scores)
        for broken_off in range(PARTS + 1):
            with backend.step_scope(self._step_work(plan.size), self.problem.A):
                point, support = self._solve_pool(scores, plan, seen)
                # A batch shares whole passes.
                if point is None or self.batched or self.n_iter >= options.max_iter:
                    return None
                if (found := rescore(self.problem, self.iterate, last, options.tol)) is not None:
                    return found
            following = self._plan(seen._replace(support=support), plan.tol)
            enough = violators_to_break_off(self.problem, plan, seen, following)
            if not enough or broken_off == PARTS:
                break
            pool_scores, self._scans = backend.block_norms(point.correlations), self._scans + 1
            scores, violators = scan(self.problem, self.iterate, pool_scores, self._scans, enough)
            if violators is None:
                return scores
            plan, seen = following, seen._replace(support=support, violators=violators)
        return None

    def _step_work(self, size: int) -> float:
        """Bound the multiplications in a step on a pool of this size."""
        m, q, r = self.problem.m, self.problem.q, self.problem.r
        if not self._choice.solver.uses_working_set:
            return math.inf
        columns = q * capacities(m, size, q, r)[-1]
        return columns**2 * (m + columns) + 32 * size * m * q * r

    def _solve_pool(self, scores: Array, plan: Plan, seen: Reading) -> tuple[Point | None, int]:
        """Move the iterate. Return its point on the pool, if a step was taken, and its support."""
        problem, options, solver = self.problem, self.options, self._choice.solver
        backend = problem.backend
        index = steps.choose_pool(problem, self.iterate, scores, size=plan.size)
        pool = steps.gather(problem, index)
        if (sized := self._sized(pool, seen)) is None:
            return None, seen.support
        state = steps.enter(pool, index, self.iterate, solver=solver)
        watch, left = _new_watch(backend), seen.left
        narrow = backend.narrowed() if plan.sketch and self._misses < SKETCH_MISSES else None
        while True:
            due = options.screen_every - self.n_iter % options.screen_every
            count = min(due, solver.longest_chunk, options.max_iter - self.n_iter)
            if narrow is None:
                state = steps.advance(pool, state, count, solver=sized)
            else:
                state = steps.sketch(pool, state, narrow=narrow, solver=sized)
            self.n_iter += count
            verdict, primal = steps.inspect(
                pool,
                state.point,
                watch,
                plan.tol,
                self.n_iter >= options.max_iter,
                rule=options.rule if count == due else None,
                patience=solver.patience,
            )
            pool, watch = pool._replace(alive=verdict.alive), verdict.watch
            before, seen = seen, _read(backend, verdict)
            if seen.status != RUNNING:
                break
            if narrow is not None:
                narrow, self._misses = None, self._misses + 1
            self._choice.observe(sized, before, seen, left, self.n_iter)
            if self._choice.solver != solver or plan.leaves(before, seen):
                break
            if plan.complete:
                self.report(Progress(self.n_iter, seen.gap, seen.left))
            if (size := bucket(backend, seen.left, pool.p)) <= backend.copy_limit(pool.A):
                coef = state.point.coef
                pool, index, state, primal = steps.compact(
                    pool, index, coef, size=size, solver=solver
                )
            if (sized := self._sized(pool, seen)) is None:
                break

        self.iterate = Iterate(index, state.point.coef, state.point.dual, primal)
        # What is proven on a pool holds for the problem only if the pool had every survivor.
        if plan.complete:
            alive = steps.spread(backend, pool.alive, index, size=problem.p)
            self.problem = problem._replace(alive=alive)
        return state.point, seen.support

    def _sized(self, pool: Problem, seen: Reading) -> Solver | None:
        """Return the solver for the next steps, or None if "auto" had to change it."""
        try:
            return self._choice.solver.sized(pool, seen.support, seen.violators)
        except MemoryError:
            if self.options.method != "auto":
                raise
            self._choice.give_up_newton()
            return None

    def _result(self, scores: Array, verdict: Verdict, scale: Array, shapes: Shapes) -> Result:
        problem, proof = self.problem, verdict.proof
        weights, sharp = steps.design_of(problem, self.iterate, scores, proof)
        level = proof.objective
        if not problem.backend.read(sharp)[0]:
            # If M(w) is too large to factorise, L(X) still bounds λφ from above, within the gap.
            with suppress(MemoryError):
                level = evaluate_design(problem, weights).ceiling
        return steps.assemble(problem, self.iterate, proof, weights, level, scale, shapes=shapes)


_new_watch = compiled(new_watch)


def _read(backend: Backend, verdict: Verdict) -> Reading:
    gap, *counts = backend.read(
        verdict.proof.gap, verdict.watch.status, verdict.left, verdict.support, verdict.violators
    )
    return Reading(gap, *map(int, counts))


def first_iterate(problem: Problem, guess: Array | None, solver: Solver, batched: bool) -> Iterate:
    if guess is None:
        return steps.cold_start(problem)
    count = support_size(problem, steps.guess_sizes(problem.backend, guess))
    if uses_pool(problem, solver, batched):
        count = min(count, capacities(problem.m, problem.p, problem.q, problem.r)[-1])
    if guess.ndim == 1 and count * problem.q >= problem.m:
        require_information(problem, "a start from weights")
    return steps.warm_start(problem, guess, count=count)


@compiled
def survey(backend: Backend, A: Array, duals: Sequence[Array]) -> tuple[Array, Sequence[Array]]:
    return backend.survey(A, duals)


@compiled
def scores_of(backend: Backend, A: Array, duals: Sequence[Array]) -> Sequence[Array]:
    return backend.scores(A, duals)


def serve(
    backend: Backend,
    A: Array,
    runs: Sequence[Generator[Array, Array, Result]],
    after_round: Callable[[int], None] = lambda finished: None,
) -> list[Result]:
    """Drive the runs to their ends, with one product with A for all that ask at a time."""
    results: dict[int, Result] = {}
    answers: dict[int, Array] = dict.fromkeys(range(len(runs)))
    while True:
        duals = {}
        for k, scores in answers.items():
            try:
                duals[k] = runs[k].send(scores)
            except StopIteration as end:
                results[k] = end.value
        after_round(len(answers) - len(duals))
        if not duals:
            return [results[k] for k in range(len(runs))]
        asked = list(duals.values())
        if backend.compiles:
            asked += asked[:1] * (min(1 << (len(asked) - 1).bit_length(), len(runs)) - len(asked))
        answers = dict(zip(duals, scores_of(backend, A, asked), strict=False))
