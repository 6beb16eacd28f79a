"""Choosing the candidates of each pool, and bringing them to the place where it is solved."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, CoarseCopy, Pivots, candidates_of, host_backend

from .._core.arithmetic import compiled
from .._core.certificate import Iterate
from .._core.feasible import FeasibleSet
from .._core.problem import Model
from .._solvers.ranking import priorities
from .._tuning.costs import Method, pays_on_device
from .._tuning.grouping import groups_of
from .._tuning.sizes import bucket, is_nearly_all
from .members import Task
from .supports import largest, on_all, padded, values_at

# A support's priority is above all those of `priorities`, and a dead candidate's below them.
HELD, DEAD = 3.0, -3.0


class Pool(NamedTuple):
    """Candidates for one problem or a group. One problem's may be more than it asked for."""

    index: Array  # on the state backend
    model: Model  # where it is solved
    squared_norms: Array | None


class BestCandidates(NamedTuple):
    """Each problem's best candidates, on the state backend."""

    index: Array
    priority: Array


class Source:
    """Where a solve keeps its state, and how its pools get their candidates."""

    def __init__(self, backend: Backend, state_backend: Backend, feasible: FeasibleSet) -> None:
        """`feasible` is on the host."""
        self.backend = backend
        self.state_backend = state_backend
        self.feasible = feasible
        self.host = host_backend(backend)
        self._host_copy: tuple[Array, Array] = None, None
        # The 8-bit copy of a shared A on the host, once a survey has made it.
        self.coarse: CoarseCopy | None = None
        self._pivots: dict[bool, Pivots] = {}

    def pivots(self, whole: Model, capacity: int, *, is_coded: bool) -> Pivots:
        if is_coded not in self._pivots:
            coarse = self.coarse if is_coded else None
            lone = not whole.lam.ndim
            self._pivots[is_coded] = Pivots(whole.m, whole.p, capacity, coarse, lone=lone)
        return self._pivots[is_coded]

    def to_state_backend(self, tree: Array, place: Backend) -> Array:
        return tree if place is self.state_backend else place.fetch(tree)

    def step_scope(self, multiplications: float, whole: Model) -> AbstractContextManager[Any]:
        """Return the context for steps of about this size on the host."""
        common, _ = whole.candidates.split()
        return self.host.passes.step_scope(
            multiplications, common if self.backend.on_host else None
        )

    def pool(
        self, whole: Model, rows: Array, task: Task, index: Array | None, on_device: bool
    ) -> Pool:
        """Gather candidates for some rows of a batch, or one; without an index, all of them."""
        backend = self.backend
        state_backend = self.state_backend
        p = whole.p
        candidates = whole.candidates
        place = backend if on_device else self.host
        norms = getattr(whole, "squared_norms", None)
        batch = task.lam.shape
        if index is not None and not batch and not place.on_host:
            index = padded(index, bucket(backend, len(index), p))
            index = None if is_nearly_all(len(index), p) else index
        if rows is None and batch:
            rows = np.arange(batch[0])
        A = candidates.side_by_side()
        wanted = candidates.places(state_backend, rows, index)
        if norms is not None and norms.ndim > 1:
            norms = backend.xp.reshape(norms, (-1,))
        if index is None:
            index = state_backend.xp.broadcast_to(state_backend.arange(p), (*batch, p))
        if place is not backend:
            A, norms, wanted = self._on_the_host(A, norms, wanted)
        if wanted is not None:
            A, norms = gathered(
                place, A, norms, wanted if place is state_backend else place.integers(wanted)
            )
        feasible = self.feasible if index.shape[-1] == p else self.feasible.restrict(index)
        target, lam = map(place.asarray, task)
        return Pool(
            index, Model(place, A, target, lam, whole.criterion, feasible.moved(place)), norms
        )

    def _on_the_host(self, A: Array, norms: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """Fetch the candidates that any row wants, and return where each one's are among them."""
        backend = self.backend
        p = A.shape[1]
        if wanted is not None:
            union = np.unique(wanted) if wanted.ndim > 1 else wanted
            size = bucket(backend, len(union), p)
        if wanted is None or is_nearly_all(size, p):
            # A compiled call would hand back a copy of A.
            if self._host_copy[0] is not A:
                self._host_copy = A, candidates_of(backend, A).on_host()
            return self._host_copy[1], None if norms is None else backend.to_host(norms), wanted
        union = padded(union, size)
        A, norms = gathered(backend, A, norms, backend.integers(union))
        A = candidates_of(backend, A).on_host()
        norms = None if norms is None else backend.to_host(norms)
        return A, norms, None if wanted.shape == union.shape else union.searchsorted(wanted)

    def spread(self, pool: Pool, index: Array, values: Array, p: int) -> Array:
        """Lay the values of some candidates out over a pool, in its place."""
        state_backend = self.state_backend
        if pool.index.shape[-1] == p:
            return pool.model.backend.asarray(on_all(state_backend, index, p, values)[0])
        return pool.model.backend.asarray(values_at(state_backend, index, values, pool.index, p))

    def pools_of_designs(
        self, whole: Model, task: Task, index: Array, values: Array, support: Array
    ) -> Iterator[tuple[Array, Pool, Array]]:
        """Yield rows, a pool with their designs' candidates, and the values of those on it.

        `support` counts each design's candidates on the host. A row with −1 is left out.
        """
        state_backend = self.state_backend
        p = whole.p
        for rows in (
            groups_of(whole, state_backend, Method.MWU, support) if support.ndim else [None]
        ):
            own = task
            mine = index
            held = values
            if rows is not None:
                own, mine, held = state_backend.members((task, index, values), rows)
            sizes = held if held.ndim == mine.ndim else state_backend.block_norms(held)
            count = int(support.max() if rows is None else support[rows].max())
            mine, held = largest(state_backend, mine, held, sizes, count)
            copied = count <= whole.candidates.copy_limit() or count * whole.q < whole.m
            takes_all = is_nearly_all(count, p) or (whole.is_lasso and not copied)
            on_device = not state_backend.on_host or (
                mine.ndim == 1 and pays_on_device(whole, Method.MWU, count)
            )
            # The padding, or an empty support, needs some column, which may be any.
            wanted = state_backend.xp.minimum(mine, p - 1) if mine.shape[-1] else np.arange(1)
            wanted = None if takes_all else wanted
            pool = self.pool(whole, rows, own, wanted, on_device)
            if mine.ndim > 1 and not takes_all:
                yield rows, pool._replace(index=mine), held
            else:
                yield rows, pool, self.spread(pool, mine, held, p)


@compiled
def gathered(backend: Backend, A: Array, norms: Array | None, index: Array) -> tuple[Array, Array]:
    """Return some candidates of a shared A and their norms."""
    return candidates_of(backend, A).gather(index), None if norms is None else backend.pick(
        norms, index
    )


@compiled
def _ranked(
    backend: Backend, scores: Array, alive: Array, *, size: int, count: int
) -> BestCandidates:
    ranks = priorities(backend, scores, alive, size)
    index = backend.top_k(ranks, count)
    return BestCandidates(index, backend.pick(ranks, index))


def shortlist(
    source: Source, alive: Array | None, ranks: Array, sizes: list[int]
) -> BestCandidates:
    """Rank the candidates once for a whole batch, whose groups want pools of these sizes."""
    backend = source.backend
    p = ranks.shape[-1]
    size = bucket(backend, min(sizes), p)
    count = bucket(backend, max(sizes), p)
    return source.to_state_backend(_ranked(backend, ranks, alive, size=size, count=count), backend)


def choose_pool(
    state_backend: Backend,
    iterate: Iterate,
    offered: BestCandidates,
    size: int,
    p: int,
    *,
    complete: bool,
) -> Array:
    """Return the support and the best others; for a `complete` pool, the survivors alone."""
    xp = state_backend.xp
    index, priority = offered
    priority = xp.maximum(priority, DEAD)
    if iterate.index.shape[-1] and not complete:
        sizes = state_backend.block_norms(iterate.coef)
        repeated = values_at(state_backend, iterate.index, sizes, index, p) > 0
        held = xp.where(sizes > 0, state_backend.scalar(HELD), -xp.inf)
        index = xp.concat([iterate.index, index], axis=-1)
        priority = xp.concat([held, xp.where(repeated, -xp.inf, priority)], axis=-1)
    if index.ndim == 1:
        size = min(size, int(np.count_nonzero(priority > DEAD)))
    if size == index.shape[-1] == offered.index.shape[-1]:
        return index
    return xp.sort(state_backend.pick(index, state_backend.top_k(priority, size)))
