"""The duality gap, and how far rounding can have moved it.

`summarise` reduces a point to a few numbers where its arrays are. The rest is scalar work, which an
eager solve does on the host.
"""

from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array, Backend

from .arithmetic import clip, inner, ratio
from .problem import Model, Problem


class Summary(NamedTuple):
    """All that a certificate needs to know about a point (X, Y)."""

    lam: Array
    objective: Array  # an upper bound on the optimum, usually L(X)
    misfit: Array  # ‖K − AX‖²
    level: Array  # λ Σ‖Xᵢ‖, the score of every support point at the optimum
    fit_magnitude: Array  # Σ ‖Aᵢ‖‖Xᵢ‖, which bounds the terms that cancel in AX
    support: Array  # the number of non-zero blocks
    weighted: Array  # Σ ‖Xᵢ‖‖AᵢᵀY‖²
    alignment: Array  # the criterion's; ⟨Y, K⟩ for a lasso
    dual_square: Array
    target_square: Array


class Iterate(NamedTuple):
    """A point whose X is zero outside some candidates."""

    index: Array
    coef: Array  # the blocks of `index`
    dual: Array
    summary: Summary


class DualityGap(NamedTuple):
    objective: Array
    dual_value: Array  # D(Y)
    peak: Array  # max ‖AᵢᵀY‖, or what the feasible set has in its place
    relative: Array  # 1 − D/L
    noise: Array  # the usual size of the rounding error in `relative`
    excess: Array  # L − D plus its worst rounding error, and so at least D* − D(Y)
    score_noise: Array  # the usual rounding error in a score ‖AᵢᵀY‖
    blind: Array  # whether λ is lost in rounding beside ‖Aᵢ‖², so that steps barely see it


def summarise(
    problem: Problem, coef: Array, dual: Array, scores: Array, fit: Array | None = None
) -> Summary:
    """`scores` are those of the candidates in `problem`, and `fit` is AX if that is at hand."""
    backend = problem.backend
    xp = problem.xp
    lam = problem.lam
    sizes = backend.block_norms(coef)
    weighted = backend.dot(sizes * scores, scores)
    alignment = problem.criterion.alignment(problem, dual)
    dual_square = inner(backend, dual, dual)
    if problem.is_lasso:
        total = xp.sum(sizes, axis=-1)
        residual = problem.target - (problem.combine(coef) if fit is None else fit)
        misfit = inner(backend, residual, residual)
        level = lam * total
        objective = misfit + level * total
        fit_magnitude = backend.dot(xp.sqrt(problem.squared_norms), sizes)
    else:
        # The sizes are the weights, and the dual is their own.
        objective = problem.criterion.bound(problem.m, alignment, dual_square + weighted / lam)
        misfit = 0 * lam
        level = xp.sqrt(weighted)
        fit_magnitude = 0 * lam
    support = backend.count(sizes)
    target_square = inner(backend, problem.target, problem.target)
    primal = objective, misfit, level, fit_magnitude, support
    return Summary(lam, *primal, weighted, alignment, dual_square, target_square)


def summary_at_zero(backend: Backend, target: Array, lam: Array) -> Summary:
    """Return the summary of X = 0, whose dual is the target."""
    square = inner(backend, target, target)
    zero = backend.full(tuple(lam.shape), 0)
    nobody = backend.integers(np.zeros(lam.shape))
    return Summary(lam, square, square, zero, zero, nobody, zero, square, square, square)


def terms_in_a_score(model: Model) -> int:
    """Return the count in a score's worst rounding error, as `duality_gap` derives it."""
    return model.m + model.q + model.r + 8


def duality_gap(
    state_backend: Backend, model: Model, summary: Summary, peak: Array, largest: Array
) -> DualityGap:
    """Compare L(X) with D(Y) = 2⟨Y, K⟩ − ‖Y‖² − peak²/λ; `largest` is max ‖Aᵢ‖².

    A sum of n products, in any order, is off by at most n·u times the sum of their magnitudes,
    with u = eps/2 (Higham's γₙ). With Cauchy–Schwarz that bounds each computed quantity:

    - the residual K − AX, by n·u (Σ‖Aᵢ‖‖Xᵢ‖ + ‖K‖), where n counts the non-zero terms;
    - a score, by m·u max‖Aᵢ‖ ‖Y‖;
    - the norms and inner products on top of those, by (m + n + r)·u of their size.

    A square x² with x off by δ is off by δ(2x + δ). `excess` adds all of these to L − D, with eps
    for u and 8 more terms to cover second-order effects and the scalar operations. Errors seldom
    line up, so `noise`, which decides only when to stop, takes u and every count as 1.
    """
    xp = state_backend.xp
    eps = state_backend.eps
    lam = summary.lam
    objective = summary.objective
    spread = summary.dual_square + peak * (peak / lam)
    dual_value = model.criterion.bound(model.m, summary.alignment, spread)

    dual_norm = xp.sqrt(summary.dual_square)
    target_norm = xp.sqrt(summary.target_square)
    residual = xp.sqrt(summary.misfit)
    residual_noise = eps * (summary.fit_magnitude + target_norm)
    score_noise = eps * xp.sqrt(largest) * dual_norm
    sum_noise = eps * (objective + 2 * dual_norm * target_norm + spread)

    def error(residual_terms: Array, score_terms: Array) -> Array:
        in_residual = residual_terms * residual_noise
        in_score = score_terms * score_noise
        return (
            in_residual * (2 * residual + in_residual)
            + in_score * ((2 * peak + in_score) / lam)
            + (residual_terms + score_terms) * sum_noise
        )

    columns = xp.astype(summary.support, state_backend.dtype) * model.q + 8
    difference = xp.maximum(objective - dual_value, 0.0)
    return DualityGap(
        objective=objective,
        dual_value=dual_value,
        peak=peak,
        relative=ratio(xp, difference, objective),
        noise=ratio(xp, error(0.5, 0.5), objective),
        excess=difference + error(columns, terms_in_a_score(model)),
        score_noise=score_noise,
        blind=lam < eps * largest,
    )


def gap_of(problem: Problem, summary: Summary, scores: Array) -> DualityGap:
    """Return the gap of a lasso, computed where its arrays are."""
    xp = problem.xp
    peak = xp.max(scores, axis=-1)
    largest = xp.max(problem.squared_norms, axis=-1)
    return duality_gap(problem.backend, problem, summary, peak, largest)


def is_sharp(xp: Any, summary: Summary, gap: DualityGap) -> Array:
    """Say whether λφ(ŵ(X)) equals L(X) up to rounding.

    L(X) is an upper bound, and the criterion gives a lower one. They differ only to second order in
    the error of X, so at a converged point they give φ without a factorisation.
    """
    floor = 2 * summary.alignment - summary.dual_square - ratio(xp, summary.weighted, summary.level)
    floor = xp.where(summary.support > 0, floor, gap.dual_value)
    return gap.objective - floor <= 2 * gap.noise * gap.objective


def efficiency(xp: Any, gap: DualityGap, level: Array) -> Array:
    """Bound φ*/φ(w) from below, given `level` ≥ λφ(w): weak duality gives D(Y) ≤ λφ*."""
    return xp.where(level == 0, 1.0, clip(xp, ratio(xp, gap.dual_value, level), 0.0, 1.0))
