"""Design criteria by their definitions, in floating point and exactly. No use of the library."""

import itertools
import math
from fractions import Fraction

import cvxpy as cp
import numpy as np


def informations(X, noise=1.0):
    X = np.reshape(X, (len(X), -1, X.shape[-1]))
    noise = np.broadcast_to(
        np.reshape(noise, (-1, 1)) if np.ndim(noise) < 2 else noise, X.shape[:2]
    )
    return np.einsum("iqa,iqb,iq->iab", X, X, 1 / noise)


def moments(X, target):
    if not isinstance(target, str):
        return np.atleast_2d(target).T @ np.atleast_2d(target)
    return informations(X).mean(axis=0) if target == "I" else np.eye(X.shape[-1])


def values(X, counts, target, known=0.0, noise=1.0):
    """The criterion for each row of counts; `known` is the precision before them."""
    precisions = np.tensordot(np.atleast_2d(counts), informations(X, noise), 1) + known
    eigenvalues, vectors = np.linalg.eigh(precisions)
    null = eigenvalues <= 1e-11 * eigenvalues[:, -1:]
    inverse = 1 / np.where(null, np.inf, eigenvalues)
    if isinstance(target, str) and target == "D":
        return np.where(null.any(axis=1), np.inf, np.prod(inverse, axis=1) ** (1 / X.shape[-1]))
    masses = np.einsum("nak,ab,nbk->nk", vectors, moments(X, target), vectors)
    estimable = np.sum(masses * null, axis=1) <= 1e-12 * masses.sum(axis=1)
    return np.where(estimable, np.sum(masses * inverse, axis=1), np.inf)


def every_design(p, n, repeats=True):
    choose = itertools.combinations_with_replacement if repeats else itertools.combinations
    return np.array([np.bincount(runs, minlength=p) for runs in choose(range(p), n)])


def relaxed_optimum(X, target, known, constraints, noise=1.0):
    """CVXPY's optimum with fractional counts; `constraints` makes a list from the variable."""
    counts, m = cp.Variable(len(X), nonneg=True), X.shape[-1]
    flat = informations(X, noise).reshape(len(X), -1)
    precision = cp.reshape(counts @ flat, (m, m), order="C") + known
    is_d = isinstance(target, str) and target == "D"
    eigenvalues, vectors = np.linalg.eigh(moments(X, target))
    K = (vectors * np.sqrt(np.abs(eigenvalues)))[:, eigenvalues > 1e-12]
    objective = -cp.log_det(precision) if is_d else cp.matrix_frac(K, precision)
    problem = cp.Problem(cp.Minimize(objective), constraints(counts))
    try:
        best = problem.solve(cp.CLARABEL)
    except cp.SolverError:
        best = problem.solve(cp.SCS, eps=1e-8)
    return math.exp(best / m) if is_d else best


def rational_value(X, counts, target, prior=None, noise=1.0, observed=()):
    """The criterion in rational arithmetic, for a prior that is one number or None."""

    def exact(values):
        return np.vectorize(Fraction, otypes=[object])(np.asarray(values, float))

    m, used = X.shape[1], np.flatnonzero(counts)
    runs, identity, seen = exact(X[used]), exact(np.eye(m)), exact(np.reshape(observed, (-1, m)))
    shares = exact(np.asarray(counts)[used]) / exact(np.broadcast_to(noise, len(X))[used])
    precision = runs.T * shares @ runs + seen.T @ seen
    precision = precision + identity * (Fraction(0) if prior is None else 1 / Fraction(prior))
    letter = target if isinstance(target, str) else "L"
    rows = exact(X if letter == "I" else np.atleast_2d(target) if letter == "L" else np.eye(m))
    wanted = rows.T @ rows / (len(X) if letter == "I" else 1)
    both, determinant, solved = np.hstack([precision, wanted]), Fraction(1), []
    for k in range(m):
        determinant *= both[k, k]
        if both[k, k]:
            both[k] = both[k] / both[k, k]
            others = np.arange(m) != k
            both[others] -= np.outer(both[others, k], both[k])
            solved.append(k)
    if any(both[k, m:].any() for k in range(m) if k not in solved):
        return math.inf
    if letter == "D":
        return math.exp((math.log(determinant.denominator) - math.log(determinant.numerator)) / m)
    return float(sum(both[k, m + k] for k in solved))


def gains_and_hessian(X, counts, letter):
    """Minus the gradient, and the Hessian, of tr C or log det C in the counts; the prior is I."""
    covariance = np.linalg.inv(np.eye(X.shape[1]) + X.T @ (counts[:, None] * X))
    once = X @ covariance @ X.T
    if letter == "D":
        return np.diag(once), once**2
    twice = X @ covariance @ covariance @ X.T
    return np.diag(twice), 2 * once * twice


def optimal_counts(X, n, letter, cap=np.inf, start=None):
    """The relaxed optimum by exchanges between pairs, and then Newton's method on its face.

    Also returns how clear it is of a change of support: the least relative multiplier of a bound,
    or distance of a free count from one.
    """
    counts = np.full(len(X), n / len(X)) if start is None else start.copy()
    for sweep in range(100_000):
        gains, hessian = gains_and_hessian(X, counts, letter)
        up = np.argmax(np.where(counts < cap, gains, -np.inf))
        down = np.argmin(np.where(counts > 0, gains, np.inf))
        if gains[up] - gains[down] <= 1e-13 * gains[up]:
            break
        free = np.flatnonzero((counts > 0) & (counts < cap))
        if sweep % 5 == 0 and 1 < len(free) <= X.shape[1] * (X.shape[1] + 1) // 2:
            system = np.pad(hessian[np.ix_(free, free)] / gains[up], (0, 1), constant_values=1.0)
            system[-1, -1] = 0
            step = np.linalg.solve(system, np.append(gains[free] / gains[up] - 1, 0))[:-1]
            if np.all((counts[free] + step > 0) & (counts[free] + step < cap)):
                counts[free] += step
                continue
        curvature = hessian[up, up] + hessian[down, down] - 2 * hessian[up, down]
        step = min((gains[up] - gains[down]) / curvature, counts[down], cap - counts[up])
        counts[up], counts[down] = counts[up] + step, counts[down] - step
        counts[counts < 1e-13], counts[counts > cap - 1e-13] = 0, cap
    else:
        raise AssertionError("the reference did not converge")
    is_free = (counts > 0) & (counts < cap)
    multipliers = np.abs(2 * gains / (gains[up] + gains[down]) - 1)
    return counts, np.where(is_free, np.minimum(counts, cap - counts), multipliers).min()
