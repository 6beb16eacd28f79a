"""When to stop, and why."""

from typing import Any, NamedTuple

from qlasso_backends import Array, Backend

from .._certificate import Proof
from .._result import Status

RUNNING = -1
# Passes over A without progress that are taken as the precision limit.
PASS_PATIENCE = 2
# Each pool aims lower than the last, since its certificate may pass where the full one fails.
POOL_TIGHTENING = 0.7


class Watch(NamedTuple):
    best_gap: Array
    best_objective: Array
    checks: Array
    idle: Array  # checks since either of the two last improved
    status: Array  # RUNNING or a `Status`, in the working dtype like the other fields


class Reading(NamedTuple):
    """What an eager solve fetches to the host after each chunk of steps."""

    gap: float
    status: int
    left: int
    support: int
    violators: int


def new_watch(backend: Backend) -> Watch:
    return Watch(*(backend.scalar(x) for x in (float("inf"), float("inf"), 0, 0, RUNNING)))


def judge(
    backend: Backend,
    watch: Watch,
    proof: Proof,
    support: Array,
    tol: Any,
    exhausted: Any,
    patience: int,
) -> Watch:
    """Update the watch with a new certificate."""
    narrower = proof.gap < 0.99 * watch.best_gap
    # Steps that cannot see λ creep on for ever, so there only a real gain counts.
    least_gain = backend.select(proof.blind, 4 * proof.noise + 0.01, 4 * proof.noise)
    lower = proof.objective * (1 + least_gain) < watch.best_objective
    idle = backend.select(narrower | lower, backend.scalar(0), watch.idle + 1)
    # Slow methods pause for longer the longer they have run.
    stalled = (idle >= patience) & ((3 * idle >= watch.checks) | proof.blind)
    # For a large λ, X = 0 has a small gap but defines no design.
    has_design = (support > 0) | (proof.peak <= proof.score_noise)
    # A computed gap can fall below `tol` by luck, so its rounding error must fit too.
    converged = has_design & (proof.gap + proof.noise <= tol)
    in_the_noise = has_design & (proof.gap <= proof.noise) & (proof.noise >= tol)

    status = backend.scalar(RUNNING)
    for reached, reason in (
        (exhausted | (status > 0), Status.ITERATION_LIMIT),
        (stalled | in_the_noise, Status.PRECISION_LIMIT),
        (converged, Status.CONVERGED),
    ):
        status = backend.select(reached, backend.scalar(int(reason)), status)
    return Watch(
        backend.select(narrower, proof.gap, watch.best_gap),
        backend.select(lower, proof.objective, watch.best_objective),
        watch.checks + 1,
        idle,
        status,
    )
