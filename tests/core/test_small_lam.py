"""With a vanishing λ, a lasso is nearly a linear program."""

import numpy as np
import pytest
from scipy.optimize import linprog

import qlasso_xp as qx
from oracle import assert_certified, gaussian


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
