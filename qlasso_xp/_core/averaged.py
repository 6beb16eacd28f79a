"""A criterion's mean over draws from a prior, each of which has a linear model of its own.

M(w) has a leading axis of draws, and the duals stand one above another. The mean is still convex in
w, and its bound has the same form.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from qlasso_backends import Array, Stack, record

from .criteria import DETERMINANT, LINEAR, Criterion, DeterminantCriterion, LinearCriterion
from .feasible import SIMPLEX
from .information import Information
from .problem import Model


@dataclass(frozen=True)
class _Averaged(Criterion):
    weights: tuple[float, ...] = field(metadata={"static": True})

    single: ClassVar[Criterion]

    @property
    def draws(self) -> int:
        return len(self.weights)

    @cached_property
    def shares(self) -> Array:
        return np.array(self.weights)

    def _each(self, model: Model) -> Model:
        """Return the draws as a batch of problems."""
        passes = model.passes
        rows = passes.by_draws(model.A).mT[:, :, None, :]
        lam = model.xp.broadcast_to(model.lam, (self.draws,))
        return Model(
            model.backend, Stack(rows), passes.by_draws(model.target), lam, self.single, SIMPLEX
        )

    def dual(self, model: Model, information: Information, *, refined: bool = True) -> Array:
        duals = self.single.dual(self._each(model), information, refined=refined)
        return model.xp.reshape(duals, model.target.shape)

    def hessian(
        self, model: Model, information: Information, correlations: Array, gram: Array | None = None
    ) -> Array:
        """It is the Gram matrix of each candidate's (L⁻¹Aᵢ)Vᵢ, over all the draws."""
        xp, p, q = model.xp, model.p, model.q
        halves = model.backend.linalg.solve_lower(information.lower, model.passes.by_draws(model.A))
        halves = xp.permute_dims(xp.reshape(halves, (self.draws, -1, p, q)), (2, 0, 1, 3))
        aims = xp.permute_dims(xp.reshape(correlations, (p, q, self.draws, -1)), (0, 2, 1, 3))
        features = xp.reshape(halves * aims if q == 1 else halves @ aims, (p, -1))
        return self.curvature * (features @ features.T)


@record
@dataclass(frozen=True)
class AveragedLinear(_Averaged, LinearCriterion):
    """Each draw's target has been multiplied by the root of its weight, so the mean is a sum."""

    single: ClassVar[Criterion] = LINEAR

    def mean(self, values: Array) -> Array:
        return values.sum(axis=0)

    def gain(self, growth: Array, drop: Callable[[], Array]) -> Array:
        return self.mean(drop())


@record
@dataclass(frozen=True)
class AveragedDeterminant(_Averaged, DeterminantCriterion):
    """The geometric mean of the draws' values."""

    single: ClassVar[Criterion] = DETERMINANT

    def mean(self, values: Array) -> Array:
        return np.exp(np.tensordot(self.shares, np.log(np.maximum(values, 1e-300)), 1))

    def gain(self, growth: Array, drop: Callable[[], Array]) -> Array:
        return self.mean(growth) - 1

    def dual(self, model: Model, information: Information, *, refined: bool = True) -> Array:
        xp, each = model.xp, self._each(model)
        duals, shares = DETERMINANT.dual(each, information), model.backend.asarray(self.shares)
        # A draw's own dual carries the root of its value, where the mean's is wanted.
        logs = xp.log(each.m * DETERMINANT.alignment(each, duals)) / 2
        factors = xp.sqrt(shares * xp.exp(model.backend.dot(shares, logs) - logs))
        return xp.reshape(duals * factors[:, None, None], model.target.shape)

    def alignment(self, model: Model, dual: Array) -> Array:
        xp, shares = model.xp, model.backend.asarray(self.shares)
        each = DETERMINANT.alignment(model, model.passes.by_draws(dual)) / shares
        return xp.exp(model.backend.dot(shares, xp.log(each)))

    def bound(self, m: int, alignment: Array, spread: Array) -> Array:
        return DETERMINANT.bound(m // self.draws, alignment, spread)
