"""The relaxations of a branch and bound's nodes, which are a batch axis.

A node limits each count from both sides. Any counts w give a value φ, a dual Y and gains g, and
then every design v has a value of at least φ / (‖Y‖² + g·v). The largest g·v within the limits
bounds the node, and a count whose change would cost too much of that sum is fixed. Nothing here
needs w to be optimal or even feasible, so a few Newton steps are enough: the kernel's, or under
linear constraints and draws those here.
"""

from functools import partial
from typing import NamedTuple

from qlasso_backends import Array, Backend, Designs

from .._core.arithmetic import clip, compiled, inner, ratio
from .._core.criteria import Criterion
from .._core.feasible import largest_sum
from .._core.posterior import root_after
from .._tuning import branching
from .._tuning.newton_kernel import BOUND_TOL, Sizes, kernel_settings, suits_kernel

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

    def restrict(self, index: Array) -> "Subproblem":
        """Keep some candidates, on the host."""
        return self._replace(
            rows=self.rows[..., index, :, :],
            outer=self.outer[..., index, :],
            matrix=self.matrix[:, index],
        )


class Nodes(NamedTuple):
    low: Array
    high: Array
    counts: Array  # fractions
    prices: Array  # the constraints' multipliers
    bound: Array  # no design in the node has a value below both this and the cutoff


class _Bounded(NamedTuple):
    nodes: Nodes
    value: Array
    proven: Array
    gains: Array
    root: Array
    dual: Array


class _State(NamedTuple):
    nodes: Nodes
    curvature: Array  # the Hessian's diagonal
    left: Array  # how many more steps may be taken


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
    if goes_to_the_kernel(backend, criterion, shared):
        return _by_the_kernel(backend, criterion, shared, nodes)
    first = _State(nodes, 0 * nodes.counts, backend.xp.zeros_like(nodes.bound) + branching.STEPS)
    step = partial(_step, backend, criterion, shared, size)
    return backend.control.while_each(lambda x: x.left > 0, step, (), first)[:2]


def kernel_sizes(shared: Subproblem) -> Sizes:
    return Sizes._make((*shared.rows.shape[-3:], shared.target.shape[-1]))


def goes_to_the_kernel(backend: Backend, criterion: Criterion, shared: Subproblem) -> bool:
    return not shared.matrix.shape[0] and suits_kernel(backend, criterion, kernel_sizes(shared))


def _by_the_kernel(
    backend: Backend, criterion: Criterion, shared: Subproblem, nodes: Nodes
) -> tuple[Nodes, Array]:
    xp = backend.xp
    runs = shared.runs
    sizes = kernel_sizes(shared)
    limits = (x / runs for x in (nodes.low, nodes.high, nodes.counts))
    prior = backend.eye(sizes.m)[None, ...]
    designs = Designs(shared.rows * xp.sqrt(runs), shared.target, prior, *limits)
    settings = kernel_settings(backend, criterion, sizes, BOUND_TOL)
    assert backend.kernels is not None
    found = backend.kernels.newton(designs, settings._replace(rounds=branching.KERNEL_ROUNDS))
    counts = runs * found.weights
    counts = xp.where(xp.abs(counts - xp.round(counts)) < 1e-9, xp.round(counts), counts)
    counts = clip(xp, xp.where(xp.isfinite(counts), counts, nodes.counts), nodes.low, nodes.high)

    now = _bounded(backend, criterion, shared, nodes._replace(counts=counts))
    covariance = xp.reshape(now.root @ now.root.mT, (counts.shape[0], -1))
    return now.nodes, criterion.hessian_diagonal(covariance @ shared.outer.mT, now.gains)


def _bounded(backend: Backend, criterion: Criterion, shared: Subproblem, nodes: Nodes) -> _Bounded:
    """Raise the bounds and narrow the limits, by what the nodes' counts prove."""
    xp = backend.xp
    low, high, counts, prices, bound = nodes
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
        rising = xp.maximum(shared.matrix.mT, 0.0)
        falling = xp.minimum(shared.matrix.mT, 0.0)
        is_empty |= xp.any(low @ rising + high @ falling > shared.most, axis=-1)
        is_empty |= xp.any(high @ rising + low @ falling < shared.least, axis=-1)
    proven = xp.where(is_empty | (spread <= 0), xp.inf, value / spread)
    nodes = Nodes(low, high, counts, prices, xp.where(proven > bound, proven, bound))
    return _Bounded(nodes, value, proven, gains, root, dual)


def _step(
    backend: Backend,
    criterion: Criterion,
    shared: Subproblem,
    size: int,
    _given: object,
    state: _State,
) -> _State:
    xp = backend.xp
    nodes = state.nodes._replace(counts=_with_the_total(backend, state.nodes, shared.runs))
    nodes, value, proven, gains, root, dual = _bounded(backend, criterion, shared, nodes)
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
    """Lower a quadratic model of the value's logarithm, on the counts that matter most."""
    xp = backend.xp
    low, high, counts, prices, bound = state.nodes
    counts = clip(xp, counts, low, high)
    below = counts - low
    above = high - counts
    freedom = xp.minimum(xp.minimum(below, above), 1.0)
    weights = freedom + 1e-9 * (high - low)
    level = ratio(xp, backend.dot(weights, gains), xp.sum(weights, axis=-1))[..., None]
    unit = xp.maximum(xp.abs(level), 0.1 / shared.runs)
    excess = (gains - level) / unit
    urgency = xp.minimum(branching.ENTERING * xp.abs(excess), xp.where(excess > 0, above, below))
    index = backend.top_k(freedom + urgency, size)

    rows = backend.blocks_at(shared.rows, index)
    flat = xp.reshape(rows, (*rows.shape[:-3], -1, rows.shape[-1]))
    halves = flat @ root
    correlations = xp.reshape(flat @ dual, (*rows.shape[:-1], -1))
    hessian = criterion.summed(
        backend, criterion.hessian_of(backend, halves @ halves.mT, correlations)
    )
    curvature = 1.0 * backend.linalg.diagonal(hessian)
    slopes = backend.pick(gains, index)
    if has_rows := shared.matrix.shape[0]:
        # The constraints that bind enter as in an augmented Lagrangian.
        used = counts @ shared.matrix.mT
        limit = xp.where(
            prices == 0,
            clip(xp, used, shared.least, shared.most),
            xp.where(prices > 0, shared.most, shared.least),
        )
        penalty = branching.PENALTY * unit * xp.astype((prices != 0) | (limit != used), unit.dtype)
        columns = backend.blocks_at(shared.matrix.mT[None, :, None, :], index)[..., 0, :]
        hessian = hessian + (columns * penalty[..., None, :]) @ columns.mT
        slopes = slopes - backend.matvec(columns, penalty * (used - limit))
    # The model overlooks that removing one over its leverage of a run leaves a singular design.
    halves = xp.reshape(halves, (-1, *index.shape, halves.shape[-1] * rows.shape[-2]))
    safe = branching.REMOVED / (xp.max(backend.dot(halves, halves), axis=0) + 1e-30)
    can_fall = xp.minimum(backend.pick(below, index), safe)
    can_rise = backend.pick(above, index)
    change = _exchanges(backend, hessian, slopes, can_fall, can_rise)
    if has_rows:
        moved = prices + penalty * (used + backend.matvec(columns.mT, change) - limit)
        is_equality = shared.most - shared.least < 1e-6
        prices = xp.where((moved * prices < 0) & ~is_equality, 0.0, clip(xp, moved, -1e3, 1e3))
    counts, curvature = (
        counts + backend.scatter(change, index, counts.shape[-1]),
        backend.scatter(curvature, index, counts.shape[-1]),
    )
    return _State(Nodes(low, high, counts, prices, bound), curvature, state.left)


def _exchanges(
    backend: Backend, hessian: Array, slopes: Array, can_fall: Array, can_rise: Array
) -> Array:
    """Maximise slopes·d − ½dᵀHd with Σd = 0, by moves to the steepest from its best partner.

    Unlike a solve, this keeps to the limits where near copies make H singular.
    """
    xp = backend.xp
    size = slopes.shape[-1]
    diagonal = backend.linalg.diagonal(hessian) + 1e-200
    every = backend.arange(size)
    starts = size * backend.arange(slopes.shape[0])
    hessian = xp.reshape(hessian, (-1, size))

    def at(values: Array, place: Array) -> Array:
        return xp.take(xp.reshape(values, (-1,)), starts + place)[:, None]

    def exchange(state: tuple[Array, Array]) -> tuple[Array, Array]:
        change, slopes = state
        room = can_rise - change
        up = xp.argmax(xp.where(room > 1e-9, slopes, -xp.inf), axis=-1)
        row = xp.take(hessian, starts + up, axis=0)
        rise = at(slopes, up) - slopes
        curvature = xp.maximum((1 + 1e-9) * (diagonal + at(diagonal, up)) - 2 * row, 1e-200)
        moves = clip(xp, rise / curvature, 0.0, xp.minimum(can_fall + change, at(room, up)))
        down = xp.argmax(moves * (rise - moves * curvature / 2), axis=-1)
        move = at(moves, down)
        change = xp.where(every == up[:, None], change + move, change)
        change = xp.where(every == down[:, None], change - move, change)
        return change, slopes - move * (row - xp.take(hessian, starts + down, axis=0))

    count = max(branching.FEWEST_EXCHANGES, int(branching.EXCHANGES * size))
    change = backend.control.repeat(count, exchange, (0 * slopes, slopes))[0]
    return xp.where(xp.isfinite(change), change, 0.0)


def _with_the_total(backend: Backend, nodes: Nodes, runs: Array) -> Array:
    """Return counts within the limits that make up the runs, mostly by scaling them."""
    xp = backend.xp
    low, high, counts, *_ = nodes
    counts = clip(xp, counts, low, high)
    for floor in (0.0, 1e9):
        missing = runs - xp.sum(counts, axis=-1, keepdims=True)
        room = xp.where(missing > 0, xp.minimum(high - counts, counts - low + floor), counts - low)
        share = ratio(xp, missing, xp.sum(room, axis=-1, keepdims=True))
        counts = counts + room * clip(xp, share, -1.0, 1.0)
    return counts
