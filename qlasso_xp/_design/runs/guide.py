"""What the relaxation says of a few runs, where the solvers can find it in a few passes.

Its bound is far tighter than a few steps on the covariances give. Its support holds rows that
cancel each other's errors, which greedy selection passes over as each alone says little.
"""

import math
from typing import NamedTuple

from qlasso_backends import Array, backend_for

from ..._tuning.runs import GUIDE_PASSES, GUIDE_WALKS
from ..model.problem import DesignProblem
from ..model.standard_form import affordable_problem
from ..pipeline import checked
from ..read.clock import Clock
from ..read.options import Brief
from ..read.question import Question
from ..search.relaxation import Relaxation
from ..search.rounding import apportion
from ..search.vertices import Relaxed
from .covariances import Covariances
from .posterior import value_of


class Guide(NamedTuple):
    bound: float  # on the variance
    gap: float  # the relaxation's own
    weights: Array
    rounded: Array  # whole counts
    ranks: Array  # the highest are the most promising candidates'

    def settles(self, covariances: Covariances, value: float, efficiency: float) -> bool:
        """Say whether a design is so efficient, in what it leaves and in what it explains."""
        before = (
            value_of(covariances, 0 * self.rounded) if covariances.earlier else covariances.total
        )
        # The bound has been lowered by about four such errors.
        share = 1 - efficiency + 5 * covariances.rounding
        return value - self.bound <= share * min(value, before - value)


def guide_work(question: Question, covariances: Covariances, clock: Clock, walk: float) -> float:
    """Return the work that a guide may take beside a tabu search's, or zero if it is of no use."""
    # With few candidates all of them are in the support, which says little.
    if covariances.p * covariances.q <= 2 * question.candidates.values.shape[-1]:
        return 0.0
    # Under a time limit, greedy selection and a first search come first.
    spare = clock.work_left() / 2
    work = min(GUIDE_WALKS * walk, spare)
    passes = GUIDE_PASSES * covariances.pass_cost * covariances.r
    return work if max(walk, passes) <= work else 0.0


def guide_for(question: Question, brief: Brief, work: float) -> Guide | None:
    question = _for_the_solvers(question)
    if (problem := affordable_problem(question, brief.limits, work)) is None:
        return None
    guide = guide_from(problem, Relaxation(problem, brief.clock, most_work=work).found)
    runs = problem.measurements(question, guide.rounded)
    trust = checked(question, problem, problem.value(guide.rounded), runs)[1]
    return guide._replace(bound=trust * guide.bound)


def _for_the_solvers(question: Question) -> Question:
    """On a CPU the host's solvers compile nothing, and give every library the same start."""
    table = question.candidates
    backend = backend_for({"candidates": table.values})
    if backend.on_host or not backend.shares_host_memory:
        return question
    return question._replace(candidates=table._replace(values=backend.to_host(table.values)))


def guide_from(problem: DesignProblem, relaxed: Relaxed) -> Guide:
    scores = problem.scores(relaxed.dual)
    ranks = scores / (scores.max() or 1.0) + (relaxed.weights > 0)
    rounded = apportion(relaxed.weights, problem.limits)
    # Information is counted in other units than a determinant's bound.
    bound = problem.units.variance(relaxed.bound) if problem.criterion.has_target else -math.inf
    return Guide(bound, relaxed.gap, relaxed.weights / relaxed.weights.sum(), rounded, ranks)
