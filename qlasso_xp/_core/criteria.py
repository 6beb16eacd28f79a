"""What is minimised: a function of the posterior covariance λM(w)⁻¹.

A criterion gives each design a dual matrix Y. A candidate's gain, which is minus the value's slope
in its weight, is then ‖AᵢᵀY‖²/λ. For any Y and w, the value is at least `bound` at the spread

    tr(YᵀM(w)Y)/λ = ‖Y‖² + Σ wᵢ‖AᵢᵀY‖²/λ,

with equality at the design's own Y. The largest spread over a feasible set bounds all its designs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from qlasso_backends import Array, record

from .arithmetic import inner
from .information import Information, cross_leverages, design_dual, inverse_root
from .problem import Model


class Criterion(ABC):
    # Whether the value is linear in the covariance, which on the simplex makes a lasso.
    is_linear: ClassVar[bool]
    # The Hessian in w is this multiple of (AᵀM⁻¹A) ∘ (VVᵀ)/λ, where V = AᵀY.
    curvature: ClassVar[float]

    @property
    def draws(self) -> int:
        """Over how many models it is a mean; 0 for a single one, without an axis for them."""
        return 0

    @property
    def shares(self) -> Array:
        """The draws' weights."""
        return 1.0

    def mean(self, values: Array) -> Array:
        """Combine the draws' values on the host, along their leading axis."""
        return values

    @abstractmethod
    def dual(self, model: Model, information: Information, *, refined: bool = True) -> Array:
        """Unless it is `refined`, it may be that of M with its slightly raised diagonal."""

    @abstractmethod
    def alignment(self, model: Model, dual: Array) -> Array:
        """Return all that `bound` needs to know of Y, besides the spread."""

    @abstractmethod
    def bound(self, m: int, alignment: Array, spread: Array) -> Array: ...

    @abstractmethod
    def gain(self, growth: Array, drop: Callable[[], Array]) -> Array:
        """Rate a change of runs that multiplies det M by `growth` and lowers λφ by ``drop()``."""

    @abstractmethod
    def gain_unit(self, m: int, value: Array) -> Array:
        """Return what a small gain is to be divided by to give the value's relative fall."""

    def hessian(
        self, model: Model, information: Information, correlations: Array, gram: Array | None = None
    ) -> Array:
        """Return λ times the Hessian, summed over each pair of candidates' responses."""
        xp, p, q = model.xp, model.p, model.q
        batch = correlations.shape[:-3]
        rows = xp.reshape(correlations, (*batch, p * q, -1))
        hessian = rows @ (self.curvature * rows).mT
        hessian *= cross_leverages(model, information, gram)
        return (
            hessian if q == 1 else xp.sum(xp.reshape(hessian, (*batch, p, q, p, q)), axis=(-3, -1))
        )

    def hessian_diagonal(self, leverages: Array, gains: Array) -> Array:
        """Return the Hessian's diagonal, or for several responses an upper bound on it."""
        return self.curvature * leverages * gains


@record
@dataclass(frozen=True)
class LinearCriterion(Criterion):
    """λφ(w) = λ tr KᵀM⁻¹K, for c, L, A and I. The bound is the paper's dual D(Y)."""

    is_linear: ClassVar[bool] = True
    curvature: ClassVar[float] = 2.0

    def dual(self, model: Model, information: Information, *, refined: bool = True) -> Array:
        return design_dual(model, information, refined=refined)

    def alignment(self, model: Model, dual: Array) -> Array:
        return inner(model.backend, dual, model.target)

    def bound(self, m: int, alignment: Array, spread: Array) -> Array:
        return 2 * alignment - spread

    def gain(self, growth: Array, drop: Callable[[], Array]) -> Array:
        return drop()

    def gain_unit(self, m: int, value: Array) -> Array:
        return value


@record
@dataclass(frozen=True)
class DeterminantCriterion(Criterion):
    """det(λM⁻¹)^(1/m), for D. The target is an m × m zero, and Y is a triangular root of M⁻¹.

    The bound says that the geometric mean of the eigenvalues of YᵀMY is at most their mean. The
    Hessian is that of −log det M, which has the same minimum, scaled to the value's slope.
    """

    is_linear: ClassVar[bool] = False
    curvature: ClassVar[float] = 1.0

    def dual(self, model: Model, information: Information, *, refined: bool = True) -> Array:
        root = inverse_root(model, information) * model.xp.sqrt(model.lam)[..., None, None]
        return root * model.xp.sqrt(self.alignment(model, root) / model.m)[..., None, None]

    def alignment(self, model: Model, dual: Array) -> Array:
        xp = model.xp
        return xp.exp(2 * xp.mean(xp.log(model.backend.linalg.diagonal(dual)), axis=-1))

    def bound(self, m: int, alignment: Array, spread: Array) -> Array:
        return m * alignment / spread

    def gain(self, growth: Array, drop: Callable[[], Array]) -> Array:
        return growth - 1

    def gain_unit(self, m: int, value: Array) -> Array:
        return m + 0 * value


LINEAR, DETERMINANT = LinearCriterion(), DeterminantCriterion()
