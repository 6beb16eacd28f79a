"""Test problems, and the paper's formulas written directly. Nothing here uses the library."""

from functools import cache

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize_scalar

ITERATIVE = ["auto", "fista", "mwu", "cd", "fw"]
METHODS = [*ITERATIVE, "homotopy"]
RULES = ["D1", "D1-refined", "D2", "B1", "B2", "B3", "B4"]
SHAPES = {
    "c": ((5, 40), (5,)),
    "L": ((5, 40), (5, 5)),
    "multi": ((5, 40, 2), (5, 5)),
    "tall": ((30, 8), (30, 2)),
}
LAM = 0.7

# From the PICOS documentation: eight candidates of three responses each, and c = (1, ..., 5).
PICOS = np.array(
    [
        [(1, 0, 0, 0, 0), (0, 3, 0, 0, 0), (0, 0, 1, 0, 0)],
        [(0, 0, 2, 0, 0), (0, 1, 0, 0, 0), (0, 0, 0, 1, 0)],
        [(0, 0, 0, 2, 0), (4, 0, 0, 0, 0), (0, 0, 1, 0, 0)],
        [(1, 0, 0, 0, 0), (0, 0, 2, 0, 0), (0, 0, 0, 0, 4)],
        [(1, 0, 2, 0, 0), (0, 3, 0, 1, 2), (0, 0, 1, 2, 0)],
        [(0, 1, 1, 1, 0), (0, 3, 0, 1, 0), (0, 0, 2, 2, 0)],
        [(1, 2, 0, 0, 0), (0, 3, 3, 0, 5), (1, 0, 0, 2, 0)],
        [(1, 0, 3, 0, 1), (0, 3, 2, 0, 0), (1, 0, 0, 2, 0)],
    ],
    dtype=float,
)


def gaussian(A_shape, target_shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(A_shape), rng.standard_normal(target_shape)


def instance(kind, seed=1):
    return gaussian(*SHAPES[kind], seed)


def blocks(A, target, coef=None):
    """Return A as (m, p, q), K as (m, r) and X as (p, q, r), in float64."""
    A = np.asarray(A, float).reshape(*np.shape(A)[:2], -1)
    K = np.asarray(target, float).reshape(len(A), -1)
    return A, K, None if coef is None else np.asarray(coef, float).reshape(*A.shape[1:], -1)


def information(A, lam, weights):
    A = np.asarray(A, float).reshape(*np.shape(A)[:2], -1)
    columns = A.reshape(len(A), -1)
    return (columns * np.repeat(weights, A.shape[2])) @ columns.T + lam * np.eye(len(A))


def phi(A, target, lam, weights):
    return np.vdot(target, np.linalg.solve(information(A, lam, weights), target))


def scores(A, dual):
    A, Y, _ = blocks(A, dual)
    return np.linalg.norm(np.tensordot(A, Y, (0, 0)), axis=(1, 2))


def residual(A, target, coef):
    A, K, X = blocks(A, target, coef)
    return K - np.tensordot(A, X, 2)


def primal(A, target, lam, coef):
    sizes = np.linalg.norm(blocks(A, target, coef)[2], axis=(1, 2))
    return np.sum(residual(A, target, coef) ** 2) + lam * sizes.sum() ** 2


def dual_value(A, target, lam, dual):
    K, Y = np.ravel(target).astype(float), np.ravel(dual).astype(float)
    return Y @ (2 * K - Y) - scores(A, dual).max() ** 2 / lam


def gap(A, target, lam, coef, dual=None):
    dual = residual(A, target, coef) if dual is None else dual
    objective = primal(A, target, lam, coef)
    return 1 - dual_value(A, target, lam, dual) / objective if objective else 0.0


def assert_certified(A, target, lam, result, tol=1e-8):
    assert result.converged
    assert gap(A, target, lam, result.coef, result.dual) <= tol
    assert np.all(result.weights >= 0)
    assert abs(np.sum(result.weights, dtype=float) - 1) < 1e-5


def socp_lasso(A, target, lam):
    """The paper's SOCP-2, for blocks: return φ* and the weights."""
    A, K, _ = blocks(A, target)
    m, p, q = A.shape
    X, u, v, t = cp.Variable((p * q, K.shape[1])), cp.Variable(), cp.Variable(), cp.Variable()
    sizes = cp.norm(cp.reshape(X, (p, q * K.shape[1]), order="C"), axis=1)
    constraints = [cp.sum_squares(A.reshape(m, -1) @ X - K) <= u, cp.sum(sizes) <= v, v**2 <= t]
    problem = cp.Problem(cp.Minimize(u + lam * t), constraints)
    problem.solve(solver=cp.CLARABEL)
    return problem.value / lam, sizes.value / sizes.value.sum()


def socp_design(A, target, lam):
    """The paper's SOCP-1, for blocks: its optimum is −√φ*."""
    A, K, _ = blocks(A, target)
    x, u, v = cp.Variable(K.shape), cp.Variable(A.shape[1]), cp.Variable()
    constraints = [cp.sum_squares(x) <= v, u + lam * v <= 1]
    constraints += [cp.sum_squares(A[:, i].T @ x) <= u[i] for i in range(A.shape[1])]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(K, x))), constraints).solve(cp.CLARABEL) ** 2


@cache
def optimum(kind):
    """Return φ* from CVXPY, and its weights, which multiplicative updates make more accurate."""
    A, K = instance(kind)
    value, weights = socp_lasso(A, K, LAM)
    for _ in range(2000):
        weights = weights * scores(A, np.linalg.solve(information(A, LAM, weights), K))
        weights = np.maximum(weights / weights.sum(), 1e-20)
    return value, weights


def ball_margins(A, target, lam, dual, upper):
    """The paper's D₀, which is positive where a candidate is inessential."""
    s = scores(A, dual)
    norms = np.sum(blocks(A, target)[0] ** 2, axis=(0, 2))
    return s.max() - s - np.sqrt((upper - dual_value(A, target, lam, dual)) * (norms + lam))


def spectral_margins(rule, A, K, lam, weights):
    """B1 to B4 by one eigendecomposition per candidate; positive where one is inessential."""
    K = K.reshape(len(K), -1)
    M = information(A, lam, weights)
    Z, root = np.linalg.solve(M, K), np.linalg.inv(np.linalg.cholesky(M))
    H = [np.outer(a, a) + lam * np.eye(len(A)) for a in A.T]
    total = np.vdot(K, Z)
    d = np.array([np.vdot(Z, Hi @ Z) for Hi in H]) / total
    delta = d.max() - 1
    low, high = np.array([np.linalg.eigvalsh(root @ Hi @ root.T)[[0, -1]] for Hi in H]).T
    if rule == "B1":
        return 1 - (high - low) * np.sqrt(delta / (1 + delta)) - d
    if rule == "B2":
        kappa, psi = high / low, np.arccos((1 + delta) ** -0.5)
        theta = (psi + np.arccos(np.cos(psi) * (kappa - 1) / (kappa + 1))) / 2
        top, bottom = (np.cos(t) ** 2 + kappa * np.sin(t) ** 2 for t in (theta - psi, theta))
        return top / bottom - d
    if rule == "B3":

        def test(log_offset, Hi, L):
            beta = L + np.exp(log_offset)
            return beta - total / ((1 + delta) * np.vdot(K, np.linalg.solve(beta * M - Hi, K)))

        fits = [
            minimize_scalar(test, bounds=(-12, 12), args=pair) for pair in zip(H, high, strict=True)
        ]
        return 1 - np.array([fit.fun for fit in fits])
    alpha = np.linalg.eigvalsh(K.T @ Z)[0] / total
    omega = np.linspace(np.sqrt(alpha), 1, 10**6)
    excess = alpha / omega**2 + (1 - alpha) ** 3 / (1 + delta - alpha * omega) ** 2 - 1
    return omega[np.argmax(excess <= 0)] ** 2 / (1 + delta) - d
