"""A batch's search: each round is a pass that fills the pools, and then steps within them."""

import math
from functools import partial
from typing import Any, NamedTuple

from qlasso_backends import Array, Backend

from ..._core.arithmetic import clip, inner, ratio
from ..._core.criteria import Criterion
from ..._core.feasible import largest_sum, project_on_box
from ..._solvers.spectral_steps import Evaluated, first_descent, spectral_step
from ..._tuning import batches
from .moves import PoolIndex, add_greedily, walk
from .pools import Pool, Scaling, counts_of, pool_of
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


class Round(NamedTuple):
    chosen: Array  # (b, n), with −1 for a run that is yet to be chosen
    dual: Array
    number: Array


def _pooled(
    backend: Backend,
    criterion: Criterion,
    batch: Batch,
    last: Round,
    size: int,
    *,
    is_searched: bool,
) -> tuple[Pool, Scaling, PoolIndex, Any]:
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
    return pool, scaling, members, pool.after(xp.broadcast_to(backend.arange(runs), (count, runs)))


def search(backend: Backend, criterion: Criterion, batch: Batch, runs: int, effort: float) -> Round:
    """Choose each design's candidates."""
    xp = backend.xp
    count, _, r = batch.target.shape
    p = batch.store.shape[0]
    size, additions, walks, steps = batches.schedule(p, runs, effort)

    def round_of(is_greedy: bool, last: Round) -> Round:
        pool, scaling, members, state = _pooled(
            backend, criterion, batch, last, size, is_searched=True
        )
        if is_greedy:
            state = add_greedily(backend, pool, members, state, additions * last.number, additions)
        else:
            state = walk(backend, pool, members, state, last.number, steps)
        chosen = backend.pick(members.index, state.slots)
        return Round(chosen, scaling.of_dual(pool.dual(state))[..., :r], last.number + 1)

    every = xp.broadcast_to(backend.arange(runs), (count, runs))
    now = Round(0 * every - 1, batch.first_dual(backend, criterion), backend.arange(1)[0])
    now = backend.control.repeat(math.ceil(runs / additions), partial(round_of, True), now)
    if walks:
        now = backend.control.repeat(walks, partial(round_of, False), now)
    return now


class Certificate(NamedTuple):
    """No design has a value below `numerator` over `base` plus its runs' gains ‖RY‖²."""

    dual: Array  # Y (b, m, r), in the user's coordinates
    numerator: Array
    base: Array
    rounding: Array  # in ‖RY‖, under unit noise

    def bound(self, backend: Backend, store: Store, runs: int) -> Array:
        """Make a pass, and bound the values of all the store's designs."""
        xp = backend.xp
        p, _, m = store.shape
        index, scores = store.best(backend, self.dual, min(p, runs))
        caps = xp.minimum(store.caps_at(backend, index), float(runs))
        gains = (xp.maximum(scores, 0.0) + self.rounding / xp.sqrt(xp.min(store.noise))) ** 2
        largest = largest_sum(backend, gains, 0 * caps, caps, runs)[0]
        denominator = (self.base + largest) * (1 + (m + runs + 8) * backend.eps)
        return ratio(xp, self.numerator, denominator)


def certificate_of(
    backend: Backend, criterion: Criterion, batch: Batch, last: Round
) -> Certificate:
    """Take a few steps of the relaxation of a pool around each design."""
    xp = backend.xp
    p, q, m = batch.store.shape
    runs = last.chosen.shape[1]
    size = p if batches.is_one_pool(p, runs) else min(p, runs + batches.RELAXED_POOL)
    pool, scaling, members, state = _pooled(
        backend, criterion, batch, last, size, is_searched=False
    )
    counts = counts_of(backend, state.slots, size := members.index.shape[1])
    # A candidate's room goes to its first place in the pool.
    is_earlier = backend.arange(size)[:, None] < backend.arange(size)
    is_again = xp.any((members.index[..., None] == members.index[:, None, :]) & is_earlier, axis=1)
    upper = counts + xp.where(is_again, 0.0, clip(xp, members.room, 0.0, float(runs)))

    def evaluated(counts: Array) -> Evaluated:
        value, gains, dual = pool.relaxed(counts)
        return Evaluated(counts, dual, value, gains)

    def project(values: Array, scaling: Array) -> Array:
        return project_on_box(backend, values, scaling, 0 * upper, upper, runs)

    def step(descent: Any) -> Any:
        level = backend.dot(descent.design.weights, descent.design.gains) / runs
        return spectral_step(backend, descent, level, project, evaluated)

    first = evaluated(counts)
    first = first._replace(gains=first.gains + backend.tiny**0.5)
    descent = first_descent(backend, criterion, first, pool.leverages(state))
    steps = batches.RELAXED_STEPS[m > batches.FEW_PARAMETERS]
    pool_dual = pool.relaxed_dual(backend.control.repeat(steps, step, descent).design.dual)
    dual = scaling.of_dual(pool_dual)

    sizes = times(batch.peaks, xp.abs(batch.root)) @ xp.abs(dual)
    rounding = (m + 8) * backend.eps * xp.sqrt(q * backend.dot(sizes, sizes))
    if criterion.has_target:
        terms = xp.abs(dual) * xp.abs(batch.target)
        error = (m + 8) * backend.eps * xp.sum(terms, axis=(-2, -1))
        alignment = xp.maximum(inner(backend, dual, batch.target) - error, 0.0)
    else:
        alignment = criterion.value(backend, dual, batch.target)
    numerator = criterion.numerator(m, alignment)
    return Certificate(batch.in_user_terms(dual), numerator, inner(backend, dual, dual), rounding)
