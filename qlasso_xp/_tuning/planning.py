"""The pool that an eager solve works on between two passes over A, and where it does so."""

import math
from typing import Any, NamedTuple

from qlasso_backends import host_backend

from .._core.problem import Model
from .costs import PER_CANDIDATE, TRAFFIC, Method, pass_cost, pays_on_device, round_cost, step_cost
from .newton_kernel import kernel_pool_size
from .sizes import (
    ALWAYS_OFFERED,
    NEW_CANDIDATES,
    OFFERED_PER_VIOLATOR,
    lock_step_size,
    pool_size,
    widest_working_set,
    working_set_size,
)

# A pass before every round halves the rounds. That pays once a round costs this share of a pass.
DEAR_ROUND = 0.25
# Under bounds on the weights it saves fewer of them.
DEAR_BOUNDED_ROUND = 1.25
# Such a round has done its part when the gap on its working set is this share of the whole gap.
ROUGH_GAP = 0.5
# A round in lock step reads its pool about this often, with its share of gathering that.
POOL_READS = 12
# With a gap under this, over r, at X = 0 the prior dominates, and the dual stays near the target.
NEAR_GAP = 1.0
# A pool will not be the last if the violators of the whole problem are this share of its size.
CROWDED = 0.3
# It is then left once its own violators are fewer than this share of the support.
FEW_VIOLATORS = 0.4
# The gradient method leaves a pool at this share of the whole gap, or after this many steps. It
# takes half as many if the pool has room for under half of the violators.
GRADIENT_GAP = 0.1
GRADIENT_STEPS = 20
# If it is still going after so many iterations, and its support has settled to under this gap,
# Newton's steps by conjugate gradients take over.
SLOW_ITERATIONS, SETTLED_GAP = 50, 0.5
# Their products after each guess at the support: while that still changes, and under this gap.
EARLY_PRODUCTS, LATE_PRODUCTS, LATE_GAP = (6, 4, 3), (20, 3), 0.01
# Its pool is the support and the violators, up to this multiple of the support.
GRADIENT_GROWTH = 1.5
# Under this gap, the support has been found.
NOISY_GAP = 1e-5


class Standing(NamedTuple):
    """Where a solve stands at a checkpoint, on the host: numbers, or for a batch arrays of them."""

    gap: Any
    left: Any  # candidates that are not eliminated
    support: Any
    violators: Any  # candidates that score above the support's level

    def worst(self) -> "Standing":
        """Return the largest of each field, as Python's numbers."""
        gap, left, support, violators = (x.max() for x in self) if self.gap.ndim else self
        return Standing(float(gap), int(left), int(support), int(violators))


class Setting(NamedTuple):
    """What a plan depends on, besides the problem and its standing."""

    method: Method
    chosen_by_user: bool
    batched: bool
    group: int = 0  # how many move in lock step; 0 for one without a batch axis
    sharing: int = 1  # how many share the next pass
    apart: bool = False  # whether the state is on the host and A is not
    n_iter: int = 0


class PoolPlan(NamedTuple):
    size: int
    complete: bool  # whether the pool is every survivor
    tol: float  # the gap to reach on the pool
    on_device: bool = False
    support_limit: float = math.inf
    max_steps: float = math.inf
    chunk: int = 2**30  # the most steps between two looks at the clock
    crowded: bool = False
    conjugate: tuple[int, ...] = ()  # the products of a second-order step, if it takes one

    def is_outgrown(self, before: Standing, after: Standing) -> Any:
        """Say whether to leave the pool short of its tolerance, after a chunk of steps."""
        outgrown = after.support > self.support_limit
        if not self.crowded:
            return outgrown
        return outgrown | (
            (after.violators < FEW_VIOLATORS * after.support) & (after.gap < before.gap)
        )


def violators_to_offer(model: Model, standing: Standing) -> int:
    """Near the end, keep a working set under m columns if the support is.

    Its violators are then mostly rounding noise, and M(w) would be nearly singular where the
    matrix on the columns' side is not.
    """
    if standing.gap > NOISY_GAP or model.q * model.r == 1:
        return standing.violators
    room = ((model.m - 1) // model.q - standing.support - ALWAYS_OFFERED) // OFFERED_PER_VIOLATOR
    return standing.violators if room < 0 else min(standing.violators, room)


def starts_near(model: Model, standing: Standing) -> bool:
    return standing.support == 0 and standing.gap * model.r < NEAR_GAP


def _is_all_passes(model: Model, setting: Setting) -> bool:
    """Say whether a step is little but products with its candidates, which suits a device."""
    backend = model.backend
    simple = setting.chosen_by_user and setting.method in (Method.FISTA, Method.MWU)
    return simple and not (backend.on_host or backend.distributed or setting.batched)


def uses_pool(model: Model, setting: Setting) -> bool:
    """Any method works on a pool if passes must be few, or its steps are too fine for a device."""
    if setting.method in (Method.NEWTON, Method.GRADIENT):
        return True
    fine = setting.method in (Method.CD, Method.FRANK_WOLFE) and not model.backend.on_host
    return fine or setting.batched or model.backend.distributed


def stays_on_device(model: Model, setting: Setting, candidates: int) -> bool:
    if _is_all_passes(model, setting) and candidates == model.p:
        return True
    # Each size of a group would be compiled anew.
    members = 0 if setting.group and model.backend.compiles else setting.group or 1
    return pays_on_device(model, setting.method, candidates, members)


def plan_pool(
    model: Model, setting: Setting, standing: Standing, tol: float, deadline: float
) -> PoolPlan:
    if setting.method is Method.NEWTON_KERNEL:
        return PoolPlan(kernel_pool_size(model, standing.support, host_backend()), False, tol)
    if setting.method is Method.GRADIENT:
        plan = _gradient_pool(model, standing, tol, setting.n_iter)
    elif setting.method is Method.NEWTON and setting.group:
        plan = _lock_step_pool(model, setting, standing, tol)
    else:
        plan = _pool(model, setting, standing, tol)
    if deadline < math.inf:
        steps = pass_cost(model) / step_cost(model, setting.method, plan.size)
        plan = plan._replace(chunk=max(1, int(steps)))
    stepped = plan.size
    if setting.method is Method.NEWTON:
        stepped = min(stepped, working_set_size(model, standing.support, standing.violators))
    return plan._replace(on_device=stays_on_device(model, setting, stepped))


def _gradient_pool(model: Model, standing: Standing, tol: float, n_iter: int) -> PoolPlan:
    gap, left, support, violators = standing
    size = support + min(NEW_CANDIDATES + violators, int(GRADIENT_GROWTH * support))
    size = min(max(size, 2 * NEW_CANDIDATES), left)
    # Most violators are then in the support already.
    few = min(size, support + NEW_CANDIDATES + int(support * math.sqrt(gap)))
    is_slow = n_iter >= SLOW_ITERATIONS and gap < SETTLED_GAP
    if is_slow and support * model.q >= 2 * model.m and not model.feasible.needs_host:
        products = LATE_PRODUCTS if gap < LATE_GAP else EARLY_PRODUCTS
        return PoolPlan(few, few == left, tol, max_steps=2, conjugate=products)
    is_crowded = size < left and violators > 2 * (size - support)
    steps = GRADIENT_STEPS // 2 if is_crowded else GRADIENT_STEPS
    return PoolPlan(size, size == left, max(tol, GRADIENT_GAP * gap), max_steps=steps)


def _lock_step_pool(model: Model, setting: Setting, standing: Standing, tol: float) -> PoolPlan:
    """A shared pass is cheap beside a pool for each member, so most rounds follow one."""
    few = lock_step_size(model, standing.support, standing.violators)
    size = pool_size(model, standing.support, shared=True)
    a_pass = pass_cost(model, setting.sharing) + PER_CANDIDATE * model.p
    on_a_pool = round_cost(model, few) + POOL_READS * size * model.q * model.m * max(
        model.r, TRAFFIC
    )
    # Between the passes of a device, the host works on its own for as long as it can.
    if not setting.apart and (size == model.p or a_pass <= on_a_pool):
        return PoolPlan(few, False, tol, max_steps=1)
    if size == model.p:
        return PoolPlan(size, True, tol)
    return PoolPlan(size, False, tol, support_limit=size // 2)


def _pool(model: Model, setting: Setting, standing: Standing, tol: float) -> PoolPlan:
    gap, left, support, violators = standing
    p = model.p
    size = p
    if uses_pool(model, setting):
        size = pool_size(model, support, shared=setting.batched, near=starts_near(model, standing))
    few = working_set_size(model, support, violators)
    rough = PoolPlan(few, False, max(tol, ROUGH_GAP * gap))
    # Ranking within a pool would take a linear program of its own.
    if model.feasible.needs_host:
        return rough
    if left <= min(size, model.candidates.copy_limit()):
        return PoolPlan(left, True, tol)
    if setting.method is not Method.NEWTON:
        return PoolPlan(size, size >= left, tol)
    dear = DEAR_ROUND if model.feasible.is_simplex else DEAR_BOUNDED_ROUND
    if few < min(size, p // 2) and round_cost(model, few) >= dear * pass_cost(model):
        return rough._replace(max_steps=1) if model.feasible.is_simplex else rough
    if size >= left:
        return PoolPlan(size, True, tol)
    # At X = 0 every candidate violates, which says nothing about the pool.
    crowded = support > 0 and violators > CROWDED * size
    # Beyond half of it, a pool has too few other candidates to be worth finishing.
    return PoolPlan(size, False, tol, support_limit=size // 2, crowded=crowded)


def step_work(model: Model, method: Method, size: int) -> float:
    """Bound the multiplications in a step on a pool of this size, to choose its threads."""
    if method not in (Method.NEWTON, Method.NEWTON_KERNEL):
        return math.inf
    m = model.m
    q = model.q
    r = model.r
    columns = q * widest_working_set(m, size, q, r)
    return columns**2 * (m + columns) + 32 * size * m * q * r
