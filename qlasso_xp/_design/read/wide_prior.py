"""A prior covariance that is only ever multiplied by, so that no m × m matrix is formed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from qlasso_backends import Array

from ..._tables.arrays import Table, read_small, read_table
from ..._tuning.whitening import FEW_PARAMETERS
from .prior import Prior

# What an iterative solver inside an operator may leave of a symmetry or of an adjoint.
SOLVER_ERROR = 1e-4
PROBES = 4


class WidePrior(NamedTuple):
    times: Callable[[Array], Array]  # takes rows (k, m) to rows · Σ
    diagonal: Array | None  # None if that is unknown
    is_diagonal: bool
    log_determinant: float | None
    text: str

    @classmethod
    def of(cls, prior: Prior, m: int) -> "WidePrior":
        root = prior.root
        logarithm = 2 * prior.log_determinant(m)
        if not root.ndim:
            return cls(
                lambda rows: rows * root**2, np.full(m, root**2), True, logarithm, prior.text
            )
        diagonal = np.vecdot(root, root)
        return cls(lambda rows: rows @ root @ root.T, diagonal, False, logarithm, prior.text)

    @property
    def is_isotropic(self) -> bool:
        return self.diagonal is not None and self.is_diagonal and not np.ptp(self.diagonal)


def checked_product(name: str, multiply: Callable[[Array], Any], columns: Array) -> Array:
    found = np.asarray(multiply(columns))
    if np.iscomplexobj(found) or not np.isfinite(found).all():
        raise ValueError(f"{name} has returned values that are not real and finite")
    return found.astype(float, copy=False)


def read_wide_prior(prior_cov: Any, table: Table) -> tuple[Any, WidePrior | None]:
    """Return what `read_prior` is to see, and a wide prior for which that only stands in."""
    m = table.values.shape[-1]
    is_operator = isinstance(prior_cov, LinearOperator)
    if is_operator or sparse.issparse(prior_cov):
        if prior_cov.shape != (m, m):
            raise ValueError(f"prior_cov must have shape ({m}, {m}), got {prior_cov.shape}")
        if m > FEW_PARAMETERS:
            return 1.0, _of_an_operator(prior_cov) if is_operator else _of_sparse(prior_cov)
        if is_operator:
            _of_an_operator(prior_cov)
            matrix = checked_product("prior_cov", prior_cov.matmat, np.eye(m))
            return (matrix + matrix.T) / 2, None
    elif m > FEW_PARAMETERS and np.shape(prior_cov) == (m,):
        return 1.0, _of_a_diagonal(read_small("prior_cov", prior_cov, table.columns))
    return prior_cov, None


def _of_a_diagonal(diagonal: Array) -> WidePrior:
    _check_variances(diagonal)
    with np.errstate(divide="ignore"):
        logarithm = float(np.log(diagonal).sum())
    text = "a variance for each parameter"
    return WidePrior(lambda rows: rows * diagonal, diagonal, True, logarithm, text)


def _check_variances(diagonal: Array) -> None:
    if diagonal.min() < 0 or not diagonal.any():
        fault = "a negative" if diagonal.any() else "no"
        raise ValueError(
            f"prior_cov is not positive definite: column {diagonal.argmin()} has {fault} variance"
        )


def _of_sparse(prior_cov: Any) -> WidePrior:
    matrix = read_table("prior_cov", prior_cov).values.astype(float)
    _check_variances(diagonal := matrix.diagonal())
    if np.count_nonzero(diagonal) == matrix.count_nonzero():
        return _of_a_diagonal(diagonal)
    scaling = sparse.diags_array(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)))
    lopsided = abs(scaling @ (matrix - matrix.T) @ scaling).tocoo()
    if lopsided.nnz and lopsided.data.max() > 1e-6:
        row, column = (axis[lopsided.data.argmax()] for axis in lopsided.coords)
        raise ValueError(f"prior_cov is not symmetric at row {row}, column {column}")
    return WidePrior(lambda rows: rows @ matrix, diagonal, False, None, "a sparse covariance")


def _of_an_operator(operator: Any) -> WidePrior:
    def times(rows: Array) -> Array:
        return checked_product("prior_cov", operator.matmat, np.ascontiguousarray(rows.T)).T

    probes = np.random.default_rng(0).standard_normal((PROBES, operator.shape[0]))
    images = times(probes)
    products = images @ probes.T
    # That is the size of a product with another probe.
    typical = np.linalg.norm(images) / PROBES**0.5
    if np.abs(products - products.T).max() > 10 * SOLVER_ERROR * typical:
        raise ValueError(
            "prior_cov is not symmetric: uᵀ(Σv) differs from vᵀ(Σu) for random u and v"
        )
    if products.diagonal().min() <= 0:
        raise ValueError("prior_cov is not positive definite: uᵀΣu is not positive for a random u")
    return WidePrior(times, None, False, None, "a covariance operator")
