"""The paper's rules D1, D̃1 and D2: one test, with three choices of dual point and upper bound.

D₀: max‖AⱼᵀY‖ − ‖AᵢᵀY‖ > √(ε (‖Aᵢ‖² + λ)), for any ε ≥ D* − D(Y).

Near the optimum the computed gap is zero or negative, and the bare test would remove support
points on noise. So ε is the gap plus its worst rounding error, and both scores are moved by theirs;
`duality_gap` derives these. For q > 1 the Frobenius norm bounds ‖Aᵢ‖₂.
"""

from typing import Any, NamedTuple

from qlasso_backends import Array, Backend

from .._core.certificate import DualityGap, terms_in_a_score
from .._core.problem import Model


class Ball(NamedTuple):
    """The scalars of the test, one set for each problem of a batch."""

    radius: Array
    level: Array
    lam: Array

    def excludes_any(self, xp: Any) -> Array:
        """Far from the optimum not even a zero column passes, and p operations can be saved."""
        return xp.any(self.radius * xp.sqrt(self.lam) < self.level)


def ball_of(state_backend: Backend, model: Model, gap: DualityGap, lam: Array) -> Ball:
    norm_error = 1 + (model.m + model.q + 8) * state_backend.eps
    score_error = terms_in_a_score(model) * gap.score_noise
    return Ball(state_backend.xp.sqrt(gap.excess) * norm_error, gap.peak - 2 * score_error, lam)


def outside_ball(backend: Backend, ball: Ball, squared_norms: Array, scores: Array) -> Array:
    def test(squared_norms: Array, scores: Array, radius: Array, level: Array, lam: Array) -> Array:
        highest = backend.xp.sqrt(squared_norms + lam)
        highest *= radius
        highest += scores
        return highest < level

    return backend.elementwise(test, (squared_norms, scores), *ball)
