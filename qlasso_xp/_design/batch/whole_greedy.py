"""Greedy selection over all of a store: for no effort, and where its pools may have misled.

A pool is chosen by the candidates' covariances with the target. Their gains also depend on their
own variances, and so the two agree only if those are alike. In float32 a pool's search also sees a
firmer prior than the user's, if the runs far outweigh that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from qlasso_backends import Array, Backend, record

from ..._core.arithmetic import inner
from ..._core.information import shifted_cholesky
from ..._tuning import batches
from .rounds import Batch, BatchRound, times
from .store import Store, StoreBlock, in_parts

# An index leaves `in_float64` as two floats, each of which float32 holds exactly.
HALF = 2**12


@record
@dataclass(frozen=True)
class _Unconverted:
    """Keeps a store from being widened as a whole."""

    values: Array


class _Greedy(NamedTuple):
    chosen: Array  # (b, n)
    factor: Array  # (b, n, m), rows H such that the covariance is I − HᵀH
    last: Array  # (b, 1, m), the newest of them
    dual: Array  # the covariance times the target
    pivots: Array  # (b, p), one plus each candidate's variance; −∞ once it has no room
    number: Array


def greedy_round(backend: Backend, batch: Batch, n: int) -> BatchRound:
    """Select in the working dtype."""
    chosen, dual = _in_parts(backend, batch.store, batch.root, batch.target, n)
    return BatchRound(chosen, dual, backend.arange(1)[0])


def no_worse_than_greedy(
    backend: Backend, batch: Batch, chosen: Array, *, is_greedy: bool
) -> Array:
    """Return each design's candidates (b, n), or those of greedy selection if better."""
    xp = backend.xp
    store = batch.store

    def in_float64() -> Array:
        given = _Unconverted(store.values), *store[1:], batch.root, batch.target, chosen
        high, low = backend.control.in_float64(partial(_widely, kind=type(store)), *given)
        return xp.astype(high, chosen.dtype) * HALF + xp.astype(low, chosen.dtype)

    better = partial(_better, backend, store, batch.root, batch.target, chosen)

    def after_a_trial() -> Array:
        if chosen.shape[0] <= 2 * batches.TRIAL:
            return better()
        is_a_rival = xp.astype(_is_a_rival(backend, batch, chosen), chosen.dtype)
        return backend.control.switch(is_a_rival, (lambda: chosen, better))

    routes: list[Callable[[], Array]] = [lambda: chosen, after_a_trial]
    is_firmer, is_uneven = _doubts(backend, batch, chosen, is_greedy)
    route = xp.astype(is_firmer | is_uneven, chosen.dtype)
    if backend.itemsize < 8:
        routes.append(in_float64)
        route = route + xp.astype(is_firmer, chosen.dtype)
    return backend.control.switch(route, routes)


def _runs(backend: Backend, store: Store, root: Array, index: Array) -> Array:
    return times(store.given(backend, backend.xp.maximum(index, 0))[:, :, 0, :], root)


def _whitened(backend: Backend, runs: Array) -> Array:
    system = backend.linalg.add_diagonal(runs @ runs.mT, 1.0)
    return backend.linalg.inverse_root(shifted_cholesky(backend, system)).mT @ runs


def _doubts(backend: Backend, batch: Batch, chosen: Array, is_greedy: bool) -> tuple[Array, Array]:
    """Say whether the search saw a firmer prior, and whether uneven variances misled it."""
    xp = backend.xp
    store = batch.store
    count, n = chosen.shape
    p = store.shape[0]
    spaced = backend.arange(min(p, batches.SAMPLED)) * max(1, p // batches.SAMPLED)
    index = xp.concat([chosen, xp.broadcast_to(spaced, (count, spaced.shape[0]))], axis=1)
    rows = _runs(backend, store, batch.root, index)
    lengths = backend.dot(rows, rows)
    is_firmer = xp.max(lengths) > batches.STRONGEST[backend.itemsize]
    if is_greedy or batches.is_one_pool(p, n):
        return is_firmer, is_firmer
    shares = rows[:, n:, :] @ _whitened(backend, rows[:, :n, :]).mT
    pivots = 1 + xp.maximum(lengths[:, n:] - backend.dot(shares, shares), 0.0)
    spread = xp.mean(xp.max(pivots, axis=1) / xp.min(pivots, axis=1))
    # Rare long rows can fill a pool without being in the sample, and then they are chosen.
    longer = xp.mean(xp.mean(1 + lengths[:, :n], axis=1) / xp.mean(1 + lengths[:, n:], axis=1))
    return is_firmer, (spread > batches.UNEVEN) | (longer > batches.LONGER)


def _is_a_rival(backend: Backend, batch: Batch, chosen: Array) -> Array:
    """Try greedy selection on a few of the designs, and say whether it comes close in the mean."""
    xp = backend.xp
    count, n = chosen.shape
    rows = backend.arange(batches.TRIAL) * (count // batches.TRIAL)
    some = partial(backend.take, index=rows)
    store = batch.store._replace(
        **{x: some(getattr(batch.store, x)) for x in batch.store.own_fields}
    )
    target = some(batch.target)

    def left(index: Array) -> Array:
        explained = _explained(backend, store, batch.root, target, index)
        return inner(backend, target, target) - explained

    greedy = left(_in_parts(backend, store, batch.root, target, n)[0])
    return ~(xp.mean(greedy / left(some(chosen))) > 1 + batches.LEAD)


def _explained(backend: Backend, store: Store, root: Array, target: Array, index: Array) -> Array:
    halves = _whitened(backend, _runs(backend, store, root, index)) @ target
    return inner(backend, halves, halves)


def _widely(
    wide: Backend,
    values: _Unconverted,
    noise: Array,
    caps: Array,
    root: Array,
    target: Array,
    chosen: Array,
    *,
    kind: type[Store],
) -> tuple[Array, Array]:
    best = _better(wide, kind(values.values, noise, caps), root, target, chosen)
    return wide.asarray(best // HALF), wide.asarray(best % HALF)


def _better(backend: Backend, store: Store, root: Array, target: Array, chosen: Array) -> Array:
    xp = backend.xp
    greedy = _in_parts(backend, store, root, target, chosen.shape[1])[0]
    explained = partial(_explained, backend, store, root, target)
    # Of unsound input the search's own design says so.
    is_better = (explained(greedy) > explained(chosen)) & xp.all(chosen >= 0, axis=1)
    return xp.where(is_better[:, None], xp.astype(greedy, chosen.dtype), chosen)


def _in_parts(backend: Backend, whole: Store, root: Array, target: Array, n: int) -> Any:
    own = {name: getattr(whole, name) for name in whole.own_fields} | {"target": target}

    def selected(own: dict[str, Array]) -> tuple[Array, Array]:
        store = whole._replace(**{name: own[name] for name in whole.own_fields})
        return _selected(backend, store, root, own["target"], n)

    size = max(1, batches.VARIANCES // whole.shape[0])
    return in_parts(backend, selected, own, target.shape[0], size)


def _selected(
    backend: Backend, store: Store, root: Array, target: Array, n: int
) -> tuple[Array, Array]:
    """Return the candidates, and the dual that they leave."""
    xp = backend.xp
    count, m, r = target.shape
    p = store.shape[0]
    width = store.width(backend, count * (r + 1))
    slots = backend.arange(n)
    places = backend.arange(p)

    def measure(pivots: Array, block: StoreBlock) -> Array:
        rows = times(block.rows, root)
        own = 1 + backend.dot(rows, rows) / block.noise[:, 0]
        own = xp.where(block.caps >= 1, own, -xp.inf) + backend.zeros(count, 1)
        return backend.with_window(pivots, block.start, own)

    def step(now: _Greedy) -> _Greedy:
        both = times(xp.concat([now.last, now.dual.mT], axis=1), root.mT)
        vectors = store.vectors_of(backend, both.mT)

        def rate(state: Any, block: StoreBlock) -> Any:
            pivots, leader = state
            squares = xp.reshape(vectors @ block.rows.mT, (count, r + 1, -1))
            squares = squares * squares / block.noise[:, 0]
            own = backend.window(pivots, block.start, squares.shape[2], axis=1) - squares[:, 0, :]
            relevances = squares[:, 1, :] if r == 1 else xp.sum(squares[:, 1:, :], axis=1)
            gains = xp.where(own > -xp.inf, relevances / xp.maximum(own, 1.0), -1.0)
            if squares.shape[2] == p:
                return own, (xp.argmax(gains, axis=1), None)
            place = block.start + xp.argmax(gains, axis=1)
            top = xp.max(gains, axis=1)
            if leader is not None:
                place = xp.where(top > leader[1], place, leader[0])
                top = xp.maximum(top, leader[1])
            return backend.with_window(pivots, block.start, own), (place, top)

        pivots, (best, _) = store.fold(backend, width, rate, (now.pivots, None))
        row = times(store.given(backend, best[:, None])[:, :, 0, :], root)
        spread = row - row @ now.factor.mT @ now.factor
        last = spread / xp.sqrt(xp.maximum(1 + spread @ row.mT, 1.0))
        is_slot = slots == now.number
        chosen = xp.where(is_slot, xp.astype(best[:, None], slots.dtype, copy=False), now.chosen)
        copies = xp.sum(xp.astype(chosen == best[:, None], backend.dtype), axis=1, keepdims=True)
        full = xp.where(copies >= store.caps_at(backend, best[:, None]), best[:, None], -1)
        return _Greedy(
            chosen,
            xp.where(is_slot[:, None], last, now.factor),
            last,
            now.dual - last.mT @ (last @ target),
            xp.where(places == full, -xp.inf, pivots),
            now.number + 1,
        )

    first = _Greedy(
        xp.broadcast_to(0 * slots - 1, (count, n)),
        backend.zeros(count, n, m),
        backend.zeros(count, 1, m),
        target,
        store.fold(backend, width, measure, backend.zeros(count, p)),
        slots[0],
    )
    end = backend.control.repeat(n, step, first)
    return end.chosen, end.dual
