"""The paper's rules D1, D̃1 and D2: one test, with three choices of dual point and upper bound."""

from qlasso_backends import Array

from .._certificate import Proof
from .._problem import Problem


def outside_ball(problem: Problem, proof: Proof, scores: Array) -> Array:
    """D₀: max‖AⱼᵀY‖ − ‖AᵢᵀY‖ > √(ε (‖Aᵢ‖² + λ)), for any ε ≥ D* − D(Y).

    Near the optimum the computed gap is zero or negative, and the bare test would remove support
    points on noise. So ε is the gap plus its worst rounding error, and both scores are moved by
    theirs; `certificate` derives these. For q > 1 the Frobenius norm bounds ‖Aᵢ‖₂.
    """
    backend, xp = problem.backend, problem.xp
    norm_error = 1 + (problem.m + problem.q + 8) * backend.eps
    radius, level = xp.sqrt(proof.excess) * norm_error, proof.peak - 2 * proof.score_error

    def test(squared_norms: Array, scores: Array) -> Array:
        return scores + radius * xp.sqrt(squared_norms + problem.lam) < level

    # Far from the optimum not even a zero column passes, and p operations can be saved.
    hopeful = radius * xp.sqrt(problem.lam) < level
    return backend.cond(
        hopeful,
        lambda: backend.elementwise(test, problem.squared_norms, scores),
        lambda: xp.zeros_like(problem.alive),
    )
