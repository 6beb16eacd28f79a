"""The problem, in the one shape that every criterion and feasible set shares.

In a batch, the target, λ, `alive` and every array of a point have a leading axis. Its problems
share A and its norms, unless each has candidates of its own.
"""

from dataclasses import dataclass

from qlasso_backends import Array, Backend, record

from .criteria import Criterion
from .feasible import FeasibleSet
from .operands import Operands


@record
@dataclass(slots=True)
class Model(Operands):
    """Minimise a criterion of M(w) = Σ wᵢAᵢAᵢᵀ + λI over a feasible set of weights."""

    criterion: Criterion
    feasible: FeasibleSet

    @property
    def draws(self) -> int:
        return self.criterion.draws

    @property
    def is_linear(self) -> bool:
        return self.criterion.is_linear and not self.criterion.draws

    @property
    def is_lasso(self) -> bool:
        """Whether this is also to minimise ‖AX − K‖² + λ (Σ‖Xᵢ‖)² over blocks of shape (q, r)."""
        return self.is_linear and self.feasible.is_simplex

    def restrict(self, index: Array) -> "Model":
        """Keep some of the candidates, given by a sorted index without repeats."""
        if index.shape[-1] == self.p:
            return self
        A = self.candidates.gather(index)
        feasible = self.feasible.restrict(index)
        return Model(self.backend, A, self.target, self.lam, self.criterion, feasible)

    def members(self, rows: Array) -> "Model":
        """Keep some problems of a batch; an index without axes keeps one, without a batch axis."""
        A = self.candidates.members(rows)
        target = self._rows(self.target, rows)
        lam = self._rows(self.lam, rows)
        return Model(self.backend, A, target, lam, self.criterion, self.feasible)

    def _rows(self, array: Array, rows: Array) -> Array:
        if self.backend.on_host:
            return array[rows]
        return self.xp.take(array, rows, axis=0) if getattr(rows, "ndim", 0) else array[rows, ...]

    def surveyed(self, squared_norms: Array, alive: Array) -> "Problem":
        model = self.backend, self.A, self.target, self.lam, self.criterion, self.feasible
        return Problem(*model, squared_norms, alive)


@record
@dataclass(slots=True)
class Problem(Model):
    """A model with what it takes to certify and to screen it."""

    squared_norms: Array  # (p,), ‖Aᵢ‖²
    alive: Array  # (p,), False once a candidate is proven inessential

    def restrict(self, index: Array) -> "Problem":
        if index.shape[-1] == self.p:
            return self
        norms, alive = (self.backend.pick(x, index) for x in (self.squared_norms, self.alive))
        return Model.restrict(self, index).surveyed(norms, alive)

    def members(self, rows: Array) -> "Problem":
        norms = self.squared_norms
        norms = self._rows(norms, rows) if norms.ndim > 1 else norms
        return Model.members(self, rows).surveyed(norms, self._rows(self.alive, rows))

    def in_dtype_of(self, other: Backend) -> "Problem":
        """Copy the problem to the same place in another dtype."""
        A = self.candidates.in_dtype_of(other)
        target, lam, norms = map(other.asarray, (self.target, self.lam, self.squared_norms))
        return Problem(other, A, target, lam, self.criterion, self.feasible, norms, self.alive)

    def with_alive(self, alive: Array) -> "Problem":
        return self.surveyed(self.squared_norms, alive)


def largest_support(m: int, p: int, r: int) -> int:
    """Return a number of points that is enough for some optimal design (Carathéodory)."""
    return min(p, m * r, m * (m + 1) // 2)
