"""The change of variables for arrays that may be traced, or have derivatives.

The basis is a constant, as any invertible one leaves the design as it is. What is expressed in it
keeps its derivatives.
"""

import math
from typing import NamedTuple

from qlasso_backends import Array, Backend

from ..._core.arithmetic import ratio
from ..._core.capped import Arrays
from ..read.live import Counts, Known
from .estimability import unit_rows

# A traced covariance that is less symmetric than this is no rounded one.
ASYMMETRY = 1e-3


class LiveForm(NamedTuple):
    arrays: Arrays
    log_unit: Array  # of the variance over the solver's value
    noise: Array  # the relative error that rounding in the new rows may cause
    is_valid: Array
    is_estimable: Array


def live_form(backend: Backend, rows: Array, model: Known, counts: Counts, letter: str) -> LiveForm:
    xp, constant, (*batch, p, q, m) = backend.xp, backend.control.constant, rows.shape
    n, least, most = (x[..., 0, :] for x in counts)
    # A bound that no weight reaches keeps the barrier finite.
    lower, upper = least / n, xp.where(most < 2 * n, most, 2 * constant(n)) / n
    scaled = xp.reshape(rows * xp.sqrt(counts.n / model.noise)[..., None], (*batch, p * q, m))
    known = model.observed / xp.sqrt(model.observed_noise)
    wanted = {
        "A": backend.eye(m),
        "I": xp.reshape(rows, scaled.shape) / math.sqrt(p),
        "D": backend.zeros(1, m),
    }
    wanted_rows = wanted.get(letter, model.target)
    prior = prior_of(backend, model.prior, m, backend.eps)
    if prior.change is not None:
        scaled, known, wanted_rows = (x @ prior.change for x in (scaled, known, wanted_rows))
    known = xp.concat(
        [xp.broadcast_to(x, (*batch, *x.shape[-2:])) for x in (known, prior.rows)], axis=-2
    )
    # An even design measures all that any feasible one does, and no more.
    slack, spare = 8 * backend.eps, 1 - xp.sum(lower, axis=-1, keepdims=True)
    shares = constant(xp.minimum(upper, lower + xp.where(spare > slack, spare, 0.0) / p))
    even = xp.reshape(
        xp.reshape(scaled, rows.shape) * xp.sqrt(shares)[..., None, None], scaled.shape
    )
    even = xp.concat([even, known, backend.zeros(*batch, max(0, m - p * q), m)], axis=-2)
    scales = backend.largest(xp.abs(constant(even)), axis=-2)[..., None, :]
    is_valid = (
        xp.all(xp.isfinite(scales), axis=(-2, -1))
        & xp.all(xp.isfinite(wanted_rows), axis=(-2, -1))
        & xp.all((lower >= 0) & (least <= most) & (n > 0) & (spare >= -slack), axis=-1)
        & (xp.sum(upper, axis=-1) >= 1 - slack)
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


def prior_of(backend: Backend, covariance: Array | None, m: int, eps: float) -> _Prior:
    """`eps` is the precision to which the covariance is known."""
    xp, linalg, identity = backend.xp, backend.linalg, backend.eye(m)
    if covariance is None:
        return _Prior(backend.zeros(0, m))
    if covariance.shape[-1] < m:
        return _Prior(identity / xp.sqrt(covariance))
    given, covariance = covariance, (covariance + covariance.mT) / 2
    variances = backend.control.constant(linalg.diagonal(covariance))[..., None]
    deviations = xp.sqrt(variances)
    asymmetry = xp.abs(given - covariance) - ASYMMETRY * deviations * deviations.mT
    is_sound = xp.all(asymmetry <= 0, axis=(-2, -1), keepdims=True)
    is_sound &= xp.any(variances > 0, axis=-2, keepdims=True)
    rounding = 2 * m * eps * variances + xp.where(variances == 0, backend.tiny**0.5, 0 * variances)
    lowered = linalg.cholesky(backend.control.constant(covariance) - identity * rounding)
    is_singular = ~xp.all(linalg.diagonal(lowered) > 0, axis=-1)
    flags = is_singular[..., None, None]
    root = linalg.cholesky(covariance + identity * xp.where(flags, rounding, 0.0))
    rows = linalg.inverse_root(xp.where(flags, identity, root)).mT
    return _Prior(xp.where(is_sound, rows, xp.nan), xp.where(flags, root, identity), is_singular)
