"""What is said of a design under the user's own model, and not the solvers'."""

import numpy as np

from qlasso_backends import Array, responses

from ..model.original import Original

# Predictions are kept for at most this many candidates, and this many multiplications.
MOST_PREDICTIONS = 10_000
PREDICTION_WORK = 2e8


def prediction_variances(original: Original, runs: Array, deviations: Array) -> Array:
    """Return the variances of the predictions at the candidates, or at a sample of them."""
    candidates = original.candidates
    m = original.m
    p = candidates.A.shape[1]
    q = responses(candidates.A)
    size = min(p, MOST_PREDICTIONS, max(1, int(PREDICTION_WORK / (q * m * min(m, 4000)))))
    index = np.sort(np.random.default_rng(0).choice(p, size, replace=False))
    # The candidates may have been divided by the user's `deviations`, and by the prior's.
    noise = deviations.reshape(p, -1, 1)[index] if deviations.ndim else deviations
    rows = original.coordinates(candidates.some(index)) * (candidates.precisions(index) * noise)
    return original.variances(runs, rows.reshape(-1, m)).reshape(size, q).sum(axis=1)
