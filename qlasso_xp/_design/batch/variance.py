"""The true variance of chosen runs, with its derivatives."""

from typing import NamedTuple

from qlasso_backends import Array, Backend

from ..._core.accurate import product
from ..._core.criteria import Criterion
from ..._core.orthogonal import orthonormalised, value_after
from ..live.form import prior_of
from ..live.question import Known
from .rounds import times


class CovarianceRoot(NamedTuple):
    """S with SSᵀ the covariance before the runs."""

    rough: Array  # (m, m), or (1, 1) for a multiple of the identity
    log_volume: Array  # log |det S| / m
    # After observed rows, S = rough · fine. Rows like those nearly cancel in the first product.
    fine: Array | None = None

    @property
    def matrix(self) -> Array:
        return self.rough if self.fine is None else self.rough @ self.fine

    def standardised(self, backend: Backend, rows: Array) -> Array:
        if self.fine is None:
            return times(rows, self.rough)
        return _accurately(backend, rows, self.rough) @ self.fine


def _accurately(backend: Backend, rows: Array, matrix: Array) -> Array:
    xp = backend.xp
    peaks = xp.max(xp.abs(matrix), axis=1)
    # Scaling by powers of two is exact, and balances the product.
    scales = backend.power_of_two(xp.where(peaks > 0, peaks, 1.0))
    return product(backend, rows * scales, matrix / scales[:, None], exact=True)


def covariance_root(backend: Backend, known: Known, m: int, eps: float) -> CovarianceRoot:
    """`eps` is the precision of the user's arrays."""
    xp = backend.xp
    covariance = None if known.prior is None else backend.asarray(known.prior)
    has_observed = known.observed.shape[0] > 0
    if covariance is not None and covariance.shape == (1, 1) and not has_observed:
        return CovarianceRoot(xp.sqrt(covariance), xp.log(covariance[0, 0]) / 2)

    def changed(root: Array) -> Array:
        return root if prior.change is None else prior.change @ root

    def log_volume_of(triangle: Array) -> Array:
        found = xp.mean(xp.log(xp.abs(backend.linalg.diagonal(triangle))))
        return found if prior.change is None else xp.where(prior.is_singular, -xp.inf, found)

    prior = prior_of(backend, known._replace(prior=covariance), m, eps)
    observed = backend.asarray(known.observed)
    deviations = xp.sqrt(backend.asarray(known.observed_noise))
    every = xp.concat([observed / deviations @ changed(backend.eye(m)), prior.rows])
    first = orthonormalised(backend, every)[1]
    if not has_observed:
        return CovarianceRoot(changed(first), log_volume_of(first))
    first = backend.control.constant(first)
    measured = _accurately(backend, observed, changed(first)) / deviations
    fine = orthonormalised(backend, xp.concat([measured, prior.rows @ first]))[1]
    return CovarianceRoot(changed(first), log_volume_of(first @ fine), fine)


def variance_after(
    backend: Backend,
    rows: Array,
    noise: Array,
    targets: Array,
    known: Known,
    *,
    criterion: Criterion,
    eps: float,
) -> Array:
    """Take the chosen rows (b, n, q, m), their noise, the targets (b, r, m) and what is known."""
    xp = backend.xp
    count, *_, m = rows.shape
    root = covariance_root(backend, known, m, eps)
    runs = root.standardised(backend, rows) / xp.sqrt(noise)[..., None]
    target = root.standardised(backend, targets).mT
    value = value_after(backend, criterion, xp.reshape(runs, (count, -1, m)), target)
    if criterion.has_target:
        return value
    # One factor at a time, as their product may overflow.
    return value * xp.exp(root.log_volume) * xp.exp(root.log_volume)
