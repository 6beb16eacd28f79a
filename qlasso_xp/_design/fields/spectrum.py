"""Lower bounds on a field's eigenvalues: those of the part that some landmarks explain.

With the landmarks' whitener W, and their covariances B with the points times the measure's roots,
they are the eigenvalues of WBBᵀWᵀ.
"""

import math

import numpy as np

from qlasso_backends import Array, column_ranges

from ..._tuning.runs import BLOCK
from .random_field import Field, landmarks, matrix_of
from .sensors import EPS, Sensors, whitener_for

# The share of the bound that the quicker order of the products may lose to rounding.
AFFORDABLE_LOSS = 0.01


def explained_spectrum(field: Field, size: int) -> Array:
    index, masses = landmarks(field, size)
    anchors = field.points[index]
    total = float(field.measure @ field.variances)
    whitener = whitener_for(field.kernel, Sensors(anchors, np.zeros(len(index))), total)
    used = np.flatnonzero(field.measure)

    def amplified(diagonal: Array) -> float:
        """Bound by how much the rounding in a BBᵀ with this diagonal moves an eigenvalue."""
        rounding = EPS * math.sqrt(len(used) + 4 * len(index))
        return rounding * float(np.sum((np.abs(whitener) @ np.sqrt(diagonal)) ** 2))

    # Whitening BBᵀ takes a third of the work of whitening B, but squares the condition number.
    expected = matrix_of(field.kernel, anchors, anchors) ** 2 @ masses
    typical_residual = math.exp(-2 * np.log(whitener.diagonal()).mean())
    whitens_last = len(index) * amplified(expected) <= AFFORDABLE_LOSS * typical_residual

    moments = np.zeros((len(index),) * 2)
    for run in column_ranges(len(used), BLOCK // len(index)):
        scales = np.sqrt(field.measure[used[run]]), np.ones(len(index))
        shares = matrix_of(field.kernel, field.points[used[run]], anchors, scales)
        if not whitens_last:
            shares = shares @ whitener.T
        moments += shares.T @ shares
    error = 0.0
    if whitens_last:
        error = amplified(moments.diagonal())
        moments = whitener @ moments @ whitener.T
    values = np.linalg.eigvalsh(moments)
    return values - error - 8 * len(values) * EPS * values[-1]
