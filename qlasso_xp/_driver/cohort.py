"""The problems that share each pass and a method, and what a pass proves of them."""

from typing import NamedTuple

import numpy as np

from qlasso_backends import Array

from .._core.certificate import DualityGap
from .._core.problem import Problem
from .._core.result import Progress
from .._tuning.costs import Method
from .._tuning.handover import Choice
from .._tuning.newton_kernel import can_relax
from .._tuning.pivoting import can_pivot
from .._tuning.planning import Standing
from .members import Members
from .options import Options
from .pools import Source


class Cohort(NamedTuple):
    """Its rows are sorted by number, but for copies of the last that follow the first `size`."""

    problem: Problem  # on the device
    scores: Array  # on the device
    members: Members
    size: int
    choice: Choice
    pool_tol: float


class Certified(NamedTuple):
    """A cohort with what the last pass proved of it."""

    cohort: Cohort
    gap: DualityGap  # on the state backend
    standing: Standing  # on the host
    status: Array  # on the host

    @property
    def progress(self) -> Progress:
        worst = self.standing.worst()
        n_iter = self.cohort.members.tally.n_iter
        return Progress(int(np.max(n_iter)), worst.gap, worst.left)


def first_cohort(
    source: Source, problem: Problem, members: Members, scores: Array, options: Options
) -> Cohort:
    choice = Choice(options.solver.method, settled=options.method != "auto")
    if options.method == "auto" and can_pivot(problem, source.state_backend):
        choice = Choice(Method.PIVOTING, settled=True)
    elif options.method == "auto" and can_relax(problem, source.state_backend):
        choice = Choice(Method.NEWTON_KERNEL, settled=True)
    return Cohort(problem, scores, members, members.tally.number.size, choice, options.tol)
