"""Which problems of a batch go together: in a chunk, where their state is, and in a group."""

import math
from collections.abc import Iterator

import numpy as np

from qlasso_backends import Array, Backend

from .._core.problem import Model, largest_support
from . import costs
from .costs import Method, pays_on_device, step_cost
from .sizes import (
    CACHED_ENTRIES,
    CHUNK_ELEMENTS,
    CHUNK_PROBLEMS,
    POOL_PER_SUPPORT,
    SMALLEST_GUESS,
    lock_step_size,
    pool_size,
)

# Up to this many problems are not worth a copy of A that is quicker to gather from.
FEW_PROBLEMS = 8
# What a problem counts for when a batch is shared among threads.
WORK_PER_PROBLEM = 2**16
# The matrices of a group have about this many numbers on the host.
GROUP_ELEMENTS = 2**21
# The calls of a round in lock step, and what a member's round costs the host besides arithmetic.
LOCK_STEP_CALLS = 500
MEMBER_COST = 1e6
# What one more group costs the host, and how many times as much arithmetic a device does meanwhile.
GROUP_COST = 6e7
DEVICE_SPEED = 60
# On the host, a member whose round costs this much gains more from steps of its own.
ALONE = 3e7


def leads_on_device(model: Model, method: Method, size: int) -> bool:
    """Say whether a batch is large enough to keep its state, and all its steps, on the device."""
    if model.backend.on_host or model.backend.distributed or size < 2:
        return False
    newton = method is Method.NEWTON
    candidates = lock_step_size(model, 0, model.p) if newton else pool_size(model, 0, shared=True)
    calls = LOCK_STEP_CALLS if newton else max(LOCK_STEP_CALLS, costs.CALLS[method])
    return size * (MEMBER_COST + step_cost(model, method, candidates)) >= calls * costs.DEVICE_CALL


def chunk_size(model: Model) -> int:
    """Return how many problems of a batch to have in flight at once."""
    vectors = model.p * (model.q * model.r + 2)
    most = max(1, CHUNK_ELEMENTS // (vectors + 2 * model.candidates.own_entries()))
    if not model.backend.on_host:
        return most
    return min(most, max(CHUNK_PROBLEMS, CACHED_ENTRIES // model.p))


def shares_chunks(model: Model, size: int) -> bool:
    """Say whether threads take a chunk each. Otherwise they share each pass, and A is read once."""
    in_memory = model.candidates.read_cost() <= math.prod(model.A.shape)
    return model.backend.on_host and in_memory and size >= 8 * FEW_PROBLEMS


def groups_of(
    model: Model, state_backend: Backend, method: Method, supports: Array
) -> Iterator[Array]:
    """Yield the rows of each group: None for all, or an integer for one that goes on its own.

    A group is padded to its widest member, so it ends where the narrower ones save more than a
    group costs. Rows with a support of −1 are left out.
    """
    order = np.argsort(-supports, kind="stable")[: np.count_nonzero(supports >= 0)]
    columns = model.q * (1.5 * supports[order] + 16.0)
    work = (
        columns
        * (columns * (700 + model.m / 2 + columns) + 48 * model.m)
        * (1 if model.q * model.r == 1 else 3)
    )
    overhead = GROUP_COST * (1 if state_backend.on_host else DEVICE_SPEED)
    while len(order):
        widest = int(supports[order[0]])
        count = max(
            1,
            min(
                len(order),
                (GROUP_ELEMENTS if state_backend.on_host else CHUNK_ELEMENTS)
                // _elements(model, method, widest),
            ),
        )
        while (saved := (work[0] - work[:count]) * np.arange(count, 0, -1)).max() > overhead:
            count = int(saved.argmax())
        rows: Array
        if state_backend.on_host and (count <= 2 or _goes_alone(model, method, widest, work[0])):
            count = 1
            rows = int(order[0])
        else:
            rows = None if count == len(supports) else np.sort(order[:count])
        yield rows
        order = order[count:]
        work = work[count:]


def _elements(model: Model, method: Method, support: int) -> int:
    """Return about how many numbers a member's steps hold."""
    m = model.m
    q = model.q
    r = model.r
    columns = q * lock_step_size(model, support, model.p)
    if method is Method.NEWTON:
        return columns * (m + r + 3 * columns)
    pool = q * min(model.p, max(pool_size(model, support, shared=True), POOL_PER_SUPPORT * support))
    return pool * (m + 8 * r) + (3 * min(m, pool) ** 2 if method is not Method.FISTA else 0)


def _goes_alone(model: Model, method: Method, support: int, work: float) -> bool:
    size = lock_step_size(model, support, model.p)
    # One problem's QP can be given a guess, which pays once its Hessian is singular.
    singular = size > max(largest_support(model.m, model.p, model.r), SMALLEST_GUESS)
    is_dear = method is Method.NEWTON and (work >= ALONE or singular)
    return is_dear or pays_on_device(model, method, size)
