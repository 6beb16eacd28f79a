"""Coordinates α in which the rows' directions are spread evenly, whatever the user's units.

The basis need not be accurate, since any invertible one leaves the problem as it is, and so a
sample of the rows will do. Its product with the rows must be, and so is computed in extra precision
where that matters.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from qlasso_backends import Array, host_backend, responses

from ..._core.accurate import product
from ..._core.arithmetic import ratio
from ..._tuning.whitening import SAMPLE, SAMPLE_PER_COLUMN
from ..read.prior import NO_PRIOR, Prior
from .estimability import column_scales, has_part_in, triangle_of, unit_rows
from .given_rows import GivenRows, in_frame

# Beyond this condition number, a plain product would lose too many digits.
ILL_CONDITIONED = 1e5
# The rank is plain if the weakest direction that is measured is so many times above the rounding.
CLEAR_GAP = 30
# From one raw power to the next, the singular values' fall grows by less than this factor.
STEEPENING = 4


class Frame(NamedTuple):
    """θ = scaling · u, in units that balance the columns. A vector stands for a diagonal matrix."""

    scaling: Array  # powers of two; or (m, k), under a stiff prior
    log_volume: float  # log |det| of that map, within the prior's range
    prior: Array = None  # (k, k): rows in u that say as much as the prior does


class Basis(NamedTuple):
    """u = span·α + null·β, where no row says anything about β."""

    frame: Frame
    span: Array  # (k, rank)
    null: Array  # (k, k − rank), orthonormal
    log_volume: float  # log |det| of the map from (α, β) to θ
    condition: float
    resolution: float  # the relative size, in α, of the rows' rounding errors
    is_clear_cut: bool  # whether what the rows measure stands well clear of what they do not

    @property
    def is_ill(self) -> bool:
        return self.condition > ILL_CONDITIONED

    def framed(self, rows: Array) -> Array:
        """Return the coefficients of u in some linear combinations (..., m) of θ."""
        return in_frame(rows, self.frame.scaling)

    def in_span(self, rows: Array) -> Array:
        """Return those of α."""
        flat = self.framed(rows.reshape(-1, rows.shape[-1]))
        found = product(host_backend(), flat, self.span, exact=self.is_ill)
        return found.reshape(*rows.shape[:-1], self.span.shape[1])

    def in_null(self, rows: Array) -> Array:
        return self.framed(rows) @ self.null

    def misses(self, rows: Array) -> Array:
        """Mark the linear combinations that depend on β."""
        return has_part_in(self.framed(rows), self.null, self.resolution)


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
    candidates: GivenRows,
    observed: Array,
    wanted: Array,
    eps: float,
    prior: Prior = NO_PRIOR,
    runs: float = 1.0,
) -> tuple[Basis, Sample]:
    """Directions that no row measures better than a rounding of size `eps` count as null.

    The `wanted` rows measure nothing, but have a say in the columns' units. Under a prior, the
    observed rows must have unit noise.
    """
    m, p = candidates.A.shape[:2]
    rng = np.random.default_rng(0)
    size = min(p, -(-max(SAMPLE, SAMPLE_PER_COLUMN * m) // responses(candidates.A)))
    sample = Sample(np.sort(rng.choice(p, size, replace=False)), np.arange(0))
    unmeasured = -1
    while True:
        rows = candidates.some(sample.index)
        if prior.exists:
            rows = rows * (candidates.precisions(sample.index) * math.sqrt(runs))
        rows = rows.reshape(-1, m)
        every = np.concatenate([rows, observed])
        frame, longest = _frame_of(every, wanted[:SAMPLE], eps, prior)
        basis = _basis_of(every, frame, longest, eps)
        if size == p:
            return basis, sample
        # The sample must also stand for the candidates where only observed rows fill it out.
        own = _basis_of(rows, frame, longest, eps) if len(observed) else basis
        null = max(own.null, basis.null, key=np.size)
        if not null.size or null.shape[1] == unmeasured:
            return basis, sample
        unmeasured = null.shape[1]
        reach = candidates.reach(frame.scaling, null)
        if (wider := sample.joined_by(reach, least_reach(m, eps), size)) is None:
            return basis, sample
        sample = wider


def _frame_of(rows: Array, wanted: Array, eps: float, prior: Prior) -> tuple[Frame, float]:
    """Also return the largest entry of the rows in that frame."""
    m = rows.shape[1]
    change = prior.root if prior.is_stiff else None
    if change is not None:
        rows = rows @ change
        wanted = wanted @ change
    scales = column_scales(np.concatenate([rows, wanted]), eps)
    longest = float(np.abs(rows / scales).max()) or 1.0
    known = None
    if prior.exists:
        known = prior.rows(m) if change is None else np.eye(change.shape[1])
        # A column that says less than the prior is not scaled up beyond it.
        least = host_backend().power_of_two(np.abs(known).max(axis=0) / longest)
        scales = np.where(rows.any(axis=0), np.maximum(scales, least), least)
        known = known / scales
    log_volume = -float(np.log(scales).sum())
    if change is None:
        return Frame(1 / scales, log_volume, known), longest
    log_volume += 0.0 if prior.is_singular else prior.log_determinant(m)
    return Frame(change / scales, log_volume, known), longest


def basis_on_the_host(rows: Array, observed: Array, accuracy: float) -> Basis:
    """Return the basis of rows (p, m) or (p, q, m) that are known to a relative `accuracy`."""
    host = host_backend()
    candidates = GivenRows(host, host.passes.adopt(np.moveaxis(rows, -1, 0)), np.ones(()))
    return find_basis(candidates, observed, observed[:0], max(host.eps, accuracy))[0]


def least_reach(m: int, eps: float) -> float:
    """Return how far a unit row must reach into the null space to measure something there."""
    return 4 * rank_tolerance(m) * eps


def rank_tolerance(m: int) -> float:
    """Return how many rounding errors of the largest singular value still count as zero."""
    return 8 + 2 * math.sqrt(m)


def has_clear_rank(xp: Any, values: Array, least: Array) -> Array:
    """Say whether the falling singular values up to `least` (..., 1) stand for exact zeros.

    Values that fall steeply by themselves, as those of raw powers do, may only have sunk below the
    rounding. So the last one above it must stay above it after one more of the steepest falls.
    """
    is_kept = values > least
    before = xp.concat([values[..., :1], values[..., :-1]], axis=-1)
    falls = xp.where(is_kept, ratio(xp, before, values), 1.0)
    margin = xp.maximum(STEEPENING * xp.max(falls, axis=-1), CLEAR_GAP)
    return xp.min(xp.where(is_kept, values, xp.inf), axis=-1) > margin * least[..., 0]


def _basis_of(rows: Array, frame: Frame, longest: float, eps: float) -> Basis:
    rows = unit_rows(np, in_frame(rows, frame.scaling))
    count, m = rows.shape
    _, values, directions = np.linalg.svd(triangle_of(rows) if count > m else rows)
    # The factorisation's own rounding grows with the rows, most of all if they are alike.
    least = rank_tolerance(m) * max(eps, np.finfo(float).eps * math.sqrt(count) / 4) * values[0]
    rank = int(np.count_nonzero(values > least))
    # The SVD resolves rows of a lower precision well enough to tell a faint signal from rounding.
    is_faint = eps > 1e-10 and values[rank:].max(initial=0.0) > least / 4
    # It also shows whether their dependence is exact.
    is_exact = eps > 1e-10 and values[rank:].max(initial=0.0) < 1e-6 * least
    is_clear = is_exact or (not is_faint and has_clear_rank(np, values, np.array([least])))
    is_clear_cut = not 0 < rank < m or bool(is_clear)
    values = values[:rank]
    measured = directions[:rank].T
    null = directions[rank:].T
    triangle = np.diag(values)
    if frame.prior is not None and rank:
        # A direction is stretched only until the prior, and not the rows, sets its scale.
        known = frame.prior / longest @ np.concatenate([null, measured], axis=1)
        seen = np.pad(triangle, ((0, 0), (m - rank, 0)))
        both: Array = np.linalg.qr(np.concatenate([known, seen]), mode="r")
        triangle = both[m - rank :, m - rank :]
    inverse = solve_triangular(triangle, np.eye(rank), check_finite=False)
    condition = float(np.abs(triangle).max() * np.abs(inverse).max()) if rank else 1.0
    # A row of unit length then has about that length in α too.
    length = math.sqrt(count / max(rank, 1))
    log_volume = frame.log_volume + float(np.log(length / np.abs(triangle.diagonal())).sum())
    resolution = min(max(1e-9, 3 * eps * condition), 3e-3)
    span = measured @ inverse * length
    return Basis(frame, span, null, log_volume, condition, resolution, is_clear_cut)
