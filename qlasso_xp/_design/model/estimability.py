"""What some rows can estimate without a prior, and how to say what they cannot.

That depends on the rows' directions alone. So every test here first gives them unit length, in
column units that are chosen without regard to the rows' lengths.
"""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dtrcon

from qlasso_backends import Array, host_backend

from ..._core.arithmetic import ratio

SHOWN_DEPENDENCES = 6
SHOWN_COLUMNS = 12
# Entries under this share have less weight in the columns' scales, down to this much.
SMALL_ENTRY, LEAST_WEIGHT = 0.01, 1e-5


def triangle_of(rows: Array) -> Array:
    """Return at most m rows that measure just what these do."""
    return host_backend().linalg.triangle(rows)


def unit_rows(xp: Any, rows: Array) -> Array:
    rows = ratio(xp, rows, xp.max(xp.abs(rows), axis=-1, keepdims=True))
    return ratio(xp, rows, xp.sqrt(xp.sum(rows * rows, axis=-1, keepdims=True)))


def column_scales(rows: Array, eps: float) -> Array:
    """Return powers of two that balance the columns, whatever each row was multiplied by.

    A fit of log|xᵢⱼ| by a row's term plus a column's is blind to both scalings. An entry that is
    small in both its row and its column, as in the tail of a decay, has little weight in it, and
    none if it may be a zero's rounding error.
    """
    sizes = np.abs(rows)
    shares = ratio(np, sizes, np.minimum(sizes.max(axis=1, keepdims=True), sizes.max(axis=0)))
    weights = np.where(shares > 4 * eps, np.clip(shares / SMALL_ENTRY, LEAST_WEIGHT, 1), 0.0)
    logs = np.log2(np.where(weights > 0, sizes, 1.0))
    per_row = weights.sum(axis=1, keepdims=True)
    logs -= ratio(np, np.vecdot(weights, logs)[:, None], per_row)
    # The rows' terms are eliminated from the normal equations.
    system = np.diag(weights.sum(axis=0) * (1 + 1e-11) + 1e-11) - weights.T @ ratio(
        np, weights, per_row
    )
    scales = np.exp2(np.linalg.solve(system, np.sum(weights * logs, axis=0)))
    scales *= unit_rows(np, sizes / scales).max(axis=0)
    return np.ldexp(1.0, np.frexp(scales)[1])


def split_directions(rows: Array, resolution: float) -> tuple[Array, Array]:
    """Return orthonormal columns for what some rows measure, and for the rest."""
    m = rows.shape[1]
    if not rows.size:
        return np.zeros((m, 0)), np.eye(m)
    rows = unit_rows(np, rows)
    if len(rows) >= m:
        rows = triangle_of(rows)
        # An estimate of the condition number usually spares the far slower singular values.
        if dtrcon(rows)[0] > 10 * m * resolution:
            return np.eye(m), np.zeros((m, 0))
    _, values, directions = np.linalg.svd(rows)
    rank = np.count_nonzero(values > resolution * values[0])
    return directions[:rank].T, directions[rank:].T


def has_part_in(rows: Array, space: Array, resolution: float) -> Array:
    """Say of each row whether more than a rounding error of it lies in an orthonormal space."""
    return np.linalg.norm(unit_rows(np, rows) @ space, axis=-1) > 10 * resolution


def explain_dependence(
    null: Array, names: list[Any], resolution: float, noun: str = "column"
) -> str:
    """Name the columns that earlier ones make redundant, given the null space of all of them."""
    found: list[str] = []
    least = max(10 * resolution, 1e-7)
    for last in reversed(range(len(names))):
        if len(found) < SHOWN_DEPENDENCES and (size := np.linalg.norm(null[last])) > least:
            # Turn the basis so that only its first vector involves this column.
            mirror = null[last] + np.copysign(size, null[last, 0]) * np.eye(1, null.shape[1])[0]
            null = null - np.outer(null @ mirror, 2 * mirror / (mirror @ mirror))
            others = [repr(names[k]) for k in np.flatnonzero(np.abs(null[:last, 0]) > least)]
            listed = ", ".join(others[:SHOWN_COLUMNS]) + (
                ", …" if len(others) > SHOWN_COLUMNS else ""
            )
            reason = f"is linearly dependent on {listed}" if others else "is zero in every row"
            found.append(f"{noun} {names[last]!r} {reason}")
            null = null[:, 1:]
    more = null.shape[1] * (len(found) == SHOWN_DEPENDENCES)
    return "; ".join(found[::-1]) + (f"; and {more} more likewise" if more > 0 else "")
