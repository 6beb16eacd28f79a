"""The interior-point guess, and the nearly linear programs that it is for."""

import numpy as np
import pytest
from scipy.optimize import linprog, nnls

import qlasso_xp as qx
from oracle import assert_certified, gaussian
from qlasso_xp._solvers import nnqp
from qlasso_xp._solvers.nnqp import likely_positive


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("warm", [False, True])
def test_the_guess_has_the_support_of_a_least_squares_solver(seed, warm):
    B, c = gaussian((60, 80), (60,), seed)
    allowed, start = np.arange(80) % 7 > 0, warm * np.random.default_rng(seed).random(80) / 10
    best = np.zeros(80)
    best[allowed] = nnls(B[:, allowed], c)[0]
    guess = likely_positive(B.T @ B, B.T @ (c - B @ start), start, allowed)
    slack = B.T @ (B @ best - c)
    assert guess[best > 0.01].all()
    assert not guess[(slack > 0.5) | ~allowed].any()


def elfving():
    A, c = gaussian((80, 600), (80,))
    return A * np.geomspace(1, 0.1, 80)[:, None], c


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_vanishing_prior_gives_elfvings_linear_program(dtype):
    A, c = (x.astype(dtype) for x in elfving())
    lam, tol = (1e-7, 1e-8) if dtype is np.float64 else (1e-3, 1e-3)
    result = qx.solve(A, c, lam, tol=tol)
    assert_certified(A, c, lam, result, tol)
    program = linprog(np.ones(1200), A_eq=np.c_[A, -A], b_eq=c)
    # The program's primal and dual solutions enclose φ*.
    least = 1 - lam * np.sum(program.eqlin.marginals**2)
    assert least - tol <= result.value / program.fun**2 <= 1 + tol


@pytest.mark.parametrize("guess", [np.zeros_like, np.array], ids=["none", "all"])
def test_a_wrong_guess_only_costs_rounds(monkeypatch, guess):
    A, c = gaussian((150, 900), (150,))
    guided = qx.solve(A, c, 1e-3, method="newton")
    monkeypatch.setattr(nnqp, "likely_positive", lambda *args: guess(args[-1]))
    misled = qx.solve(A, c, 1e-3, method="newton")
    assert_certified(A, c, 1e-3, guided)
    assert_certified(A, c, 1e-3, misled)
    assert misled.n_iter > 1.3 * guided.n_iter
