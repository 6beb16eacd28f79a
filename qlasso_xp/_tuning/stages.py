"""The fixed sizes among which a traced solve chooses. Each one adds to the time of compiling."""

from typing import NamedTuple

from .._core.problem import Model, largest_support
from .costs import Method
from .sizes import (
    LARGEST_CAPACITY,
    SMALLEST_CAPACITY,
    SPREAD_SHARE,
    capacities,
    pool_size,
    widest_working_set,
)

# Up to this many entries in A, a pass before every round is quicker than rounds on a pool.
CHEAP_PASS = 2**23
# Beyond a working set of this many columns, the gradient method has the first try.
WIDE_CAPACITY = 700
# It gives way to Newton after this many iterations.
GRADIENT_TRIAL = 1000


class Stage(NamedTuple):
    method: Method
    pool: int  # the candidates that are gathered; 0 for a round straight from A
    capacity: int  # of Newton's working set
    room: int  # the stage serves a support up to this
    is_trial: bool = False
    evicts: bool = False


def _room(size: int, p: int) -> int:
    return p if size == p else int(size * (1 - SPREAD_SHARE))


def stages_for(model: Model, method: Method, *, automatic: bool) -> list[Stage]:
    """Return the stages in the order that they are tried. Each can stand in for those before it."""
    m = model.m
    p = model.p
    q = model.q
    r = model.r
    backend = model.backend
    if method is not Method.NEWTON:
        return [Stage(method, p, 0, p)]
    pooled = model.candidates.read_cost() > CHEAP_PASS

    def newton(size: int) -> Stage:
        pool = max(size, pool_size(model, size // 2)) if pooled else 0
        return Stage(method, pool, size, _room(size, p))

    last = widest_working_set(m, p, q, r)
    wide = automatic and q * r > 1 and last * q > WIDE_CAPACITY and m <= LARGEST_CAPACITY
    sizes = (
        capacities(2 * SMALLEST_CAPACITY, last, 2)
        if q * r == 1
        else capacities(SMALLEST_CAPACITY, last, 4)
    )
    stages = [
        newton(size) for size in sizes if size == last or not wide or size * q < WIDE_CAPACITY
    ]
    if wide:
        pools = [size for size in (LARGEST_CAPACITY, 4 * LARGEST_CAPACITY) if 2 * size <= p]
        trials = [Stage(Method.GRADIENT, x, 0, _room(x, p), is_trial=True) for x in (*pools, p)]
        # A sharded A cannot be a pool of its own.
        stages[-1:-1] = trials[: len(pools)] if backend.distributed else trials
    if _room(last, p) >= largest_support(m, p, r):
        # Only ties can fill the last working set, and then some of them can go.
        return [*stages[:-1], stages[-1]._replace(room=p, evicts=last < p)]
    pool = pool_size(model, last) if backend.distributed else p
    return [*stages, Stage(Method.FISTA, pool, 0, p)]
