"""A convex quadratic over a box and a few linear constraints, by an interior-point method.

Mehrotra's predictor-corrector method needs ten to twenty factorisations, however many coordinates
end on a limit. It runs on the host, in float64.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, host_backend

MAX_STEPS = 50
CLOSE = 1e-13
# A step goes this share of the way to the boundary.
STEP_SHARE = 0.99
# The first point is the start, lifted off the boundary by this share of a typical value.
LIFT = 0.1
# The relative rise of a diagonal, which makes up for repeated rows and columns.
SHIFT = 1e-13
# The share of the weight by which a row may be missed.
MISS = 1e-10

Box = tuple[Array, Array]
Constraints = tuple[Array, Array, Array]  # a dense matrix, and its rows' least and largest values


class Quadratic(NamedTuple):
    """ΔᵀHΔ − 2 pullᵀΔ, at the point ``start + Δ``."""

    hessian: Array  # a matrix, or a diagonal
    negative_gradient: Array
    start: Array

    def times(self, change: Array) -> Array:
        return self.hessian @ change if self.hessian.ndim == 2 else self.hessian * change


def minimise(
    quadratic: Quadratic,
    box: Box,
    constraints: Constraints | None = None,
    close: float = CLOSE,
    deadline: float = math.inf,
) -> Array:
    """Return the minimiser, with the coordinates that tend to a limit put on it.

    The search ends when the mean of distance × multiplier is the share `close` of its natural size.
    With an infinite share it ends at the first feasible point, which is off every limit it can be.
    At the `deadline` it ends wherever it is, which may miss the rows.
    """
    quadratic = Quadratic(*(np.asarray(part, dtype=float) for part in quadratic))
    hessian, negative_gradient, start = quadratic
    lower, upper = (np.asarray(limit, dtype=float) for limit in box)
    matrix, low, high = constraints or (np.zeros((0, len(start))), start[:0], start[:0])
    free = lower < upper
    point = lower.copy()
    if not free.any():
        return point
    if not free.all():
        negative_gradient = (
            negative_gradient - quadratic.times(np.where(free, 0.0, lower - start))
        )[free]
        hessian = hessian[np.ix_(free, free)] if hessian.ndim == 2 else hessian[free]
        spent = matrix[:, ~free] @ lower[~free]
        matrix = matrix[:, free]
        low = low - spent
        high = high - spent
    sizes = np.abs(matrix).max(axis=1)
    kept = (sizes > 0) & (np.isfinite(low) | np.isfinite(high))
    point[free] = _follow_path(
        Quadratic(hessian, negative_gradient, start[free]),
        matrix[kept] / sizes[kept, None],
        np.concatenate([lower[free], low[kept] / sizes[kept]]),
        np.concatenate([upper[free], high[kept] / sizes[kept]]),
        close,
        deadline,
    )
    return point


def _solver(hessian: Array, barrier: Array) -> Callable[[Array], Array]:
    """Return what solves with H + diag(barrier), for a matrix of right sides."""
    if hessian.ndim == 1:
        return lambda rhs: rhs / (hessian + barrier)[:, None]
    linalg = host_backend().linalg
    raised = linalg.add_diagonal(hessian.copy(), barrier + SHIFT * hessian.diagonal())
    factor = linalg.cholesky(raised, scratch=True)
    return lambda rhs: linalg.cholesky_solve(factor, rhs)


def _follow_path(
    quadratic: Quadratic, matrix: Array, lower: Array, upper: Array, close: float, deadline: float
) -> Array:
    """The unknowns are the coordinates and then the rows' values, with a box around them all."""
    hessian, negative_gradient, start = quadratic
    size = len(start)
    total = len(lower)
    curvatures = np.maximum(hessian if hessian.ndim == 1 else hessian.diagonal(), 1e-300)
    slope_scale = np.abs(negative_gradient).mean() + 1e-12 * curvatures.mean() * start.mean()
    longest = np.minimum(np.abs(negative_gradient) / curvatures, (upper - lower)[:size]).max()
    value_scale = start.mean() + longest / size
    lift = np.minimum(LIFT * value_scale, (upper - lower) / 4)
    values = np.clip(np.concatenate([start, matrix @ start]), lower + lift, upper - lift)

    # One entry for each finite limit, except those of equalities.
    floors, caps = (np.flatnonzero(np.isfinite(x) & (lower < upper)) for x in (lower, upper))
    owner = np.concatenate([floors, caps])
    side = np.repeat([1.0, -1.0], [len(floors), len(caps)])
    limits = np.concatenate([lower[floors], upper[caps]])
    distances = side * (values[owner] - limits)
    multipliers = slope_scale * np.minimum(1, 10 * value_scale / distances)
    prices = np.zeros(total - size)
    inequality = (lower < upper)[size:]

    for _ in range(MAX_STEPS):
        mean = np.mean(distances * multipliers)
        misses = matrix @ values[:size] - values[size:]
        feasible = np.abs(misses).max(initial=0.0) <= MISS * max(value_scale * size, 1e-3)
        if (
            mean / (value_scale * slope_scale) <= close and feasible
        ) or time.monotonic() > deadline:
            break
        barrier = np.bincount(owner, multipliers / distances, total)
        newton = _newton_system(hessian, matrix, barrier, inequality)
        gradient = quadratic.times(values[:size] - start) - negative_gradient + prices @ matrix
        gradient = np.concatenate([gradient, -prices])

        # The predictor aims at products of zero, and the corrector at what that showed possible.
        products = np.zeros(len(owner))
        for predicting in (True, False):
            rhs = np.bincount(owner, side * products / distances, total) - gradient
            change, price_change = newton(rhs, misses)
            distance_step = side * change[owner]
            multiplier_step = (products - multipliers * distance_step) / distances - multipliers
            steepest = np.maximum(-distance_step / distances, -multiplier_step / multipliers).max()
            length = STEP_SHARE / max(steepest, STEP_SHARE)
            if predicting:
                predicted = np.mean(
                    (distances + length * distance_step) * (multipliers + length * multiplier_step)
                )
                products = mean * (predicted / mean) ** 3 - distance_step * multiplier_step
        if not np.isfinite(steepest):
            break
        values = values + length * change
        prices = prices + length * price_change
        distances = distances + length * distance_step
        multipliers = multipliers + length * multiplier_step

    reached = (multipliers * value_scale > distances * slope_scale) & np.isfinite(close)
    values[owner[reached]] = limits[reached]
    return np.clip(values[:size], lower[:size], upper[:size])


def _newton_system(
    hessian: Array, matrix: Array, barrier: Array, inequality: Array
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Return what gives the changes of the unknowns and of the rows' multipliers."""
    size = matrix.shape[1]
    solve = _solver(hessian, barrier[:size])
    if not len(matrix):
        return lambda rhs, misses: (solve(rhs[:, None])[:, 0], misses)
    give = np.where(inequality, 1 / np.where(inequality, barrier[size:], 1.0), 0.0)
    responses = solve(matrix.T)
    solve_rows = _solver(matrix @ responses, give)

    def changes(rhs: Array, misses: Array) -> tuple[Array, Array]:
        unpriced = solve(rhs[:size, None])[:, 0]
        prices = solve_rows((matrix @ unpriced + misses - give * rhs[size:])[:, None])[:, 0]
        return np.concatenate([unpriced - responses @ prices, give * (rhs[size:] + prices)]), prices

    return changes
