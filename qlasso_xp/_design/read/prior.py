"""The prior on the parameters, held as a root of its covariance."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf, dtrcon

from qlasso_backends import Array, host_backend

from ..._core.memory import require_factor
from ..._tables.arrays import Table, column_order, read_small

EPS = float(np.finfo(float).eps)
# A covariance may have been computed in float32.
INPUT_ROUNDING = 1e-6
# Beyond this condition number of the correlations' root, its inverse is no good for describing it.
STIFF = 1e4


class Prior(NamedTuple):
    # A number, infinite for no prior; or S (m, k) with SSᵀ the covariance, which has the rank k.
    # If k = m it is lower triangular.
    root: Array
    text: str
    is_stiff: bool = False  # whether some combinations are known exactly, or nearly so

    @property
    def exists(self) -> bool:
        return bool(np.isfinite(self.root).all())

    @property
    def is_singular(self) -> bool:
        """Then so is every posterior covariance, and D's value is zero."""
        return self.root.ndim == 2 and self.root.shape[1] < self.root.shape[0]

    def matrix(self, m: int) -> Array:
        return self.root if self.root.ndim else self.root * np.eye(m)

    def log_determinant(self, m: int) -> float:
        """That of the root."""
        if self.is_singular:
            return -np.inf
        diagonal = self.root.diagonal() if self.root.ndim else np.full(m, self.root)
        return float(np.log(np.abs(diagonal)).sum())

    def rows(self, m: int) -> Array:
        """Return rows that with unit noise would say as much as the prior, unless it is stiff."""
        if self.root.ndim == 0:
            return np.eye(m) / self.root
        return solve_triangular(self.root, np.eye(m), lower=True)


NO_PRIOR = Prior(np.array(np.inf), "none")


def read_prior(prior_cov: Any, table: Table) -> Prior:
    if prior_cov is None:
        return NO_PRIOR
    if isinstance(prior_cov, float) and prior_cov == np.inf:
        raise ValueError("prior_cov is infinite; for no prior, pass prior_cov=None")
    prior = read_small("prior_cov", prior_cov, table.columns, (0, -1))
    labels = table.column_names()
    m = len(labels)
    if prior.shape not in ((), (m,), (m, m)):
        raise ValueError(
            f"prior_cov must be one number or have shape ({m},) or ({m}, {m}), got {prior.shape}"
            + column_order(table)
        )
    if prior.ndim == 0:
        if prior <= 0:
            raise ValueError(f"prior_cov must be positive, got {prior:g}")
        return Prior(np.array(np.sqrt(prior)), f"variance {prior:g} for each parameter")
    require_factor(
        host_backend(), m, "a prior that is not a single number", "rescale the columns instead"
    )
    text = "a variance for each parameter" if prior.ndim == 1 else "a covariance matrix"
    root, is_stiff = _root_of(np.diag(prior) if prior.ndim == 1 else prior, labels)
    return Prior(root, f"{text}, which is singular" if root.shape[1] < m else text, is_stiff)


def _root_of(covariance: Array, labels: list[Any]) -> tuple[Array, bool]:
    deviations = np.sqrt(np.abs(np.diag(covariance)))
    scales = np.outer(deviations, deviations)
    if (lopsided := np.argwhere(np.abs(covariance - covariance.T) > INPUT_ROUNDING * scales)).size:
        row, column = (labels[k] for k in lopsided[0])
        raise ValueError(f"prior_cov is not symmetric at row {row!r}, column {column!r}")
    covariance = covariance / 2 + covariance.T / 2
    root, failed_at = dpotrf(covariance, lower=True)
    if not failed_at and dtrcon(root / deviations[:, None], uplo="L")[0] > 1 / STIFF:
        return root, False

    units = np.where(deviations > 0, deviations, EPS * deviations[deviations > 0].min(initial=1.0))
    values, vectors = np.linalg.eigh(covariance / units / units[:, None])
    if values[0] < -INPUT_ROUNDING * values[-1] or not deviations.any():
        raise ValueError(
            f"prior_cov is not positive definite: column {labels[failed_at - 1]!r} has "
            f"{'a negative' if deviations.any() else 'no'} variance left, given the columns "
            "before it"
        )
    # A variance within the matrix's own rounding is none.
    kept = values > np.sqrt(len(values)) * 2 * EPS * values[-1]
    if kept.all() and not failed_at:
        return root, True
    root = deviations[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    return (host_backend().linalg.triangle(root.T).T if kept.all() else root), True
