"""How `method="auto"` chooses between Newton and FISTA as a solve unfolds.

Newton needs few rounds whatever the conditioning, but a round is cubic in the support. FISTA wins
when the support is wide and its columns are nearly orthogonal. That shows when Newton keeps almost
every candidate it is offered. FISTA then gets one trial, which ends as soon as its rate of
convergence predicts that Newton would finish first.
"""

import math
from dataclasses import dataclass, field

from .._costs import iteration_cost, round_cost
from .._information import by_columns
from .._problem import Problem
from .._solvers import Fista, Newton, Solver
from .stopping import Reading

LEAST_SUPPORT = 96
KEPT_SHARE = 0.85
# What finishing usually takes: Newton rounds, and FISTA iterations at its best.
ROUNDS = 10
ITERATIONS = 40


@dataclass
class Handover:
    problem: Problem
    tol: float
    solver: Solver = field(default_factory=Newton)
    settled: bool = False
    trial: list[tuple[int, float]] = field(default_factory=list)  # FISTA's iterations and gaps

    def give_up_newton(self) -> None:
        """Use FISTA for good, because Newton's matrices do not fit."""
        self.solver, self.settled = Fista(), True

    def observe(
        self, stepped: Solver, before: Reading, after: Reading, left: int, n_iter: int
    ) -> None:
        """Reconsider after a chunk of steps; `left` candidates survive in the whole problem."""
        if self.settled:
            return
        if isinstance(stepped, Newton):
            offered, kept = stepped.capacity - before.support, after.support - before.support
            newton = ROUNDS * round_cost(self.problem, after.support + after.violators)
            # With fewer columns than rows all of them can be orthogonal, so less evidence will do.
            least = LEAST_SUPPORT // 2 if by_columns(self.problem) else LEAST_SUPPORT
            if (
                after.support >= least
                and kept >= KEPT_SHARE * offered > 0
                and newton >= ITERATIONS * iteration_cost(self.problem, left)
            ):
                self.solver = Fista()
            return

        self.trial.append((n_iter, after.gap))
        (start, _), (middle, earlier) = self.trial[0], self.trial[(len(self.trial) - 1) // 2]
        if n_iter - start < ITERATIONS // 4:
            return
        rate = math.log(max(earlier / max(after.gap, 1e-300), 1.001)) / (n_iter - middle)
        needed = math.log(max(after.gap / max(self.tol, 1e-16), 1.0)) / rate
        if needed * iteration_cost(self.problem, after.left) > ROUNDS * round_cost(
            self.problem, after.support
        ):
            self.solver, self.settled = Newton(), True
