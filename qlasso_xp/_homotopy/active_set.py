"""The homotopy's active columns, as a thin QR factorisation that is updated in O(mk)."""

import copy

import numpy as np
from scipy.linalg import qr_delete
from scipy.linalg.lapack import dtrtrs

from qlasso_backends import Array

EPS = float(np.finfo(float).eps)
# A column counts as dependent if less than this share of it lies outside the active span.
DEPENDENCE = 1e-11


class ActiveSet:
    """A_J = QR, and the lasso solution on J as an affine function of α.

    QR, and not a Cholesky factor of the Gram matrix, so that the condition number is not squared.
    """

    def __init__(self, target: Array) -> None:
        self.target = target
        self.members: list[int] = []
        self.signs: list[float] = []
        self._basis = np.zeros((len(target), 0), order="F")
        self._triangle = np.zeros((0, 0), order="F")

    def copy(self) -> "ActiveSet":
        twin = copy.copy(self)
        twin.members, twin.signs = list(self.members), list(self.signs)
        twin._basis, twin._triangle = self._basis.copy("F"), self._triangle.copy("F")
        return twin

    def _split(self, vector: Array) -> tuple[Array, Array]:
        """Return Qᵀv and v − QQᵀv. The second Gram–Schmidt pass restores orthogonality."""
        basis = self._basis[:, : len(self.members)]
        inside = vector @ basis
        outside = vector - basis @ inside
        again = outside @ basis
        return inside + again, outside - basis @ again

    def add(self, member: int, sign: float, column: Array) -> bool:
        """Append a column, unless it depends on the others."""
        k = len(self.members)
        inside, outside = self._split(column)
        length = np.linalg.norm(outside)
        if k == len(column) or length <= DEPENDENCE * np.linalg.norm(column):
            return False
        if k == self._basis.shape[1]:
            extra = min(max(8, k // 4), len(column) - k)
            self._basis = np.asfortranarray(np.pad(self._basis, ((0, 0), (0, extra))))
            self._triangle = np.asfortranarray(np.pad(self._triangle, (0, extra)))
        self._basis[:, k] = outside / length
        self._triangle[:k, k], self._triangle[k, :k], self._triangle[k, k] = inside, 0, length
        self.members.append(member)
        self.signs.append(sign)
        return True

    def remove(self, place: int) -> None:
        k = len(self.members)
        if k > 1:
            basis, triangle = qr_delete(
                self._basis[:, :k], self._triangle[:k, :k], place, which="col", check_finite=False
            )
            self._basis[:, : k - 1] = basis[:, : k - 1]
            self._triangle[: k - 1, : k - 1] = triangle[: k - 1, : k - 1]
        del self.members[place], self.signs[place]

    def segment(self) -> tuple[Array, Array, Array, Array]:
        """Return x₀, d, y₀ and u such that x_J(α) = x₀ − αd and c − Ax(α) = y₀ + αu."""
        k = len(self.members)
        inside, outside = self._split(self.target)
        if k == 0:
            return inside, inside, outside, 0 * outside
        if np.linalg.norm(outside) <= 8 * EPS * np.linalg.norm(self.target):
            # The target is in the span. What is left is noise, which would invent breakpoints.
            outside = 0 * outside
        # LAPACK reads the leading k × k block of these columns in place.
        triangle = self._triangle[:, :k]
        half = dtrtrs(triangle, self.signs, trans=1)[0]
        start, slope = (dtrtrs(triangle, rhs)[0] for rhs in (inside, half))
        return start, slope, outside, self._basis[:, :k] @ half
