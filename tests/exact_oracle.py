"""The figures by their definitions, in 300 decimal digits. Nothing here uses the library."""

import decimal
import math
from decimal import Decimal

import numpy as np

DIGITS = decimal.Context(prec=300)
# Below this share of its terms, a pivot is a zero's rounding error in those digits.
ZERO = Decimal("1e-200")


def exact(values):
    return np.vectorize(Decimal, otypes=[object])(np.asarray(values, float))


def swept(matrix, sizes, exchanges=False):
    """Gauss–Jordan elimination of the leading square. Return the pivots, with zeros for none."""
    pivots = []
    for k in range(len(matrix)):
        if exchanges:
            largest = k + np.abs(matrix[k:, k]).argmax()
            matrix[[k, largest]] = matrix[[largest, k]]
        pivots.append(matrix[k, k] if abs(matrix[k, k]) > ZERO * sizes[k] else 0)
        if pivots[-1]:
            matrix[k] = matrix[k] / pivots[-1]
            others = np.arange(len(matrix)) != k
            matrix[others] -= np.outer(matrix[others, k], matrix[k])
    return pivots


def exact_information(X, counts, noise=1.0):
    """Σ count · xxᵀ / noise, for rows (p, m) or (p, q, m)."""
    used = np.flatnonzero(counts)
    rows = exact(np.reshape(X[used], (len(used), -1, X.shape[-1])))
    with decimal.localcontext(DIGITS):
        shares = exact(np.asarray(counts)[used]) / exact(np.broadcast_to(noise, len(X))[used])
        flat = rows.reshape(-1, X.shape[-1])
        return (rows * shares[:, None, None]).reshape(flat.shape).T @ flat


def exact_moments(X, target):
    """The matrix whose product with the covariance has the criterion for its trace."""
    m = X.shape[-1]
    if isinstance(target, str) and target != "I":
        return None if target == "D" else exact(np.eye(m))
    with decimal.localcontext(DIGITS):
        if isinstance(target, str):
            return exact_information(X, np.ones(len(X))) / len(X)
        rows = np.atleast_2d(target)
        return exact_information(rows, np.ones(len(rows)))


def exact_criterion(information, moments, prior):
    """The covariance is (I + ΣM)⁻¹Σ, or without a prior M⁻¹; `moments` is None for D."""
    m = len(information)
    with decimal.localcontext(DIGITS):
        if prior is None:
            system, right = information, exact(np.eye(m)) if moments is None else moments
        else:
            prior = exact(prior if np.ndim(prior) == 2 else np.diag(np.broadcast_to(prior, m)))
            system = exact(np.eye(m)) + prior @ information
            right = prior if moments is None else prior @ moments
        both = np.hstack([system, right])
        pivots = swept(both, [abs(x) for x in system.diagonal()], exchanges=prior is not None)
        lost = [k for k in range(m) if not pivots[k]]
        if any(abs(x) > ZERO * np.abs(right).max() for k in lost for x in both[k, m:]):
            return math.inf
        if moments is not None:
            return float(sum(both[k, m + k] for k in range(m) if pivots[k]))
        volume = 1 if prior is None else math.prod(swept(prior.copy(), prior.diagonal()))
        return float((volume / abs(math.prod(pivots))) ** (Decimal(1) / m)) if volume > 0 else 0.0


def exact_variance(X, counts, target, prior, noise=1.0):
    return exact_criterion(exact_information(X, counts, noise), exact_moments(X, target), prior)


def exact_variance_by_runs(X, counts, target):
    """The same under the unit prior, from a matrix with a row for each run, for many columns."""
    used, m = np.flatnonzero(counts), X.shape[1]
    with decimal.localcontext(DIGITS):
        rows, precisions = exact(X[used]), exact(counts[used])
        wanted = None if isinstance(target, str) else exact(np.atleast_2d(target))
        seen = rows if wanted is None else rows @ wanted.T
        system = rows @ rows.T + np.diag(1 / precisions)
        both = np.hstack([system, seen @ seen.T])
        pivots = swept(both, system.diagonal())
        if wanted is None and target == "D":
            return float((math.prod(pivots) * math.prod(precisions)) ** (Decimal(-1) / m))
        return float((m if wanted is None else np.sum(wanted**2)) - both[:, len(used) :].trace())


def exact_gap(A, target, lam, coef, dual):
    """Return 1 − D(Y)/L(X), and D(Y)."""
    m, p = A.shape
    K, Y, X = (exact(np.reshape(x, (size, -1))) for x, size in ((target, m), (dual, m), (coef, p)))
    with decimal.localcontext(DIGITS):
        A, lam = exact(A), Decimal(float(lam))
        total = sum(x.sqrt() for x in np.sum(X * X, axis=1))
        primal = np.sum((K - A @ X) ** 2) + lam * total**2
        value = np.sum(Y * (2 * K - Y)) - np.sum((A.T @ Y) ** 2, axis=1).max() / lam
        return float(1 - value / primal), float(value)
