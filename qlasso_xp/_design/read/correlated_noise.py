"""Noise that is correlated among a run's responses, which mixing them makes independent."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from qlasso_backends import Array

from ..._tables.arrays import read_small
from .prior import INPUT_ROUNDING


def noise_root(name: str, noise: Any, shape: tuple[int, ...]) -> Array | None:
    """Return the Cholesky factor if the noise is a covariance (q, q), or (1, q, q)."""
    p, *responses, _ = shape
    if not responses or np.shape(noise) not in ((*responses,) * 2, (1, *responses, *responses)):
        return None
    (q,) = responses
    matrix = read_small(name, noise, None)
    is_symmetric = np.abs(matrix - matrix.mT).max() <= INPUT_ROUNDING * np.abs(matrix).max()
    is_definite = is_symmetric and np.linalg.eigvalsh(matrix).min() > 0
    if matrix.ndim == 2 and (p == q or q == 1):
        if q == 1 or not is_definite:
            return None
        raise ValueError(
            f"{name} could be the covariance of the {q} responses, or a variance for each response "
            f"of the {p} candidates; for the first, pass {name}[None]"
        )
    if not is_definite:
        fault = "positive definite" if is_symmetric else "symmetric"
        raise ValueError(f"{name} has the shape of the responses' covariance, but is not {fault}")
    return np.linalg.cholesky(matrix.reshape(q, q))


def whitener_of(root: Array) -> Array:
    return solve_triangular(root, np.eye(len(root)), lower=True)
