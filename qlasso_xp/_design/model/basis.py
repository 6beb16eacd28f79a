"""Coordinates α in which the rows' directions are spread evenly, whatever the user's units.

The basis need not be accurate, since any invertible one leaves the problem as it is, and so a
sample of the rows will do. Its product with the rows must be, and so is computed in extra precision
where that matters.
"""

import math
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, host_backend, responses

from ..._tuning.whitening import SAMPLE, SAMPLE_PER_COLUMN
from .candidates import Candidates
from .estimability import column_scales, has_part_in, triangle_of, unit_rows

# Beyond this condition number, a plain product would lose too many digits.
ILL_CONDITIONED = 1e5


class Basis(NamedTuple):
    """θ = (span·α + null·β) / scales, where no row says anything about β."""

    scales: Array  # (m,), powers of two
    span: Array  # (m, rank)
    null: Array  # (m, m − rank), orthonormal
    condition: float
    resolution: float  # the relative size, in α, of the rows' rounding errors

    @property
    def log_volume(self) -> float:
        """Return log |det| of the map from (α, β) to θ."""
        return float(np.log(np.linalg.norm(self.span, axis=0)).sum() - np.log(self.scales).sum())

    @property
    def is_ill(self) -> bool:
        return self.condition > ILL_CONDITIONED

    def in_span(self, rows: Array) -> Array:
        """Return the coefficients of α in some linear combinations (..., m) of θ."""
        flat = rows.reshape(-1, len(self.scales)) / self.scales
        found = product(host_backend(), flat, self.span, exact=self.is_ill)
        return found.reshape(*rows.shape[:-1], self.span.shape[1])

    def in_null(self, rows: Array) -> Array:
        return rows / self.scales @ self.null

    def misses(self, rows: Array) -> Array:
        """Mark the linear combinations that depend on β."""
        return has_part_in(rows / self.scales, self.null, self.resolution)


class Sample(NamedTuple):
    """Candidates that stand for all: some drawn at random, and some found to be unlike those."""

    drawn: Array
    unusual: Array

    @property
    def index(self) -> Array:
        return np.union1d(self.drawn, self.unusual)

    def shares(self, p: int) -> Array:
        """Return the share of all p candidates that each stands for."""
        return np.where(np.isin(self.index, self.unusual), 1 / p, 1 / len(self.drawn))

    def joined_by(self, sizes: Array, least: float, most: int) -> "Sample | None":
        """Take in the largest of the candidates that exceed `least`, if any are new."""
        new = np.setdiff1d(np.flatnonzero(sizes > least), self.index)
        # Ties are drawn at random, as neighbours in a table tend to be alike.
        new = np.random.default_rng(0).permutation(new)
        new = new[np.argsort(-sizes[new].astype(np.float32), kind="stable")[:most]]
        return self._replace(unusual=np.union1d(self.unusual, new)) if len(new) else None


def find_basis(
    candidates: Candidates, observed: Array, wanted: Array, eps: float
) -> tuple[Basis, Sample]:
    """Directions that no row measures better than a rounding of size `eps` count as null.

    The `wanted` rows measure nothing, but have a say in the columns' units.
    """
    (m, p), rng = candidates.A.shape[:2], np.random.default_rng(0)
    size = min(p, -(-max(SAMPLE, SAMPLE_PER_COLUMN * m) // responses(candidates.A)))
    sample, rank = Sample(np.sort(rng.choice(p, size, replace=False)), np.arange(0)), -1
    while True:
        rows = candidates.some(sample.index).reshape(-1, m)
        scales = column_scales(np.concatenate([rows, observed, wanted[:SAMPLE]]), eps)
        basis = _basis_of(rows if size < p else np.concatenate([rows, observed]), scales, eps)
        if size == p or not basis.null.size or basis.span.shape[1] == rank:
            break
        rank, reach = basis.span.shape[1], candidates.reach(scales, basis.null)
        if (wider := sample.joined_by(reach, least_reach(m, eps), size)) is None:
            break
        sample = wider
    if size < p and len(observed):
        basis = _basis_of(np.concatenate([rows, observed]), scales, eps)
    return basis, sample


def basis_on_the_host(rows: Array, observed: Array, accuracy: float) -> Basis:
    """Return the basis of rows (p, m) or (p, q, m) that are known to a relative `accuracy`."""
    host = host_backend()
    candidates = Candidates(host, host.passes.adopt(np.moveaxis(rows, -1, 0)), np.ones(()))
    return find_basis(candidates, observed, observed[:0], max(host.eps, accuracy))[0]


def least_reach(m: int, eps: float) -> float:
    """Return how far a unit row must reach into the null space to measure something there."""
    return 4 * _least(m) * eps


def _least(m: int) -> float:
    return 8 + 2 * math.sqrt(m)


def _basis_of(rows: Array, scales: Array, eps: float) -> Basis:
    count, m = rows.shape
    rows = unit_rows(np, rows / scales)
    _, values, directions = np.linalg.svd(triangle_of(rows) if count > m else rows)
    rank = int(np.count_nonzero(values > _least(m) * eps * values[0]))
    condition = float(values[0] / values[rank - 1]) if rank else 1.0
    # A row of unit length then has about that length in α too.
    span = directions[:rank].T / values[:rank] * math.sqrt(count / max(rank, 1))
    resolution = min(max(1e-9, 3 * eps * condition), 3e-3)
    return Basis(scales, span, directions[rank:].T, condition, resolution)


def product(backend: Backend, left: Array, right: Array, *, exact: bool) -> Array:
    """Multiply; if `exact`, with some twenty more bits.

    The leading bits of each row and column are multiplied apart, which leaves no rounding error in
    the part where the terms cancel.
    """
    if not exact or 0 in (*left.shape, *right.shape):
        return left @ right
    xp, bits = backend.xp, (50 - left.shape[1].bit_length()) // 2

    def leading(matrix: Array, axis: int) -> Array:
        peak = xp.max(xp.abs(matrix), axis=axis, keepdims=True)
        unit = backend.power_of_two(xp.where(peak > 1e-250, peak, 1.0)) * 2.0**-bits
        return xp.round(matrix / unit) * unit

    high_left, high_right = leading(left, 1), leading(right, 0)
    return high_left @ high_right + (high_left @ (right - high_right) + (left - high_left) @ right)
