"""Safe screening: proofs that a candidate supports no optimal design."""

from qlasso_backends import Array, Backend

from .._certificate import Proof, certificate, primal_summary
from .._checks import Data
from .._information import design_ceiling, design_point, factorise, require_information
from .._memory import require_factor
from .._problem import Problem, compiled, weights_of
from .dual_ball import outside_ball
from .spectral import spectral_rule

SPECTRAL_RULES = ("B1", "B2", "B3", "B4")
RULES = ("D1", "D1-refined", "D2", *SPECTRAL_RULES)

__all__ = ["RULES", "by_design", "check_rule_applies", "inessential", "outside_ball"]


def inessential(
    rule: str,
    problem: Problem,
    index: Array,
    coef: Array,
    dual: Array,
    scores: Array,
    proof: Proof,
) -> Array:
    """Apply a rule at the X that has the blocks `coef` at `index`; `proof` certifies `dual`."""
    if rule == "D1":
        return outside_ball(problem, proof, scores)
    weights = weights_of(problem.backend, coef)
    return by_design(rule, problem, problem.restrict(index), weights, dual, scores)


def by_design(
    rule: str, problem: Problem, design: Problem, weights: Array, dual: Array, scores: Array
) -> Array:
    """Apply a rule that needs M(w), for the design with `weights` on the candidates of `design`."""
    if rule in SPECTRAL_RULES:
        return spectral_rule(rule, problem, design, weights)

    require_information(design, f"the rule {rule!r}")
    point = design_point(design, factorise(design, weights))
    # λφ(w), from above, replaces L(X) as the upper bound.
    ceiling = design_ceiling(design, weights, point.coef)
    primal = primal_summary(design, point.coef)._replace(objective=ceiling)
    if rule == "D2":
        dual, scores = point.dual, problem.backend.scores(problem.A, [point.dual])[0]
    return outside_ball(problem, certificate(problem, primal, dual, scores), scores)


@compiled
def _least_rank(backend: Backend, targets: Array) -> Array:
    return backend.xp.min(backend.xp.linalg.matrix_rank(targets))


def check_rule_applies(rule: str | None, data: Data) -> None:
    backend, shape = data.backend, data.target.shape
    m, r = shape[0], data.block_shape[2]
    if rule in SPECTRAL_RULES:
        require_factor(backend, m, f"the rule {rule!r}", "the rule 'D1' works without them")
    if rule != "B4":
        return
    if m != r:
        raise ValueError(f"the rule 'B4' needs a square target of full rank, got shape {shape}")
    square = backend.xp.reshape(data.target, (m, m))
    # Under a trace a singular target is still safe: the rule then eliminates nothing.
    if not backend.is_tracing(square) and backend.read(_least_rank(backend, square))[0] < m:
        raise ValueError("the rule 'B4' needs a square target of full rank, but it is singular")
