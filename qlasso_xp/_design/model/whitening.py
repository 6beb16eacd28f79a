"""Coordinates in which some rows are orthonormal, even if their lengths differ by any factor.

A long row's rounding errors can dwarf a short row. So the coordinates are then rotated until the
longest rows use the first few alone, and what is left of a row beyond its own is set to zero.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from qlasso_backends import Array

from .estimability import split_directions, triangle_of, unit_rows

# Beyond this ratio of the pivots, the rows' lengths need care.
GRADED = 1e5
# The share of a row's length that may be the rounding in its coordinates.
ROUNDING = 2e-11


class Whitener(NamedTuple):
    rotation: Array  # (m, rank), orthonormal
    triangle: Array  # the rows' own, in the rotated coordinates
    inverse: Array
    null: Array  # (m, m − rank), what the rows do not measure
    is_graded: bool

    @property
    def log_determinant(self) -> float:
        return float(np.log(np.abs(self.triangle.diagonal())).sum())

    def __call__(self, rows: Array) -> Array:
        rotated = rows @ self.rotation
        return (without_rounding(np, rotated) if self.is_graded else rotated) @ self.inverse


def without_rounding(xp: Any, rows: Array) -> Array:
    """Clear the end of each row, as far as that is a rounding error."""
    ends = xp.cumulative_sum(xp.flip(unit_rows(xp, rows) ** 2, axis=-1), axis=-1)
    return xp.where(xp.flip(ends, axis=-1) > ROUNDING**2, rows, 0.0)


def whitener_of(rows: Array, resolution: float | None) -> Whitener:
    """Without a `resolution`, the rows are known to measure every direction."""
    m = rows.shape[1]
    rotation = np.eye(m)
    null = np.zeros((m, 0))
    if resolution is not None and (split := split_directions(rows, resolution))[1].size:
        rotation, null = split
        rows = rows @ split[0]
    if not rotation.size:
        return Whitener(rotation, rotation[:0], rotation[:0], null, False)
    triangle = triangle_of(rows)
    if is_graded := bool(np.abs(triangle).max() > GRADED * np.abs(triangle.diagonal()).min()):
        stairs, rotated, _ = qr(rows.T, mode="economic", pivoting=True)
        rotation = rotation @ stairs
        triangle = triangle_of(without_rounding(np, rotated.T))
        # A direction that only rounding had measured is left as good as unknown.
        lost = np.flatnonzero(triangle.diagonal() == 0)
        triangle[lost, lost] = ROUNDING * np.abs(triangle_of(rotated.T).diagonal()[lost]) + 1e-150
    inverse = solve_triangular(triangle, np.eye(len(triangle)), check_finite=False)
    return Whitener(rotation, triangle, inverse, null, is_graded)


def root_of_moments(moments: Array) -> Array:
    # Equilibrate, so that a column in small units is not lost among the others.
    scales = np.sqrt(np.diag(moments))
    safe = np.where(scales > 0, scales, 1.0)
    values, vectors = np.linalg.eigh(moments / np.outer(safe, safe))
    kept = values > len(values) * np.finfo(float).eps * values[-1]
    kept[-1] = True
    return scales[:, None] * vectors[:, kept] * np.sqrt(np.maximum(values[kept], 0))
