"""The posterior under an exact design, and what one run more or less does to it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from qlasso_backends import Array

# An update that changes a variance by more than this factor would cancel too many digits.
LARGEST_UPDATE = 1e5


def _product(left: Array, right: Array) -> Array:
    """Multiply stacks of q × q blocks; for q = 1 broadcasting does that far faster."""
    return left * right if left.shape[-1] == 1 else left @ right


class Posterior(NamedTuple):
    """For candidates Rᵢ of shape (q, m) with unit noise, under a standard normal prior."""

    rows: Array  # (N, q, m)
    target: Array  # K
    counts: Array
    covariance: Array  # C
    leverages: Array  # RᵢCRᵢᵀ
    relevances: Array  # RᵢCKKᵀCRᵢᵀ
    variance: float  # tr KᵀCK

    @classmethod
    def of(cls, rows: Array, target: Array, counts: Array) -> "Posterior":
        m, used = len(target), np.flatnonzero(counts)
        runs = (np.sqrt(counts[used])[:, None, None] * rows[used]).reshape(-1, m)
        root = solve_triangular(
            np.linalg.qr(np.concatenate([runs, np.eye(m)]), mode="r"), np.eye(m)
        )
        whitened, projected = rows.reshape(-1, m) @ root, root.T @ target

        def blocks(matrix: Array) -> Array:
            stacked = matrix.reshape(*rows.shape[:2], -1)
            return np.vecdot(stacked[:, :, None], stacked[:, None])

        variance = float(np.sum(projected**2))
        leverages, relevances = blocks(whitened), blocks(whitened @ projected)
        return cls(rows, target, counts, root @ root.T, leverages, relevances, variance)

    def refreshed(self) -> "Posterior":
        """Recompute everything, without the rounding errors that updates have gathered."""
        return Posterior.of(self.rows, self.target, self.counts)

    def gains(self) -> Array:
        """Return how much the variance would fall with one more run of each candidate."""
        q = self.rows.shape[1]
        if q == 1:
            return self.relevances[:, 0, 0] / (1 + self.leverages[:, 0, 0])
        return np.linalg.trace(np.linalg.solve(np.eye(q) + self.leverages, self.relevances))

    def changed(self, candidate: int, sign: int) -> "Posterior":
        """Add (+1) or remove (−1) one run, by an update of rank q."""
        (count, q, m), counts = self.rows.shape, self.counts.copy()
        counts[candidate] += sign
        pivot = np.eye(q) + sign * self.leverages[candidate]
        factors = pivot[0] if q == 1 else np.linalg.eigvalsh(pivot)
        if not 1 / LARGEST_UPDATE < factors[0] <= factors[-1] < LARGEST_UPDATE:
            return Posterior.of(self.rows, self.target, counts)

        core = sign * (1 / pivot if q == 1 else np.linalg.inv(pivot))
        spread = self.covariance @ self.rows[candidate].T
        aimed = self.covariance @ (self.target @ (self.target.T @ spread))
        cross, pull = ((self.rows.reshape(-1, m) @ x).reshape(count, q, q) for x in (spread, aimed))
        share, own = _product(cross, core), self.relevances[candidate]
        half = _product(share, (pull - _product(share, own) / 2).mT)
        return self._replace(
            counts=counts,
            covariance=self.covariance - spread @ core @ spread.T,
            leverages=self.leverages - _product(share, cross.mT),
            relevances=self.relevances - half - half.mT,
            variance=self.variance - float(np.vdot(core, own)),
        )
