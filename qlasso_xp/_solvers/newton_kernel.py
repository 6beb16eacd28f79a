"""A model on the simplex or under bounds, as the Newton kernel takes it."""

from qlasso_backends import Array, Designs, NewtonSettings, Weighting

from .._core.arithmetic import clip, normalised, ratio
from .._core.feasible import Bounds
from .._core.information import by_columns, gram_of, shifted_cholesky
from .._core.problem import Model


def _weight_limits(model: Model) -> tuple[Array, Array]:
    feasible = model.feasible
    if isinstance(feasible, Bounds):
        return feasible.lower / feasible.runs, feasible.upper / feasible.runs
    return model.backend.zeros(model.p), model.backend.full((model.p,), 2.0)


def kernel_weights(
    model: Model, coef: Array | None, settings: NewtonSettings, caps: Array = None
) -> Weighting:
    """Return a proposal whose weights are within their limits, or NaN. Their sum may be wrong.

    `caps` give each problem of a batch upper limits of its own.
    """
    backend = model.backend
    xp = model.xp
    p, q = model.p, model.q
    rows, target = _on_the_smaller_side(model)
    m = rows.shape[-1]
    lower, upper = _weight_limits(model)
    upper = upper if caps is None else caps
    designs = Designs(
        rows=xp.reshape(rows, (-1, p, q, m)),
        targets=xp.reshape(target, (-1, m, model.r)),
        known=xp.reshape(model.lam, (-1, 1, 1)) * backend.eye(m),
        lower=lower[None, :],
        upper=xp.reshape(upper, (-1, p)),
    )
    if coef is not None:
        sizes = xp.reshape(backend.block_norms(coef), (-1, p))
        total = xp.sum(sizes, axis=-1, keepdims=True) if model.is_lasso else xp.ones_like(sizes)
        designs = designs._replace(start=ratio(xp, sizes, total))
    assert backend.kernels is not None
    weights, *counts = backend.kernels.newton(designs, settings)
    batch = tuple(model.lam.shape)
    weights = clip(xp, xp.reshape(weights, (*batch, p)), lower, upper)
    weights = normalised(xp, weights) if model.feasible.is_simplex else weights
    return Weighting(weights, *(xp.reshape(x, batch) for x in counts))


def is_narrow(model: Model, weights: Array, settings: NewtonSettings) -> Array:
    """Say whether no more weights are between their limits than a working set holds."""
    lower, upper = _weight_limits(model)
    between = model.backend.count((weights > lower) & (weights < upper))
    return between <= settings.capacity + 3 * settings.offers


def _on_the_smaller_side(model: Model) -> tuple[Array, Array]:
    """Return Aᵀ and K, for few columns in a basis of their span, which changes no gain."""
    if not by_columns(model):
        return model.candidates.dense().mT, model.target
    backend = model.backend
    gram = gram_of(model) + backend.eps * model.lam[..., None, None] * backend.eye(
        model.p * model.q
    )
    lower = shifted_cholesky(backend, gram)
    correlations = model.xp.reshape(model.correlate(model.target), (*lower.shape[:-1], model.r))
    return lower, backend.linalg.solve_lower(lower, correlations)
