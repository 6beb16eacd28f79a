"""A, the target and λ, with the products that every formula is made of."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from qlasso_backends import Array, Backend, Candidates, candidates_of, responses


@dataclass(slots=True)
class Operands:
    backend: Backend
    A: Array  # (m, p) or (m, p, q), in any stored form; `candidates` reads it
    target: Array  # K, (m, r)
    lam: Array

    @property
    def draws(self) -> int:
        """For how many draws A has rows; 0 for a single model."""
        return 0

    @property
    def is_linear(self) -> bool:
        """Whether the value is tr KᵀCK of one model, which needs M⁻¹ only as it acts on K."""
        return True

    @property
    def xp(self) -> Any:
        return self.backend.xp

    @property
    def candidates(self) -> Candidates:
        return candidates_of(self.backend, self.A, self.draws)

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


class Point(NamedTuple):
    """A primal and a dual point.

    Any Y gives a valid certificate. The solvers update Y alongside X instead of recomputing
    K − AX, which for small λ would lose Y's leading digits to cancellation.
    """

    coef: Array  # X, (p, q, r); the weights, as (p, 1, 1), if the model is no lasso
    dual: Array  # Y, (m, r)
    correlations: Array  # V = AᵀY, (p, q, r)


def point_at(model: Operands, coef: Array, dual: Array | None = None) -> Point:
    """Complete X to a point; the dual defaults to the paper's Y₁ = K − AX."""
    if dual is None:
        dual = model.target - model.combine(coef)
    return Point(coef, dual, model.correlate(dual))


def per_column(model: Operands, values: Array) -> Array:
    """Repeat a value of each candidate for each of its q columns."""
    if model.q == 1:
        return values
    repeated = model.xp.broadcast_to(values[..., None], (*values.shape, model.q))
    return model.xp.reshape(repeated, (*values.shape[:-1], -1))
