"""The change of variables for arrays that may be traced, or have derivatives.

The basis is a constant, as any invertible one leaves the design as it is. What is expressed in it
keeps its derivatives.
"""

import math
from typing import NamedTuple

from qlasso_backends import Array, Backend

from ..._core.arithmetic import ratio
from ..._core.capped import Arrays
from ..model.basis import CLEAR_GAP, has_clear_rank, rank_tolerance
from ..model.estimability import unit_rows
from ..read.prior import INPUT_ROUNDING
from .question import Counts, Known

# A traced covariance that is less symmetric than this is no rounded one.
ASYMMETRY = 1e-3


class LivePrior(NamedTuple):
    rows: Array  # that measure as much as it does; NaN if it is no covariance
    # A singular covariance SSᵀ has no such rows. Then θ = Sz, and the rows are for z.
    change: Array = None
    is_singular: Array = None


class Stated(NamedTuple):
    """A question as rows with unit noise."""

    runs: Array  # (p, q, m), each as if it had all n runs
    known: Array  # (k, m): the observed rows and the prior's
    wanted: Array  # (r, m)
    prior: LivePrior


class LiveBasis(NamedTuple):
    """Coordinates in which an even design leaves a unit covariance. It has no derivatives."""

    matrix: Array  # whose columns are zero for directions that nothing measures
    is_null: Array
    log_volume: Array  # for each parameter
    noise: Array  # the relative error that rounding in the new rows may cause
    is_sound: Array  # whether the question is valid, and its target can be estimated


def stated(
    backend: Backend, rows: Array, model: Known, n: Array, letter: str, eps: float
) -> Stated:
    """`eps` is the precision of the user's arrays."""
    xp = backend.xp
    *batch, p, q, m = rows.shape
    runs = xp.reshape(rows * xp.sqrt(n / model.noise)[..., None], (*batch, p * q, m))
    known = model.observed / xp.sqrt(model.observed_noise)
    named = {
        "A": backend.eye(m),
        "I": xp.reshape(rows, runs.shape) / math.sqrt(p),
        "D": backend.zeros(1, m),
    }
    wanted = named.get(letter, model.target)
    prior = prior_of(backend, model, m, eps)
    if prior.change is not None:
        runs, known, wanted = (x @ prior.change for x in (runs, known, wanted))
    parts = [xp.broadcast_to(x, (*batch, *x.shape[-2:])) for x in (known, prior.rows)]
    return Stated(xp.reshape(runs, rows.shape), xp.concat(parts, axis=-2), wanted, prior)


def weight_bounds(backend: Backend, counts: Counts) -> tuple[Array, Array]:
    n, least, most = (x[..., 0, :] for x in counts)
    # A bound that no weight reaches keeps the barrier finite.
    most = backend.xp.where(most < 2 * n, most, 2 * backend.control.constant(n))
    return least / n, most / n


def live_basis(backend: Backend, question: Stated, counts: Counts, letter: str) -> LiveBasis:
    xp = backend.xp
    constant = backend.control.constant
    *batch, p, q, m = question.runs.shape
    runs, known, wanted = map(constant, question[:3])
    n, least, most = (constant(x[..., 0, :]) for x in counts)
    lower, upper = map(constant, weight_bounds(backend, counts))
    # An even design measures all that any feasible one does, and no more.
    slack = 8 * backend.eps
    spare = 1 - xp.sum(lower, axis=-1, keepdims=True)
    shares = xp.minimum(upper, lower + xp.where(spare > slack, spare, 0.0) / p)
    even = xp.reshape(runs * xp.sqrt(shares)[..., None, None], (*batch, p * q, m))
    even = xp.concat([even, known, backend.zeros(*batch, max(0, m - p * q), m)], axis=-2)
    scales = backend.largest(xp.abs(even), axis=-2)[..., None, :]
    is_valid = (
        xp.all(xp.isfinite(scales), axis=(-2, -1))
        & xp.all(xp.isfinite(wanted), axis=(-2, -1))
        & xp.all((lower >= 0) & (least <= most) & (n > 0) & (spare >= -slack), axis=-1)
        & (xp.sum(upper, axis=-1) >= 1 - slack)
    )

    even = xp.where(is_valid[..., None, None], even, 0.0)
    scales = xp.where(is_valid[..., None, None] & (scales > 0), scales, 1.0)
    even = even / scales
    plain = _by_cholesky(backend, even, scales)
    is_doubtful = xp.astype(xp.any(is_valid & ~plain.is_sound), xp.int32)
    routes = lambda: plain, lambda: _by_singular_values(backend, question, even, scales, letter)
    basis = backend.control.switch(is_doubtful, routes)
    return basis._replace(is_sound=basis.is_sound & is_valid)


def _by_cholesky(backend: Backend, even: Array, scales: Array) -> LiveBasis:
    """This is sound only for well conditioned rows, but a GPU does not loop over a batch."""
    xp = backend.xp
    linalg = backend.linalg
    gram = even.mT @ even
    root = linalg.inverse_root(linalg.cholesky(gram))
    # The largest sum of a row's magnitudes bounds the eigenvalues.
    norms = xp.max(xp.sum(xp.abs(xp.stack([gram, root @ root.mT])), axis=-1), axis=-1)
    condition = xp.sqrt(norms[0, ...] * norms[1, ...])
    is_plain = (condition <= backend.eps**-0.25) & xp.isfinite(xp.sum(root, axis=(-2, -1)))
    matrix = xp.where(is_plain[..., None, None], root / scales.mT, 0.0)
    log_volume = 2 * xp.mean(xp.log(linalg.diagonal(matrix)), axis=-1)
    is_null = linalg.diagonal(matrix) == 0
    return LiveBasis(matrix, is_null, log_volume, backend.eps * condition, is_plain)


def _by_singular_values(
    backend: Backend, question: Stated, even: Array, scales: Array, letter: str
) -> LiveBasis:
    xp = backend.xp
    m = even.shape[-1]
    wanted = backend.control.constant(question.wanted)
    values, directions = backend.linalg.singular_directions(even)
    least = rank_tolerance(m) * backend.eps * values[..., :1]
    is_null = values <= least
    is_clear = has_clear_rank(xp, values, least)
    values = xp.where(is_null, xp.inf, values)
    noise = backend.eps * ratio(xp, values[..., 0], xp.min(values, axis=-1))
    noise = xp.where(is_null[..., 0], backend.eps, noise)
    is_estimable = ~xp.any(is_null, axis=-1)
    if letter not in "AD":
        outside = xp.abs(unit_rows(xp, wanted / scales) @ directions)
        outside = xp.max(xp.where(is_null[..., None, :], outside, 0.0), axis=(-2, -1))
        is_near = outside <= xp.maximum(30 * noise, 1e-8)
        # Without a clear rank, the variance would depend on where the rounding cuts it off.
        if backend.itemsize < 8 and question.prior.rows.shape[-2]:
            # The variance is computed again in float64, where the prior leaves nothing null.
            is_clear = noise < 1 / (CLEAR_GAP * rank_tolerance(m))
        is_estimable |= is_near & is_clear
    log_volume = -2 * xp.mean(xp.log(values * scales[..., 0, :]), axis=-1)
    matrix = directions / scales.mT / values[..., None, :]
    return LiveBasis(matrix, is_null, log_volume, noise, is_estimable)


def in_basis(
    backend: Backend, question: Stated, basis: LiveBasis, letter: str
) -> tuple[Array, Array, Array, Array]:
    """Return the runs, the target, the known information, and the log of the variance's unit."""
    xp = backend.xp
    *batch, p, q, m = question.runs.shape
    runs = xp.reshape(question.runs, (*batch, p * q, m)) @ basis.matrix
    known = question.known @ basis.matrix
    target = question.wanted @ basis.matrix
    # A direction that nothing measures is left out, with a unit prior in its place.
    known = known.mT @ known + backend.eye(m) * xp.astype(basis.is_null, backend.dtype)[..., None]
    if letter == "D":
        target = backend.zeros(*batch, m, m)
        log_unit = basis.log_volume
        if question.prior.change is not None:
            log_unit = xp.where(question.prior.is_singular, -xp.inf, log_unit)
    else:
        peak = xp.max(xp.abs(backend.control.constant(target)), axis=(-2, -1), keepdims=True)
        peak = xp.where(peak > 0, peak, 1.0)
        target = (target / peak).mT
        log_unit = 2 * xp.log(peak[..., 0, 0])
    return xp.reshape(runs, question.runs.shape), target, known, log_unit


def solvers_arrays(
    backend: Backend, question: Stated, basis: LiveBasis, counts: Counts, letter: str
) -> tuple[Arrays, Array]:
    """Also return the logarithm of the variance over the solver's value."""
    runs, target, known, log_unit = in_basis(backend, question, basis, letter)
    if target.shape[-1] > runs.shape[-1]:
        target = _square_target(backend, target)
    bounds = (backend.xp.broadcast_to(x, runs.shape[:-2]) for x in weight_bounds(backend, counts))
    return Arrays(runs, target, known, *bounds), log_unit


def _square_target(backend: Backend, target: Array) -> Array:
    """Return m columns with the same KKᵀ, which is all that matters, and all its derivatives.

    Scaled by its own constant singular values, KKᵀ is the identity, whose factor is accurate.
    """
    xp = backend.xp
    values, directions = backend.linalg.singular_directions(backend.control.constant(target).mT)
    least = 8 * backend.eps * xp.maximum(values[..., :1], 1.0)
    is_null = xp.astype(values < least, backend.dtype)
    values = xp.maximum(values, least)
    white = (directions / values[..., None, :]).mT @ target
    factor = backend.linalg.cholesky(backend.linalg.add_diagonal(white @ white.mT, is_null))
    return (directions * values[..., None, :]) @ factor


def prior_of(backend: Backend, known: Known, m: int, eps: float) -> LivePrior:
    """`eps` is the precision to which the covariance is known."""
    xp = backend.xp
    linalg = backend.linalg
    identity = backend.eye(m)
    if (covariance := known.prior) is None:
        return LivePrior(backend.zeros(0, m))
    if known.prior_root is not None:
        return LivePrior(identity, backend.asarray(known.prior_root), backend.all_true(()))
    if covariance.shape[-1] < m:
        return LivePrior(identity / xp.sqrt(covariance))
    given = covariance
    covariance = (covariance + covariance.mT) / 2
    fixed = backend.control.constant(covariance)
    variances = linalg.diagonal(fixed)[..., None]
    deviations = xp.sqrt(variances)
    asymmetry = xp.abs(given - covariance) - ASYMMETRY * deviations * deviations.mT
    is_sound = xp.all(asymmetry <= 0, axis=(-2, -1), keepdims=True)
    is_sound &= xp.any(variances > 0, axis=-2, keepdims=True)

    margins = xp.where(variances == 0, 1.0, 2 * m * eps * variances)
    pivots = linalg.diagonal(linalg.cholesky(fixed - identity * margins))
    is_singular = ~xp.all(pivots > 0, axis=-1)
    flags = is_singular[..., None, None]
    root = linalg.cholesky(xp.where(flags, identity, covariance))
    rows = xp.where(is_sound, linalg.inverse_root(root).mT, xp.nan)
    change = xp.where(flags, _singular_root(backend, covariance, eps), identity)
    return LivePrior(rows, change, is_singular)


def _singular_root(backend: Backend, covariance: Array, eps: float) -> Array:
    """Return a root that has no variance in the null space, but the derivative for adding some.

    It is a Cholesky factor in the constant eigenvectors of the correlations. The null space gets a
    variance that is far too small to show, and only keeps the derivative finite.
    """
    xp = backend.xp
    linalg = backend.linalg
    m = covariance.shape[-1]
    fixed = backend.control.constant(covariance)
    variances = linalg.diagonal(fixed)[..., None]
    units = xp.sqrt(xp.where(variances > 0, variances, 1.0))
    values, vectors = linalg.eigh(fixed / units / units.mT)
    largest = values[..., -1:]
    is_null = values <= 2 * math.sqrt(m) * backend.eps * largest
    is_negative = values < -max(INPUT_ROUNDING, 2 * m * eps) * largest
    values = xp.where(is_null, backend.tiny**0.5, values)
    values = xp.where(is_negative | (variances[..., 0] < 0), xp.nan, values)
    # A parameter without variance has no part in the range, whatever the rounding says.
    vectors = xp.where((variances == 0) & ~is_null[..., None, :], 0.0, vectors)
    # These zeros carry the derivative. The largest values come first, as pivots should.
    vectors = xp.flip(vectors, axis=-1)
    values = xp.flip(values, axis=-1)
    moved = vectors.mT @ ((covariance - fixed) / units / units.mT) @ vectors
    return units * vectors @ linalg.cholesky(moved + backend.eye(m) * values[..., None])
