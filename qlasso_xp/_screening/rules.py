"""The rules that need M(w)."""

from qlasso_backends import Array

from .._core.certificate import gap_of, summarise
from .._core.information import design_ceiling, design_point, factorise, require_information
from .._core.problem import Problem
from .dual_ball import ball_of, outside_ball
from .spectral import spectral_rule

SPECTRAL_RULES = ("B1", "B2", "B3", "B4")
RULES = ("D1", "D1-refined", "D2", *SPECTRAL_RULES)


def by_design(
    rule: str, problem: Problem, design: Problem, weights: Array, dual: Array, scores: Array
) -> Array:
    """Apply a rule at the design with `weights` on the candidates of `design`.

    `dual` and its `scores` are the solver's own, which only "D1-refined" uses.
    """
    if rule in SPECTRAL_RULES:
        return spectral_rule(rule, problem, design, weights)

    require_information(design, f"the rule {rule!r}")
    point = design_point(design, factorise(design, weights))
    if rule == "D2":
        dual = point.dual
        scores = problem.scores(point.dual)
    summary = summarise(design, point.coef, dual, problem.backend.block_norms(point.correlations))
    # λφ(w), from above, replaces L(X) as the upper bound.
    summary = summary._replace(objective=design_ceiling(design, weights, point.coef))
    ball = ball_of(problem.backend, problem, gap_of(problem, summary, scores), problem.lam)
    return outside_ball(problem.backend, ball, problem.squared_norms, scores)
