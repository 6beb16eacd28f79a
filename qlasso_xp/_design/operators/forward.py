"""Candidates that are given as a sparse matrix or an operator F, with q rows for each."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from qlasso_backends import (
    Array,
    Computed,
    Unstored,
    backend_for,
    candidates_of,
    column_ranges,
    host_backend,
)

from ..._core.arguments import check_count
from ..._core.memory import require_memory
from ..._tables.arrays import Table, candidates_shape, read_table, refuse_shards
from ..._tuning import operators as tuning
from ..read.wide_prior import SOLVER_ERROR, checked_product


class Forward(Computed):
    def __init__(self, matrix: Any, q: int) -> None:
        count, m = matrix.shape
        super().__init__((m, count) if q == 1 else (m, count // q, q))
        self._matrix = matrix
        self._blocks = count // q, q

    def rows(self, index: Array) -> Array:
        q = self._blocks[1]
        return self._rows((index[:, None] * q + np.arange(q)).ravel())

    def _rows(self, signals: Array) -> Array:
        return self._matrix[signals].toarray()

    def _times(self, columns: Array) -> Array:
        return self._matrix @ columns

    def _adjoint_times(self, columns: Array) -> Array:
        return self._matrix.T @ columns

    def correlate(self, dual: Array) -> Array:
        if dual.ndim > 2:
            return super().correlate(dual)
        return self._times(np.ascontiguousarray(dual)).reshape(*self._blocks, -1)

    def combine(self, coef: Array) -> Array:
        if coef.ndim > 3:
            return super().combine(coef)
        return self._adjoint_times(np.ascontiguousarray(coef).reshape(-1, coef.shape[-1]))

    def read_cost(self) -> float:
        return 4 * self._matrix.nnz


class SolvedForward(Forward):
    """Each product is a solve, so no pass reads its rows."""

    def _times(self, columns: Array) -> Array:
        return checked_product("candidates", self._matrix.matmat, columns)

    def _adjoint_times(self, columns: Array) -> Array:
        return checked_product("the adjoint of candidates", self._matrix.rmatmat, columns)

    def _rows(self, signals: Array) -> Array:
        count, m = self._matrix.shape
        rows = np.empty((len(signals), m))
        for run in column_ranges(len(signals), tuning.BLOCK // max(count, m)):
            rows[run] = self._adjoint_times(1.0 * (np.arange(count)[:, None] == signals[run])).T
        return rows

    def check_adjoint(self) -> None:
        probe = np.random.default_rng(0).standard_normal((self._matrix.shape[1], 1))
        image = self._times(probe)
        try:
            back = self._adjoint_times(image)
        except (NotImplementedError, TypeError) as error:
            raise ValueError(
                "candidates is an operator without an adjoint; give the LinearOperator an rmatvec "
                "or an rmatmat"
            ) from error
        forth = np.vdot(image, image)
        other = np.vdot(probe, back)
        if abs(forth - other) > 10 * SOLVER_ERROR * forth:
            raise ValueError(
                f"the adjoint of candidates is not its transpose: ‖Fu‖² is {forth:.6g}, but "
                f"uᵀFᵀ(Fu) is {other:.6g}; an adjoint under a mass matrix needs that taken out"
            )

    def written_out(self) -> Array:
        count, m = self._matrix.shape
        require_memory(host_backend(), count * m, "the operator's rows", "give a prior_cov")
        if count <= m:
            return self.T[...]
        runs = column_ranges(m, tuning.BLOCK // count)
        parts = [self._times(1.0 * (np.arange(m)[:, None] == np.arange(m)[x])) for x in runs]
        return np.concatenate(parts, axis=1).reshape(self.T.shape)


class Mixed(Computed):
    """Other candidates, with each one's responses multiplied by a matrix (q, q)."""

    def __init__(self, A: Any, matrix: Array) -> None:
        super().__init__(A.shape)
        self.unmixed = candidates_of(self.backend, A)
        self._matrix = matrix

    def rows(self, index: Array) -> Array:
        return self._matrix @ np.moveaxis(self.unmixed.gather(index), 0, -1)

    def correlate(self, dual: Array) -> Array:
        return self._matrix @ self.unmixed.correlate(dual)

    def combine(self, coef: Array) -> Array:
        return self.unmixed.combine(self._matrix.T @ coef)

    def read_cost(self) -> float:
        return self.unmixed.read_cost()


def read_candidates(candidates: Any, responses: Any, *, has_prior: bool) -> Table:
    q = 1 if responses is None else check_count("responses", responses)
    if isinstance(candidates, LinearOperator):
        _check_rows(candidates.shape, q)
        solver = SolvedForward(candidates, q)
        solver.check_adjoint()
        is_small = math.prod(candidates.shape) <= tuning.WRITTEN_OUT
        is_cheap = is_small and min(candidates.shape) <= tuning.FEW_SOLVES
        if not has_prior and candidates.shape[0] < candidates.shape[1] and not is_cheap:
            raise ValueError("an operator with more columns than rows needs a prior_cov")
        return Table(solver.T if has_prior and not is_cheap else solver.written_out())
    refuse_shards(candidates)
    table = read_table("candidates", candidates)
    shape = candidates_shape(table.values)
    if responses is None or shape[1:-1] == (q,) or (q, len(shape)) == (1, 2):
        return table
    _check_rows(shape, q)
    if sparse.issparse(table.values):
        return Table(Forward(table.values.astype(float), q).T)
    xp = backend_for({"candidates": table.values}).xp
    return Table(xp.reshape(table.values, (-1, q, shape[-1])), None, table.columns)


def _check_rows(shape: tuple[int, ...], q: int) -> None:
    if len(shape) != 2 or 0 in shape or shape[0] % q:
        raise ValueError(
            f"with responses={q}, candidates must have shape (p·{q}, m), not empty; got {shape}"
        )


def is_solved_for(table: Table) -> bool:
    columns = table.values.T if isinstance(table.values, Unstored) else None
    return isinstance(getattr(columns, "unmixed", columns), SolvedForward)
