"""What is minimised: a convex function of the posterior covariance C, homogeneous of degree one.

A criterion gives each design a dual matrix Y. With C = λM(w)⁻¹, a candidate's gain, which is minus
the value's slope in its weight, is ‖AᵢᵀY‖²/λ. For any Y and w, the value is at least `bound` at the
spread

    tr(YᵀM(w)Y)/λ = ‖Y‖² + Σ wᵢ‖AᵢᵀY‖²/λ,

with equality at the design's own Y. The largest spread over a feasible set bounds all its designs.

A `root` is a triangular S with SSᵀ = C. Leading axes are any draws, and then a batch.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, record

from .arithmetic import inner, ratio
from .information import Information, cross_leverages, design_dual
from .operands import Operands


class Reduction(NamedTuple):
    """What a change of variables takes out of the user's covariance."""

    log_scale: float = 0.0  # of the target's variance
    outside: float = 0.0  # the variance of the target's part that no run can change
    log_volume: float = 0.0  # of the determinant, for each of the user's parameters
    share: float = 1.0  # of the parameters' directions that are left

    def then(self, later: "Reduction") -> "Reduction":
        return Reduction(
            self.log_scale + later.log_scale,
            self.outside + (later.outside and later.outside * math.exp(self.log_scale)),
            self.log_volume + self.share * later.log_volume,
            self.share * later.share,
        )


class Units(NamedTuple):
    """From the solvers' value to the user's variance: constant + factor · value^power."""

    constant: float = 0.0
    log_factor: float = 0.0
    power: float = 1.0

    def reducible(self, value: float) -> float:
        return float(np.exp(self.log_factor + self.power * np.log(value))) if value > 0 else 0.0

    def variance(self, value: float) -> float:
        return self.constant + self.reducible(value)


def lowest_variance(eigenvalues: Array, measurements: int, strength: float) -> float:
    """Bound the trace of a covariance after measurements whose squared norms sum to `strength`.

    By interlacing, k of them lower at most its k largest eigenvalues λᵢ, to λᵢ/(1 + sᵢ) with
    Σsᵢ = strength. The best sᵢ fill the largest √λᵢ down to one level.
    """
    values = np.sort(eigenvalues[eigenvalues > 0])[::-1]
    roots = np.sqrt(values[:measurements])
    levels = np.cumsum(roots) / (np.arange(1, len(roots) + 1) + strength)
    if not (count := np.count_nonzero(roots > levels)):
        return float(values.sum())
    return float(levels[count - 1] * roots[:count].sum() + values[count:].sum())


class Criterion(ABC):
    """A function of the eigenvalues of the target's covariance KᵀCK needs only the first three."""

    # Whether the value is linear in the covariance, which on the simplex makes a lasso.
    is_linear: ClassVar[bool] = False
    # Whether it depends on KᵀCK alone, and not on every direction.
    has_target: ClassVar[bool] = True
    # The Hessian in w is taken to be this multiple of (AᵀM⁻¹A) ∘ (VVᵀ)/λ, where V = AᵀY.
    curvature: ClassVar[float] = 2.0

    @abstractmethod
    def value(self, backend: Backend, root: Array, target: Array) -> Array: ...

    @abstractmethod
    def tangent_target(self, backend: Backend, root: Array, target: Array) -> Array | None:
        """Return T such that tr TᵀCT has the same value and gradient at this covariance."""

    @abstractmethod
    def alignment(self, model: Operands, dual: Array) -> Array:
        """Return what `bound` needs of Y: the largest ⟨Y, T⟩ over the tangent targets."""

    # A mean over draws

    @property
    def draws(self) -> int:
        """Over how many models it is a mean; 0 for a single one, without an axis for them."""
        return 0

    @property
    def models(self) -> int:
        return max(1, self.draws)

    def summed(self, backend: Backend, terms: Array) -> Array:
        """Add up the draws' terms, if there are any."""
        return backend.xp.sum(terms, axis=0) if self.draws else terms

    # Fractions of runs

    def dual(self, model: Operands, information: Information, *, refined: bool = True) -> Array:
        """Unless it is `refined`, it may be that of M with its slightly raised diagonal."""
        root = model.backend.linalg.inverse_root(information.lower)
        target = self.tangent_target(model.backend, root, model.target)
        return design_dual(replace(model, target=target), information, refined=refined)

    def bound(self, m: int, alignment: Array, spread: Array) -> Array:
        return 2 * alignment - spread

    def numerator(self, m: int, alignment: Array) -> Array:
        """Return what over the spread is the bound at the dual's best multiple."""
        return alignment**2

    def scaled_bound(self, alignment: float, bound: float) -> float:
        """Raise a bound to that one, which far from the optimum proves much more."""
        return alignment**2 / (2 * alignment - bound) if 2 * alignment > bound else 0.0

    def hessian(
        self,
        model: Operands,
        information: Information,
        correlations: Array,
        gram: Array | None = None,
    ) -> Array:
        """Return λ times the Hessian in w."""
        leverages = cross_leverages(model, information, gram)
        return self.hessian_of(model.backend, leverages, correlations)

    def hessian_of(self, backend: Backend, leverages: Array, correlations: Array) -> Array:
        """Sum it over each pair of candidates' responses, from AᵀM⁻¹A and V (..., p, q, r)."""
        xp = backend.xp
        *batch, p, q, r = correlations.shape
        rows = xp.reshape(correlations, (*batch, p * q, r))
        hessian = rows @ (self.curvature * rows).mT
        hessian *= leverages
        return (
            hessian if q == 1 else xp.sum(xp.reshape(hessian, (*batch, p, q, p, q)), axis=(-3, -1))
        )

    def hessian_diagonal(self, leverages: Array, gains: Array) -> Array:
        """Return the Hessian's diagonal, or for several responses an upper bound on it."""
        return self.curvature * leverages * gains

    # Whole runs

    def unit_dual(self, backend: Backend, root: Array, target: Array) -> Array:
        """Return Y such that any precision M has a value of at least this one over tr YᵀMY."""
        tangent = self.tangent_target(backend, root, target)
        size = backend.xp.sqrt(self.value(backend, root, target))[..., None, None]
        return root @ ratio(backend.xp, root.mT @ tangent, size)

    def gain(self, backend: Backend, growth: Array, drop: Callable[[], Array]) -> Array:
        """Rate a change of runs that multiplies det M by `growth` and lowers tr TᵀCT by `drop`.

        Unless the criterion is linear, this default overrates a change.
        """
        return self.summed(backend, drop())

    def gain_unit(self, m: int, value: Array) -> Array:
        """Return what a small gain is to be divided by to give the value's relative fall."""
        return value

    def few_runs_bound(self, target: Array, squared_norms: Array, q: int) -> float:
        """Bound the value after runs of q rows each, under a standard normal prior.

        The squared norms of the runs are at most those given, which are on the host.
        """
        return 0.0

    def units(self, reduction: Reduction) -> Units:
        if reduction.outside and not self.is_linear:
            raise ValueError("this criterion needs candidates that measure every direction")
        return Units(reduction.outside, reduction.log_scale)


@record
@dataclass(frozen=True)
class LinearCriterion(Criterion):
    """tr KᵀCK, for c, L, A and I. The bound is the paper's dual D(Y)."""

    is_linear: ClassVar[bool] = True

    def value(self, backend: Backend, root: Array, target: Array) -> Array:
        halves = root.mT @ target
        return self.summed(backend, inner(backend, halves, halves))

    def tangent_target(self, backend: Backend, root: Array, target: Array) -> Array:
        return target

    def alignment(self, model: Operands, dual: Array) -> Array:
        return inner(model.backend, dual, model.target)

    def dual(self, model: Operands, information: Information, *, refined: bool = True) -> Array:
        return design_dual(model, information, refined=refined)

    def few_runs_bound(self, target: Array, squared_norms: Array, q: int) -> float:
        values = np.linalg.eigvalsh(target.mT @ target)
        values = values - 2 * target.shape[-2] * np.finfo(float).eps * values[..., -1:]
        each = values.reshape(-1, values.shape[-1])
        return sum(lowest_variance(x, len(squared_norms) * q, squared_norms.sum()) for x in each)


@record
@dataclass(frozen=True)
class DeterminantCriterion(Criterion):
    """det(C)^(1/m), for D. The target is an m × m zero, and Y is a triangular root of M⁻¹.

    The bound says that the geometric mean of the eigenvalues of YᵀMY is at most their mean. The
    Hessian is that of −log det M, which has the same minimum, scaled to the value's slope.
    """

    has_target: ClassVar[bool] = False
    curvature: ClassVar[float] = 1.0

    def value(self, backend: Backend, root: Array, target: Array) -> Array:
        xp = backend.xp
        return xp.exp(2 * xp.mean(xp.log(xp.abs(backend.linalg.diagonal(root))), axis=-1))

    def tangent_target(self, backend: Backend, root: Array, target: Array) -> None:
        """An exchange is rated by the determinant's growth, which needs none."""

    def alignment(self, model: Operands, dual: Array) -> Array:
        return self.value(model.backend, dual, model.target)

    def dual(self, model: Operands, information: Information, *, refined: bool = True) -> Array:
        root = model.backend.linalg.inverse_root(information.lower)
        root = root * model.xp.sqrt(model.lam)[..., None, None]
        return root * model.xp.sqrt(self.alignment(model, root) / model.m)[..., None, None]

    def bound(self, m: int, alignment: Array, spread: Array) -> Array:
        return self.numerator(m, alignment) / spread

    def numerator(self, m: int, alignment: Array) -> Array:
        return m // self.models * alignment

    def scaled_bound(self, alignment: float, bound: float) -> float:
        return bound

    def unit_dual(self, backend: Backend, root: Array, target: Array) -> Array:
        return root / math.sqrt(root.shape[-1])

    def gain(self, backend: Backend, growth: Array, drop: Callable[[], Array]) -> Array:
        return growth - 1

    def gain_unit(self, m: int, value: Array) -> Array:
        return m + 0 * value

    def few_runs_bound(self, target: Array, squared_norms: Array, q: int) -> float:
        """By Hadamard's inequality, runs raise det M no more than orthogonal rows would."""
        return math.exp(-q * np.log1p(squared_norms / q).sum() / target.shape[-1])

    def units(self, reduction: Reduction) -> Units:
        if not reduction.share:
            return Units(float(np.exp(reduction.log_volume)))
        return Units(0.0, reduction.log_volume, reduction.share)


LINEAR, DETERMINANT = LinearCriterion(), DeterminantCriterion()
