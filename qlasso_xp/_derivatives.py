"""Implicit derivatives of a solve. They use the answer alone, not the iterations that found it.

With Z = M⁻¹K and Vᵢ = AᵢᵀZ, the optimum satisfies M(w)Z = K, Σwᵢ = 1 and ‖Vᵢ‖² = const on the support.
"""

from collections.abc import Sequence
from functools import partial

from qlasso_backends import Array

from ._checks import Data
from ._information import column_gram, cross_leverages, design_point, factorise
from ._problem import Problem, inner, ratio
from ._result import Result
from ._sizes import capacities
from ._solvers.newton import on_simplex, weight_hessian


def result_tangents(
    data: Data, result: Result, tangents: Sequence[Array | None], *, exact_zeros: bool
) -> Result:
    """Return the changes of the result's fields; None stands for a zero, in and out."""
    backend, xp, lam = data.backend, data.backend.xp, data.lam
    (p, q, r), m = data.block_shape, data.A.shape[0]
    dA, dK, dlam = tangents
    dlam = 0.0 if dlam is None else dlam
    coef, Z = xp.reshape(result.coef, (p, q, r)), xp.reshape(result.dual, (m, r)) / lam
    # The change of K − M(w)Z through all but its term A·W·dAᵀZ.
    push = (xp.zeros_like(Z) if dK is None else xp.reshape(dK, (m, r))) - dlam * Z

    # The optimal w is stationary, so the value needs no linear system.
    value_push = push if dA is None else push - backend.combine(dA, coef)
    dvalue = inner(xp, Z, 2 * value_push + dlam * Z)

    used = backend.block_norms(coef) > 0
    if not exact_zeros:
        # Near the optimum either a weight or its candidate's slack vanishes; the larger one stays.
        scores = backend.scores(data.A, [Z])[0]
        used &= result.weights > 1 - ratio(xp, scores, xp.max(scores))
    sizes = capacities(m, p, q, r, exact_zeros=exact_zeros)
    index = backend.top_k(xp.astype(used, backend.dtype), sizes[-1])
    weights = backend.take(xp.where(used, result.weights, 0.0), index)
    count = xp.count_nonzero(used)
    dweights, dcoef, dZ = backend.switch(
        xp.sum(count > backend.integers(sizes[:-1])),
        [partial(_support_tangents, size) for size in sizes],
        Problem(backend, backend.columns(data.A, index), Z, lam, weights, weights > 0),
        None if dA is None else backend.columns(dA, index),
        push,
    )
    # A support beyond the largest capacity has no derivative here, and must not look as if it had.
    trusted = xp.where(count <= sizes[-1], xp.ones_like(lam), xp.nan)
    return Result(
        coef=xp.reshape(backend.scatter(trusted * dcoef, index, p), result.coef.shape),
        weights=backend.scatter(trusted * dweights, index, p),
        dual=xp.reshape(trusted * (lam * dZ + dlam * Z), result.dual.shape),
        value=dvalue,
        objective=lam * dvalue + dlam * result.value,
        gap=None,
        efficiency=None,
        eliminated=None,
        n_iter=None,
        status=None,
    )


def _support_tangents(
    size: int, support: Problem, dA: Array | None, push: Array
) -> tuple[Array, Array, Array]:
    """Return dw, dX and dZ, working on `size` of the candidates of `support`.

    `support` carries Z as its target, and the weights in place of the norms.
    """
    backend, xp = support.backend, support.xp
    index = backend.top_k(xp.astype(support.alive, backend.dtype), size)
    part = support.restrict(index)
    Z, weights, used = part.target, part.squared_norms, part.alive
    column = weights[:, None, None]
    V = xp.where(used[:, None, None], part.correlate(Z), 0.0)
    gram = column_gram(part)
    information = factorise(part, weights, gram)

    def inverse(rhs: Array) -> tuple[Array, Array]:
        """Return M⁻¹·rhs and Aᵀ times it."""
        point = design_point(part._replace(target=rhs), information)
        return point.dual / part.lam, point.correlations / part.lam

    direct = xp.zeros_like(V)
    if dA is not None:
        dA = backend.columns(dA, index)
        direct = backend.correlate(dA, Z)
        push = push - backend.combine(dA, column * V) - part.combine(column * direct)
    dZ, dV = inverse(push)
    dV = dV + direct

    # The weights move so that ‖Vᵢ‖² changes equally over the support. V is taken at unit scale.
    peak = xp.max(backend.block_norms(V))
    unit = ratio(xp, V, peak)
    dgains = 2 * xp.sum(unit * dV, axis=(1, 2)) * ratio(xp, xp.ones_like(peak), peak)
    hessian = weight_hessian(part, cross_leverages(part, information, gram), unit)
    # Matching the penalty to the Hessian's own size keeps it from hiding that when λ is large.
    stiffness = xp.vecdot(weights, xp.linalg.diagonal(hessian))
    hessian = on_simplex(part, hessian, weights, stiffness)
    diagonal = xp.where(used, xp.linalg.diagonal(hessian), 0.0)
    balance = ratio(xp, xp.ones_like(diagonal), xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0)))
    balance = xp.where(diagonal > 0, balance, 0.0)
    # Where the design is not unique the system is singular: move least.
    solver = backend.pseudo_inverse(
        balance[:, None] * hessian * balance, 8 * size**0.5 * backend.eps
    )
    dweights = balance * (solver @ (balance * (dgains - xp.vecdot(weights, dgains))))

    shift = dweights[:, None, None] * V
    back_Z, back_V = inverse(part.combine(shift))
    dcoef = shift + column * (dV - back_V)
    spread = partial(backend.scatter, index=index, size=support.p)
    return spread(dweights), spread(dcoef), dZ - back_Z
