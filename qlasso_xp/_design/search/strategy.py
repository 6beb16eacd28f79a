"""The order in which an exact design is rounded, swapped, searched for and proven."""

import math
from dataclasses import replace
from typing import Protocol

import numpy as np

from qlasso_backends import Array, host_backend

from ..._tuning import branching
from ..._tuning import effort as tuning
from ..model.estimability import triangle_of
from ..model.evening import evened_out
from ..model.problem import DesignProblem
from ..model.standard_form import build_problem
from ..read.options import PROVEN, Brief
from ..read.question import Question
from .exact import Search
from .proof import Obstacle, Proof
from .relaxation import Relaxation
from .rounding import NoneFoundError
from .vertices import Relaxed

# A true value this much above the search's shows that the ridge has stood in for a run.
MISLED = 1e-3
# A design that is proven to be this near the best is not searched on from.
SLIGHT = 5e-7


class FewRunsSearch(Protocol):
    """A quicker and better search than the `Search`, for fewer runs than parameters."""

    def selected(self) -> Array:
        """Return the counts of greedy selection."""
        ...

    def improved(self, counts: Array, problem: DesignProblem, relaxed: Relaxed) -> Array:
        """Return counts that are no worse."""
        ...


class Strategy:
    """Holds the best design so far with its true value, and the best bound."""

    def __init__(
        self,
        problem: DesignProblem,
        brief: Brief,
        relaxation: Relaxation | None = None,
        few_runs: FewRunsSearch | None = None,
    ) -> None:
        self._few_runs = few_runs
        self.problem = problem
        self.brief = brief
        self.relaxation = relaxation or Relaxation(problem, brief.clock)
        self._bound = problem.few_runs_bound()
        self.search = Search(problem, self._relaxed, brief.effort or 1.0, brief.seed, brief.clock)
        self.counts: Array = None
        self.value = math.inf
        self._starts: list[Array] = []
        self._proof: Proof | None = None

    @property
    def bound(self) -> float:
        return max(self._bound, self.relaxation.found.bound)

    @property
    def _relaxed(self) -> Relaxed:
        return self.relaxation.found._replace(bound=self.bound)

    @property
    def obstacle(self) -> Obstacle | None:
        return None if self._proof is None else self._proof.obstacle

    @property
    def _is_optimal(self) -> bool:
        return self.bound >= (1 - SLIGHT) * self.value

    def run(self, question: Question | None, *, is_thorough: bool = True) -> None:
        brief = self.brief
        self._start()
        if self._is_optimal:
            return
        if brief.effort > 0 or (self.value == math.inf and brief.init is None):
            self._improve(question, is_thorough=is_thorough)
        if brief.goal:
            is_timed = brief.clock.seconds < math.inf
            self._prove(math.inf if is_timed else max(brief.effort, 1) * branching.MOST_WORK)
        if self.bound < PROVEN * self.value < math.inf:
            self.relaxation.tighten(self.value)

    def _offer(self, counts: Array) -> float:
        """Keep a design if it is the best so far, and return its value."""
        if (value := self.problem.value(counts)) < self.value or self.counts is None:
            self.counts = counts
            self.value = value
        return value

    def _offer_a_start(self, counts: Array) -> None:
        if self._offer(counts) < math.inf:
            self._starts.append(counts)

    def _start(self) -> None:
        search = self.search
        init = self.brief.init
        effort = self.brief.effort
        clock = self.brief.clock
        if init is not None:
            self._offer(init)
            if effort == 0 or self.brief.is_resumed:
                return
        try:
            self._offer_a_start(rounded := search.rounded())
        except NoneFoundError:
            if init is None:
                raise
            rounded = init
        is_wide = np.count_nonzero(search.relaxed.weights) > np.count_nonzero(rounded)
        is_worth_it = self.value == math.inf or is_wide or clock.is_up or search.has_few_runs
        if is_worth_it and not self._is_optimal:
            selected = (self._few_runs or search).selected()
            if selected is not None:
                self._offer_a_start(selected)

    def _improve(self, question: Question | None, *, is_thorough: bool) -> None:
        search = self.search
        brief = self.brief
        if (
            is_thorough
            and len(self._starts) > 1
            and self.bound < (1 - tuning.LOOSE_GAP) * self.value
        ):
            # Far from the bound, the worse start often leads to the better design.
            for start in self._starts:
                self._offer(search.swapped(start, 1))
        found = search.swapped(self.counts, tuning.SHORTLISTS if is_thorough else 1)
        self._offer(found)
        if is_thorough:
            share = search.effort * (branching.FIRST_WORK if brief.goal else branching.DEFAULT_WORK)
            swapped = self.value
            if self._prove(share):
                return
            found = self.counts if self.value < swapped else found
            before = self.value
            self._offer(found := self._walked(found))
            # A better design may leave few enough candidates for a proof that could not start.
            is_unstarted = self._proof is not None and not self._proof.nodes
            is_better = self.value < before * PROVEN
            if is_better and is_unstarted and not brief.goal and self._prove(share):
                return
        if self.problem.has_a_removable_ridge:
            self._without_the_ridge(question, found, is_thorough=is_thorough)

    def _walked(self, counts: Array) -> Array:
        if self._few_runs is None:
            return self.search.walked(counts)
        return self._few_runs.improved(counts, self.problem, self._relaxed)

    def _without_the_ridge(
        self, question: Question | None, found: Array, *, is_thorough: bool
    ) -> None:
        """Search again if the design that seemed best leans on the ridge."""
        problem = self.problem
        search = self.search
        ridged = self.search.value(found)
        if self.value > ridged * (1 + MISLED) and problem.criterion.has_target:
            # Penalise unmeasured directions, each by a hundred times the value.
            every = np.diag(10 * math.sqrt(ridged) * problem.ridge_shares)
            target = triangle_of(np.concatenate([problem.target, every], axis=1).T).T
            search.problem = replace(problem, target=target)
            self._offer(search.walked(search.swapped(found)))
        if self.value > ridged * (1 + MISLED) and (
            evened := evened_out(question, problem.original)
        ):
            other = Strategy(build_problem(evened, problem.limits), self.brief._replace(goal=0.0))
            other._start()
            other._improve(None, is_thorough=is_thorough)
            self._offer(other.counts)

    def _prove(self, work: float) -> bool:
        """Spend some work on the proof, and say whether it is complete."""
        brief = self.brief
        units = self.problem.units
        # The aim is a little beyond the goal, so that rounding leaves that met.
        goal = min((brief.goal or PROVEN) + 1e-7, 1.0)
        if 0 < brief.goal < PROVEN and 0 < (reducible := units.reducible(self.value)) < math.inf:
            goal = max(goal - (1 - goal) * units.constant / reducible, 1e-9)
        ratio = goal ** (1 / units.power)
        if self.bound >= ratio * self.value:
            return True
        # A better design screens more, which is worth a new start.
        if self._proof is None or self.value < self._proof.value * PROVEN:
            if brief.goal and self.value < math.inf:
                self.relaxation.tighten(self.value, branching.SCREENING_GAP)
            self._proof = Proof(
                self.problem,
                self._relaxed,
                self.counts,
                self.value,
                ratio,
                brief.clock,
                is_optional=not brief.goal,
            )
        # Threads gain nothing on such small products.
        with host_backend().passes.step_scope(0):
            self._proof.advance(work)
        self._offer(self._proof.counts)
        self._bound = max(self._bound, self._proof.bound)
        return self._proof.is_complete
