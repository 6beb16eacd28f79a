"""The relaxations of a branch and bound's nodes, which are a batch axis.

A node limits each count from both sides. Any counts w give a value φ, a dual Y and gains g, and
then every design v has a value of at least φ / (‖Y‖² + g·v). The largest g·v within the limits
bounds the node, and a count whose change would cost too much of that sum is fixed. Nothing here
needs w to be optimal or even feasible, so a few Newton steps on a working set are enough.
"""

from functools import partial
from typing import NamedTuple

from qlasso_backends import Array, Backend

from .._core.arithmetic import clip, compiled, inner, ratio
from .._core.criteria import Criterion
from .._core.posterior import at_slots, root_after
from .._tuning import branching
from .interior_point import newton_step

# The relative error in a bound, beyond what `Subproblem.outer` allows for.
ROUNDING = 1e-10


class Subproblem(NamedTuple):
    """What the nodes share. The first three have a leading axis of any draws."""

    rows: Array  # (1, p, q, m), with unit noise under a standard normal prior
    target: Array  # (1, m, r)
    outer: Array  # (p, m²), each RᵢᵀRᵢ with its diagonal raised by its rounding
    matrix: Array  # (c, p), of the linear constraints
    least: Array  # (c,), finite
    most: Array
    runs: Array
    cutoff: Array  # only a design with a lower value is of interest


class Nodes(NamedTuple):
    low: Array
    high: Array
    counts: Array  # fractions
    prices: Array  # the constraints' multipliers
    bound: Array  # no design in the node has a value below both this and the cutoff


class _State(NamedTuple):
    nodes: Nodes
    curvature: Array  # the Hessian's diagonal
    left: Array  # how many more steps may be taken


def largest_sum(
    backend: Backend, gains: Array, low: Array, high: Array, runs: Array
) -> tuple[Array, Array]:
    """Return the largest g·v over counts within limits, and the gain at which the runs give out."""
    xp, order = backend.xp, backend.xp.argsort(-gains, stable=False)
    filled = xp.cumulative_sum(backend.pick(high - low, order), axis=-1)
    last = backend.count(filled[..., :-1] < runs - xp.sum(low, axis=-1, keepdims=True))
    level = backend.pick(gains, backend.pick(order, last[..., None]))
    excess = gains - level
    return runs * level[..., 0] + backend.dot(excess, xp.where(excess > 0, high, low)), level


def tightened(
    backend: Backend, excess: Array, slack: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Limit each count to what costs at most `slack`, when a run costs its gain's |excess|."""
    xp = backend.xp
    runs = xp.floor(xp.maximum(slack, 0.0)[..., None] / (xp.abs(excess) + 1e-200))
    binds = runs < high - low
    return (
        xp.where(binds & (excess > 0), high - runs, low),
        xp.where(binds & (excess < 0), low + runs, high),
    )


def root_of(backend: Backend, shared: Subproblem, information: Array) -> Array:
    m = shared.rows.shape[-1]
    return root_after(backend, backend.xp.reshape(information, (*information.shape[:-1], m, m)))


@compiled
def relax_nodes(
    backend: Backend, criterion: Criterion, shared: Subproblem, nodes: Nodes, *, size: int
) -> tuple[Nodes, Array]:
    """Raise the bounds with working sets of a size, and also return each count's curvature."""
    first = _State(nodes, 0 * nodes.counts, backend.xp.zeros_like(nodes.bound) + branching.STEPS)
    step = partial(_step, backend, criterion, shared, size)
    return backend.control.while_each(lambda x: x.left > 0, step, (), first)[:2]


def _step(
    backend: Backend, criterion: Criterion, shared: Subproblem, size: int, _: object, state: _State
) -> _State:
    xp, (low, high, counts, prices, bound) = backend.xp, state.nodes
    root = root_of(backend, shared, counts @ shared.outer)
    value = criterion.value(backend, root, shared.target)
    dual = criterion.unit_dual(backend, root, shared.target)
    square = xp.reshape(dual @ dual.mT, (*dual.shape[:-2], -1))
    gains = criterion.summed(backend, square @ shared.outer.mT)
    spread = criterion.summed(backend, inner(backend, dual, dual))
    if has_rows := shared.matrix.shape[0]:
        gains = gains - prices @ shared.matrix
        spread = spread + backend.dot(prices, xp.where(prices > 0, shared.most, shared.least))
        spread = spread + ROUNDING * xp.sum(xp.abs(prices), axis=-1) * shared.runs
    largest, level = largest_sum(backend, gains, low, high, shared.runs)
    spread = (spread + largest) * (1 + ROUNDING)
    low, high = tightened(backend, gains - level, spread - value / shared.cutoff, low, high)

    is_empty = (xp.sum(low, axis=-1) > shared.runs) | (xp.sum(high, axis=-1) < shared.runs)
    if has_rows:
        rising, falling = xp.maximum(shared.matrix.mT, 0.0), xp.minimum(shared.matrix.mT, 0.0)
        is_empty |= xp.any(low @ rising + high @ falling > shared.most, axis=-1)
        is_empty |= xp.any(high @ rising + low @ falling < shared.least, axis=-1)
    proven = xp.where(is_empty | (spread <= 0), xp.inf, value / spread)
    nodes = Nodes(low, high, counts, prices, xp.where(proven > bound, proven, bound))
    is_open = nodes.bound < shared.cutoff
    # A node whose value is well under the cutoff must be split in any case.
    is_settled = value - proven < branching.SETTLED * (shared.cutoff - value)
    left = xp.where(is_open & ~(is_settled & (state.left < branching.STEPS)), state.left - 1, 0.0)

    def improved(state: _State, gains: Array, root: Array, dual: Array) -> _State:
        root, dual = (xp.moveaxis(x, 0, -3) for x in (root, dual))
        return _newton(backend, criterion, shared, size, state, gains, root, dual)

    given = (
        state._replace(nodes=nodes, left=left),
        gains,
        *(xp.moveaxis(x, -3, 0) for x in (root, dual)),
    )
    return backend.control.cond_each(is_open, improved, lambda state, *_: state, given)


def _newton(
    backend: Backend,
    criterion: Criterion,
    shared: Subproblem,
    size: int,
    state: _State,
    gains: Array,
    root: Array,
    dual: Array,
) -> _State:
    """Take a Newton step, damped towards the limits as in the method of Coleman and Li."""
    xp, (low, high, old, prices, bound) = backend.xp, state.nodes
    counts = clip(xp, old, low, high)
    below, above = counts - low, high - counts
    freedom = xp.minimum(xp.minimum(below, above), 1.0)
    weights = freedom + 1e-9 * (high - low)
    level = ratio(xp, backend.dot(weights, gains), xp.sum(weights, axis=-1))[..., None]
    excess, unit = (
        gains - level,
        xp.abs(level) + xp.max(xp.abs(prices @ shared.matrix), axis=-1, keepdims=True) + 1e-30,
    )
    distance = xp.where(excess > 0, above, below)
    ranks = freedom + xp.minimum(branching.ENTERING * xp.abs(excess) / unit, distance)
    index = backend.top_k(ranks, size)

    rows = at_slots(backend, shared.rows, index)
    flat = xp.reshape(rows, (*rows.shape[:-3], -1, rows.shape[-1]))
    halves, aims = flat @ root, xp.reshape(flat @ dual, (*rows.shape[:-1], -1))
    hessian = criterion.summed(backend, criterion.hessian_of(backend, halves @ halves.mT, aims))
    curvature = backend.linalg.diagonal(hessian) + 1e-9 * unit
    slopes, distance = backend.pick(excess, index), backend.pick(distance, index)
    damping = (
        branching.DAMPING * (xp.abs(slopes) + 1e-9 * unit) / (distance + 1e-12) + 1e-6 * curvature
    )
    if has_rows := shared.matrix.shape[0]:
        # The constraints that bind enter as in an augmented Lagrangian.
        used = counts @ shared.matrix.mT
        limit = xp.where(
            prices == 0,
            clip(xp, used, shared.least, shared.most),
            xp.where(prices > 0, shared.most, shared.least),
        )
        penalty = branching.PENALTY * unit * xp.astype((prices != 0) | (limit != used), unit.dtype)
        columns = at_slots(backend, shared.matrix.mT[None, :, None, :], index)[..., 0, :]
        hessian = hessian + (columns * penalty[..., None, :]) @ columns.mT
        slopes = slopes - backend.matvec(columns, penalty * (used - limit))
    system = backend.linalg.add_diagonal(hessian, damping)
    missing = shared.runs - xp.sum(counts, axis=-1)
    change, _ = newton_step(backend, system, slopes, xp.ones_like(slopes), missing)
    change = xp.where(xp.isfinite(change), change, 0.0)
    if has_rows:
        moved = prices + penalty * (used + backend.matvec(columns.mT, change) - limit)
        is_equality = shared.most - shared.least < 1e-6
        prices = xp.where((moved * prices < 0) & ~is_equality, 0.0, clip(xp, moved, -1e3, 1e3))
    # Stopping short of the lower limits keeps the design regular.
    floor = low + branching.KEPT * below
    counts = clip(xp, counts + backend.scatter(change, index, counts.shape[-1]), floor, high)
    curvature = backend.scatter(curvature, index, counts.shape[-1])
    return _State(Nodes(low, high, counts, prices, bound), curvature, state.left)
