"""When to stop, and why."""

from typing import Any, NamedTuple

from qlasso_backends import Array, Backend

from .._core.certificate import DualityGap
from .._core.result import Status

RUNNING = -1
# Passes over A without progress that are taken as the precision limit.
PASS_PATIENCE = 2
# What such a pass counts for after a kernel, as the limit is for Newton's method to find.
SLIGHT_STALL_WEIGHT = 1e-3
# Each pool aims lower than the last, since its certificate may pass where the full one fails.
POOL_TIGHTENING = 0.7


class Goal(NamedTuple):
    tol: Any
    exhausted: Any  # whether the iterations or the time are used up
    patience: int
    # What this checkpoint counts for towards a stall: less if the solver's steps were cut short.
    stall_weight: Any = 1


class History(NamedTuple):
    """What the checkpoints so far have shown, all in the working dtype."""

    best_gap: Array
    best_objective: Array
    checks: Array
    idle: Array  # checks since either of the two last improved
    status: Array  # RUNNING or a `Status`


def new_history(state_backend: Backend, batch: tuple[int, ...] = ()) -> History:
    return History(
        *(state_backend.full(batch, x) for x in (float("inf"), float("inf"), 0, 0, RUNNING))
    )


def _has_design(gap: DualityGap, support: Array) -> Array:
    """For a large λ, X = 0 has a small gap but defines no design."""
    return (support > 0) | (gap.peak <= gap.score_noise)


def is_converged(gap: DualityGap, support: Array, tol: Any) -> Array:
    """A computed gap can fall below `tol` by luck, so its rounding error must fit too."""
    return _has_design(gap, support) & (gap.relative + gap.noise <= tol)


def extend_history(
    state_backend: Backend, history: History, gap: DualityGap, support: Array, goal: Goal
) -> History:
    xp = state_backend.xp
    narrower = gap.relative < 0.99 * history.best_gap
    # Steps that cannot see λ creep on for ever, so there only a real gain counts.
    least_gain = 4 * gap.noise + 0.01 * xp.astype(gap.blind, state_backend.dtype)
    lower = gap.objective * (1 + least_gain) < history.best_objective
    idle = xp.where(narrower | lower, 0.0, history.idle + goal.stall_weight)
    # Slow methods pause for longer the longer they have run.
    stalled = (idle >= goal.patience) & ((3 * idle >= history.checks) | gap.blind)
    converged = is_converged(gap, support, goal.tol)
    in_the_noise = (gap.relative <= gap.noise) & (gap.noise >= goal.tol) & _has_design(gap, support)

    status = xp.where(goal.exhausted, float(Status.ITERATION_LIMIT), history.status)
    status = xp.where(stalled | in_the_noise, float(Status.PRECISION_LIMIT), status)
    return History(
        xp.where(narrower, gap.relative, history.best_gap),
        xp.where(lower, gap.objective, history.best_objective),
        history.checks + goal.stall_weight,
        idle,
        xp.where(converged, float(Status.CONVERGED), status),
    )
