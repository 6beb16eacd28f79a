"""The design with fractional counts, solved by the eager driver only as far as it is of use."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from qlasso_backends import Array, host_backend

from ..._api.options import check_options
from ..._core.feasible import FeasibleSet
from ..._core.polytope import CountPolytope
from ..._core.problem import Model
from ..._driver.cohort import Certified, first_cohort
from ..._driver.eager import rounds
from ..._driver.members import Task, new_members
from ..._driver.pools import Source
from ..._driver.results import weights_on_support
from ..._driver.starts import cold_start, warm_start
from ..._driver.sweeps import survey
from ..._solvers.ranking import priorities
from ..._tuning import effort as tuning
from ..._tuning.costs import STEP_OVERHEAD, Method, pass_cost, step_cost
from ..._tuning.planning import Setting
from ..model.problem import DesignProblem
from ..read.allowed_counts import Limits
from ..read.clock import LEAST_SECONDS, Clock
from .vertices import Relaxed, mixtures

MAX_ROUNDS = 2000
# A candidate that gets less than this of an even share is taken to be barred.
BARRED = 1e-4


class Relaxation:
    """Starts with a rough solution, in `found`, and can be asked to go on.

    A `guess` holds feasible weights, such as those on fewer of the candidates. It begins no
    round once it has done `most_work`.
    """

    def __init__(
        self,
        problem: DesignProblem,
        clock: Clock,
        guess: Array | None = None,
        most_work: float = math.inf,
    ) -> None:
        self._limit = most_work
        self._clock = clock
        limits = problem.limits
        feasible = limits.feasible_set(clock.with_grace().deadline())
        p, q, m = problem.shape
        m *= problem.criterion.models
        one_pass = p * q * m * max(problem.target.shape[1], 12)
        products = tuning.RELAXATION_PER_RUN * min(limits.runs, p) * p * q * m
        self._most_work = max(
            products, tuning.LEAST_PASSES * one_pass, 10 * tuning.CHEAP_RELAXATION
        )
        self._rounds = _solve(problem, feasible, clock, guess)
        self.found = next(self._rounds)
        # Without a rough solution the shortlists are arbitrary, so a cheap one may use the grace.
        self._go_on(tuning.LOOSE_GAP, tuning.CHEAP_RELAXATION, end=time.monotonic() + LEAST_SECONDS)
        self._go_on(0.0, tuning.CHEAP_RELAXATION, tuning.RELAXATION_TIME)
        self._go_on(tuning.ROUGH_GAP, self._most_work, tuning.RELAXATION_TIME)
        self._go_on(tuning.LOOSE_GAP, self._most_work, tuning.LONGEST_RELAXATION)

    def tighten(self, value: float, share: float = tuning.SHARE_OF_LOSS) -> None:
        """Go on while the gap is a noticeable part of what an exact design of this value loses."""
        self._go_on(share * (1 - self.found.bound / value), self._most_work)

    def _go_on(self, gap: float, work: float, share: float = 1.0, end: float = 0.0) -> None:
        work = min(work, self._limit)
        end = max(end, self._clock.deadline(share))
        while self.found.gap > gap and self.found.work < work and time.monotonic() <= end:
            if (better := next(self._rounds, None)) is None:
                return
            self.found = better
            self._clock.note("relaxation", f"gap={better.gap:.1e}")


def _solve(
    problem: DesignProblem, feasible: FeasibleSet, clock: Clock, guess: Array | None
) -> Iterator[Relaxed]:
    if isinstance(feasible, CountPolytope) and _defeats_newton(problem.limits):
        yield from mixtures(problem, feasible)
        return
    yield from _rounds(problem, feasible, clock, guess)


def _defeats_newton(limits: Limits) -> bool:
    """Its QP is dense in the rows, and cannot tell a few runs from none beside millions."""
    is_lopsided = limits.upper.max() > tuning.LOPSIDED * max(
        1, limits.upper[limits.upper > 0].min()
    )
    return len(limits.names) > tuning.DENSE_ROWS or (is_lopsided and not limits.is_total_fixed)


def _rounds(
    problem: DesignProblem,
    feasible: FeasibleSet,
    clock: Clock,
    guess: Array | None,
) -> Iterator[Relaxed]:
    backend = problem.backend
    host = host_backend(problem.backend)
    source = Source(backend, host, feasible)
    limits = problem.limits
    task = Task(host.asarray(problem.target), host.scalar(problem.lam))
    target, lam = map(backend.asarray, task)
    model = Model(backend, problem.A, target, lam, problem.criterion, feasible.moved(backend))
    options = check_options(
        backend,
        method=problem.method,
        screening="auto" if model.is_lasso else None,
        max_iter=MAX_ROUNDS,
    )
    deadline = max(clock.deadline(tuning.LONGEST_RELAXATION), time.monotonic() + LEAST_SECONDS)
    options = replace(options, deadline=deadline)
    if model.is_lasso:
        iterate = cold_start(source, model, task)
    else:
        guess = _spread_weights(problem, feasible) if guess is None else guess
        setting = Setting(Method.NEWTON, False, False)
        iterate = warm_start(source, model, task, host.asarray(guess), setting)
    norms, _, scores = survey(model.candidates, backend.asarray(iterate.dual))
    alive = backend.flags(np.ones(model.p, bool) if feasible.is_simplex else limits.upper > 0)
    members = new_members(host, task, iterate)
    cohort = first_cohort(source, model.surveyed(norms, alive), members, scores, options)

    bound = work = 0.0
    for now in rounds(source, cohort, options):
        # The allowance keeps rounding from lifting the bound above the truth when it is tight.
        allowance = 4 * problem.shape[2] * backend.eps + 2 * float(now.gap.noise)
        bound = np.fmax(bound, float(now.gap.dual_value) - allowance * float(now.gap.objective))
        alignment = float(now.cohort.members.iterate.summary.alignment)
        bound = np.fmax(bound, 0.99 * model.criterion.scaled_bound(alignment, now.gap.dual_value))
        work = work + _work(model, now)
        objective = float(now.gap.objective)
        index, coef, dual, _ = iterate = now.cohort.members.iterate
        shares = weights_on_support(host, iterate) if model.is_lasso else coef[:, 0, 0]
        weights = host_backend().scatter(shares.astype(float), index, model.p)
        weights = weights if len(index) else weights + 1 / model.p
        gap = 1 - bound / objective if objective > 0 and len(index) else 1.0
        yield Relaxed(weights, dual.astype(float), float(bound), float(gap), work)


def _work(model: Model, now: Certified) -> float:
    method = now.cohort.choice.method
    _, left, support, _ = now.standing.worst()
    steps = int(now.cohort.members.tally.steps)
    size = left if method is Method.FISTA else min(int(1.5 * support), model.p)
    calls = 1 if method is Method.NEWTON_KERNEL else steps
    return 2 * pass_cost(model) + calls * STEP_OVERHEAD + steps * step_cost(model, method, size)


def _spread_weights(problem: DesignProblem, feasible: FeasibleSet) -> Array:
    """Spread the weight over enough candidates to be feasible and to measure every direction."""
    host = host_backend()
    p, q, m = problem.shape
    limits = problem.limits
    upper = np.full(p, limits.runs) if feasible.is_simplex else limits.upper
    scores = np.random.default_rng(0).random(p)
    # Room for half as many runs again leaves the first step something to choose from.
    size = min(
        p,
        max(2 * min(m, 4 * limits.runs) // q, math.ceil(1.5 * limits.runs / upper[upper > 0].min()))
        + 8,
    )
    index = host.top_k(np.where(upper > 0, scores, -np.inf), size)
    if not feasible.is_simplex:
        index = np.union1d(index, np.union1d(limits.anchor, np.flatnonzero(limits.lower)))

    def farthest(reach: Array, directions: int) -> Array:
        reach = reach * (upper > 0)
        count = min(2 * directions, int(np.count_nonzero(reach)))
        return host.top_k(priorities(host, reach, reach > 0, 8 * count), count) if count else []

    def spread(index: Array) -> Array:
        even = np.full(len(index), 1 / len(index))
        shares = feasible.restrict(index).spread_like(host, even, upper[index] > 0)
        return host.scatter(shares, index, p)

    index = _measuring_everything(problem, index, farthest)
    weights = spread(index)
    if isinstance(feasible, CountPolytope):
        # Constraints can bar candidates between them, as quotas that add up to n bar the rest.
        used = np.flatnonzero(weights * len(index) > BARRED)
        wider = _measuring_everything(problem, used, lambda x, _: feasible.best_support(x))
        weights = spread(np.union1d(index, wider)) if len(wider) > len(used) else weights
    return weights


def _measuring_everything(
    problem: DesignProblem, index: Array, choose: Callable[[Array, int], Array]
) -> Array:
    """Add candidates, chosen by their reach into what is unmeasured, until none is of use."""
    while problem.ridge_shares.any():
        null = problem.original.unmeasured(np.bincount(index, minlength=problem.shape[0]))
        if not null.size:
            break
        reach = problem.original.reach_into(null)
        reach[index] = 0
        chosen = np.asarray(choose(reach, null.shape[1]), dtype=int)
        if not reach[chosen].any():
            break
        index = np.union1d(index, chosen)
    return index
