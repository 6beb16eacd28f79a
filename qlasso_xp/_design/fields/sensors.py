"""What sensors leave of a field's variance, under its whole kernel.

With their covariance K, noise included, the posterior's is k(x, y) − k(x, S) K⁻¹ k(S, y).
"""

from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, host_backend

from .random_field import Field, Kernel, in_blocks, matrix_of

EPS = float(np.finfo(float).eps)


class Sensors(NamedTuple):
    points: Array
    noise: Array  # variances

    def joined(self, other: "Sensors") -> "Sensors":
        return Sensors(*map(np.concatenate, zip(self, other, strict=True)))

    def some(self, index: Array) -> "Sensors":
        return Sensors(self.points[index], self.noise[index])


def whitener_for(kernel: Kernel, sensors: Sensors, field_variance: float) -> Array:
    """Return the inverse of K's Cholesky factor, with the diagonal raised by its rounding."""
    matrix = matrix_of(kernel, sensors.points, sensors.points) + np.diag(sensors.noise)
    # A site may have no variance at all, as at the start of a Brownian motion.
    scales = np.maximum(matrix.diagonal(), field_variance)
    for jitter in 4 * len(matrix) * EPS * 100.0 ** np.arange(6):
        try:
            lower = np.linalg.cholesky(matrix + np.diag(jitter * scales))
        except np.linalg.LinAlgError:
            continue
        return host_backend().linalg.inverse_root(lower).T
    raise ValueError("kernel is not positive semi-definite at the sensors")


def posterior_variances(field: Field, sensors: Sensors) -> Array:
    """Return the variance that is left at each of the field's points."""
    whitener = whitener_for(field.kernel, sensors, field.measure @ field.variances)
    left = field.variances.copy()

    def explain(run: slice, block: Array) -> None:
        shares = block @ whitener.T
        left[run] -= np.vecdot(shares, shares)

    in_blocks(field.kernel, field.points, sensors.points, explain)
    if left.min() < -1e-3 * field.variances.max():
        raise ValueError(
            f"kernel is not positive semi-definite: it leaves point {left.argmin()} a negative "
            "variance"
        )
    return np.maximum(left, 0)
