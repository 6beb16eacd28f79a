"""Solves with the information matrix M(w) = Σ wᵢ AᵢAᵢᵀ + λI, on its smaller side.

With fewer columns than rows, Woodbury's identity replaces M by T = W½ AᵀA W½ + λI.
"""

import math
from typing import NamedTuple

from qlasso_backends import Array, Backend

from .arithmetic import inner, ratio
from .memory import require_factor
from .operands import Operands, Point, per_column, point_at


class Information(NamedTuple):
    weights: Array
    matrix: Array  # M or T
    lower: Array  # its Cholesky factor

    def is_by_columns(self, model: Operands) -> bool:
        return self.lower.shape[-1] != model.m


def by_columns(model: Operands) -> bool:
    return model.p * model.q < model.m and model.is_linear


def require_information(model: Operands, user: str, candidates: int | None = None) -> None:
    order = min(model.m, (model.p if candidates is None else candidates) * model.q)
    remedy = "only method='fista' and method='cd', with the rule 'D1', work without them"
    require_factor(model.backend, order, user, remedy)


def gram_of(model: Operands) -> Array:
    """Return AᵀA for each problem."""
    gram = model.candidates.gram()
    shape = (*model.lam.shape, *gram.shape[-2:])
    return gram if gram.shape == shape else model.xp.broadcast_to(gram, shape)


def column_gram(model: Operands) -> Array | None:
    """Return what `factorise` can reuse for every design: AᵀA if that is the smaller side."""
    return gram_of(model) if by_columns(model) else None


def rounding_shift(backend: Backend, order: int) -> float:
    """Return the relative rise of the diagonal that keeps a rounded Gram matrix definite."""
    return 2 * math.sqrt(order) * backend.eps


def shifted_cholesky(backend: Backend, matrix: Array) -> Array:
    shift = rounding_shift(backend, matrix.shape[-1]) * backend.linalg.diagonal(matrix)
    return backend.linalg.cholesky(backend.linalg.add_diagonal(1.0 * matrix, shift))


def _root_weights(model: Operands, weights: Array) -> Array:
    xp = model.xp
    used = weights > 0
    # The inner `where` keeps the root's derivative finite.
    return per_column(model, xp.where(used, xp.sqrt(xp.where(used, weights, 1.0)), 0.0))[..., None]


def factorise(model: Operands, weights: Array, gram: Array | None = None) -> Information:
    backend = model.backend
    if by_columns(model):
        roots = _root_weights(model, weights)
        matrix = roots * (column_gram(model) if gram is None else gram) * roots.mT
    else:
        matrix = model.candidates.weighted_outer(weights)
    matrix = backend.linalg.add_diagonal(matrix, model.lam[..., None])
    return Information(weights, matrix, shifted_cholesky(backend, matrix))


def design_dual(model: Operands, information: Information, *, refined: bool = True) -> Array:
    """Return the paper's Y₂(w) = λM⁻¹K. A step of iterative refinement removes the shift."""
    if information.is_by_columns(model):
        return _ridge_solution(model, information)[1]
    solve = model.backend.linalg.cholesky_solve
    rhs = model.lam[..., None, None] * model.target
    dual = solve(information.lower, rhs)
    return dual + solve(information.lower, rhs - information.matrix @ dual) if refined else dual


def design_point(model: Operands, information: Information) -> Point:
    """Return the paper's X̂(w) = W AᵀM⁻¹K with Y₂(w)."""
    if information.is_by_columns(model):
        return point_at(model, *_ridge_solution(model, information))
    return point_of_dual(model, information.weights, design_dual(model, information))


def point_from(model: Operands, information: Information, gram: Array | None, near: Point) -> Point:
    """Reach `design_point` from another point, in one solve whose error follows the distance."""
    xp = model.xp
    solve = model.backend.linalg.cholesky_solve
    lam = model.lam[..., None, None]
    if gram is None:
        change = solve(information.lower, lam * model.target - information.matrix @ near.dual)
        return point_of_dual(model, information.weights, near.dual + change)
    roots = _root_weights(model, information.weights)
    coef, correlations = (
        xp.reshape(x, (*roots.shape[:-1], model.r)) for x in (near.coef, near.correlations)
    )
    dropped = xp.where(roots > 0, 0.0, coef)
    residual = roots * (correlations + gram @ dropped) - lam * ratio(xp, coef, roots)
    step = xp.reshape(roots * solve(information.lower, residual) - dropped, near.coef.shape)
    return point_at(model, near.coef + step, near.dual - model.combine(step))


def point_of_dual(model: Operands, weights: Array, dual: Array) -> Point:
    """Complete Y₂(w) to the point of `design_point`."""
    correlations = model.correlate(dual)
    shares = weights / model.lam[..., None]
    return Point(correlations * shares[..., None, None], dual, correlations)


def _ridge_solution(model: Operands, information: Information) -> tuple[Array, Array]:
    backend = model.backend
    xp = model.xp
    lam = model.lam[..., None, None]
    roots = _root_weights(model, information.weights)
    shape = (*information.weights.shape, model.q, model.r)
    ridge = backend.zeros(*roots.shape[:-1], model.r)
    dual = model.target
    for _ in range(2):
        residual = roots * xp.reshape(model.correlate(dual), ridge.shape) - lam * ridge
        change = backend.linalg.cholesky_solve(information.lower, residual)
        ridge = ridge + change
        dual = dual - model.combine(xp.reshape(roots * change, shape))
    return xp.reshape(roots * ridge, shape), dual


def cross_leverages(model: Operands, information: Information, gram: Array) -> Array:
    """Return AᵀM⁻¹A."""
    backend = model.backend
    if information.is_by_columns(model):
        roots = _root_weights(model, information.weights)
        half = backend.linalg.solve_lower(information.lower, roots * gram)
        return (gram - half.mT @ half) / model.lam[..., None, None]
    half = backend.linalg.solve_lower(information.lower, model.candidates.dense())
    return half.mT @ half


def leverages(model: Operands, information: Information, gram: Array = None) -> Array:
    """Return tr AᵢᵀM⁻¹Aᵢ for each candidate."""
    xp = model.xp
    if not information.is_by_columns(model):
        return model.scores(model.backend.linalg.inverse_root(information.lower)) ** 2
    diagonal = xp.linalg.diagonal(cross_leverages(model, information, gram))
    return xp.sum(xp.reshape(diagonal, (*diagonal.shape[:-1], model.p, model.q)), axis=-1)


def design_ceiling(model: Operands, weights: Array, coef: Array, residual: Array = None) -> Array:
    """Return ‖K − AX‖² + λ Σ ‖Xᵢ‖²/wᵢ, which is at least λφ(w) and equals it at X̂(w)."""
    backend = model.backend
    sizes = model.backend.block_norms(coef)
    residual = model.target - model.combine(coef) if residual is None else residual
    penalty = backend.dot(model.lam[..., None] * sizes, ratio(model.xp, sizes, weights))
    return inner(backend, residual, residual) + penalty
