"""Solves with the information matrix M(w) = Σ wᵢ AᵢAᵢᵀ + λI, on its smaller side.

With fewer columns than rows, Woodbury's identity replaces M by T = W½ AᵀA W½ + λI.
"""

import math
from typing import NamedTuple

from qlasso_backends import Array, Backend

from ._memory import require_factor
from ._problem import Point, Problem, inner, per_column, point_at, ratio


class Information(NamedTuple):
    weights: Array
    matrix: Array  # M or T
    lower: Array  # its Cholesky factor


def by_columns(problem: Problem) -> bool:
    return problem.p * problem.q < problem.m


def require_information(problem: Problem, user: str) -> None:
    order = min(problem.m, problem.p * problem.q)
    remedy = "only method='fista' and method='cd', with the rule 'D1', work without them"
    require_factor(problem.backend, order, user, remedy)


def column_gram(problem: Problem) -> Array:
    """Return what `factorise` can reuse for every design: AᵀA if that is the smaller side."""
    return problem.backend.gram(problem.A) if by_columns(problem) else problem.backend.zeros(0, 0)


def rounding_shift(backend: Backend, order: int) -> float:
    """Return the relative rise of the diagonal that keeps a rounded Gram matrix definite."""
    return 2 * math.sqrt(order) * backend.eps


def shifted_cholesky(backend: Backend, matrix: Array) -> Array:
    shift = rounding_shift(backend, matrix.shape[0]) * backend.xp.linalg.diagonal(matrix)
    return backend.cholesky(backend.add_diagonal(1.0 * matrix, shift))


def _root_weights(problem: Problem, weights: Array) -> Array:
    xp, used = problem.xp, weights > 0
    # The inner `where` keeps the root's derivative finite.
    return per_column(problem, xp.where(used, xp.sqrt(xp.where(used, weights, 1.0)), 0.0))[:, None]


def factorise(problem: Problem, weights: Array, gram: Array | None = None) -> Information:
    backend = problem.backend
    if by_columns(problem):
        roots = _root_weights(problem, weights)
        matrix = roots * (column_gram(problem) if gram is None else gram) * roots.T
    else:
        matrix = backend.weighted_outer(problem.A, weights)
    matrix = backend.add_diagonal(matrix, problem.lam)
    return Information(weights, matrix, shifted_cholesky(backend, matrix))


def design_point(problem: Problem, information: Information) -> Point:
    """Return the paper's X̂(w) = W AᵀM⁻¹K and Y₂(w) = λM⁻¹K.

    A step of iterative refinement removes the factor's shift.
    """
    backend, xp, lam = problem.backend, problem.xp, problem.lam
    weights, matrix, lower = information
    if not by_columns(problem):
        rhs = lam * problem.target
        dual = backend.cholesky_solve(lower, rhs)
        dual = dual + backend.cholesky_solve(lower, rhs - matrix @ dual)
        correlations = problem.correlate(dual)
        return Point(correlations * (weights / lam)[:, None, None], dual, correlations)

    roots = _root_weights(problem, weights)
    shape = (problem.p, problem.q, problem.r)
    ridge, dual = backend.zeros(roots.shape[0], problem.r), problem.target
    for _ in range(2):
        residual = roots * xp.reshape(problem.correlate(dual), ridge.shape) - lam * ridge
        change = backend.cholesky_solve(lower, residual)
        ridge, dual = ridge + change, dual - problem.combine(xp.reshape(roots * change, shape))
    return point_at(problem, xp.reshape(roots * ridge, shape), dual)


def cross_leverages(problem: Problem, information: Information, gram: Array) -> Array:
    """Return AᵀM⁻¹A."""
    backend = problem.backend
    if by_columns(problem):
        roots = _root_weights(problem, information.weights)
        half = backend.solve_lower(information.lower, roots * gram)
        return (gram - half.T @ half) / problem.lam
    half = backend.solve_lower(information.lower, backend.dense(problem.A))
    return half.T @ half


def design_ceiling(problem: Problem, weights: Array, coef: Array) -> Array:
    """Return ‖K − AX‖² + λ Σ ‖Xᵢ‖²/wᵢ, which is at least λφ(w) and equals it at X̂(w)."""
    xp = problem.xp
    residual = problem.target - problem.combine(coef)
    sizes = problem.backend.block_norms(coef)
    return inner(xp, residual, residual) + xp.vecdot(problem.lam * sizes, ratio(xp, sizes, weights))


def design_floor(problem: Problem, weights: Array, dual: Array, scores: Array) -> Array:
    """Return 2⟨Y, K⟩ − ‖Y‖² − Σ wᵢ‖AᵢᵀY‖²/λ, which is at most λφ(w) and equals it at Y₂(w)."""
    xp = problem.xp
    penalty = xp.vecdot(weights * scores, scores / problem.lam)
    return inner(xp, dual, 2 * problem.target - dual) - penalty
