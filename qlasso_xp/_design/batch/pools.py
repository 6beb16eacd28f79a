"""Each design's pool of candidates, as the posterior that suits its shape sees them."""

from typing import NamedTuple

from qlasso_backends import Array, Backend

from ..._core.arithmetic import inner
from ..._core.criteria import Criterion
from ..._core.gram_posterior import GramShortlist
from ..._core.information import shifted_cholesky
from ..._core.posterior import Posterior, Shortlist, root_with
from ..._tuning import batches


class Slotted(NamedTuple):
    """What a compiled loop can carry of a `Posterior`."""

    slots: Array
    parts: tuple[Array, ...]
    value: Array


class CovariancePool(NamedTuple):
    """The methods of a `GramShortlist`, for any criterion and any number of responses."""

    shortlist: Shortlist

    def operands(self) -> tuple[Array, Array]:
        return self.shortlist.rows, self.shortlist.target

    def after(self, slots: Array) -> Slotted:
        found = self.shortlist.after(slots, self.shortlist.backend.full(tuple(slots.shape), 1))
        return Slotted(slots, found[1:-1], found.value)

    def _posterior(self, state: Slotted) -> Posterior:
        return Posterior._make([self.shortlist, *state.parts, state.value])

    def addition_gains(self, state: Slotted) -> Array:
        return self._posterior(state).addition_gains()

    def exchange_gains(self, state: Slotted) -> Array:
        return self._posterior(state).exchange_gains(state.slots)

    def replaced(self, state: Slotted, slot: Array, candidate: Array) -> Slotted:
        backend = self.shortlist.backend
        is_slot = backend.arange(state.slots.shape[1]) == slot[:, None]
        return self.after(backend.xp.where(is_slot, candidate[:, None], state.slots))

    def relaxed(self, counts: Array) -> tuple[Array, Array, Array]:
        backend, criterion, rows, target, _ = self.shortlist
        root = root_with(backend, rows, counts)
        value = criterion.value(backend, root, target)
        dual = criterion.unit_dual(backend, root, target)
        return value, value[:, None] * backend.xp.linalg.trace(self.shortlist.squares(dual)), dual

    def dual(self, state: Slotted) -> Array:
        backend, criterion, _, target, _ = self.shortlist
        ones = backend.full(tuple(state.slots.shape), 1)
        root = root_with(backend, self.shortlist.runs(state.slots), ones)
        return criterion.unit_dual(backend, root, target)

    def relaxed_dual(self, dual: Array) -> Array:
        return dual

    def leverages(self, state: Slotted) -> Array:
        pivots = self._posterior(state).each.pivot
        return self.shortlist.backend.xp.linalg.trace(pivots) - pivots.shape[-1]


def counts_of(backend: Backend, slots: Array, size: int) -> Array:
    xp = backend.xp
    return xp.sum(xp.astype(slots[..., None] == backend.arange(size), backend.dtype), axis=1)


Pool = GramShortlist | CovariancePool


class Scaling(NamedTuple):
    """From the prior's standard coordinates to a pool's, in which a firmer prior is standard."""

    matrix: Array  # (b, m, m) and triangular, or (b, 1, 1) for a multiple of the identity

    def of_dual(self, dual: Array) -> Array:
        return self.matrix * dual if self.matrix.shape[-1] == 1 else self.matrix @ dual


def is_on_the_runs_side(criterion: Criterion, q: int, m: int, runs: int) -> bool:
    return criterion.is_linear and q == 1 and runs < m


def pool_of(
    backend: Backend,
    criterion: Criterion,
    rows: Array,
    target: Array,
    runs: int,
    *,
    is_searched: bool,
) -> tuple[Pool, Scaling]:
    """Take rows (b, N, q, m) under a standard normal prior.

    Where runs outweigh that by more than the dtype can hold, the search sees a firmer prior.
    """
    xp = backend.xp
    count, size, q, m = rows.shape
    most = batches.STRONGEST[backend.itemsize]
    flat = xp.reshape(rows, (count, -1, m))
    if m > batches.FEW_PARAMETERS or runs * q < m:
        squares = xp.max(backend.dot(flat, flat), axis=-1)[:, None, None]
        matrix = xp.sqrt(most / xp.maximum(squares, most))
        flat *= matrix
        target = target * matrix
    else:
        # The prior gains a small share of what an even design on the pool would say.
        firmer = backend.linalg.add_diagonal(flat.mT @ flat * (runs / size / most), 1.0)
        matrix = backend.linalg.inverse_root(shifted_cholesky(backend, firmer))
        flat = flat @ matrix
        target = matrix.mT @ target
        if is_searched and criterion.has_target:
            # Under the firmer prior, a direction must not seem cheap to leave unmeasured.
            penalty = batches.UNMEASURED / most * inner(backend, target, target)[:, None, None]
            added = backend.eye(m) - matrix.mT @ matrix
            target = xp.concat([target, added * xp.sqrt(penalty)], axis=-1)
    if is_on_the_runs_side(criterion, q, m, runs):
        return GramShortlist.of(backend, flat, target), Scaling(matrix)
    shortlist = Shortlist(backend, criterion, xp.reshape(flat, rows.shape), target)
    return CovariancePool(shortlist), Scaling(matrix)
