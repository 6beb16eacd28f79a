"""The problem and its points, in the one shape that every criterion and feasible set shares.

In a batch, the target, λ, `alive` and every array of a point have a leading axis. Its problems
share A and its norms, unless each has candidates of its own.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from qlasso_backends import Array, Backend, Candidates, candidates_of, record, responses

if TYPE_CHECKING:
    from .criteria import Criterion
    from .feasible import FeasibleSet


@record
@dataclass(slots=True)
class Model:
    """Minimise a criterion of M(w) = Σ wᵢAᵢAᵢᵀ + λI over a feasible set of weights."""

    backend: Backend
    A: Array  # (m, p) or (m, p, q), in any stored form; `candidates` reads it
    target: Array  # K, (m, r)
    lam: Array
    criterion: "Criterion"
    feasible: "FeasibleSet"

    @property
    def is_lasso(self) -> bool:
        """Whether this is also to minimise ‖AX − K‖² + λ (Σ‖Xᵢ‖)² over blocks of shape (q, r)."""
        return self.criterion.is_linear and self.feasible.is_simplex and not self.criterion.draws

    @property
    def xp(self) -> Any:
        return self.backend.xp

    @property
    def candidates(self) -> Candidates:
        return candidates_of(self.backend, self.A, self.criterion.draws)

    @property
    def m(self) -> int:
        return self.A.shape[0]

    @property
    def p(self) -> int:
        return self.A.shape[1]

    @property
    def q(self) -> int:
        return responses(self.A)

    @property
    def r(self) -> int:
        return self.target.shape[-1]

    def correlate(self, dual: Array) -> Array:
        """V = AᵀY."""
        return self.candidates.correlate(dual)

    def combine(self, coef: Array) -> Array:
        """AX."""
        return self.candidates.combine(coef)

    def scores(self, dual: Array) -> Array:
        """‖AᵢᵀY‖ for each candidate."""
        return self.candidates.scores(dual)

    def restrict(self, index: Array) -> "Model":
        """Keep some of the candidates, given by a sorted index without repeats."""
        if index.shape[-1] == self.p:
            return self
        A, feasible = self.candidates.gather(index), self.feasible.restrict(index)
        return Model(self.backend, A, self.target, self.lam, self.criterion, feasible)

    def members(self, rows: Array) -> "Model":
        """Keep some problems of a batch; an index without axes keeps one, without a batch axis."""
        A = self.candidates.members(rows)
        target, lam = self._rows(self.target, rows), self._rows(self.lam, rows)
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


class Point(NamedTuple):
    """A primal and a dual point.

    Any Y gives a valid certificate. The solvers update Y alongside X instead of recomputing
    K − AX, which for small λ would lose Y's leading digits to cancellation.
    """

    coef: Array  # X, (p, q, r); the weights, as (p, 1, 1), if the model is no lasso
    dual: Array  # Y, (m, r)
    correlations: Array  # V = AᵀY, (p, q, r)


def point_at(model: Model, coef: Array, dual: Array | None = None) -> Point:
    """Complete X to a point; the dual defaults to the paper's Y₁ = K − AX."""
    if dual is None:
        dual = model.target - model.combine(coef)
    return Point(coef, dual, model.correlate(dual))


def per_column(model: Model, values: Array) -> Array:
    """Repeat a value of each candidate for each of its q columns."""
    if model.q == 1:
        return values
    repeated = model.xp.broadcast_to(values[..., None], (*values.shape, model.q))
    return model.xp.reshape(repeated, (*values.shape[:-1], -1))


def largest_support(m: int, p: int, r: int) -> int:
    """Return a number of points that is enough for some optimal design (Carathéodory)."""
    return min(p, m * r, m * (m + 1) // 2)
