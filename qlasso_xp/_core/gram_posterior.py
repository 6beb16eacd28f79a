"""The posterior on the runs' side, for a linear criterion and fewer runs than parameters.

With the runs' rows R and K = RRᵀ + I, Woodbury's identity gives RC = K⁻¹R. So every leverage and
relevance follows from the candidates' Gram matrix, and no matrix of the parameters' order is held.
"""

from typing import NamedTuple

from qlasso_backends import Array, Backend

from .arithmetic import inner
from .criteria import LINEAR
from .exchange import Side, addition_gains, exchange_gains
from .information import shifted_cholesky


def rows_at(backend: Backend, matrices: Array, index: Array) -> Array:
    """Select rows of (b, N, k) by an index (b, s), which may repeat."""
    return backend.blocks_at(matrices[..., None], index)[..., 0]


class GramShortlist(NamedTuple):
    backend: Backend
    rows: Array  # (b, N, m), with unit noise under a standard normal prior
    target: Array  # (b, m, r)
    gram: Array
    correlations: Array  # rows · target

    @classmethod
    def of(cls, backend: Backend, rows: Array, target: Array) -> "GramShortlist":
        return cls(backend, rows, target, rows @ rows.mT, rows @ target)

    def operands(self) -> tuple[Array, Array]:
        """Return the rows as (b, N, 1, m), and the target."""
        return self.rows[:, :, None, :], self.target

    def after(self, slots: Array) -> "GramPosterior":
        """Return the posterior under one run of each slot (b, s)."""
        backend = self.backend
        xp = self.backend.xp
        linalg = self.backend.linalg
        cross, correlations = (rows_at(backend, x, slots) for x in (self.gram, self.correlations))
        own = rows_at(backend, cross.mT, slots) + backend.eye(slots.shape[1])
        root = linalg.inverse_root(shifted_cholesky(backend, own))
        halves = root.mT @ cross
        explained = root.mT @ correlations
        return GramPosterior(
            slots,
            root @ xp.concat([root.mT, halves, explained], axis=-1),
            1 + linalg.diagonal(self.gram) - xp.sum(halves * halves, axis=-2),
            self.correlations - halves.mT @ explained,
            inner(backend, self.target, self.target) - inner(backend, explained, explained),
        )

    def dual(self, posterior: "GramPosterior") -> Array:
        """Return CK."""
        runs = rows_at(self.backend, self.rows, posterior.slots)
        return self.target - runs.mT @ posterior.parts()[2]

    def dual_of_runs(self, slots: Array) -> Array:
        """Return the same, in fewer steps than by `after`."""
        backend = self.backend
        runs = rows_at(backend, self.rows, slots)
        system = backend.linalg.add_diagonal(runs @ runs.mT, 1.0)
        coef = backend.xp.linalg.solve(system, runs @ self.target)
        return self.target - runs.mT @ coef

    def addition_gains(self, posterior: "GramPosterior") -> Array:
        return addition_gains(self.backend, LINEAR, self._added(posterior))

    def exchange_gains(self, posterior: "GramPosterior") -> Array:
        backend = self.backend
        inverse, shares, coef = posterior.parts()
        removed = _side(backend.linalg.diagonal(inverse), backend.dot(coef, coef))
        between = _side(shares, _products(coef, posterior.correlations))
        return exchange_gains(backend, LINEAR, removed, self._added(posterior), between)

    def _added(self, posterior: "GramPosterior") -> Side:
        pivots = self.backend.xp.maximum(posterior.pivots, 1.0)
        return _side(pivots, self.backend.dot(posterior.correlations, posterior.correlations))

    def replaced(
        self, posterior: "GramPosterior", slot: Array, candidate: Array
    ) -> "GramPosterior":
        """Give each design's slot to another candidate, by two updates of rank one."""
        backend = self.backend
        xp = self.backend.xp
        slots, solved, pivots, correlations, value = posterior
        s = slots.shape[1]
        size = pivots.shape[1]
        slot = slot[:, None]
        candidate = candidate[:, None]
        is_slot = backend.arange(s) == slot
        old = rows_at(backend, solved, slot)[:, 0, :]
        kept = backend.pick(old, slot)
        column = old[:, :s]
        shares = old[:, s : s + size]
        coef = old[:, s + size :]
        freed = shares / kept
        pivots = pivots + freed * shares
        correlations = correlations + freed[..., None] * coef[:, None, :]

        gram = rows_at(backend, self.gram, candidate)[:, 0, :]
        cross = xp.where(is_slot, 0.0, backend.pick(gram, slots))
        leverages = gram - (cross[:, None, :] @ solved)[:, 0, s : s + size]
        leverages = leverages + backend.dot(cross, column)[:, None] * freed
        weights = xp.take_along_axis(
            solved, xp.broadcast_to(s + candidate[..., None], (*slots.shape, 1)), axis=-1
        )
        bordering = xp.where(
            is_slot, 1.0, column * backend.pick(freed, candidate) - weights[..., 0]
        )
        pivot = xp.maximum(backend.pick(pivots, candidate), 1.0)
        correlation = rows_at(backend, correlations, candidate)[:, 0, :]
        new = xp.concat([bordering, leverages, correlation], axis=-1)
        change = xp.stack([bordering / pivot, -column / kept], axis=-1) @ xp.stack(
            [new, old], axis=-2
        )
        change += solved
        return GramPosterior(
            xp.where(is_slot, candidate, slots),
            change,
            pivots - leverages * (leverages / pivot),
            correlations - (leverages / pivot)[..., None] * correlation[:, None, :],
            value + backend.dot(coef, coef / kept) - backend.dot(correlation, correlation / pivot),
        )

    def relaxed(self, counts: Array) -> tuple[Array, Array, Array]:
        """Return the value of counts (b, N), their gains, and what `relaxed_dual` needs."""
        backend = self.backend
        roots = self.backend.xp.sqrt(counts)[..., None]
        system = backend.linalg.add_diagonal(roots * self.gram * roots.mT, 1.0)
        coef = roots * backend.linalg.definite_solve(system, roots * self.correlations)
        correlations = self.correlations - self.gram @ coef
        value = inner(backend, self.target, self.target) - inner(backend, self.correlations, coef)
        return value, backend.dot(correlations, correlations), coef

    def relaxed_dual(self, coef: Array) -> Array:
        return self.target - self.rows.mT @ coef

    def leverages(self, posterior: "GramPosterior") -> Array:
        return self.backend.xp.maximum(posterior.pivots - 1, 0.0)


class GramPosterior(NamedTuple):
    slots: Array
    solved: (
        Array  # K⁻¹ times the identity, the runs' rows of the Gram matrix, and their correlations
    )
    pivots: Array  # one plus each candidate's leverage
    correlations: Array  # each candidate's row times CK
    value: Array

    def parts(self) -> tuple[Array, Array, Array]:
        s = self.slots.shape[1]
        size = self.pivots.shape[1]
        return self.solved[..., :s], self.solved[..., s : s + size], self.solved[..., s + size :]


def _side(pivot: Array, relevance: Array) -> Side:
    return Side(pivot[..., None, None], relevance[..., None, None])


def _products(left: Array, right: Array) -> Array:
    # Broadcasting is far quicker than a product over one term.
    return left * right.mT if left.shape[-1] == 1 else left @ right.mT
