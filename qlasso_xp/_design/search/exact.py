"""From the relaxation to an exact design: round, swap, and then search."""

import math
from functools import cached_property

import numpy as np

from qlasso_backends import Array, host_backend

from ..._core.posterior import covariance_root
from ..._tuning import effort as tuning
from ..model.problem import DesignProblem
from ..read.clock import Clock
from .kernel_walks import KernelPool, kernel_walks
from .rounding import apportion, round_under_constraints
from .shortlists import for_the_kernel, on_host, scaling_for_the_kernel, shortlist_of
from .swaps import Selection
from .tabu import LinearLandscape, tabu_search
from .vertices import Relaxed


class Search:
    def __init__(
        self, problem: DesignProblem, relaxed: Relaxed, effort: float, seed: int, clock: Clock
    ) -> None:
        self.problem = problem
        self.limits = problem.limits
        self.relaxed = relaxed
        self.clock = clock
        self.effort = effort
        self.rng = np.random.default_rng(seed)
        self.p = problem.shape[0]
        self.good_enough = relaxed.bound / tuning.EFFICIENT
        # A greedy choice and one sweep of swaps are worth more than all that follows them.
        self._grace = clock.with_grace()

    @property
    def has_few_runs(self) -> bool:
        """Then the relaxation's best are a shortlist that misses good candidates."""
        _, q, m = self.problem.shape
        return self.limits.runs * q < m

    def rounded(self) -> Array:
        limits = self.limits
        weights = self.relaxed.weights
        if not limits.names:
            return apportion(weights, limits)
        promising = self._best(self._relaxed_ranks, tuning.SPARE_CANDIDATES)
        counts = round_under_constraints(weights, limits, promising, self.clock)
        if limits.is_total_fixed:
            return counts
        # Rounding down leaves part of a budget unspent.
        index = self._first_shortlist(counts, self._swap_size(int(np.count_nonzero(counts))))
        selection = self._selection(index, counts)
        selection.add_greedily(self._grace)
        return self._spread(selection.counts, index)

    def selected(self) -> Array | None:
        """Choose greedily among the heaviest candidates, which unlike rounding spreads the runs."""
        limits = self.limits
        if limits.names or limits.runs > self.p:
            return None
        if (firmer := self._firmer_prior()) is not None:
            counts = self._greedily(firmer)
            if counts is None or self.clock.is_up or self.problem.value(counts) < math.inf:
                return counts
        return self._greedily(None)

    def _firmer_prior(self) -> Array | None:
        """Under next to no prior every new direction gains alike, and the choice is arbitrary."""
        precisions = self.problem.prior_precisions
        if precisions is None or self.has_few_runs or precisions.min() > tuning.VAGUE:
            return None
        return np.diag(np.sqrt(tuning.FIRMER / precisions))[precisions <= tuning.VAGUE]

    def _greedily(self, known: Array | None) -> Array | None:
        limits = self.limits
        size = self._swap_size(limits.runs)
        if self.has_few_runs and math.prod(self.problem.A.shape) <= tuning.GREEDY_ON_ALL:
            size = self.p
        index = self._first_shortlist(limits.lower, size)
        selection = self._selection(index, limits.lower, known)
        selection.add_greedily(self._grace)
        # If the time has run out, the heaviest of the others make up the number.
        counts = selection.counts
        limits = selection.limits
        others = np.flatnonzero(counts < limits.upper)
        others = others[np.lexsort((-self.relaxed.weights[index[others]], counts[others]))]
        counts[others[: limits.runs - counts.sum()]] += 1
        return self._spread(counts, index) if counts.sum() == limits.runs else None

    def value(self, counts: Array) -> float:
        """Return a design's value as the solvers see it."""
        host = host_backend()
        rows, target, _ = self.problem.reduced(self.problem.runs(counts))
        return float(self.problem.criterion.value(host, covariance_root(host, rows), target))

    def swapped(self, counts: Array, shortlists: int = tuning.SHORTLISTS) -> Array:
        """Return a design that is no worse than a feasible start."""
        size = self._swap_size(int(np.count_nonzero(counts)))
        value = math.inf
        for number in range(math.ceil(self.effort * shortlists)):
            clock = self.clock if number else self._grace
            if clock.is_up:
                break
            index = (self._next_shortlist if number else self._first_shortlist)(counts, size)
            selection = self._selection(index, counts)
            before = value
            value = selection.value()
            selection.sweep(clock)
            selection.add_greedily(clock)
            # Updates in float32 can mislead, so a design is kept on its own value.
            if (found := selection.value()) < value:
                counts = self._spread(selection.counts, index)
                value = found
            if value <= self.good_enough or value > before * (1 - tuning.NEGLIGIBLE):
                break
        return counts

    def walked(self, counts: Array) -> Array:
        """Improve a design by a tabu search, unless it is good enough."""
        if (value := self.value(counts)) <= self.good_enough or self.clock.is_up:
            return counts
        used = int(np.count_nonzero(counts))
        draws = self.problem.criterion.draws
        size = max(int(tuning.MOST_EXCHANGES / max(used, 1) / max(draws, 1) ** 0.5), 2 * used)
        scaling = None
        if self.limits.runs <= tuning.KERNEL_REPEATS * used:
            scaling = scaling_for_the_kernel(self.problem, value)
        if scaling is not None:
            size = min(size, tuning.KERNEL_LIST)
        size, rounds = (self.p, 1) if size >= self.p else (size // 2, tuning.SHORTLISTS)
        work = self.effort * tuning.TABU_WORK / rounds
        if work < tuning.LEAST_STEPS * used * self._survey_step(size, used):
            return counts
        # The relaxation's best are about twice its support, unless more of them tie.
        tied = int(np.count_nonzero(self._relaxed_ranks > 1 - tuning.NEGLIGIBLE))
        narrow = max(2 * int(np.count_nonzero(self.relaxed.weights)), tied)
        if tuning.NARROWER * narrow <= size:
            # Among near copies, as on a fine grid, a walk spends its steps on small changes.
            index = self._first_shortlist(counts, narrow)
            counts = self._walked_on(index, counts, tuning.ON_THE_SUPPORT * work * rounds, scaling)
            counts = self.swapped(counts, 1)
            work = work * (1 - tuning.ON_THE_SUPPORT)
        # The kernel soon finds what a shortlist allows, and the next one has what that lacks.
        first_lists = tuning.BRIEF_LISTS if rounds > 1 and scaling is not None else 0
        for number, share in enumerate([tuning.BRIEF_SHARE] * first_lists + [1.0] * rounds):
            if not self.clock.is_up and self.value(counts) > self.good_enough:
                index = (self._next_shortlist if number else self._first_shortlist)(counts, size)
                if scaling is not None:
                    index = self._with_drawn(index)
                counts = self._walked_on(index, counts, share * work, scaling)
        return counts

    def _survey_step(self, size: int, used: int) -> float:
        """Return the work of a step that rates every exchange anew."""
        criterion = self.problem.criterion
        _, q, m = self.problem.shape
        r = self.problem.target.shape[1] if criterion.has_target else 0
        shape = size, q, min(m, size * q + r) if r else m
        constraints = tuning.EXCHANGE_COST * used * size * self.limits.rows.matrix.nnz / self.p
        return tuning.STEP_COST + constraints + tuning.survey_cost(shape, r, used, criterion.draws)

    def _with_drawn(self, index: Array) -> Array:
        """The best of a fine grid are near copies of a few points, so a short list needs more."""
        drawn = self.rng.choice(self.p, int(tuning.DRAWN_SHARE * len(index)))
        return np.union1d(index, drawn[self.limits.upper[drawn] > 0])

    def _walked_on(self, index: Array, counts: Array, work: float, scaling: Array | None) -> Array:
        """The kernel walks if there is a `scaling` for it."""
        limits = self.limits.restrict(index)
        if scaling is not None and limits.runs <= len(index):
            pool = KernelPool(
                for_the_kernel(self.problem, index, scaling),
                lambda own: self.value(self._spread(own, index)),
                self.good_enough,
                tuning.LONG_WALK_STEPS,
                tuning.confirmations(limits.runs),
            )
            found = kernel_walks(pool, limits, counts[index], work, self.rng, self.clock)
            return self._spread(found, index)
        landscape = LinearLandscape(on_host(self.problem, index))
        found = tabu_search(
            landscape, limits, counts[index], work, self.good_enough, self.rng, self.clock
        )
        return self._spread(found, index)

    # Shortlists

    def _swap_size(self, used: int) -> int:
        return max(tuning.SHORTLIST_PER_RUN * used, used + tuning.SPARE_CANDIDATES)

    def _spread(self, counts: Array, index: Array) -> Array:
        return host_backend().scatter(counts, index, self.p)

    def _priced(self, scores: Array) -> Array:
        ranks = scores
        if self.limits.names:
            ranks = self.limits.feasible_set(self.clock.deadline()).price(host_backend(), scores)[0]
        # Ties are broken at random, so that the next shortlist differs.
        ranks = ranks / (ranks.max() or 1.0) + 1e-6 * self.rng.random(self.p)
        return np.where(self.limits.upper > 0, ranks, -np.inf)

    @cached_property
    def _relaxed_ranks(self) -> Array:
        """The support comes first, by weight, unless all the weights are equal."""
        weights = self.relaxed.weights
        ranks = self._priced(self.problem.scores(self.relaxed.dual))
        return ranks + (weights > 0) * (1 + weights / weights.max()) if np.ptp(weights) else ranks

    def _best(self, ranks: Array, size: int) -> Array:
        return host_backend().top_k(ranks, min(size, self.p))

    def _first_shortlist(self, counts: Array, size: int) -> Array:
        if size >= self.p:
            return np.arange(self.p)
        return np.union1d(self._best(self._relaxed_ranks, size), np.flatnonzero(counts))

    def _next_shortlist(self, counts: Array, size: int) -> Array:
        """Take the design, what it would gain most from, and the relaxation's heaviest."""
        if size >= self.p:
            return np.arange(self.p)
        problem = self.problem
        dual, root = self.problem.duals_of(counts)
        scores = problem.scores(dual)
        if root is not None:
            scores /= np.sqrt(1 + problem.scores(root) ** 2 / problem.criterion.models)
        fresh = self._best(self._priced(scores), size // 2)
        return np.union1d(fresh, self._first_shortlist(counts, size // 2))

    def _selection(self, index: Array, counts: Array, known: Array | None = None) -> Selection:
        shortlist = shortlist_of(self.problem, index)
        return Selection(shortlist, counts[index], self.limits.restrict(index), known)
