"""A criterion's mean over draws from a prior, each of which has a linear model of its own.

M(w) has a leading axis of draws, and the duals stand one above another. The mean is still convex in
w, and its bound has the same form.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from qlasso_backends import Array, Backend, Stack, by_draws, record

from .criteria import DETERMINANT, LINEAR, Criterion, DeterminantCriterion, LinearCriterion
from .information import Information
from .operands import Operands


@dataclass(frozen=True)
class _Averaged(Criterion):
    weights: tuple[float, ...] = field(metadata={"static": True})

    single: ClassVar[Criterion]

    @property
    def draws(self) -> int:
        return len(self.weights)

    def shares(self, backend: Backend, ndim: int = 1) -> Array:
        """Return the draws' weights, shaped to multiply an array of so many axes."""
        return backend.asarray(np.reshape(self.weights, (-1,) + (1,) * (ndim - 1)))

    def _split(self, model: Operands, matrix: Array) -> Array:
        return by_draws(model.xp, matrix, self.draws)

    def _each(self, model: Operands) -> Operands:
        """Return the draws as a batch of problems."""
        rows = self._split(model, model.A).mT[:, :, None, :]
        lam = model.xp.broadcast_to(model.lam, (self.draws,))
        return Operands(model.backend, Stack(rows), self._split(model, model.target), lam)

    def dual(self, model: Operands, information: Information, *, refined: bool = True) -> Array:
        duals = self.single.dual(self._each(model), information, refined=refined)
        return model.xp.reshape(duals, model.target.shape)

    def hessian(
        self,
        model: Operands,
        information: Information,
        correlations: Array,
        gram: Array | None = None,
    ) -> Array:
        """It is the Gram matrix of each candidate's (L⁻¹Aᵢ)Vᵢ, over all the draws."""
        xp = model.xp
        p = model.p
        q = model.q
        halves = model.backend.linalg.solve_lower(information.lower, self._split(model, model.A))
        halves = xp.permute_dims(xp.reshape(halves, (self.draws, -1, p, q)), (2, 0, 1, 3))
        by_draw = xp.permute_dims(xp.reshape(correlations, (p, q, self.draws, -1)), (0, 2, 1, 3))
        features = xp.reshape(halves * by_draw if q == 1 else halves @ by_draw, (p, -1))
        return self.curvature * (features @ features.T)


@record
@dataclass(frozen=True)
class AveragedLinear(_Averaged, LinearCriterion):
    """Each draw's target has been multiplied by the root of its weight, so the mean is a sum."""

    single: ClassVar[Criterion] = LINEAR


@record
@dataclass(frozen=True)
class AveragedDeterminant(_Averaged, DeterminantCriterion):
    """The geometric mean of the draws' values."""

    single: ClassVar[Criterion] = DETERMINANT

    def _mean(self, backend: Backend, values: Array) -> Array:
        xp = backend.xp
        logs = xp.log(xp.maximum(values, backend.tiny))
        return xp.exp(xp.tensordot(self.shares(backend), logs, axes=1))

    def value(self, backend: Backend, root: Array, target: Array) -> Array:
        return self._mean(backend, DETERMINANT.value(backend, root, target))

    def unit_dual(self, backend: Backend, root: Array, target: Array) -> Array:
        return root * backend.xp.sqrt(self.shares(backend, root.ndim) / root.shape[-1])

    def gain(self, backend: Backend, growth: Array, drop: Callable[[], Array]) -> Array:
        return self._mean(backend, growth) - 1

    def dual(self, model: Operands, information: Information, *, refined: bool = True) -> Array:
        xp = model.xp
        each = self._each(model)
        duals = DETERMINANT.dual(each, information)
        shares = self.shares(model.backend)
        # A draw's own dual carries the root of its value, where the mean's is wanted.
        logs = xp.log(each.m * DETERMINANT.alignment(each, duals)) / 2
        factors = xp.sqrt(shares * xp.exp(model.backend.dot(shares, logs) - logs))
        return xp.reshape(duals * factors[:, None, None], model.target.shape)

    def alignment(self, model: Operands, dual: Array) -> Array:
        each = DETERMINANT.alignment(model, self._split(model, dual))
        return self._mean(model.backend, each / self.shares(model.backend))
