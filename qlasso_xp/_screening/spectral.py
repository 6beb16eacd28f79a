"""The older rules B1 to B3 (Pronzato and Sagnol, 2021) and B4 (Pronzato, 2013).

In the eigenbasis of M, M^(−½) Hᵢ M^(−½) is diag(λ/μₖ) + zᵢzᵢᵀ, so one eigendecomposition and a
secular equation serve all candidates. For q > 1, zₖ² sums over the responses: a trace stands for a
largest eigenvalue, which widens [ℓᵢ, Lᵢ] and weakens the rules but keeps them safe.

Each rule is monotone in dᵢ/Φ, δ, ℓᵢ, Lᵢ and α. Their relative errors are at most about
η = (m + terms of M)·eps·cond(M), and each is moved by η to its safe side. Root searches keep the
safe end of their bracket. Once η nears 1, nothing is eliminated.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from qlasso_backends import Array

from .._core.arithmetic import ratio
from .._core.problem import Problem

BISECTIONS = 30
GOLDEN_SECTIONS = 16


class _Spectrum(NamedTuple):
    whitener: Array  # Λ^(−½) Qᵀ for M = QΛQᵀ
    prior: Array  # λ/μₖ, in rising order, shape (m, 1)
    target: Array  # the whitened K, scaled so that Φ = 1
    delta: Array
    error: Array  # η


def spectral_rule(rule: str, problem: Problem, design: Problem, weights: Array) -> Array:
    """Test `problem`'s candidates against the design that has `weights` on those of `design`."""
    backend = problem.backend
    xp = problem.xp
    lam = problem.lam
    # M/λ has eigenvalues of at least 1, whatever the data's scale.
    values, vectors = backend.linalg.eigh(design.candidates.weighted_outer(weights) / lam)
    values = xp.flip(xp.maximum(values, 0.0)) + 1
    vectors = xp.flip(vectors, axis=1)
    terms = problem.m + problem.q * xp.astype(backend.count(weights), backend.dtype) + 8
    error = xp.minimum(terms * backend.eps * values[0] / values[-1], 1.0)

    whitener = (vectors / xp.sqrt(values)).T
    target = whitener @ problem.target
    target = ratio(xp, target, xp.sqrt(xp.sum(target * target)))
    dual = whitener.T @ target
    scores = problem.scores(dual) / xp.sqrt(lam)
    # ‖Aᵢ‖‖Y‖ is the size of the terms in a score, and can be far above the score itself.
    scores = scores + error * xp.sqrt(problem.squared_norms / lam * xp.sum(dual * dual))
    slopes = (scores * scores + xp.sum(dual * dual)) * (1 + error)  # dᵢ/Φ
    delta = xp.maximum(xp.max(slopes) - 1, 0.0) + error
    spectrum = _Spectrum(whitener / xp.sqrt(lam), 1 / values[:, None], target, delta, error)

    if rule == "B4":
        inessential = slopes < _b4_threshold(problem, spectrum)
    else:
        test = {"B1": _b1, "B2": _b2, "B3": _b3}[rule]
        inessential = backend.passes.map_blocks(
            lambda block, slopes: test(problem, spectrum, spectrum.whitener @ block, slopes),
            problem.A,
            slopes,
        )
    return inessential & (error < 0.25) & xp.any(target != 0)


def _bisect(
    problem: Problem, is_below: Callable[[Array], Array], low: Array, high: Array
) -> tuple[Array, Array]:
    xp = problem.xp

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        below = is_below(middle)
        return xp.where(below, middle, bracket[0]), xp.where(below, bracket[1], middle)

    return problem.backend.control.repeat(BISECTIONS, halve, (low, high))


def _per_candidate(problem: Problem, per_column: Array) -> Array:
    """Sum the last axis over each candidate's responses."""
    if problem.q == 1:
        return per_column
    xp = problem.xp
    return xp.sum(xp.reshape(per_column, (*per_column.shape[:-1], -1, problem.q)), axis=-1)


def _largest_eigenvalue(problem: Problem, spectrum: _Spectrum, squares: Array) -> Array:
    xp = problem.xp
    top = spectrum.prior[-1, 0]
    spread = top - spectrum.prior
    rise = xp.sum(squares, axis=0)
    _, rise = _bisect(problem, lambda t: xp.sum(squares / (spread + t), axis=0) > 1, 0 * rise, rise)
    return (top + rise) * (1 + spectrum.error)


def _smallest_eigenvalue(problem: Problem, spectrum: _Spectrum, squares: Array) -> Array:
    xp = problem.xp
    bottom = spectrum.prior[0, 0]
    spread = spectrum.prior - bottom
    rise = 0 * squares[0, :]
    if problem.m == 1:
        rise = squares[0, :]
    elif problem.q == 1:
        # By interlacing, it lies below the second diagonal entry.
        high = xp.minimum(squares[0, :], spread[1, 0])
        rise, _ = _bisect(problem, lambda t: xp.sum(squares / (t - spread), axis=0) > 1, rise, high)
    return (bottom + rise) * (1 - spectrum.error)


def _extremes(problem: Problem, spectrum: _Spectrum, whitened: Array) -> tuple[Array, Array]:
    squares = _per_candidate(problem, whitened * whitened)
    return (
        _smallest_eigenvalue(problem, spectrum, squares),
        _largest_eigenvalue(problem, spectrum, squares),
    )


def _b1(problem: Problem, spectrum: _Spectrum, whitened: Array, slopes: Array) -> Array:
    low, high = _extremes(problem, spectrum, whitened)
    return slopes < 1 - (high - low) * problem.xp.sqrt(spectrum.delta / (1 + spectrum.delta))


def _b2(problem: Problem, spectrum: _Spectrum, whitened: Array, slopes: Array) -> Array:
    xp = problem.xp
    low, high = _extremes(problem, spectrum, whitened)
    kappa = high / low
    psi = xp.atan(xp.sqrt(spectrum.delta))
    # arccos(cos ψ (κ−1)/(κ+1)), in a form that stays accurate when its argument is near 1.
    half_sine = xp.sqrt(xp.sin(psi / 2) ** 2 + xp.cos(psi) / (kappa + 1))
    theta = psi / 2 + xp.asin(half_sine)

    def quadratic(angle: Array) -> Array:
        return xp.cos(angle) ** 2 + kappa * xp.sin(angle) ** 2

    return slopes < quadratic(theta - psi) / quadratic(theta)


def _b3(problem: Problem, spectrum: _Spectrum, whitened: Array, slopes: Array) -> Array:
    """Minimise the convex β − Φ / [(1+δ) tr Kᵀ(βM − Hᵢ)⁻¹K] over log(β − Lᵢ) by golden section."""
    xp = problem.xp
    error = spectrum.error
    squares = _per_candidate(problem, whitened * whitened)
    high = _largest_eigenvalue(problem, spectrum, squares)
    masses = xp.sum(spectrum.target**2, axis=1)
    columns = xp.reshape(whitened, (problem.m, -1, problem.q))

    def test(log_offset: Array) -> Array:
        beta = high + xp.exp(log_offset)
        inverse = 1 / (beta - spectrum.prior * (1 + error))
        # Sherman–Morrison for diag(β − λ/μₖ) − zᵢzᵢᵀ.
        pivot = 1 - xp.sum(squares * inverse, axis=0) * (1 + error)
        coupling = spectrum.target.T @ xp.reshape(columns * inverse[:, :, None], whitened.shape)
        update = _per_candidate(problem, xp.sum(coupling * coupling, axis=0))
        trace = (masses @ inverse + update / pivot) * (1 + error)
        return xp.where(pivot > 0, beta - 1 / ((1 + spectrum.delta) * trace), xp.inf)

    golden = (math.sqrt(5) - 1) / 2

    def narrow(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The best point so far lies at `golden` of the way from `far` to `near`.
        far, near, best = search
        probe = near + golden * (far - near)
        value = test(probe)
        better = (value < best) | ((value == best) & (far > near))
        return (
            xp.where(better, far, near),
            xp.where(better, far + golden * (near - far), probe),
            (xp.minimum(value, best)),
        )

    # The test cannot pass for β ≥ 1 + 1/δ, as the trace is at least Φ/β.
    low = xp.log(high * 1e-4)
    top = xp.log(high + 1 / spectrum.delta)
    start = (low, top, test(low + golden * (top - low)))
    return problem.backend.control.repeat(GOLDEN_SECTIONS, narrow, start)[2] < 1


def _b4_threshold(problem: Problem, spectrum: _Spectrum) -> Array:
    xp = problem.xp
    delta = spectrum.delta
    smallest = problem.backend.linalg.eigh(spectrum.target.T @ spectrum.target)[0][0]
    alpha = xp.maximum(smallest - spectrum.error, 0.0)

    def is_below(omega: Array) -> Array:
        return alpha / omega**2 + (1 - alpha) ** 3 / (1 + delta - alpha * omega) ** 2 > (
            1 + 8 * problem.backend.eps
        )

    omega, _ = _bisect(problem, is_below, xp.sqrt(alpha), problem.backend.scalar(1))
    return omega**2 / (1 + delta)
