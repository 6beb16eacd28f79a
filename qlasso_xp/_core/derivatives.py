"""Implicit derivatives of a solve. They use the answer alone, not the iterations that found it.

With Z = Y/λ, S = Σ‖Xⱼ‖ and Uᵢ = Xᵢ/‖Xᵢ‖, the optimum solves λZ + AX = K, and AᵢᵀZ = S·Uᵢ on its
support. Differentiating that gives a symmetric linear system in dZ and dX. Leading axes are a
batch.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from qlasso_backends import Array, Stack

from .arithmetic import compiled, inner, ratio
from .evaluation import on_simplex
from .information import column_gram, design_point, factorise
from .inputs import Inputs, lasso
from .problem import Model
from .result import Result


class _Change(NamedTuple):
    """A vector of the linear system, or a right side."""

    Z: Array  # (m, r)
    X: Array  # (p, q, r)


def _each(values: Array, axes: int) -> Array:
    """Give one number for each problem, or for each candidate, the trailing axes of an array."""
    return values[(..., *(None,) * axes)]


def result_tangents(
    data: Inputs,
    result: Result,
    tangents: Sequence[Array | None],
    limits: Sequence[int],
    *,
    exact_zeros: bool,
) -> Result:
    """Return the changes of the result's fields; None stands for a zero, in and out.

    The linear system is solved at the least of the sizes `limits` that holds the support.
    """
    backend = data.backend
    xp = data.backend.xp
    lam = data.lam
    p, q, r = data.block_shape
    m = data.A.shape[0]
    batch = tuple(lam.shape)
    dA, dK, dlam = tangents
    dlam = xp.zeros_like(lam) if dlam is None else dlam
    coef = xp.reshape(result.coef, (*batch, p, q, r))
    Z = xp.reshape(result.dual, (*batch, m, r)) / _each(lam, 2)
    model = lasso(backend, data.A, xp.reshape(data.target, Z.shape), lam)

    sizes = backend.block_norms(coef)
    used = sizes > 0
    if not exact_zeros:
        # Near the optimum either a weight or its candidate's slack vanishes; the larger one stays.
        scores = model.scores(Z)
        used &= result.weights > 1 - ratio(xp, scores, xp.max(scores, axis=-1, keepdims=True))
    inside = _each(used, 2)
    weights = xp.where(used, result.weights, 0.0)
    directions = xp.where(inside, ratio(xp, coef, _each(sizes, 2)), 0.0)

    def system(change: _Change) -> _Change:
        along = xp.sum(directions * change.X, axis=(-2, -1), keepdims=True)
        across = ratio(xp, change.X - directions * along, _each(weights, 2))
        total = xp.sum(along, axis=-3, keepdims=True)
        on_support = model.correlate(change.Z) - directions * total - across
        fit = model.combine(xp.where(inside, change.X, 0.0))
        return _Change(_each(lam, 2) * change.Z + fit, xp.where(inside, on_support, change.X))

    def solve(rhs: _Change) -> _Change:
        count = backend.count(used)
        change = backend.control.at_size(
            count, limits, partial(_solve_on_support, model, weights, Z, rhs)
        )
        # A support beyond the largest capacity has no derivative here, and must not seem to.
        trusted = xp.where(count <= limits[-1], xp.ones_like(lam), xp.nan)
        return _Change(
            _each(trusted, 2) * change.Z, xp.where(inside, _each(trusted, 3) * change.X, rhs.X)
        )

    target_change = xp.zeros_like(Z) if dK is None else xp.reshape(dK, Z.shape)
    perturbation = target_change - _each(dlam, 2) * Z
    # Reverse mode needs every part of the right side to depend on the tangents, even a zero.
    rhs = _Change(perturbation, xp.broadcast_to(0 * perturbation[..., None, :1, :1], coef.shape))
    if dA is not None:
        moved = replace(model, A=dA)
        rhs = _Change(
            perturbation - moved.combine(coef), xp.where(inside, -moved.correlate(Z), 0.0)
        )
    dZ, dX = backend.control.symmetric_solve(system, solve, rhs)
    dsizes = xp.sum(directions * dX, axis=(-2, -1))
    dtotal, total = (xp.sum(x, axis=-1, keepdims=True) for x in (dsizes, sizes))
    # The optimal weights are stationary, so the value needs no linear system.
    dvalue = inner(backend, Z, 2 * rhs.Z + _each(dlam, 2) * Z)
    return Result(
        coef=xp.reshape(dX, result.coef.shape),
        weights=ratio(xp, dsizes - weights * dtotal, total),
        dual=xp.reshape(_each(lam, 2) * dZ + _each(dlam, 2) * Z, result.dual.shape),
        value=dvalue,
        objective=lam * dvalue + dlam * result.value,
        gap=None,
        efficiency=None,
        eliminated=None,
        n_iter=None,
        status=None,
    )


def balancing_change(model: Model, hessian: Array, weights: Array, gain_change: Array) -> Array:
    """Return the change of some weights, of sum zero, that cancels `gain_change` up to a constant.

    The weights sum to one, and are zero for the candidates that are not to move. Where the design
    is not unique the system is singular, and the least change is taken.
    """
    backend = model.backend
    xp = model.xp
    # A penalty of the Hessian's own size cannot hide it, as a fixed one would when λ is large.
    stiffness = backend.dot(weights, backend.linalg.diagonal(hessian))
    hessian = on_simplex(model, hessian, weights, stiffness)
    spans = xp.sqrt(xp.where(weights > 0, xp.maximum(backend.linalg.diagonal(hessian), 0.0), 0.0))
    balance = ratio(xp, xp.ones_like(spans), spans)
    balanced = balance[..., None] * hessian * balance[..., None, :]
    balanced = backend.linalg.add_diagonal(balanced, xp.astype(balance == 0, backend.dtype))
    gain_change = gain_change - _each(backend.dot(weights, gain_change), 1)
    # This is well above the rounding of a zero eigenvalue.
    shift = max(backend.eps ** (2 / 3), 32 * gain_change.shape[-1] ** 0.5 * backend.eps)
    return balance * backend.linalg.least_solve(balanced, balance * gain_change, shift)


@compiled
def _solve_on_support(
    model: Model, weights: Array, Z: Array, rhs: _Change, *, size: int
) -> _Change:
    """Solve the system on `size` candidates that include the support.

    Writing Xᵢ = wᵢVᵢ with Vᵢ = AᵢᵀZ and eliminating dZ leaves Newton's Hessian in w.
    """
    backend = model.backend
    xp = model.xp
    lam = model.lam
    index = backend.top_k(xp.astype(weights > 0, backend.dtype), size)
    weights = backend.take(weights, index)
    root = _each(xp.sqrt(lam), 3)
    # In units where λ = 1, no power of the data's scale can overflow.
    if lam.ndim:
        A = Stack(model.candidates.gather(index).rows / root)
    else:
        A = model.restrict(index).A / xp.sqrt(lam)
    part = replace(model, A=A, lam=xp.ones_like(lam))
    Z = _each(lam, 2) * Z
    column = _each(weights, 2)
    V = xp.where(column > 0, part.correlate(Z), 0.0)
    gram = column_gram(part)
    information = factorise(part, weights, gram)

    def inverse(matrix: Array) -> tuple[Array, Array]:
        """Return M⁻¹·matrix and Aᵀ times that."""
        point = design_point(replace(part, target=matrix), information)
        return point.dual, point.correlations

    # First at fixed weights.
    direct = -root * backend.take(rhs.X, index)
    dZ, dV = inverse(rhs.Z - part.combine(column * direct))
    dV = dV + direct

    # Then the weights move so that ‖Vᵢ‖² changes equally over the support.
    peak = xp.max(backend.block_norms(V), axis=-1, keepdims=True)
    unit = ratio(xp, V, _each(peak, 2))
    dgains = ratio(xp, 2 * xp.sum(unit * dV, axis=(-2, -1)), peak)
    hessian = part.criterion.hessian(part, information, unit, gram)
    shift = _each(balancing_change(part, hessian, weights, dgains), 2) * V
    back_Z, back_V = inverse(part.combine(shift))
    dX = (shift + column * (dV - back_V)) / root
    return _Change((dZ - back_Z) / _each(lam, 2), backend.scatter(dX, index, model.p))
