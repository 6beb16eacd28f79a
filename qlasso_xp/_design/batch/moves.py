"""Greedy steps and a tabu walk on each design's pool, with fixed shapes and no look at a value."""

from typing import Any, NamedTuple

from qlasso_backends import Array, Backend

from ..._core.exchange import best_exchange
from ..._tuning import batches
from .pools import Pool


class PoolIndex(NamedTuple):
    """A pool's candidates. The design's own come first, and one may be there more than once."""

    index: Array  # (b, N) in the store, or −1 for a run that is yet to be chosen
    room: Array  # how many more runs each may have


class _Walk(NamedTuple):
    state: Any
    room: Array
    barred: Array  # until which step each candidate may not come
    held: Array  # and each slot may not go
    step: Array
    best: Any


def _is(members: PoolIndex, backend: Backend, place: Array) -> Array:
    """Mark the candidate at a place (b,), wherever it is in the pool."""
    return members.index == backend.pick(members.index, place[:, None])


def add_greedily(
    backend: Backend, pool: Pool, members: PoolIndex, state: Any, first: Array, count: int
) -> Any:
    """Fill up to so many slots, from the `first` on."""
    xp = backend.xp
    runs = state.slots.shape[1]

    def step(now: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, room, slot = now
        best = xp.argmax(xp.where(room >= 1, pool.addition_gains(state), -xp.inf), axis=-1)
        last = xp.minimum(slot, runs - 1) + 0 * best
        best = xp.where(slot < runs, best, state.slots[:, -1])
        room = xp.where(_is(members, backend, best), room - 1, room)
        return pool.replaced(state, last, best), room, slot + 1

    return backend.control.repeat(count, step, (state, members.room, first))[0]


def walk(
    backend: Backend, pool: Pool, members: PoolIndex, state: Any, seed: Array, steps: int
) -> Any:
    """Take the best exchange that is not barred, even uphill, and return the best state met."""
    xp = backend.xp
    runs = state.slots.shape[1]
    slots = backend.arange(runs)

    def step(now: _Walk) -> _Walk:
        state, room, barred, held, number, best = now
        own = backend.pick(members.index, state.slots)
        is_closed = (own[..., None] == members.index[:, None, :]) | (held > number)[..., None]
        is_closed |= ((room < 1) | (barred > number))[:, None, :]
        slot, added, gain = best_exchange(
            backend, xp.where(is_closed, -xp.inf, pool.exchange_gains(state))
        )
        removed = backend.pick(state.slots, slot[:, None])[:, 0]
        # A design with no exchange left waits for its bars to lapse.
        added = xp.where(gain > -xp.inf, added, removed)
        goes = _is(members, backend, removed)
        comes = _is(members, backend, added)
        room = room + xp.astype(goes, room.dtype) - xp.astype(comes, room.dtype)
        # The tenures vary as if at random, so that a walk does not cycle.
        draw = (number + 31 * seed) ** 2 % 101
        barred = xp.where(goes, number + 2 + draw % (runs + batches.BARRED), barred)
        held = xp.where(
            slots == slot[:, None], number + 1 + draw % (2 + runs // batches.HELD), held
        )
        state = pool.replaced(state, slot, added)
        best = backend.control.select(state.value < best[1], (state.slots, state.value), best)
        return _Walk(state, room, barred, held, number + 1, best)

    zeros = xp.zeros_like
    first = _Walk(
        state,
        members.room,
        zeros(members.index),
        zeros(state.slots),
        0 * seed,
        (state.slots, state.value),
    )
    return pool.after(backend.control.repeat(steps, step, first).best[0])
