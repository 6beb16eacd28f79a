"""Small dense linear algebra. Leading axes are a batch."""

import math
from typing import TYPE_CHECKING

from ..shapes import Array

if TYPE_CHECKING:
    from .backend import Backend


class Linalg:
    def __init__(self, backend: "Backend") -> None:
        self.backend = backend
        self.xp = backend.xp

    def cholesky(self, matrix: Array) -> Array:
        """Return the lower factor, with NaN in it if the matrix is not positive definite."""
        try:
            return self.xp.linalg.cholesky(matrix)
        # The standard leaves the exception open.
        except (ValueError, RuntimeError):
            if matrix.ndim == 2:
                return matrix * float("nan")
            if (half := matrix.shape[0] // 2) == 0:
                return self.cholesky(matrix[0, ...])[None, ...]
            halves = matrix[:half, ...], matrix[half:, ...]
            return self.xp.concat([self.cholesky(part) for part in halves])

    def solve_lower(self, lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
        """Solve with a lower triangular matrix, or its transpose, for a matrix of right sides."""
        # Pivoting exchanges no rows of an upper triangle, so this is plain substitution.
        xp = self.xp
        if transpose:
            return xp.linalg.solve(lower.mT, rhs)
        return xp.linalg.solve(lower[..., ::-1, ::-1], rhs[..., ::-1, :])[..., ::-1, :]

    def inverse_root(self, lower: Array) -> Array:
        """Return the upper triangular S with SSᵀ = (LLᵀ)⁻¹."""
        identity = self.xp.broadcast_to(self.backend.eye(lower.shape[-1]), lower.shape)
        return self.solve_lower(lower, identity, transpose=True)

    def cholesky_solve(self, lower: Array, rhs: Array) -> Array:
        return self.solve_lower(lower, self.solve_lower(lower, rhs), transpose=True)

    def definite_solve(self, matrix: Array, rhs: Array) -> Array:
        return self.cholesky_solve(self.cholesky(matrix), rhs)

    def masked_solve(self, matrix: Array, rhs: Array, mask: Array) -> Array:
        """Solve the positive definite system of the masked rows and columns; the rest is zero."""
        return self.definite_solve(*self._masked(matrix, rhs, mask))[..., 0]

    def _masked(self, matrix: Array, rhs: Array, mask: Array) -> tuple[Array, Array]:
        xp = self.xp
        identity = self.backend.eye(mask.shape[-1])
        system = xp.where(mask[..., None] & mask[..., None, :], matrix, identity)
        return system, xp.where(mask, rhs, 0.0)[..., None]

    def eigh(self, symmetric: Array) -> tuple[Array, Array]:
        """Return rising eigenvalues and their vectors; NaN in gives NaN values and no error."""
        xp = self.xp
        finite = xp.all(xp.isfinite(symmetric), axis=(-2, -1), keepdims=True)
        values, vectors = xp.linalg.eigh(xp.where(finite, symmetric, 0.0))
        return xp.where(finite[..., 0], values, float("nan")), vectors

    def least_solve(self, symmetric: Array, rhs: Array, shift: float) -> Array:
        """Apply a semi-definite matrix's pseudo-inverse, without eigenvalues far under `shift`.

        A GPU would loop over a batch of eigendecompositions. So this is a polynomial in
        E = δ(H + δ)⁻¹, whose eigenvalues t are 1 on the null space and small elsewhere:
        1/λ = t/(δ(1 − t)), which is (1 − t)⁶ times the series of t/(δ(1 − t)⁷).
        """
        backend = self.backend
        root = self.inverse_root(self.cholesky(self.add_diagonal(symmetric, shift)))

        def solved(vector: Array) -> Array:
            return backend.matvec(root, backend.matvec(root.mT, vector))

        def without_null(vector: Array) -> Array:
            return backend.control.repeat(3, lambda x: x - shift * solved(x), vector)

        rhs = without_null(rhs)
        series = 84 * rhs
        for coefficient in (28, 7, 1):
            series = coefficient * rhs + shift * solved(series)
        return without_null(solved(series))

    def singular_directions(self, tall: Array) -> tuple[Array, Array]:
        """Return falling singular values, and the right singular vectors as columns."""
        _, values, directions = self.xp.linalg.svd(self.triangle(tall))
        return values, directions.mT

    def qr(self, tall: Array) -> tuple[Array, Array]:
        return self.xp.linalg.qr(tall)

    def triangle(self, tall: Array) -> Array:
        """Return the R of a QR factorisation."""
        return self.xp.linalg.qr(tall)[1]

    def is_many(self, tall: Array) -> bool:
        """Say whether a GPU's loop over a batch would take more calls than one over the columns."""
        *batch, rows, order = tall.shape
        return 0 < order <= rows and math.prod(batch) > order

    def triangle_by_columns(self, tall: Array) -> Array:
        """Return `triangle` by modified Gram–Schmidt, whose R is as accurate as Householder's."""
        backend, xp = self.backend, self.xp
        order = tall.shape[-1]
        peaks = xp.max(xp.abs(tall), axis=-2, keepdims=True)
        rest = (tall / xp.where(peaks > 0, peaks, 1.0)).mT
        triangle = xp.zeros_like(tall[..., :order, :])
        for k in range(order):
            column, rest = rest[..., :1, :], rest[..., 1:, :]
            length = xp.sqrt(column @ column.mT)
            unit = column / xp.maximum(length, backend.tiny**0.5)
            overlaps = rest @ unit.mT
            rest = rest - overlaps * unit
            triangle[..., k : k + 1, k:] = xp.concat([length, overlaps.mT], axis=-1)
        return triangle * peaks

    def diagonal(self, matrix: Array) -> Array:
        return self.xp.linalg.diagonal(matrix)

    def add_diagonal(self, matrix: Array, diagonal: Array) -> Array:
        """Return ``matrix + diag(diagonal)``, which broadcasts. The matrix may be overwritten."""
        rows = diagonal[..., None] if getattr(diagonal, "ndim", 0) else diagonal
        return matrix + self.backend.eye(matrix.shape[-1]) * rows
