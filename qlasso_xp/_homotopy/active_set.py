"""The homotopy's active columns, as a thin QR factorisation that is updated in O(mk)."""

import copy
import math

import numpy as np
from scipy.linalg import qr_delete
from scipy.linalg.blas import dnrm2
from scipy.linalg.lapack import dtrtrs

from qlasso_backends import Array, host_backend

from .._tuning.paths import STRETCH

EPS = float(np.finfo(float).eps)
# A column counts as dependent if less than this share of it lies outside the active span.
DEPENDENCE = 1e-11
# An update that leaves less than this share of a vector would lose too many of its digits.
CANCELLATION = 1e-3


def _appended(values: Array, value: float) -> Array:
    return np.concatenate((values, (value,)))


class ActiveSet:
    """A_J = QR, and the lasso solution on J as an affine function of α.

    QR, and not a Cholesky factor of the Gram matrix, so that the condition number is not squared.
    """

    def __init__(self, target: Array) -> None:
        self.target = target
        self._target_square = target @ target
        self.members = np.zeros(0, np.intp)
        self.signs = np.zeros(0)
        self._basis = np.zeros((0, len(target)))  # Qᵀ, with room for more rows
        self._triangle = np.zeros((0, 0), order="F")
        # Qᵀc and R⁻ᵀ signs, with the same room.
        self._coordinates = np.zeros((2, 0))
        # c − QQᵀc and QR⁻ᵀ signs; None if all four must be computed afresh.
        self._line: Array | None = None

    def copy(self) -> "ActiveSet":
        twin = copy.copy(self)
        twin._make_room()
        # A stretch starts without the rounding that the last one's updates have gathered.
        twin._line = None
        return twin

    def _make_room(self) -> None:
        """Move to new memory, with room for a stretch of breakpoints."""
        k = len(self.members)
        size = min(k + STRETCH, len(self.target))
        triangle = np.zeros((size, size), order="F")
        coordinates = np.zeros((2, size))
        triangle[:k, :k] = self._triangle[:k, :k]
        coordinates[:, :k] = self._coordinates[:, :k]
        self._basis = host_backend().linalg.with_room(self._basis[:k], size)
        self._triangle = triangle
        self._coordinates = coordinates

    def _split(self, vector: Array) -> tuple[Array, Array]:
        """Return Qᵀv and v − QQᵀv."""
        return host_backend().linalg.split(self._basis[: len(self.members)], vector)

    def add(self, member: int, sign: float, column: Array) -> bool:
        """Append a column, unless it depends on the others."""
        k = len(self.members)
        inside, outside = self._split(column)
        length = math.sqrt(outside @ outside)
        if k == len(column) or length <= DEPENDENCE * math.sqrt(column @ column):
            return False
        if k == len(self._basis):
            self._make_room()
        new = np.divide(outside, length, out=self._basis[k])
        self._triangle[:k, k] = inside
        self._triangle[k, :k] = 0
        self._triangle[k, k] = length
        self.members, self.signs = _appended(self.members, member), _appended(self.signs, sign)
        if (line := self._line) is not None:
            part = new @ line[0]
            share = (sign - inside @ self._coordinates[1, :k]) / length
            self._coordinates[:, k] = part, share
            self._move_line(line + np.multiply.outer((-part, share), new))
        return True

    def remove(self, place: int) -> None:
        k = len(self.members)
        line = self._line
        self._line = None
        kept = np.arange(k) != place
        self.members = self.members[kept]
        self.signs = self.signs[kept]
        if k == 1:
            return
        line = None if line is None else self._line_without(place, k, line)
        # Both are updated in place.
        factors = self._basis[:k].T, self._triangle[:k, :k]
        qr_delete(*factors, place, which="col", overwrite_qr=True, check_finite=False)
        if line is not None:
            self._move_line(line)
            self._coordinates[:, place : k - 1] = host_backend().linalg.few_products(
                np.array([self.target, line[1]]), self._basis[place : k - 1]
            )

    def _line_without(self, place: int, k: int, line: Array) -> Array | None:
        """Return y₀ and u without one of the factors' k columns, unless u would cancel."""
        # The direction that leaves the span is at right angles to every other column.
        lost = dtrtrs(self._triangle[:, :k], 1.0 * (np.arange(k) == place), trans=1)[0][place:]
        lost /= dnrm2(lost)
        part, share = self._coordinates[:, place:k] @ lost
        if (share / dnrm2(line[1])) ** 2 < 1 - CANCELLATION**2:
            return line + np.multiply.outer((part, -share), lost @ self._basis[place:k])
        return None

    def _move_line(self, line: Array) -> None:
        is_accurate = line[0] @ line[0] >= CANCELLATION**2 * self._target_square
        self._line = line if is_accurate else None

    def segment(self) -> tuple[Array, Array, Array]:
        """Return x₀, d and the rows y₀, u such that x_J(α) = x₀ − αd and c − Ax(α) = y₀ + αu."""
        k = len(self.members)
        if k == 0:
            return np.zeros(0), np.zeros(0), np.array([self.target, 0 * self.target])
        # LAPACK reads the leading k × k block of these columns in place.
        triangle = self._triangle[:, :k]
        along, half = self._coordinates[:, :k]
        if self._line is None:
            along[:], rest = self._split(self.target)
            if rest @ rest <= (8 * EPS) ** 2 * self._target_square:
                # The target is in the span. What is left is noise, which would invent breakpoints.
                rest = 0 * rest
            half[:] = dtrtrs(triangle, self.signs, trans=1)[0]
            self._line = np.array([rest, half @ self._basis[:k]])
        return dtrtrs(triangle, along)[0], dtrtrs(triangle, half)[0], self._line
