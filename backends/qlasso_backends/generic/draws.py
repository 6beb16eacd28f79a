"""Candidates that have rows of their own for each of S draws, and the products with those."""

from typing import TYPE_CHECKING

from ..shapes import Array, responses
from .passes import Passes

if TYPE_CHECKING:
    from .backend import Backend


class DrawPasses(Passes):
    """A is (S·m, p) or (S·m, p, q), and a dual (S·m, r). A draw's rows meet its own dual alone."""

    def __init__(self, backend: "Backend", draws: int) -> None:
        super().__init__(backend)
        self.draws = draws

    def by_draws(self, A: Array) -> Array:
        return self.xp.reshape(A, (self.draws, A.shape[0] // self.draws, -1))

    def correlate(self, A: Array, dual: Array) -> Array:
        """Return the draws' AᵀY side by side, as (p, q, S·r)."""
        xp, products = self.xp, self.by_draws(A).mT @ self.by_draws(dual)
        return xp.reshape(xp.permute_dims(products, (1, 0, 2)), (A.shape[1], responses(A), -1))

    def scores(self, A: Array, dual: Array) -> Array:
        products = self.xp.reshape(
            self.by_draws(dual).mT @ self.by_draws(A), (-1, A.shape[1] * responses(A))
        )
        return self.xp.sqrt(self._per_candidate(A, self.xp.sum(products * products, axis=0)))

    def weighted_outer(self, A: Array, weights: Array) -> Array:
        """Return Σ wᵢ AᵢAᵢᵀ for each draw."""
        weighted = A * (weights if A.ndim == 2 else weights[:, None])
        return self.by_draws(weighted) @ self.by_draws(A).mT
