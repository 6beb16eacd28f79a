"""The weights that a design may have.

Limits are kept as counts of runs, which an exact design can meet without rounding. A count is
`runs` times a weight.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from qlasso_backends import Array, Backend, record

from .arithmetic import clip, normalised, ratio
from .box_qp import Quadratic, minimise


class FeasibleSet(ABC):
    """Only the simplex serves a batch of more than one problem."""

    # The screening rules and the lasso hold on the plain simplex only.
    is_simplex: ClassVar[bool] = False
    # Whether its methods need NumPy, which keeps every pool on the host.
    needs_host: ClassVar[bool] = False

    @abstractmethod
    def restrict(self, index: Array) -> "FeasibleSet":
        """Keep some candidates, which must include the support of a feasible design."""

    def moved(self, backend: Backend) -> "FeasibleSet":
        """Move a set from the host to where a pool is solved."""
        return self

    def weights(self, backend: Backend, sizes: Array) -> Array:
        """Return the weights that the norms of a point's blocks stand for."""
        return sizes

    @abstractmethod
    def price(self, backend: Backend, scores: Array) -> tuple[Array, Array]:
        """Return scores by which to rank the candidates, and a bound on the largest √(Σ wᵢsᵢ²)."""

    @abstractmethod
    def project(self, backend: Backend, values: Array, scaling: Array, alive: Array) -> Array:
        """Return the feasible weights that are nearest in Σ (wᵢ − valueᵢ)²/scalingᵢ."""

    def is_inside(self, weights: Array) -> Array:
        """Mark the weights that are off their own limits."""
        return weights > 0

    def spread_like(self, backend: Backend, weights: Array, alive: Array) -> Array:
        """Return feasible weights near some positive ones, and positive where they can be."""
        return self.project(backend, weights, weights, alive)

    def descend(self, quadratic: Quadratic) -> Array:
        """Return the feasible weights that minimise a quadratic, on the host."""
        raise NotImplementedError("the simplex has a faster method of its own")


def largest_sum(
    backend: Backend, gains: Array, low: Array, high: Array, runs: Array
) -> tuple[Array, Array]:
    """Return the largest g·v over counts within limits, and the gain at which the runs give out."""
    spare = runs - backend.xp.sum(low, axis=-1, keepdims=True)
    level = _marginal_gain(backend, gains, high - low, spare)
    return _dual_sum(backend, gains, low, high, runs, level), level


def _marginal_gain(backend: Backend, gains: Array, room: Array, spare: Array) -> Array:
    order = backend.xp.argsort(-gains, stable=False)
    filled = backend.xp.cumulative_sum(backend.pick(room, order), axis=-1)
    last = backend.count(filled[..., :-1] < spare)
    return backend.pick(gains, backend.pick(order, last[..., None]))


def _dual_sum(
    backend: Backend, gains: Array, low: Array, high: Array, runs: Array, level: Array
) -> Array:
    """By duality, nt + Σ (gᵢ − t)·(the limit on vᵢ) bounds g·v at any level t."""
    excess = gains - level
    return runs * level[..., 0] + backend.dot(excess, backend.xp.where(excess > 0, high, low))


def project_on_box(
    backend: Backend, values: Array, scaling: Array, lower: Array, upper: Array, wanted: Array = 1
) -> Array:
    """Return clip(values − t·scaling, lower, upper) for the t at which it has the `wanted` sum.

    As t falls, the sum rises piecewise linearly, with a kink where an entry leaves or meets a
    limit.
    """
    xp = backend.xp
    kinks = xp.concat([(values - lower) / scaling, (values - upper) / scaling], axis=-1)
    order = xp.argsort(-kinks, stable=False)
    kinks = backend.pick(kinks, order)
    turns = backend.pick(xp.concat([scaling, -scaling], axis=-1), order)
    slopes = xp.maximum(xp.cumulative_sum(turns, axis=-1), 0.0)
    rises = slopes[..., :-1] * (kinks[..., :-1] - kinks[..., 1:])

    def total(parts: Array) -> Array:
        return xp.sum(parts, axis=-1, keepdims=True)

    lacking = wanted - total(lower) - xp.cumulative_sum(rises, axis=-1, include_initial=True)
    last = xp.maximum(backend.count(lacking[..., :-1] > 0)[..., None] - 1, 0)
    shift = backend.pick(kinks - ratio(xp, lacking, slopes), last)
    weights = clip(xp, values - shift * scaling, lower, upper)
    # The running sums lose digits, which the entries between their limits make up for.
    free = xp.where((weights > lower) & (weights < upper), scaling, 0.0)
    return clip(xp, weights + free * ratio(xp, wanted - total(weights), total(free)), lower, upper)


@record
@dataclass(frozen=True)
class Simplex(FeasibleSet):
    """Any non-negative weights that sum to one."""

    is_simplex: ClassVar[bool] = True

    def restrict(self, index: Array) -> FeasibleSet:
        return self

    def weights(self, backend: Backend, sizes: Array) -> Array:
        return normalised(backend.xp, sizes)

    def price(self, backend: Backend, scores: Array) -> tuple[Array, Array]:
        return scores, backend.xp.max(scores, axis=-1)

    def project(self, backend: Backend, values: Array, scaling: Array, alive: Array) -> Array:
        upper = 2 * backend.xp.astype(alive, backend.dtype)
        return normalised(backend.xp, project_on_box(backend, values, scaling, 0 * upper, upper))


SIMPLEX = Simplex()


@record
@dataclass(frozen=True, eq=False)
class Bounds(FeasibleSet):
    """Weights that sum to one, with a least and a largest count for each candidate."""

    backend: Backend
    lower: Array
    upper: Array  # finite
    runs: float = field(metadata={"static": True})

    def restrict(self, index: Array) -> "Bounds":
        lower, upper = (self.backend.pick(x, index) for x in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def moved(self, backend: Backend) -> "Bounds":
        return Bounds(backend, backend.asarray(self.lower), backend.asarray(self.upper), self.runs)

    def largest_sum(self, gains: Array) -> Array:
        """Return the largest Σ wᵢgᵢ. Only the best few gains can set the level."""
        backend = self.backend
        xp = self.backend.xp
        room = self.upper - self.lower
        spare = self.runs - xp.sum(self.lower)
        open_gains = xp.where(room > 0, gains, xp.min(gains))
        ranks = ratio(xp, open_gains, xp.max(xp.abs(gains)))
        best = backend.top_k(ranks, min(math.ceil(self.runs), gains.shape[0]))
        level = _marginal_gain(
            backend, backend.pick(open_gains, best), backend.pick(room, best), spare
        )
        return _dual_sum(backend, gains, self.lower, self.upper, self.runs, level) / self.runs

    def price(self, backend: Backend, scores: Array) -> tuple[Array, Array]:
        xp = backend.xp
        largest = self.largest_sum(xp.reshape(scores * scores, (-1,)))
        return scores, xp.reshape(xp.sqrt(xp.maximum(largest, 0.0)), scores.shape[:-1])

    def project(self, backend: Backend, values: Array, scaling: Array, alive: Array) -> Array:
        lower, upper = self.lower / self.runs, self.upper / self.runs
        return project_on_box(backend, values, scaling, lower, upper)

    def is_inside(self, weights: Array) -> Array:
        return (weights > self.lower / self.runs) & (weights < self.upper / self.runs)

    def descend(self, quadratic: Quadratic) -> Array:
        size = len(self.lower)
        one = np.ones(1)
        box = self.lower / self.runs, self.upper / self.runs
        weights = minimise(quadratic, box, (np.ones((1, size)), one, one))
        # Putting weights on their limits has changed the sum a little; those stay where they are.
        free = np.where((weights > box[0]) & (weights < box[1]), weights, 0.0)
        return np.clip(weights + free * ratio(np, 1 - weights.sum(), free.sum()), *box)
