"""The change of variables for arrays that may be traced, or have derivatives.

The basis is a constant, as any invertible one leaves the design as it is. What is expressed in it
keeps its derivatives.
"""

import math
from typing import NamedTuple

from qlasso_backends import Array, Backend

from ..._core.arithmetic import ratio
from ..._core.capped import Arrays
from ..read.live import Shared
from .estimability import unit_rows

# A traced covariance that is less symmetric than this is no rounded one.
ASYMMETRY = 1e-3


class LiveForm(NamedTuple):
    arrays: Arrays
    log_unit: Array  # of the variance over the solver's value
    noise: Array  # the relative error that rounding in the new rows may cause
    is_valid: Array
    is_estimable: Array


def live_form(backend: Backend, rows: Array, shared: Shared, letter: str) -> LiveForm:
    xp, constant, (*batch, p, q, m) = backend.xp, backend.control.constant, rows.shape
    n, lower = shared.n, shared.lower / shared.n
    # A bound that no weight reaches keeps the barrier finite.
    upper = xp.where(shared.upper < 2 * n, shared.upper, 2 * constant(n)) / n
    scaled = xp.reshape(rows * xp.sqrt(n / shared.noise)[..., None], (*batch, p * q, m))
    known = shared.observed / xp.sqrt(shared.observed_noise)
    wanted = {
        "A": backend.eye(m),
        "I": xp.reshape(rows, scaled.shape) / math.sqrt(p),
        "D": backend.zeros(1, m),
    }
    wanted_rows, prior = wanted.get(letter, shared.target), _prior_of(backend, shared.prior, m)
    if prior.change is not None:
        scaled, known, wanted_rows = (x @ prior.change for x in (scaled, known, wanted_rows))
    known = xp.concat([known, prior.rows])
    known = xp.broadcast_to(known, (*batch, *known.shape))
    # An even design measures all that any feasible one does, and no more.
    slack, spare = 8 * backend.eps, 1 - xp.sum(lower)
    shares = constant(xp.minimum(upper, lower + xp.where(spare > slack, spare, 0.0) / p))
    shares = xp.broadcast_to(xp.sqrt(shares)[:, None], (p, q))
    even = xp.concat(
        [scaled * xp.reshape(shares, (-1, 1)), known, backend.zeros(*batch, max(0, m - p * q), m)],
        axis=-2,
    )
    scales = xp.max(xp.abs(constant(even)), axis=-2, keepdims=True)
    is_valid = (
        xp.all(xp.isfinite(scales), axis=(-2, -1))
        & xp.all(xp.isfinite(wanted_rows), axis=(-2, -1))
        & xp.all((lower >= 0) & (shared.lower <= shared.upper))
        & (n > 0)
        & (spare >= -slack)
        & (xp.sum(upper) >= 1 - slack)
    )

    even = xp.where(is_valid[..., None, None], constant(even), 0.0)
    scales = xp.where(is_valid[..., None, None] & (scales > 0), scales, 1.0)
    values, directions = backend.linalg.singular_directions(even / scales)
    is_null = values <= (8 + 2 * math.sqrt(m)) * backend.eps * values[..., :1]
    values = xp.where(is_null, xp.inf, values)
    noise = backend.eps * ratio(xp, values[..., 0], xp.min(values, axis=-1))
    noise = xp.where(is_null[..., 0], backend.eps, noise)
    basis = directions / scales.mT / values[..., None, :]
    is_estimable = ~xp.any(is_null, axis=-1)
    if letter not in "AD":
        outside = xp.abs(unit_rows(xp, constant(wanted_rows) / scales) @ directions)
        outside = xp.max(xp.where(is_null[..., None, :], outside, 0.0), axis=(-2, -1))
        is_estimable = outside <= xp.maximum(30 * noise, 1e-8)

    known, target = known @ basis, wanted_rows @ basis
    # A direction that nothing measures is left out, with a unit prior in its place.
    known = known.mT @ known + backend.eye(m) * xp.astype(is_null, backend.dtype)[..., None]
    if letter == "D":
        target = backend.zeros(*batch, m, m)
        log_unit = -2 * xp.mean(xp.log(values * scales[..., 0, :]), axis=-1)
        log_unit = (
            log_unit if prior.change is None else xp.where(prior.is_singular, -xp.inf, log_unit)
        )
    else:
        peak = xp.max(xp.abs(constant(target)), axis=(-2, -1), keepdims=True)
        peak = xp.where(peak > 0, peak, 1.0)
        target, log_unit = (target / peak).mT, 2 * xp.log(peak[..., 0, 0])
    if target.shape[-1] > m:
        target = _square_target(backend, target)
    bounds = (xp.broadcast_to(x, (*batch, p)) for x in (lower, upper))
    arrays = Arrays(xp.reshape(scaled @ basis, rows.shape), target, known, *bounds)
    return LiveForm(arrays, log_unit, noise, is_valid, is_estimable)


def _square_target(backend: Backend, target: Array) -> Array:
    """Return m columns with the same KKᵀ, which is all that matters, and all its derivatives.

    Scaled by its own constant singular values, KKᵀ is the identity, whose factor is accurate.
    """
    xp = backend.xp
    values, directions = backend.linalg.singular_directions(backend.control.constant(target).mT)
    least = 8 * backend.eps * xp.maximum(values[..., :1], 1.0)
    is_null, values = xp.astype(values < least, backend.dtype), xp.maximum(values, least)
    white = (directions / values[..., None, :]).mT @ target
    factor = backend.linalg.cholesky(backend.linalg.add_diagonal(white @ white.mT, is_null))
    return (directions * values[..., None, :]) @ factor


class _Prior(NamedTuple):
    rows: Array  # that measure as much as it does; NaN if it is no covariance
    # A singular covariance SSᵀ has no such rows. Then θ = Sz, and the rows are for z.
    change: Array = None
    is_singular: Array = None


def _prior_of(backend: Backend, covariance: Array | None, m: int) -> _Prior:
    xp, linalg, identity = backend.xp, backend.linalg, backend.eye(m)
    if covariance is None:
        return _Prior(backend.zeros(0, m))
    if covariance.ndim == 0:
        return _Prior(identity / xp.sqrt(covariance))
    given = identity * covariance if covariance.ndim == 1 else covariance
    covariance = (given + given.mT) / 2
    variances = backend.control.constant(linalg.diagonal(covariance))
    deviations = xp.sqrt(variances)
    is_symmetric = xp.all(
        xp.abs(given - covariance) <= ASYMMETRY * deviations[:, None] * deviations
    )
    rounding = 2 * m * backend.eps * variances + xp.where(variances == 0, backend.tiny**0.5, 0.0)
    lowered = linalg.cholesky(backend.control.constant(covariance) - identity * rounding)
    is_singular = ~xp.all(linalg.diagonal(lowered) > 0)
    root = linalg.cholesky(covariance + identity * xp.where(is_singular, rounding, 0.0))
    rows = linalg.solve_lower(xp.where(is_singular, identity, root), identity)
    return _Prior(
        xp.where(is_symmetric, rows, xp.nan), xp.where(is_singular, root, identity), is_singular
    )
