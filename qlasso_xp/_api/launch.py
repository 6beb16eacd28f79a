"""Start checked problems on the eager or the traced driver."""

from collections.abc import Iterator, Sequence
from functools import partial
from threading import Event
from typing import Any

import numpy as np

from qlasso_backends import (
    Array,
    CoarseCopy,
    candidates_of,
    column_ranges,
    host_backend,
    map_arrays,
)

from .._core.certificate import Iterate
from .._core.feasible import SIMPLEX
from .._core.inputs import Inputs, all_alive, lasso, unit_target
from .._core.memory import require_memory
from .._core.problem import Model
from .._core.result import Result, Status
from .._driver import results
from .._driver.cohort import Certified, Cohort, first_cohort
from .._driver.eager import rounds
from .._driver.members import Members, Task, joined, new_members, with_batch_axis
from .._driver.options import Options
from .._driver.pivoting import pivoted_at_once
from .._driver.pools import Source
from .._driver.report import Reporter
from .._driver.results import Solved
from .._driver.starts import cold_start, start_at, warm_start
from .._driver.stopping import RUNNING
from .._driver.sweeps import scores_of, survey
from .._driver.verdict import reconsidered
from .._homotopy import Breakpoint, Homotopy, check_homotopy_applies
from .._tuning.grouping import (
    FEW_PROBLEMS,
    WORK_PER_PROBLEM,
    chunk_size,
    leads_on_device,
    shares_chunks,
)
from .._tuning.pivoting import can_pivot, pays_to_round, pivoting_pool_size, prior_dominates
from .._tuning.planning import Setting
from .._tuning.sizes import DENSE_ELEMENTS, bucket, dense_support
from .checks import check_finite, check_norms, check_values, check_weights
from .shortfall import Shortfall, shortfall_of


class AbandonedError(Exception):
    """Ends a chunk whose batch has failed elsewhere."""


def weights_in(init: Any) -> Any:
    return init.weights if isinstance(init, Result) else init


def guess_from(data: Inputs, init: Any) -> Array | None:
    """Return the start as blocks (p, q, r) if it has coefficients that fit, and else as weights."""
    backend = data.backend
    batch = tuple(data.lam.shape)
    if init is None:
        return None
    with backend.scope():
        if isinstance(init, Result) and tuple(init.coef.shape) == (*batch, *data.coef_shape):
            coef = backend.xp.reshape(backend.asarray(init.coef), (*batch, *data.block_shape))
            if not backend.control.is_tracing(coef):
                check_finite(backend, "init", coef)
            return coef
        return check_weights(backend, "init", weights_in(init), (*batch, data.A.shape[1]))


def is_traced(data: Inputs, options: Options, guess: Any, callback: Any, progress: bool) -> bool:
    """Say whether the call is under a trace, after refusing what that or the homotopy rules out."""
    if options.method == "homotopy":
        check_homotopy_applies(data)
        if guess is not None:
            raise ValueError("the homotopy always starts from λ = ∞, so it takes no init")
    traced = data.backend.control.is_tracing(data.A, data.target, data.lam, guess)
    if traced and (callback is not None or progress):
        raise ValueError("callback and progress need the host, so they do not work under a trace")
    return traced


def keeps_state_on_device(data: Inputs, options: Options) -> bool:
    if not data.lam.ndim or options.method == "homotopy":
        return False
    return leads_on_device(data.shapes(), options.solver.method, data.lam.shape[0])


def _reconsidered(
    data: Inputs, options: Options, result: Result, shortfall: Shortfall
) -> tuple[Result, Shortfall]:
    """Judge again what has not converged, a few problems at a time."""
    backend = data.backend
    host = host_backend()
    if not len(short := np.flatnonzero(shortfall.status != Status.CONVERGED)):
        return result, shortfall
    widest = int(backend.to_host(backend.count(result.weights)).max())
    support = bucket(backend, widest, data.A.shape[1]) if widest <= dense_support(data) else 0
    judge = partial(reconsidered, tol=options.tol, support=support)
    if not data.lam.ndim:
        found = judge(data, result._replace(n_iter=None, status=backend.integers(result.status)))
        shortfall = shortfall_of(backend, found)
        return found._replace(n_iter=result.n_iter, status=Status(shortfall.status[0])), shortfall
    p, q, r = data.block_shape
    m = data.A.shape[0]
    each = max(m * support * q, data.candidates.own_entries()) + p * q * r
    parts = [
        judge(data.members(backend.integers(short[run])), backend.members(result, short[run]))
        for run in column_ranges(len(short), DENSE_ELEMENTS // each)
    ]
    found = map_arrays(lambda *fields: backend.xp.concat(fields), *parts)
    shortfall = host.with_members(shortfall, short, shortfall_of(backend, found))
    return backend.with_members(result, short, found), shortfall


class EagerSolve:
    """One problem or a batch, checked and scaled on the state backend."""

    def __init__(self, data: Inputs, options: Options, squared_norms: Array | None = None) -> None:
        """Unless they are given, the norms are measured by the first pass over A."""
        backend = data.backend
        on_device = keeps_state_on_device(data, options) and not backend.compiles
        state_backend = backend if on_device else host_backend(backend)
        self.data = data
        self.options = options
        self.batched = data.lam.ndim > 0
        self.source = Source(backend, state_backend, SIMPLEX)
        target, lam = check_values(data, state_backend)
        target, self.scale = unit_target(state_backend, target, lam)
        self.task = Task(target, lam)
        self._squared_norms = squared_norms

    def solve(self, guess: Array | None, reporter: Reporter) -> tuple[Result, Shortfall]:
        backend = self.data.backend
        state_backend = self.source.state_backend
        p, q, r = self.data.block_shape
        require_memory(backend, p * q * r, f"coef, of shape {(p, q, r)},", "use fewer targets")
        guess = backend.to_host(guess) if guess is not None and state_backend.on_host else guess
        if self.batched:
            return self.result(self._in_chunks(guess, reporter))
        cohort = self._first_cohort(self.model(self.data.A, self.task), self.task, guess, reporter)
        return self.result([self.finish(cohort, self.scale, reporter)])

    def _in_chunks(self, guess: Array | None, reporter: Reporter) -> list[Solved]:
        """On the host, each thread takes a chunk at a time through all its rounds."""
        backend = self.data.backend
        A = self.data.A
        size = self.task.lam.shape[0]
        solved = {}
        abandoned = Event()
        width = chunk_size(lasso(backend, A, *self.task))
        if size > FEW_PROBLEMS:
            A = self.data.candidates.for_many_gathers()
        if backend.on_host:
            self._coarse_copy(lasso(backend, A, *self.task), self.task.target[0])

        def solve_chunk(rows: slice) -> None:
            task = Task(self.task.target[rows, ...], self.task.lam[rows])
            own = candidates_of(backend, A).chunk(rows)
            try:
                start = None if guess is None else guess[rows, ...]
                cohort = self._first_cohort(
                    self.model(own, task), task, start, reporter, rows.start
                )
                solved[rows.start] = self.finish(cohort, self.scale[rows], reporter, abandoned)
            except AbandonedError:
                pass
            except BaseException:
                abandoned.set()
                raise

        # The user's callback is called from the user's thread.
        threaded = reporter.callback is None and shares_chunks(lasso(backend, A, *self.task), size)
        try:
            if threaded and self.options.method != "homotopy":
                host_backend().in_threads(solve_chunk, size, width, size * WORK_PER_PROBLEM)
            else:
                for rows in column_ranges(size, width):
                    solve_chunk(rows)
        finally:
            abandoned.set()
        return [solved[start] for start in sorted(solved)]

    def model(self, A: Array, task: Task) -> Model:
        return lasso(self.data.backend, A, *map(self.data.backend.asarray, task))

    def surveyed(self, model: Model, members: Members, first: int = 0) -> Cohort:
        """Make the first pass, which unless they are known also measures and checks the norms."""
        backend = model.backend
        candidates = model.candidates
        norms = self._squared_norms
        iterate = members.iterate
        if norms is not None:
            scores = scores_of(candidates, backend.asarray(iterate.dual))
        elif not self.batched and (coarse := self._coarse_copy(model, iterate.dual)) is not None:
            norms = coarse.squared_norms
            scores = coarse.take_scores()
        else:
            norms, largest, scores = survey(candidates, backend.asarray(iterate.dual))
            check_norms(candidates, norms, largest, first)
            # Without a batch axis they serve every chunk.
            self._squared_norms = norms if norms.ndim == 1 else None
        return first_cohort(self.source, all_alive(model, norms), members, scores, self.options)

    def _coarse_copy(self, model: Model, dual: Array) -> CoarseCopy | None:
        """Make the first pass one that also rounds A to 8 bits, where pivoting gains by that."""
        is_of_use = can_pivot(model, model.backend) and pays_to_round(model.A.shape)
        if self.options.method != "auto" or not is_of_use:
            return None
        if not self.batched and prior_dominates(model):
            return None
        coarse = self.source.coarse = model.candidates.coarse_copy(dual[:, 0])
        if coarse is not None:
            self._squared_norms = norms = coarse.squared_norms
            check_norms(model.candidates, norms, norms.max())
        return coarse

    def at_breakpoint(
        self, model: Model, task: Task, point: Breakpoint, row: int | None = None
    ) -> Iterate:
        coef, dual = map(self.source.host.asarray, (point.coef[:, None, None], point.dual[:, None]))
        return start_at(self.source, model, row, task, point.index, coef, dual)

    def finish(
        self, cohort: Cohort, scale: Array, reporter: Reporter, abandoned: Event | None = None
    ) -> Solved:
        def passes() -> Iterator[Certified]:
            for certified in rounds(
                self.source, cohort, self.options, reporter.note, batched=self.batched
            ):
                if reporter.is_heard:
                    reporter.after_pass(certified.progress, int(np.sum(certified.status > RUNNING)))
                # Another thread's error, or Ctrl-C, is about to be raised.
                if abandoned is not None and abandoned.is_set():
                    raise AbandonedError
                yield certified

        return results.collect(self.source, cohort.problem, cohort.members.task, scale, passes())

    def result(self, chunks: Sequence[Solved]) -> tuple[Result, Shortfall]:
        state_backend = self.source.state_backend
        watched = [(chunk.ends.status, *chunk.figures[:3]) for chunk in chunks]
        status, value, objective, gap = state_backend.fetch(joined(state_backend, watched, 0))
        result = results.assemble(self.source, self.data, chunks, self.scale)
        shortfall = Shortfall(*np.reshape((status, gap, value, objective), (4, -1)))
        return _reconsidered(self.data, self.options, result, shortfall)

    def _first_cohort(
        self, model: Model, task: Task, guess: Array | None, reporter: Reporter, first: int = 0
    ) -> Cohort:
        source = self.source
        options = self.options
        # Starts come first, so that the pass that measures A also gives their scores.
        if guess is None:
            iterate = cold_start(source, model, task)
            if self._pivots_at_once(model, reporter):
                members = new_members(source.state_backend, task, iterate)
                return self.surveyed(model, pivoted_at_once(source, model, members, options), first)
        else:
            setting = Setting(options.solver.method, options.method != "auto", self.batched)
            iterate = warm_start(source, model, task, guess, setting)
        cohort = self.surveyed(model, new_members(source.state_backend, task, iterate), first)
        return self._along_the_path(cohort) if options.method == "homotopy" else cohort

    def _pivots_at_once(self, model: Model, reporter: Reporter) -> bool:
        if (
            self.options.method != "auto"
            or reporter.is_heard
            or not can_pivot(model, model.backend)
        ):
            return False
        return pivoting_pool_size(model, 0, self.source.coarse is not None) == model.p

    def _along_the_path(self, cohort: Cohort) -> Cohort:
        problem = cohort.problem
        members = cohort.members
        found = []
        prepared_for = None
        for row in np.ndindex(problem.lam.shape):
            one = problem.members(*row) if row else problem
            if one.A is not prepared_for:
                homotopy = Homotopy(one)
                prepared_for = one.A
            task = Task(*(x[row] for x in members.task))
            first = cohort.scores[row] if homotopy.shares_scores else None
            path, scores = homotopy.follow(
                task.target, first, float(task.lam), self.options.max_iter, whole_path=False
            )
            found.append(
                (self.at_breakpoint(problem, task, path[-1], *row), np.intp(len(path) - 1), scores)
            )
        found = list(map(with_batch_axis, found)) if self.batched else found
        iterate, n_iter, scores = joined(self.source.state_backend, found, problem.p)
        # In another dtype the rounded point needs a certificate of its own.
        if not homotopy.shares_scores:
            scores = scores_of(problem.candidates, problem.backend.asarray(iterate.dual))
        members = members._replace(iterate=iterate, tally=members.tally._replace(n_iter=n_iter))
        return cohort._replace(members=members, scores=scores)
