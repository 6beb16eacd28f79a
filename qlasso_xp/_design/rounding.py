"""Efficient rounding (Pukelsheim and Rieder, 1992)."""

import numpy as np

from qlasso_backends import Array


def round_weights(weights: Array, n: int, *, repeats: bool) -> Array:
    """Return counts that sum to n. If the support is larger than n, its heaviest points get one."""
    counts = np.zeros(len(weights), dtype=np.int64)
    support = np.flatnonzero(weights)
    if n <= len(support) or not repeats:
        counts[np.argsort(-weights, kind="stable")[:n]] = 1
        return counts
    shares = weights[support] / weights.sum()
    runs = np.ceil((n - len(support) / 2) * shares).astype(np.int64)
    while runs.sum() < n:
        runs[np.argmin(runs / shares)] += 1
    while runs.sum() > n:
        runs[np.argmax((runs - 1) / shares)] -= 1
    counts[support] = runs
    return counts
