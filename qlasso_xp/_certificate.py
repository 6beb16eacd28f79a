"""The duality gap, and how far rounding can have moved it."""

from typing import Any, NamedTuple

from qlasso_backends import Array

from ._problem import Problem, inner, ratio


class Primal(NamedTuple):
    """All that a certificate needs to know about X."""

    objective: Array  # an upper bound on the optimum, usually L(X)
    residual: Array  # ‖K − AX‖
    level: Array  # λ Σ‖Xᵢ‖, the score of every support point at the optimum
    reach: Array  # Σ ‖Aᵢ‖‖Xᵢ‖, which bounds the terms that cancel in AX
    support: Array  # the number of non-zero blocks


class Proof(NamedTuple):
    objective: Array
    dual_value: Array  # D(Y)
    peak: Array  # max ‖AᵢᵀY‖
    gap: Array  # 1 − D/L
    noise: Array  # the usual size of the rounding error in `gap`
    excess: Array  # L − D plus its worst rounding error, and so at least D* − D(Y)
    score_noise: Array  # the usual rounding error in a score ‖AᵢᵀY‖
    score_error: Array  # the worst one
    blind: Array  # whether λ is lost in rounding beside ‖Aᵢ‖², so that steps barely see it


def primal_summary(problem: Problem, coef: Array, residual: Array | None = None) -> Primal:
    """Summarise X; `residual` is K − AX, if that has just been computed."""
    xp = problem.xp
    sizes = problem.backend.block_norms(coef)
    total = xp.sum(sizes)
    if residual is None:
        residual = problem.target - problem.combine(coef)
    misfit = inner(xp, residual, residual)
    return Primal(
        objective=misfit + problem.lam * total * total,
        residual=xp.sqrt(misfit),
        level=problem.lam * total,
        reach=xp.vecdot(xp.sqrt(problem.squared_norms), sizes),
        support=xp.count_nonzero(sizes),
    )


def terms_in_a_score(problem: Problem) -> int:
    """Return the count in a score's worst rounding error, as `certificate` derives it."""
    return problem.m + problem.q + problem.r + 8


def certificate(problem: Problem, primal: Primal, dual: Array, scores: Array) -> Proof:
    """Compare L(X) with D(Y) = 2⟨Y, K⟩ − ‖Y‖² − max ‖AᵢᵀY‖²/λ.

    A sum of n products, in any order, is off by at most n·u times the sum of their magnitudes,
    with u = eps/2 (Higham's γₙ). With Cauchy–Schwarz that bounds each computed quantity:

    - the residual K − AX, by n·u (Σ‖Aᵢ‖‖Xᵢ‖ + ‖K‖), where n counts the non-zero terms;
    - a score, by m·u max‖Aᵢ‖ ‖Y‖;
    - the norms and inner products on top of those, by (m + n + r)·u of their size.

    A square x² with x off by δ is off by δ(2x + δ). `excess` adds all of these to L − D, with eps
    for u and 8 more terms to cover second-order effects and the scalar operations. Errors seldom
    line up, so `noise`, which decides only when to stop, takes u and every count as 1.
    """
    xp, lam, eps = problem.xp, problem.lam, problem.backend.eps
    peak = xp.max(scores)
    dual_square = inner(xp, dual, dual)
    penalty = peak * (peak / lam)
    dual_value = 2 * inner(xp, dual, problem.target) - dual_square - penalty

    dual_norm = xp.sqrt(dual_square)
    target_norm = xp.sqrt(inner(xp, problem.target, problem.target))
    residual_noise = eps * (primal.reach + target_norm)
    largest = xp.max(problem.squared_norms)
    score_noise = eps * xp.sqrt(largest) * dual_norm
    sum_noise = eps * (primal.objective + 2 * dual_norm * target_norm + dual_square + penalty)

    def error(residual_terms: Array, score_terms: Array) -> Array:
        in_residual, in_score = residual_terms * residual_noise, score_terms * score_noise
        return (
            in_residual * (2 * primal.residual + in_residual)
            + in_score * ((2 * peak + in_score) / lam)
            + (residual_terms + score_terms) * sum_noise
        )

    columns = xp.astype(primal.support, problem.backend.dtype) * problem.q + 8
    rows = terms_in_a_score(problem)
    difference = xp.maximum(primal.objective - dual_value, 0.0)
    return Proof(
        objective=primal.objective,
        dual_value=dual_value,
        peak=peak,
        gap=ratio(xp, difference, primal.objective),
        noise=ratio(xp, error(0.5, 0.5), primal.objective),
        excess=difference + error(columns, rows),
        score_noise=score_noise,
        score_error=rows * score_noise,
        blind=lam < eps * largest,
    )


def efficiency(xp: Any, proof: Proof, level: Array) -> Array:
    """Bound φ*/φ(w) from below, given `level` ≥ λφ(w): weak duality gives D(Y) ≤ λφ*."""
    bound = xp.minimum(xp.maximum(ratio(xp, proof.dual_value, level), 0.0), 1.0)
    return xp.where(level == 0, 1.0, bound)
