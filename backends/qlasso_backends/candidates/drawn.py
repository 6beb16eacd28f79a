"""Candidates that have rows of their own for each of S draws from a prior."""

from dataclasses import dataclass, field

from ..shapes import Array, by_draws, responses
from ..trees import record
from .shared import Shared


@record
@dataclass(slots=True, eq=False)
class Drawn(Shared):
    """A is (S·m, p) or (S·m, p, q), and a dual (S·m, r). A draw's rows meet its own dual alone."""

    draws: int = field(metadata={"static": True})

    def _each(self, matrix: Array) -> Array:
        return by_draws(self.backend.xp, matrix, self.draws)

    def correlate(self, dual: Array) -> Array:
        """Return the draws' AᵀY side by side, as (p, q, S·r)."""
        xp = self.backend.xp
        products = self._each(self.A).mT @ self._each(dual)
        shape = self.A.shape[1], responses(self.A), -1
        return xp.reshape(xp.permute_dims(products, (1, 0, 2)), shape)

    def scores(self, dual: Array) -> Array:
        xp = self.backend.xp
        p = self.A.shape[1]
        q = responses(self.A)
        products = xp.reshape(self._each(dual).mT @ self._each(self.A), (-1, p * q))
        squares = xp.sum(products * products, axis=0)
        return xp.sqrt(squares if q == 1 else xp.sum(xp.reshape(squares, (p, q)), axis=1))

    def survey(self, dual: Array) -> tuple[Array, Array]:
        return self.squared_norms(), self.scores(dual)

    def weighted_outer(self, weights: Array) -> Array:
        """Return Σ wᵢ AᵢAᵢᵀ for each draw."""
        weighted = self.A * (weights if self.A.ndim == 2 else weights[:, None])
        return self._each(weighted) @ self._each(self.A).mT
