"""What an eager solve does between two passes over A. These choices affect speed, never answers."""

import math
from typing import NamedTuple

from .._costs import PASS_OVERHEAD, pass_cost, round_cost
from .._problem import Problem
from .._sizes import bucket, pool_size, support_limit, working_set_size
from .._solvers import Solver
from .stopping import Reading

# A pass before every round halves the rounds. That pays once a round costs this share of a pass.
DEAR_ROUND = 0.4
# A step in the weights adds factorisations and a line search to the QP, and costs this much more.
WEIGHT_STEP = 5
# A direct round has done its part when the gap on its working set is this share of the whole gap.
ROUGH_GAP = 0.5
# With a gap under this, over r, at X = 0 the prior dominates, and the dual stays near the target.
NEAR_GAP = 1.0
# A pool will not be the last if the violators of the whole problem are this share of its size.
CROWDED = 0.3
# It is then left once its own violators are fewer than this share of the support.
FEW_VIOLATORS = 0.4
# A pass may break off early if it costs this many times its overhead.
LONG_PASS = 8
# It does if its first part has this share of a pool in violators.
ENOUGH_VIOLATORS = 1 / 16
# A direct round is tried in float32 if the gap and the violators' share of the support reach these.
SKETCH_GAP = 1e-2
SKETCH_VIOLATORS = 0.2
# Once this many have fallen short of their rough gap, the problem is too hard for float32.
SKETCH_MISSES = 2


class Plan(NamedTuple):
    size: int  # of the pool
    complete: bool  # whether the pool holds every survivor
    tol: float  # the gap to reach on the pool
    support_limit: int
    crowded: bool = False
    direct: bool = False  # whether the pool is only a working set
    sketch: bool = False  # whether a round in float32 would do

    def leaves(self, before: Reading, after: Reading) -> bool:
        """Say whether to leave the pool short of its tolerance, after a chunk of steps."""
        spent = after.violators < FEW_VIOLATORS * after.support and after.gap < before.gap
        return after.support > self.support_limit or (self.crowded and spent)


def uses_pool(problem: Problem, solver: Solver, batched: bool) -> bool:
    """Any method works on a pool if the passes over A must be few: shared, or across devices."""
    return solver.uses_working_set or batched or problem.backend.distributed


def plan_pool(problem: Problem, solver: Solver, seen: Reading, tol: float, batched: bool) -> Plan:
    """Plan the steps after a pass over A, whose reading is `seen`."""
    backend, p = problem.backend, problem.p
    size = p
    if uses_pool(problem, solver, batched):
        near = seen.support == 0 and seen.gap * problem.r < NEAR_GAP and not backend.compiles
        size = pool_size(problem, seen.support, shared=batched, near=near)
    survivors = bucket(backend, seen.left + seen.support, p)
    if survivors <= min(size, backend.copy_limit(problem.A)):
        return Plan(survivors, True, tol, p)
    if not solver.uses_working_set:
        return Plan(size, size >= survivors, tol, p)

    few = working_set_size(problem, seen.support, seen.violators)
    cost = round_cost(problem, few) * (1 if problem.q * problem.r == 1 else WEIGHT_STEP)
    if few < min(size, p // 2) and cost >= DEAR_ROUND * pass_cost(problem):
        far = seen.gap >= SKETCH_GAP and seen.violators >= SKETCH_VIOLATORS * seen.support
        rough = max(tol, ROUGH_GAP * seen.gap)
        return Plan(few, False, rough, p, direct=True, sketch=far)
    if size >= survivors:
        return Plan(size, True, tol, p)
    # At X = 0 every candidate violates, which says nothing about the pool.
    crowded = seen.support > 0 and seen.violators > CROWDED * size
    return Plan(size, False, tol, support_limit(size, p), crowded)


def violators_to_break_off(problem: Problem, solved: Plan, before: Reading, following: Plan) -> int:
    """Return how many violators end the pass between two pools early, or 0 if it is not to."""
    # Many are likely only if the last pool could not hold all that there were `before` it.
    if before.violators <= solved.size or solved.direct or following.direct or following.complete:
        return 0
    if problem.backend.compiles or pass_cost(problem) < LONG_PASS * PASS_OVERHEAD:
        return 0
    return math.ceil(ENOUGH_VIOLATORS * following.size)
