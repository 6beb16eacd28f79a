"""Branch and bound over the counts, with batches of nodes in lock step.

Bounds are under the solvers' ridge, which only lowers them. A design that seems better than
the best known one is judged by its true value.
"""

import math
from enum import Enum

import numpy as np

from qlasso_backends import Array, Backend, column_ranges, host_backend, map_arrays

from ..._solvers.nodes import ROUNDING, Nodes, goes_to_the_kernel, relax_nodes, root_of
from ..._tuning import branching
from ..._tuning.effort import DENSE_ROWS
from ..._tuning.sizes import CACHED_ENTRIES
from ..model.problem import DesignProblem
from ..read.clock import Clock
from .survivors import Survivors, screen
from .tree import OpenNodes, children, completions, listing_sizes, some
from .vertices import Relaxed


class Obstacle(Enum):
    """What has kept a proof from its end, other than the time limit."""

    WORK = (
        "it reached its cap on work; give it a time_limit instead, or ask for less, as prove=0.99"
    )
    MEMORY = "it reached its cap on memory; ask for less, as prove=0.99"
    CANDIDATES = "screening leaves too many candidates, for so many parameters"
    CONSTRAINTS = f"it cannot price more than {DENSE_ROWS} constraints"


class Proof:
    """Shows that no design's value is below `ratio` times the best known, or finds one that is."""

    def __init__(
        self,
        problem: DesignProblem,
        relaxed: Relaxed,
        counts: Array,
        value: float,
        ratio: float,
        clock: Clock,
        *,
        is_optional: bool,
    ) -> None:
        self.counts = counts
        self.value = value
        self.nodes = 0
        self._problem = problem
        self._ratio = ratio
        self._clock = clock
        self._known = relaxed.bound
        self._work = 0.0
        self._open = None
        self._true_values_left = branching.FEW_TRUE_VALUES if is_optional else math.inf
        # A bound on the designs that will never be looked at.
        self._unexplored = 0.0
        self.obstacle = Obstacle.CONSTRAINTS
        if self.is_complete or clock.is_up or len(problem.limits.names) > DENSE_ROWS:
            return
        p, q, m = problem.shape
        criterion = problem.criterion
        order = min(m, p * q + problem.target.shape[1]) if criterion.has_target else m
        is_large = min(order, problem.limits.runs) > branching.FEW_PARAMETERS
        if is_optional and is_large and relaxed.bound < branching.NEARLY_PROVEN * value:
            return
        self._most_open = branching.FEW_OPEN if is_optional else math.inf
        room = branching.FEW_SURVIVORS if is_optional else branching.MOST_SURVIVORS
        room = min(room, branching.MOST_PRODUCTS // (criterion.models * order**2))
        screened = screen(problem, relaxed.dual, self.cutoff, max(room, 1))
        self._known = max(self._known, screened.bound)
        self.obstacle = Obstacle.CANDIDATES
        if self.is_complete or not room or (is_optional and screened.outside < math.inf):
            return
        self._unexplored = screened.outside
        self._survivors = Survivors(problem, screened, relaxed)
        self._shared = self._survivors.shared
        self._open = OpenNodes(self._survivors.root, problem.limits.runs, branching.MOST_BYTES)

    @property
    def cutoff(self) -> float:
        return self.value * self._ratio

    @property
    def bound(self) -> float:
        """No feasible design has a lower value."""
        left = math.inf if self._open is None else self._open.bound
        return max(self._known, min(self.cutoff, self._unexplored, left))

    @property
    def is_complete(self) -> bool:
        return self.bound >= self.cutoff

    def advance(self, work: float) -> None:
        self._work = work
        while self._open is not None and (count := self._open.count(self.cutoff)):
            width = self._width(CACHED_ENTRIES)
            self._shared = self._shared._replace(cutoff=np.float64(self.cutoff))
            if self.is_complete or self._clock.is_up or count > self._most_open:
                return
            if self._work <= 0 or not self._open.has_room(2 * width):
                self.obstacle = Obstacle.WORK if self._work <= 0 else Obstacle.MEMORY
                return
            self._expand(self._open, count, width)
            efficiency = (self.bound / self.value) ** self._problem.units.power
            self._clock.note("proof", f"efficiency≥{efficiency:.4%}, {self.nodes:,} nodes")
        if self._open is not None:
            self.obstacle = Obstacle.CANDIDATES

    def _width(self, elements: int) -> int:
        *draws, _, p, q, m = self._shared.rows.shape
        size = q * min(p, 3 * m, branching.LARGEST_WORKING_SET)
        return max(1, elements // max(p, math.prod(draws) * max(m, size) ** 2 // 4))

    def _expand(self, store: OpenNodes, count: int, width: int) -> None:
        backend: Backend = host_backend()
        wide = self._width(branching.DEVICE_ELEMENTS)
        device = self._problem.backend.in_float64()
        if device and not device.on_host and count >= wide and store.has_room(2 * wide):
            backend = device
            width = wide
        nodes = store.take(width)
        self.nodes += len(nodes.bound)
        if not len((nodes := self._without_the_listed(nodes)).bound):
            return
        nodes, curvature = self._relaxed(backend, nodes, width)
        is_open = nodes.bound < self.cutoff
        nodes = some(nodes, is_open)
        curvature = curvature[is_open]
        rounded: Array = np.round(nodes.counts)
        rounded = rounded[rounded.sum(axis=1) == self._shared.runs]
        self._try(rounded, np.arange(len(rounded)), np.zeros((len(rounded), 0), int), math.inf)
        is_split = np.any(nodes.high > nodes.low, axis=1)
        store.put(some(nodes, ~is_split))
        store.put(children(some(nodes, is_split), curvature[is_split]))

    def _relaxed(self, backend: Backend, nodes: Nodes, width: int) -> tuple[Nodes, Array]:
        """Raise the nodes' bounds on a backend, and return them with each count's curvature."""
        low, high, counts, prices, bound = nodes
        fractional = np.count_nonzero(np.minimum(counts - low, high - counts) > 0.02, axis=1)
        size = int(np.quantile(fractional, 0.9)) + branching.SPARE_PLACES
        count = len(bound)
        index = np.flatnonzero(high.any(axis=0))
        if backend.compiles:
            # A compiled program serves one shape.
            nodes = some(nodes, np.arange(width) % count)
            size = size + -size % 16
            index = np.arange(high.shape[1])
        size = min(size, len(index), branching.LARGEST_WORKING_SET)
        part = Nodes._make([*(x.take(index, axis=1) for x in nodes[:3]), *nodes[3:]])
        given = map_arrays(backend.asarray, (self._shared.restrict(index), part))
        found = relax_nodes(backend, self._problem.criterion, *given, size=size)
        (*limited, prices, bound), curvature = host_backend().members(
            backend.fetch(found), np.arange(count)
        )
        wide = np.zeros((4, *low.shape))
        wide[..., index] = *limited, curvature

        *draws, _, _, q, m = self._shared.rows.shape
        p = len(index)
        each = math.prod(draws) * (2 * p * m * m + 12 * m**3 + 4 * (q * size) ** 2 * (m + 10))
        work = branching.BATCH_COST + 3 * count * (each + 300 * size**2 + 2000 * (p + 100))
        is_quick = goes_to_the_kernel(backend, self._problem.criterion, self._shared)
        self._work -= work / branching.KERNEL_SPEED if is_quick else work
        return Nodes(wide[0], wide[1], wide[2], prices, bound), wide[3]

    def _without_the_listed(self, nodes: Nodes) -> Nodes:
        """Try every design of the nodes that have few."""
        spare, sizes = listing_sizes(nodes, self._shared.runs)
        most = max(branching.FEW_DESIGNS, branching.BATCH_DESIGNS / len(spare))
        is_listed = (sizes <= most) | (spare <= 1)
        for runs in np.unique(spare[is_listed & (spare >= 0)]).tolist():
            low, high, *_, bounds = some(nodes, is_listed & (spare == runs))
            owners, slots = completions(high - low, runs)
            self._try(low, owners, slots, bounds.min())
        return some(nodes, ~is_listed)

    def _try(self, bases: Array, owners: Array, slots: Array, bound: float) -> None:
        """Keep the best of some designs, each of which is a base and one run of each slot.

        The `bound` on their values is what remains proven if they cannot all be tried.
        """
        host = host_backend()
        shared = self._shared
        problem = self._problem
        if len(shared.matrix):
            used = (bases @ shared.matrix.T)[owners] + shared.matrix.T[slots].sum(axis=1)
            is_feasible = np.all((used >= shared.least) & (used <= shared.most), axis=1)
            owners = owners[is_feasible]
            slots = slots[is_feasible]
        known = bases @ shared.outer
        values = np.zeros(len(owners))
        size = shared.outer.size // bases.shape[1]
        m = shared.rows.shape[-1]
        for run in column_ranges(len(owners), max(1, CACHED_ENTRIES // size)):
            if self._clock.is_up:
                break
            information = known[..., owners[run], :]
            for added in slots[run].T:
                information += shared.outer[..., added, :]
            root = root_of(host, shared, information)
            values[run] = problem.criterion.value(host, root, shared.target) * (1 - ROUNDING)
        self._work -= len(owners) * (size * (12 * m + 400) + 2e4)
        values = np.nan_to_num(values)
        for k in np.argsort(values):
            if values[k] >= self.cutoff:
                return
            if self._clock.is_up or self._true_values_left <= 0:
                self._unexplored = min(self._unexplored, max(float(values[k]), bound))
                return
            merged = bases[owners[k]] + np.bincount(slots[k], minlength=bases.shape[1])
            counts = self._survivors.design(merged)
            self._true_values_left = self._true_values_left - 1
            self._work -= branching.TRUE_VALUE_COST + 100 * len(counts)
            if (
                problem.limits.broken_by(counts) is None
                and (value := problem.value(counts)) < self.value
            ):
                self.counts = counts
                self.value = value
