"""How `method="auto"` chooses its solver as a solve unfolds.

Newton needs few rounds whatever the conditioning, but a round is cubic in the support. Once rounds
are dear, a method of large products gets one trial: the scaled gradient method, or FISTA where no
square matrix helps. FISTA wins only if the columns are nearly orthogonal, which shows when Newton
keeps almost every candidate it is offered. A trial ends as soon as its rate of convergence predicts
that Newton would finish first.
"""

import math
from typing import NamedTuple

from qlasso_backends import host_backend

from .._core.memory import factor_fits
from .._core.problem import Model
from .costs import STEP_OVERHEAD, Method, round_cost, step_cost
from .newton_kernel import kernel_pool_size
from .planning import Standing
from .sizes import working_set_size

LEAST_SUPPORT = 96
KEPT_SHARE = 0.85
# What finishing usually takes: Newton rounds, and the other methods' iterations at their best.
ROUNDS = 10
ITERATIONS = {Method.FISTA: 40, Method.GRADIENT: 200}
# A trial lasts at least this many iterations, since the gap falls slowly while the support grows.
SHORTEST_TRIAL = {Method.FISTA: 10, Method.GRADIENT: 100}
# So many iterations are kept for Newton, so a `max_iter` that suits only Newton gets no trial.
RESERVE = 100


class Choice(NamedTuple):
    method: Method
    settled: bool
    trial: tuple[tuple[int, float], ...] = ()  # the iterations and gaps of a method on trial
    # Whether Newton takes over from a trial, whose support may be far wider than it can use.
    returning: bool = False
    # Whether pivoting has found 8 bits too coarse, as on a fine grid, and goes on without the copy.
    skips_copy: bool = False


TO_NEWTON = Choice(Method.NEWTON, settled=False)


def after_a_kernel(choice: Choice, model: Model, now: Standing, is_idle: bool) -> Choice:
    """Leave the Newton kernel once a pass shows no gain, or the support has outgrown it."""
    if choice.method is not Method.NEWTON_KERNEL:
        return choice
    return (
        TO_NEWTON if is_idle or not kernel_pool_size(model, now.support, host_backend()) else choice
    )


def _without_newton(model: Model) -> Method:
    tall = model.p * model.q <= 2 * model.m or not factor_fits(model.backend, model.m)
    return Method.FISTA if model.is_lasso and (model.q * model.r == 1 or tall) else Method.GRADIENT


def has_room_for_a_trial(spare: int) -> bool:
    return spare >= ITERATIONS[Method.GRADIENT] + RESERVE


def _newton_fits(model: Model, standing: Standing) -> bool:
    order = model.q * working_set_size(model, standing.support, standing.violators)
    return factor_fits(model.backend, order)


def after_round(
    choice: Choice, model: Model, before: Standing, after: Standing, spare: int
) -> Choice:
    """Reconsider Newton after one round, or after any number with `before` equal to `after`.

    `spare` is the number of iterations that are left.
    """
    if choice.method is not Method.NEWTON or choice.settled:
        return choice
    other = _without_newton(model)
    if not _newton_fits(model, after):
        return Choice(other, settled=True)
    # With fewer columns than rows all of them can be orthogonal, so less evidence will do.
    if after.support < (LEAST_SUPPORT // 2 if model.p * model.q < model.m else LEAST_SUPPORT):
        return choice
    offered = working_set_size(model, before.support, before.violators) - before.support
    is_growing = after.support - before.support >= KEPT_SHARE * offered > 0
    if other is Method.FISTA:
        newton = ROUNDS * round_cost(model, after.support + after.violators)
        wins = is_growing and newton >= ITERATIONS[other] * step_cost(model, other, after.left)
    else:
        size = working_set_size(model, after.support, after.violators)
        size = min(2 * size, after.left) if is_growing else size
        step = STEP_OVERHEAD + step_cost(model, other, size)
        wins = ROUNDS * round_cost(model, size) >= ITERATIONS[other] * step
        wins = wins and has_room_for_a_trial(spare)
    return Choice(other, settled=False) if wins else choice


def after_steps(
    choice: Choice, model: Model, now: Standing, n_iter: int, spare: int, tol: float
) -> Choice:
    """Reconsider a method on trial, given a gap that holds for the whole problem."""
    method = choice.method
    if (
        method is Method.NEWTON
        or choice.settled
        or (choice.trial and choice.trial[-1][0] >= n_iter)
    ):
        return choice
    if method is Method.GRADIENT and spare <= RESERVE:
        return back_to_newton(choice, model, now)
    trial = (*choice.trial, (n_iter, now.gap))
    start, _ = trial[0]
    middle, earlier = trial[(len(trial) - 1) // 2]
    if n_iter - start >= SHORTEST_TRIAL[method]:
        rate = math.log(max(earlier / max(now.gap, 1e-300), 1.001)) / (n_iter - middle)
        needed = math.log(max(now.gap / max(tol, 1e-16), 1.0)) / rate
        step = step_cost(model, method, now.left)
        rounds = ROUNDS
        if method is Method.GRADIENT:
            step = STEP_OVERHEAD + step_cost(model, method, now.support)
        elif model.q * model.r > 1:
            # Steps in the weights converge quickly from the support that FISTA has found.
            rounds = ROUNDS // 2
        if needed * step > rounds * round_cost(model, now.support):
            return back_to_newton(choice, model, now)
    return choice._replace(trial=trial)


def back_to_newton(choice: Choice, model: Model, now: Standing) -> Choice:
    """End a trial for good."""
    if _newton_fits(model, now):
        return Choice(Method.NEWTON, settled=True, returning=True)
    return Choice(choice.method, settled=True)
