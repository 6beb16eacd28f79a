"""A variance by the normal equations, in decimal numbers of as many digits as it takes.

This is slow, and serves where float64 is in doubt: for a prior that is vague beyond the rounding of
dependent columns, or rows whose lengths are that far apart.
"""

import decimal
import math
from collections.abc import Callable, Iterable
from decimal import Decimal

import numpy as np

from qlasso_backends import Array

# The last holds the product of any few floats exactly.
DIGITS = (50, 100, 200, 400, 800, 1600, 3200)
AGREEMENT = 1e-10

_exactly = np.vectorize(Decimal, otypes=[object])


def _precision_matrix(rows: Array, weights: Array, root: Array, has_prior: bool) -> Array:
    runs = _exactly(rows) @ _exactly(root) * _exactly(weights)
    return runs.T @ runs + _exactly(np.eye(root.shape[1]) * has_prior)


def _eliminated(matrix: Array) -> Array:
    """Make the leading square upper triangular, in place, and return its diagonal."""
    for k in range(len(matrix)):
        if matrix[k, k] <= 0:
            raise ArithmeticError
        matrix[k + 1 :, k:] -= np.outer(matrix[k + 1 :, k] / matrix[k, k], matrix[k, k:])
    return matrix.diagonal()


def _settled(value: Callable[[], Decimal]) -> float:
    """Double the digits until two results agree. If none do, the matrix is singular."""
    last = math.nan
    for digits in DIGITS:
        with decimal.localcontext(decimal.Context(prec=digits)):
            try:
                found = float(value())
            except ArithmeticError:
                found = math.nan
        if math.isclose(found, last, rel_tol=AGREEMENT):
            return found
        last = found
    return math.inf


def generalised_variance(
    rows: Array, weights: Array, root: Array, has_prior: bool, log_root: float
) -> float:
    """`log_root` is the logarithm of the root's determinant."""

    def value() -> Decimal:
        determinant = math.prod(_eliminated(_precision_matrix(rows, weights, root, has_prior)))
        with decimal.localcontext(prec=DIGITS[0]):
            return ((2 * Decimal(log_root) - Decimal(determinant).ln()) / len(root)).exp()

    return _settled(value)


def summed_variance(
    rows: Array,
    weights: Array,
    root: Array,
    has_prior: bool,
    wanted: Callable[[], Iterable[tuple[Array, float]]],
) -> float:
    """`wanted` gives blocks of rows, each with the weight of its variances."""

    def value() -> Decimal:
        order = root.shape[1]
        both = np.hstack([_precision_matrix(rows, weights, root, has_prior), _exactly(root.T)])
        pivots = _eliminated(both)
        halves = both[:, order:].T
        parts = (
            Decimal(weight) * np.sum((_exactly(block) @ halves) ** 2 / pivots)
            for block, weight in wanted()
        )
        return sum(parts, Decimal(0))

    return _settled(value)
