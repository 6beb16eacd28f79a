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
    known = xp.concat(
        [shared.observed / xp.sqrt(shared.observed_noise), _prior_rows(backend, shared.prior, m)]
    )
    known = xp.broadcast_to(known, (*batch, *known.shape))
    shares = xp.broadcast_to(xp.sqrt(xp.minimum(constant(upper), 1 / p))[:, None], (p, q))
    even = xp.concat(
        [scaled * xp.reshape(shares, (-1, 1)), known, backend.zeros(*batch, max(0, m - p * q), m)],
        axis=-2,
    )
    wanted = {
        "A": backend.eye(m),
        "I": xp.reshape(rows, scaled.shape) / math.sqrt(p),
        "D": backend.zeros(1, m),
    }
    wanted_rows = wanted.get(letter, shared.target)
    slack, scales = 8 * backend.eps, xp.max(xp.abs(constant(even)), axis=-2, keepdims=True)
    is_valid = (
        xp.all(xp.isfinite(scales), axis=(-2, -1))
        & xp.all(xp.isfinite(wanted_rows), axis=(-2, -1))
        & xp.all((lower >= 0) & (shared.lower <= shared.upper))
        & (n > 0)
        & (xp.sum(lower) <= 1 + slack)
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
    else:
        peak = xp.max(xp.abs(constant(target)), axis=(-2, -1), keepdims=True)
        peak = xp.where(peak > 0, peak, 1.0)
        target, log_unit = (target / peak).mT, 2 * xp.log(peak[..., 0, 0])
    if target.shape[-1] > m:
        # Only KKᵀ matters. Projecting on K's own row space keeps that, and its first derivative.
        target = target @ backend.linalg.qr(constant(target).mT)[0]
    bounds = (xp.broadcast_to(x, (*batch, p)) for x in (lower, upper))
    arrays = Arrays(xp.reshape(scaled @ basis, rows.shape), target, known, *bounds)
    return LiveForm(arrays, log_unit, noise, is_valid, is_estimable)


def _prior_rows(backend: Backend, prior: Array | None, m: int) -> Array:
    if prior is None:
        return backend.zeros(0, m)
    if prior.ndim < 2:
        return backend.eye(m) / backend.xp.sqrt(prior)
    return backend.linalg.solve_lower(
        backend.linalg.cholesky((prior + prior.mT) / 2), backend.eye(m)
    )
