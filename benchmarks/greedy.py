"""Plain greedy selection, and criteria by their definitions. Nothing here uses the library."""

from typing import Any

import numpy as np


def moments(X: Any) -> Any:
    return sum(
        part.T.astype(float) @ part.astype(float) for part in np.array_split(X, 1 + len(X) // 8192)
    ) / len(X)


def mean_variance(X: Any, chosen: Any) -> float:
    """The I criterion of some rows, with a standard normal prior and unit noise."""
    rows = X[chosen].astype(float)
    return float(np.trace(np.linalg.solve(np.eye(X.shape[1]) + rows.T @ rows, moments(X))))


def greedy_rows(X: Any, n: int) -> list[int]:
    """Add the best row n times, by rank-one updates, at two products of X with a vector each."""
    second = X.T @ X / len(X)
    covariance, chosen = np.eye(X.shape[1], dtype=X.dtype), []
    leverages, relevances = np.vecdot(X, X), np.vecdot(X @ second, X)
    for _ in range(n):
        gains = relevances / (1 + leverages)
        gains[chosen] = -np.inf
        chosen.append(best := int(gains.argmax()))
        spread, pivot = covariance @ X[best], 1 + leverages[best]
        shares, pulls = X @ spread / pivot, X @ (covariance @ (second @ spread))
        relevances += shares * (shares * relevances[best] - 2 * pulls)
        leverages -= shares * shares * pivot
        covariance -= np.outer(spread, spread / pivot)
    return chosen


def true_imse(covariance: Any, sensors: Any, noise: float = 0.0) -> float:
    own = covariance[np.ix_(sensors, sensors)] + noise * np.eye(len(sensors))
    explained = np.sum(covariance[sensors] * np.linalg.solve(own, covariance[sensors]), axis=0)
    return float(np.mean(covariance.diagonal() - explained))


def greedy_sensors(covariance: Any, installed: Any, allowed: Any, n: int) -> list[int]:
    """Add the sensor that lowers the exact mean variance most, n times."""
    left, chosen = covariance.copy(), list(installed)
    for step in range(len(chosen) + n):
        if step == len(chosen):
            gains = np.where(
                allowed, np.sum(left**2, axis=0) / np.maximum(left.diagonal(), 1e-9), -1
            )
            chosen.append(int(gains.argmax()))
        column = left[chosen[step]].copy()
        left -= np.outer(column, column / column[chosen[step]])
    return chosen


def greedy_from_covariances(
    column: Any, variances: Any, cross: Any, noise: float, n: int, sweeps: int = 0
) -> list[int]:
    """Choose n distinct candidates one by one, and then each of them again in some sweeps.

    `column(k)` is candidate k's covariance with all, and `cross` (p, r) theirs with the targets.
    Without targets it takes the most information. A run is taken back as one of negative noise.
    """
    updates, scales = np.empty((n + 2 * n * sweeps, len(variances))), []
    variances = variances.astype(float)
    cross = None if cross is None else cross.astype(float)

    def measure(k: int, noise: float) -> None:
        earlier = updates[: len(scales)]
        updates[len(scales)] = update = column(k) - (earlier[:, k] * scales) @ earlier
        scales.append(1 / (update[k] + noise))
        variances[:] -= scales[-1] * update**2
        if cross is not None:
            cross[:] -= np.outer(scales[-1] * update, cross[k])

    chosen: list[int] = []
    for _ in range(n + n * sweeps):
        if len(chosen) == n:
            measure(chosen.pop(0), -noise)
        gains = 1.0 * variances if cross is None else np.vecdot(cross, cross) / (variances + noise)
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
        measure(chosen[-1], noise)
    return chosen
