"""A batch's search: each round is a pass that fills the pools, and then steps within them."""

import math
from functools import partial
from typing import Any, NamedTuple

from qlasso_backends import Array, Backend, Moves

from ..._core.criteria import Criterion
from ..._core.gram_posterior import GramShortlist
from ..._tuning import batches
from ..._tuning.batches import Schedule
from .kernel_steps import has_kernels, moved
from .moves import PoolIndex, add_greedily, walk
from .pools import Pool, Scaling, is_on_the_runs_side, pool_of
from .store import Store


class Batch(NamedTuple):
    store: Store
    root: Array  # of the covariance before the runs: (m, m), or (1, 1) for a multiple of I
    target: Array  # (b, m, r), in the coordinates in which that covariance is I
    peaks: Array  # the store's

    def in_user_terms(self, dual: Array) -> Array:
        return times(dual.mT, self.root.mT).mT

    def first_dual(self, backend: Backend, criterion: Criterion) -> Array:
        return (
            self.target if criterion.has_target else self.target + backend.eye(self.target.shape[1])
        )


def times(left: Array, root: Array) -> Array:
    return left * root if root.shape == (1, 1) else left @ root


class BatchRound(NamedTuple):
    chosen: Array  # (b, n), with −1 for a run that is yet to be chosen
    dual: Array
    number: Array


def pooled(
    backend: Backend,
    criterion: Criterion,
    batch: Batch,
    last: BatchRound,
    size: int,
    *,
    is_searched: bool,
) -> tuple[Pool, Scaling, PoolIndex]:
    xp = backend.xp
    store = batch.store
    count, runs = last.chosen.shape
    p = batch.store.shape[0]
    fresh = xp.broadcast_to(backend.arange(p), (count, p)) if size == p else None
    if fresh is None:
        fresh = store.best(backend, batch.in_user_terms(last.dual), size).index
    index = xp.concat([last.chosen, fresh], axis=1)
    real = xp.maximum(index, 0)
    rows = times(store.given(backend, real), batch.root)
    rows *= xp.astype(index >= 0, backend.dtype)[..., None, None]
    used = xp.sum(xp.astype(last.chosen[..., None] == index[:, None, :], backend.dtype), axis=1)
    members = PoolIndex(index, xp.where(index >= 0, store.caps_at(backend, real) - used, 0.0))
    pool, scaling = pool_of(backend, criterion, rows, batch.target, runs, is_searched=is_searched)
    return pool, scaling, members


def own_places(backend: Backend, last: BatchRound) -> Array:
    """A design's runs are the first of its pool."""
    return backend.xp.broadcast_to(backend.arange(last.chosen.shape[1]), last.chosen.shape)


def search(
    backend: Backend, criterion: Criterion, batch: Batch, runs: int, effort: float
) -> BatchRound:
    """Choose each design's candidates."""
    xp = backend.xp
    count, m, _ = batch.target.shape
    p, q, _ = batch.store.shape
    schedule = batches.schedule(p, runs, effort)
    nobody = xp.broadcast_to(0 * backend.arange(runs) - 1, (count, runs))
    first = BatchRound(nobody, batch.first_dual(backend, criterion), backend.arange(1)[0])
    if is_on_the_runs_side(criterion, q, m, runs) and has_kernels(backend):
        found = _by_the_kernel(backend, criterion, batch, first, schedule)
        if backend.read(xp.all(is_allowed(backend, batch.store, found.chosen)))[0]:
            return found
    return _by_array_steps(backend, criterion, batch, first, schedule)


def is_allowed(backend: Backend, store: Store, chosen: Array) -> Array:
    """Say of each design whether it is complete, and within the caps."""
    xp = backend.xp
    copies = xp.sum(xp.astype(chosen[..., None] == chosen[:, None, :], backend.dtype), axis=-1)
    caps = store.caps_at(backend, xp.maximum(chosen, 0))
    return xp.all((chosen >= 0) & (copies <= caps), axis=-1)


def _by_the_kernel(
    backend: Backend, criterion: Criterion, batch: Batch, now: BatchRound, schedule: Schedule
) -> BatchRound:
    size, additions, walks, steps = schedule
    runs = now.chosen.shape[1]
    greedy = [Moves(runs, k, min(additions, runs - k), 0, 0) for k in range(0, runs, additions)]
    walking = [Moves(runs, runs, 0, steps, len(greedy) + k) for k in range(walks)]
    for moves in (*greedy, *walking):
        pool, scaling, members = pooled(backend, criterion, batch, now, size, is_searched=True)
        assert isinstance(pool, GramShortlist)
        slots = moved(backend, pool, members, moves)
        dual = scaling.of_dual(pool.dual_of_runs(slots))
        now = BatchRound(backend.pick(members.index, slots), dual, now.number)
    return now


def _by_array_steps(
    backend: Backend, criterion: Criterion, batch: Batch, now: BatchRound, schedule: Schedule
) -> BatchRound:
    size, additions, walks, steps = schedule
    runs = now.chosen.shape[1]
    r = batch.target.shape[2]

    def round_of(is_greedy: bool, last: BatchRound) -> BatchRound:
        pool, scaling, members = pooled(backend, criterion, batch, last, size, is_searched=True)
        state: Any = pool.after(own_places(backend, last))
        if is_greedy:
            state = add_greedily(backend, pool, members, state, additions * last.number, additions)
        else:
            state = walk(backend, pool, members, state, last.number, steps)
        chosen = backend.pick(members.index, state.slots)
        return BatchRound(chosen, scaling.of_dual(pool.dual(state))[..., :r], last.number + 1)

    now = backend.control.repeat(math.ceil(runs / additions), partial(round_of, True), now)
    if walks:
        now = backend.control.repeat(walks, partial(round_of, False), now)
    return now
