"""What no design of a batch can beat, from the relaxation of a pool around each."""

from typing import Any, NamedTuple

from qlasso_backends import Array, Backend

from ..._core.arithmetic import clip, inner, ratio
from ..._core.criteria import Criterion
from ..._core.feasible import largest_sum, project_on_box
from ..._solvers.spectral_steps import Evaluated, first_descent, spectral_step
from ..._tuning import batches
from .kernel_steps import relaxed_counts
from .pools import Pool, counts_of
from .rounds import Batch, BatchRound, own_places, pooled, times
from .store import Store


class BatchCertificate(NamedTuple):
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
    backend: Backend, criterion: Criterion, batch: Batch, last: BatchRound
) -> BatchCertificate:
    """Take a few steps of the relaxation of a pool around each design."""
    xp = backend.xp
    p, q, m = batch.store.shape
    runs = last.chosen.shape[1]
    size = p if batches.is_one_pool(p, runs) else min(p, runs + batches.RELAXED_POOL)
    pool, scaling, members = pooled(backend, criterion, batch, last, size, is_searched=False)
    slots = own_places(backend, last)
    counts = counts_of(backend, slots, size := members.index.shape[1])
    # A candidate's room goes to its first place in the pool.
    is_earlier = backend.arange(size)[:, None] < backend.arange(size)
    is_again = xp.any((members.index[..., None] == members.index[:, None, :]) & is_earlier, axis=1)
    upper = counts + xp.where(is_again, 0.0, clip(xp, members.room, 0.0, float(runs)))

    if (relaxed := relaxed_counts(backend, criterion, pool, counts, upper, runs)) is None:
        found = _by_gradient_steps(backend, criterion, pool, slots, upper, m)
    else:
        found = pool.relaxed(relaxed)[2]
    dual = scaling.of_dual(pool.relaxed_dual(found))

    sizes = times(batch.peaks, xp.abs(batch.root)) @ xp.abs(dual)
    rounding = (m + 8) * backend.eps * xp.sqrt(q * backend.dot(sizes, sizes))
    if criterion.has_target:
        terms = xp.abs(dual) * xp.abs(batch.target)
        error = (m + 8) * backend.eps * xp.sum(terms, axis=(-2, -1))
        alignment = xp.maximum(inner(backend, dual, batch.target) - error, 0.0)
    else:
        alignment = criterion.value(backend, dual, batch.target)
    numerator = criterion.numerator(m, alignment)
    return BatchCertificate(
        batch.in_user_terms(dual), numerator, inner(backend, dual, dual), rounding
    )


def _by_gradient_steps(
    backend: Backend, criterion: Criterion, pool: Pool, slots: Array, upper: Array, m: int
) -> Array:
    """Return what `relaxed_dual` takes."""
    runs = slots.shape[1]
    counts = counts_of(backend, slots, upper.shape[1])

    def evaluated(counts: Array) -> Evaluated:
        value, gains, dual = pool.relaxed(counts)
        return Evaluated(counts, dual, value, gains)

    def project(values: Array, scaling: Array) -> Array:
        return project_on_box(backend, values, scaling, 0 * upper, upper, runs)

    def step(descent: Any) -> Any:
        level = backend.dot(descent.design.weights, descent.design.gains) / runs
        return spectral_step(backend, descent, level, project, evaluated)

    state: Any = pool.after(slots)
    first = evaluated(counts)
    first = first._replace(gains=first.gains + backend.tiny**0.5)
    descent = first_descent(backend, criterion, first, pool.leverages(state))
    return backend.control.repeat(batches.relaxed_steps(m), step, descent).design.dual
