"""The value of a design, and its point, for any criterion and feasible set."""

from typing import NamedTuple

from qlasso_backends import Array

from .arithmetic import compiled, inner
from .information import (
    Information,
    by_columns,
    design_ceiling,
    design_point,
    factorise,
    point_of_dual,
)
from .operands import Point, per_column, point_at
from .orthogonal import value_after
from .problem import Model


class Evaluation(NamedTuple):
    """λφ(w) is enclosed between two bounds that agree up to the error of the solve."""

    point: Point  # X̂(w) and Y₂(w)
    floor: Array
    ceiling: Array


def design_floor(model: Model, weights: Array, dual: Array, scores: Array) -> Array:
    """Return a lower bound on the design's value, which equals it at the design's own dual."""
    backend = model.backend
    criterion = model.criterion
    gained = backend.dot(weights * scores, scores / model.lam[..., None])
    spread = inner(backend, dual, dual) + gained
    return criterion.bound(model.m, criterion.alignment(model, dual), spread)


def point_with_dual(model: Model, weights: Array, dual: Array) -> Point:
    """Return the point of a design whose dual is known."""
    if model.is_lasso:
        return point_of_dual(model, weights, dual)
    return point_at(model, weights[..., None, None], dual)


def point_of_design(model: Model, information: Information) -> Point:
    if model.is_lasso:
        return design_point(model, information)
    return point_with_dual(model, information.weights, model.criterion.dual(model, information))


def point_of_coef(model: Model, coef: Array) -> Point:
    if model.is_lasso:
        return point_at(model, coef)
    return point_of_design(model, factorise(model, coef[..., 0, 0]))


def design_value(model: Model, weights: Array, point: Point) -> Array:
    """Return the value of a design from its point; for a lasso, rounding errs on the high side."""
    if model.is_lasso:
        # On the columns' side, Y is found as K − AX.
        return design_ceiling(model, weights, point.coef, point.dual if by_columns(model) else None)
    return design_floor(model, weights, point.dual, model.backend.block_norms(point.correlations))


@compiled
def evaluate(model: Model, weights: Array) -> Evaluation:
    point = design_point(model, factorise(model, weights))
    floor = design_floor(model, weights, point.dual, model.backend.block_norms(point.correlations))
    return Evaluation(point, floor, design_ceiling(model, weights, point.coef))


def accurate_level(model: Model, weights: Array) -> Array:
    """Return λφ(w) for a lasso, from a dense copy of its candidates."""
    xp = model.xp
    batch = tuple(model.lam.shape)
    scales = xp.sqrt(per_column(model, weights) / model.lam[..., None])
    runs = model.candidates.dense().mT * scales[..., None]
    runs, target = (xp.reshape(x, (-1, *x.shape[-2:])) for x in (runs, model.target))
    exact = model.backend.itemsize == 8
    return xp.reshape(value_after(model.backend, model.criterion, runs, target, exact=exact), batch)


def heaviest(model: Model, sizes: Array, count: int) -> Array:
    """Return the index of the `count` candidates of largest size."""
    backend = model.backend
    # The logarithm keeps the smallest sizes above zero when they are ranked in float32.
    if count == model.p:
        return model.xp.broadcast_to(backend.arange(count), sizes.shape)
    return backend.top_k(model.xp.log(sizes), count)


def on_simplex(model: Model, hessian: Array, weights: Array, stiffness: Array) -> Array:
    """Return PᵀHP + stiffness·11ᵀ with P = I − w1ᵀ.

    It equals H along the simplex and penalises leaving it, so a QP with this Hessian needs no
    equality constraint: its solution is off the simplex to second order only.
    """
    along = model.backend.matvec(hessian, weights)
    half = along - ((model.backend.dot(along, weights) + stiffness) / 2)[..., None]
    shifted = hessian - half[..., None]
    shifted -= half[..., None, :]
    return shifted
