"""The homotopy's active columns, as a thin QR factorisation that is updated in O(mk)."""

import copy
import math

import numpy as np
from scipy.linalg import qr_delete
from scipy.linalg.lapack import dtrtrs

from qlasso_backends import Array, host_backend

EPS = float(np.finfo(float).eps)
# A column counts as dependent if less than this share of it lies outside the active span.
DEPENDENCE = 1e-11
# Once the residual is under this share of the target, updates would lose too many of its digits.
CANCELLATION = 1e-3


def _appended(values: Array, value: float) -> Array:
    return np.concatenate((values, (value,)))


class ActiveSet:
    """A_J = QR, and the lasso solution on J as an affine function of α.

    QR, and not a Cholesky factor of the Gram matrix, so that the condition number is not squared.
    """

    def __init__(self, target: Array) -> None:
        self.target, self._target_square = target, target @ target
        self.members, self.signs = np.zeros(0, np.intp), np.zeros(0)
        self._basis = np.zeros((len(target), 0), order="F")
        self._triangle = np.zeros((0, 0), order="F")
        # Qᵀc, R⁻ᵀ signs, c − QQᵀc and QR⁻ᵀ signs, unless they must be computed afresh.
        self._parts: tuple[Array, Array, Array, Array] | None = None

    def copy(self) -> "ActiveSet":
        twin = copy.copy(self)
        twin._basis, twin._triangle = self._basis.copy("F"), self._triangle.copy("F")
        # A stretch starts without the rounding that the last one's updates have gathered.
        twin._parts = None
        return twin

    def _split(self, vector: Array) -> tuple[Array, Array]:
        """Return Qᵀv and v − QQᵀv."""
        return host_backend().linalg.split(self._basis.T[: len(self.members)], vector)

    def add(self, member: int, sign: float, column: Array) -> bool:
        """Append a column, unless it depends on the others."""
        k = len(self.members)
        inside, outside = self._split(column)
        length = math.sqrt(outside @ outside)
        if k == len(column) or length <= DEPENDENCE * math.sqrt(column @ column):
            return False
        if k == self._basis.shape[1]:
            extra = min(max(8, k // 4), len(column) - k)
            self._basis = np.asfortranarray(np.pad(self._basis, ((0, 0), (0, extra))))
            self._triangle = np.asfortranarray(np.pad(self._triangle, (0, extra)))
        self._basis[:, k] = outside / length
        self._triangle[:k, k], self._triangle[k, :k], self._triangle[k, k] = inside, 0, length
        self.members, self.signs = _appended(self.members, member), _appended(self.signs, sign)
        if self._parts is not None:
            (along, half, rest, direction), new = self._parts, self._basis[:, k]
            part, share = new @ rest, (sign - inside @ half) / length
            rest = rest - part * new
            self._parts = (
                _appended(along, part),
                _appended(half, share),
                rest,
                direction + share * new,
            )
            if rest @ rest < CANCELLATION**2 * self._target_square:
                self._parts = None
        return True

    def remove(self, place: int) -> None:
        k = len(self.members)
        if k > 1:
            factors = self._basis[:, :k], self._triangle[:k, :k]
            # Both are updated in place.
            qr_delete(*factors, place, which="col", overwrite_qr=True, check_finite=False)
        self._parts = None
        kept = np.arange(k) != place
        self.members, self.signs = self.members[kept], self.signs[kept]

    def segment(self) -> tuple[Array, Array, Array, Array]:
        """Return x₀, d, y₀ and u such that x_J(α) = x₀ − αd and c − Ax(α) = y₀ + αu."""
        k = len(self.members)
        if k == 0:
            return np.zeros(0), np.zeros(0), self.target, 0 * self.target
        # LAPACK reads the leading k × k block of these columns in place.
        triangle = self._triangle[:, :k]
        if self._parts is None:
            along, rest = self._split(self.target)
            if rest @ rest <= (8 * EPS) ** 2 * self._target_square:
                # The target is in the span. What is left is noise, which would invent breakpoints.
                rest = 0 * rest
            half = dtrtrs(triangle, self.signs, trans=1)[0]
            self._parts = along, half, rest, self._basis[:, :k] @ half
        along, half, rest, direction = self._parts
        return dtrtrs(triangle, along)[0], dtrtrs(triangle, half)[0], rest, direction
