"""The search on the runs' side, for a design that is relaxed and proven on the parameters'."""

import math
from functools import cached_property

from qlasso_backends import Array

from ..._tuning import runs as tuning
from ..model.problem import DesignProblem
from ..read.options import Brief
from ..read.question import Question
from ..read.wide_prior import WidePrior
from ..search.vertices import Relaxed
from .guide import guide_from
from .rows import RowCovariances
from .search import search


class RowSearch:
    def __init__(self, covariances: RowCovariances, brief: Brief) -> None:
        self._given = covariances
        self._brief = brief

    @cached_property
    def _covariances(self) -> RowCovariances:
        """Runs with next to no noise would cancel too many digits. A little changes few choices."""
        if self._given.strength > tuning.STRONGEST:
            return self._given.weakened(tuning.STRONGEST).prepared()
        return self._given.prepared()

    @cached_property
    def _greedy(self) -> Array:
        return search(self._covariances, self._brief._replace(effort=0.0, init=None))

    def selected(self) -> Array:
        return self._greedy

    def improved(self, counts: Array, problem: DesignProblem, relaxed: Relaxed) -> Array:
        if self._brief.clock.is_up:
            return counts
        guide = guide_from(problem, relaxed)
        return search(self._covariances, self._brief._replace(init=counts), self._greedy, guide)


def row_covariances(
    question: Question, brief: Brief, wide: WidePrior | None = None, stands_for: int = 0
) -> RowCovariances | None:
    """Return None unless the runs are few. The rows may be a sketch of so many parameters."""
    *shape, m = question.candidates.values.shape
    measurements = brief.limits.runs * math.prod(shape[1:]) + len(question.observed)
    is_plain = question.prior.exists and not (brief.limits.names or question.is_custom)
    if not (is_plain and measurements < min(max(m, stands_for), tuning.MOST_MEASUREMENTS)):
        return None
    prior = wide or WidePrior.of(question.prior, m)
    return None if prior.diagonal is None else RowCovariances(question, prior)


def row_search(covariances: RowCovariances | None, brief: Brief) -> RowSearch | None:
    """Return None where the parameters' side is as good. Very strong runs mislead that."""
    if covariances is None or covariances.strength == math.inf:
        return None
    is_small = covariances.entries < tuning.SEARCHED_BY_RUNS
    return (
        None
        if is_small and covariances.strength <= tuning.STRONG
        else RowSearch(covariances, brief)
    )
