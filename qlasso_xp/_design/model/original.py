"""The user's own model, with no ridge: what a design's runs really measure, and how well."""

import math
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, host_backend, responses

from ..._core.criteria import Criterion
from .basis import Basis
from .estimability import has_part_in, split_directions, unit_rows
from .given_rows import GivenRows
from .whitening import Whitener, whitener_of


def fewest_coordinates(rows: Array, target: Array) -> tuple[Array, Array, Array | None]:
    """Express rows (N, q, m) and a target (m, r) in a basis of their span, if that is smaller."""
    count, q, m = rows.shape[-3:]
    r = target.shape[-1]
    if count * q + r >= m or rows.ndim > 3:
        return rows, target, None
    basis, triangle = np.linalg.qr(np.concatenate([rows.reshape(-1, m).T, target], axis=1))
    rows = np.ascontiguousarray(triangle[:, :-r].T).reshape(count, q, len(triangle))
    return rows, triangle[:, -r:], basis


class Original(NamedTuple):
    """Rows are in the coordinates α, or without a basis in θ under a standard normal prior."""

    candidates: GivenRows
    basis: Basis | None
    observed: Array  # with unit noise
    prior: Array  # rows that would say as much; none if there is no prior, or no basis
    criterion: Criterion
    target: Array  # rows, in the units of the solvers' value
    log_unit: float = 0.0  # what turns the logarithm of a determinant's value into those units

    @property
    def m(self) -> int:
        return self.observed.shape[1]

    @property
    def has_prior(self) -> bool:
        return self.basis is None or bool(len(self.prior))

    @property
    def resolution(self) -> float:
        basis = self.basis
        return math.sqrt(self.candidates.backend.eps) if basis is None else basis.resolution

    def coordinates(self, rows: Array) -> Array:
        return rows if self.basis is None else self.basis.in_span(rows)

    def runs(self, counts: Array) -> Array:
        """Return rows (N, q, m) with unit noise that say as much as a design does."""
        used = np.flatnonzero(counts)
        scales = np.sqrt(counts[used])[:, None, None] * self.candidates.precisions(used)
        return self.coordinates(self.candidates.some(used)) * scales

    def _posterior(self, runs: Array) -> Whitener:
        m = runs.shape[-1]
        known = [np.eye(m)] if self.basis is None else [self.observed, self.prior]
        rows = np.concatenate([runs.reshape(-1, m), *known])
        return whitener_of(rows, None if self.has_prior else self.resolution)

    def _whitened(self, runs: Array, wanted: Array) -> tuple[Array, Array]:
        """Return rows whose products are the wanted rows' covariances, and which are infinite."""
        if self.basis is None:
            runs, columns, _ = fewest_coordinates(runs, wanted.T)
            wanted = columns.T
        posterior = self._posterior(runs)
        return posterior(wanted), has_part_in(wanted, posterior.null, self.resolution)

    def variances(self, runs: Array, wanted: Array) -> Array:
        """Return the variance of each wanted row, which is infinite if it cannot be estimated."""
        rows, is_lost = self._whitened(runs, wanted)
        return np.where(is_lost, math.inf, np.sum(rows**2, axis=1))

    def value_of(self, runs: Array) -> float:
        if self.criterion.has_target:
            rows, is_lost = self._whitened(runs, self.target)
            root = np.eye(rows.shape[1])
            target = rows.T
        else:
            posterior = self._posterior(runs)
            target = self.target.T
            root = posterior.inverse * math.exp(self.log_unit / 2)
            is_lost = posterior.null
        if is_lost.any():
            return math.inf
        return float(self.criterion.value(host_backend(), root, target))

    def value(self, counts: Array) -> float:
        return self.value_of(self.runs(counts))

    def unmeasured(self, counts: Array) -> Array:
        """Return the directions that no run and no observed row measures."""
        rows = np.concatenate([self.runs(counts).reshape(-1, self.m), self.observed])
        return split_directions(rows, self.resolution)[1]

    def rank_after(self, rows: Array) -> int:
        """Return how many directions some of the user's rows and the observed ones measure."""
        if self.basis is None:
            return 0
        every = np.concatenate([self.basis.in_span(rows), self.observed])
        return split_directions(every, self.resolution)[0].shape[1]

    def reach_into(self, space: Array) -> Array:
        """Return how far each candidate reaches into such directions; zero for a rounding error."""
        basis = self.basis
        given = (
            (np.ones(self.m), space) if basis is None else (basis.frame.scaling, basis.span @ space)
        )
        reach = self.candidates.reach(*given)
        return np.where(reach > 30 * self.resolution * max(1, reach.max()), reach, 0.0)

    def wanted_in(self, space: Array) -> Array:
        """Return the part of a space that the target depends on."""
        if not self.criterion.has_target or not space.size:
            return space
        parts = unit_rows(np, self.target) @ space
        _, values, directions = np.linalg.svd(parts, full_matrices=False)
        return space @ directions[values > 10 * self.resolution * max(1, values[0])].T

    def unknown_directions(self) -> int:
        """Return how many directions the observed rows leave open."""
        return split_directions(self.observed, self.resolution)[1].shape[1]

    def runs_needed(self) -> tuple[int, int]:
        """Return how many of the target's directions are unmeasured, and the runs they need."""
        rank = self.wanted_in(split_directions(self.observed, self.resolution)[1]).shape[1]
        return rank, -(-rank // responses(self.candidates.A))
