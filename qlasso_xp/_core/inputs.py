"""The user's arrays, and the way from them to a model and back to a result.

The target is solved for at unit scale, so that its squares neither overflow nor vanish.
"""

import math
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, Candidates, candidates_of, responses

from .arithmetic import compiled, inner
from .certificate import DualityGap, efficiency
from .criteria import LINEAR
from .feasible import SIMPLEX
from .problem import Model, Problem


class Inputs(NamedTuple):
    """A, the target and λ, converted to one library and dtype but in the user's shapes."""

    backend: Backend
    A: Array
    target: Array
    lam: Array

    @property
    def candidates(self) -> Candidates:
        return candidates_of(self.backend, self.A)

    @property
    def target_shape(self) -> tuple[int, ...]:
        """That of one problem; a batch has a λ and a target for each."""
        return tuple(self.target.shape[self.lam.ndim :])

    @property
    def coef_shape(self) -> tuple[int, ...]:
        return (*self.A.shape[1:], *self.target_shape[1:])

    @property
    def block_shape(self) -> tuple[int, int, int]:
        return self.A.shape[1], responses(self.A), math.prod(self.target_shape[1:])

    def members(self, rows: Array) -> "Inputs":
        """Keep some problems of a batch; an index without axes keeps one, without a batch axis."""
        some = lasso(*self).members(rows)
        return Inputs(self.backend, some.A, some.target, some.lam)

    def shapes(self) -> Model:
        """Return a model that has the sizes alone, for planning."""
        return lasso(self.backend, self.A, np.empty((0, self.block_shape[2])), None)


class Figures(NamedTuple):
    """The scalar fields of a result."""

    value: Array
    objective: Array
    gap: Array
    efficiency: Array


def lasso(backend: Backend, A: Array, target: Array, lam: Array) -> Model:
    return Model(backend, A, target, lam, LINEAR, SIMPLEX)


@compiled
def unit_target(backend: Backend, target: Array, lam: Array) -> tuple[Array, Array]:
    """Return K / t with shape (..., m, r), and t: a power of two, so that the division is exact."""
    xp = backend.xp
    target = xp.reshape(target, (*target.shape[: lam.ndim + 1], -1))
    peak = xp.max(xp.abs(target), axis=(-2, -1))
    scale = backend.power_of_two(xp.where(peak >= backend.tiny, peak, 1.0))
    return target / scale[..., None, None], scale


def all_alive(model: Model, squared_norms: Array) -> Problem:
    return model.surveyed(squared_norms, model.backend.all_true((*model.lam.shape, model.p)))


def is_valid(problem: Problem) -> Array:
    """Say whether the data are finite and λ is positive, for traced calls, which cannot raise."""
    xp = problem.xp
    backend = problem.backend
    # The target is at unit scale, so its square cannot overflow.
    square = inner(backend, problem.target, problem.target)
    is_finite = xp.isfinite(backend.largest(problem.squared_norms, axis=-1))
    return is_finite & xp.isfinite(square + problem.lam) & (problem.lam >= backend.tiny)


def is_valid_start(data: Inputs, guess: Array) -> Array:
    """Say the same of a guess, which is coefficients or non-negative weights."""
    xp = data.backend.xp
    are_weights = guess.ndim == data.lam.ndim + 1
    is_sound = xp.isfinite(guess) & (guess >= 0) if are_weights else xp.isfinite(guess)
    return xp.all(xp.reshape(is_sound, (*data.lam.shape, -1)), axis=-1)


def figures_of(
    state_backend: Backend, gap: DualityGap, level: Array, lam: Array, scale: Array
) -> Figures:
    """Return the figures in the user's scale; `level` is λφ(weights)."""
    xp = state_backend.xp
    # The comparison also sets aside a NaN from a factorisation that failed.
    level = xp.where(level < gap.objective, level, gap.objective)
    value = level * (scale / lam) * scale
    objective = gap.objective * scale * scale
    return Figures(value, objective, gap.relative, efficiency(xp, gap, level))
