"""The nodes of a branch and bound on the host: the open ones, their children and their designs."""

import numpy as np
from scipy.special import comb

from qlasso_backends import Array

from ..._solvers.nodes import Nodes


def some(nodes: Nodes, index: Array | slice) -> Nodes:
    return Nodes._make(x[index] for x in nodes)


class OpenNodes:
    """A store in narrow dtypes, in which an infinite bound marks a free place."""

    def __init__(self, root: Nodes, runs: int, most_bytes: int) -> None:
        kinds = *[np.min_scalar_type(runs)] * 2, np.float32, np.float32, np.float64
        self._stored = Nodes._make(x.astype(kind) for x, kind in zip(root, kinds, strict=True))
        self._capacity = most_bytes // sum(x.nbytes for x in self._stored)

    @property
    def bound(self) -> float:
        return float(self._stored.bound.min())

    def count(self, cutoff: float) -> int:
        """Drop the nodes that cannot beat the cutoff, and count the others."""
        bounds = self._stored.bound
        bounds[bounds >= cutoff] = np.inf
        return int(np.count_nonzero(bounds < np.inf))

    def has_room(self, more: int) -> bool:
        return self.count(np.inf) + more <= self._capacity

    def take(self, count: int) -> Nodes:
        """Remove the lowest, to raise the bound; or if room is short, those that end soonest."""
        bounds = self._stored.bound
        index = np.flatnonzero(bounds < np.inf)
        if len(index) > count:
            ranks = bounds[index] * (1 if 2 * len(index) < self._capacity else -1)
            index = index[np.argpartition(ranks, count)[:count]]
        taken = Nodes._make(x[index].astype(float) for x in self._stored)
        bounds[index] = np.inf
        return taken

    def put(self, nodes: Nodes) -> None:
        free = np.flatnonzero(self._stored.bound == np.inf)
        size = len(self._stored.bound)
        if (lacking := len(nodes.bound) - len(free)) > 0:
            larger = max(size + lacking, min(2 * size, self._capacity))
            for array in self._stored:
                array.resize((larger, *array.shape[1:]), refcheck=False)
            self._stored.bound[size:] = np.inf
            free = np.r_[free, size:larger]
        for array, values in zip(self._stored, nodes, strict=True):
            array[free[: len(values)]] = values


def children(nodes: Nodes, curvature: Array) -> Nodes:
    """Split each node at the count whose rounding, either way, should cost the most."""
    low, high, counts = nodes[:3]
    fractions = counts - np.floor(counts)
    rows = np.arange(len(low))
    # Larger fractions count for more, since barring a slight candidate changes little.
    costs = fractions * np.sqrt(1 - fractions) * curvature**2 + 1e-100 * (counts - low)
    chosen = np.where(high > low, costs, -1).argmax(axis=1)
    cut = np.clip(np.floor(counts[rows, chosen]), low[rows, chosen], high[rows, chosen] - 1)
    both = Nodes._make(np.concatenate([x, x]) for x in nodes)
    both.high[rows, chosen] = cut
    both.low[len(rows) + rows, chosen] = cut + 1
    return both._replace(counts=np.clip(both.counts, both.low, both.high))


def listing_sizes(nodes: Nodes, runs: float) -> tuple[Array, Array]:
    """Return each node's spare runs, and a bound on the partial designs that listing it takes."""
    room = nodes.high - nodes.low
    spare = runs - nodes.low.sum(axis=1)
    choices = np.count_nonzero(room, axis=1)
    distinct = comb(choices, np.minimum(spare, choices // 2))
    sizes = np.where(room.max(axis=1) > 1, comb(choices + spare - 1, spare), distinct)
    return spare.astype(int), sizes * np.maximum(spare / 8, 1)


def completions(room: Array, spare: int) -> tuple[Array, Array]:
    """List every way to add so many runs to each node: the node, and the candidates (L, spare)."""
    owners = np.arange(len(room))
    slots = np.zeros((len(room), 0), int)
    is_open = room > 0
    every = np.arange(room.shape[1])
    for done in range(spare):
        allowed = is_open[owners]
        if done:
            # Candidates come in rising order, so each design is met once.
            last = slots[:, -1]
            is_full = np.sum(slots == last[:, None], axis=1) >= room[owners, last]
            allowed &= every >= (last + is_full)[:, None]
        parents, added = np.nonzero(allowed)
        owners = owners[parents]
        slots = np.column_stack([slots[parents], added])
    return owners, slots
