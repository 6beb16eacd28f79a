"""`gap`, `value` and `efficiency` are true whatever the status, judged in decimal arithmetic."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import qlasso_xp as qx
from exact_oracle import exact_gap, exact_variance
from libraries import library_named, on_host

pytestmark = pytest.mark.filterwarnings("ignore::qlasso_xp.ConvergenceWarning")

METHODS = ["auto", "auto", "newton", "fista", "mwu", "cd", "fw"]


def hard_problem(seed, shape=None):
    rng = np.random.default_rng(seed)
    m, p, r = shape or (int(rng.integers(2, 9)), int(rng.integers(2, 60)), rng.choice([0, 0, 2]))
    dtype = np.float32 if rng.random() < 0.6 else np.float64
    span = rng.choice([0, 2, 4, 6]) * (1 if dtype is np.float32 else 2)
    A = rng.standard_normal((m, p)) * 10 ** rng.uniform(-span, span, p)
    A *= 10 ** rng.uniform(-span, span, (m, 1)) if rng.random() < 0.3 else 1
    A += np.abs(A).max(axis=0) * rng.choice([0, 0, 30])
    target = rng.standard_normal((m, r) if r else m)
    return A.astype(dtype), target.astype(dtype), dtype(10 ** rng.uniform(-5, 2)), rng


def assert_true(A, target, lam, result):
    slack = 1e-4 if A.itemsize == 4 else 1e-7
    gap, dual_value = exact_gap(A, target, lam, result.coef, result.dual)
    value = exact_variance(A.T, result.weights, np.atleast_2d(target.T), 1 / float(lam))
    # A value can be no more accurate than float64's last digit of A lets it be.
    nudged = A * (1 + 2.0**-51 * np.random.default_rng(0).choice([-1, 1], A.shape))
    moved = exact_variance(nudged.T, result.weights, np.atleast_2d(target.T), 1 / float(lam))
    assert result.value == pytest.approx(value, rel=slack, abs=10 * abs(moved - value))
    assert gap <= (result.gap + slack) * (1 + slack)
    assert not result.converged or gap <= (1e-4 if A.itemsize == 4 else 1e-8)
    # In float64 nothing wider can settle the gap, so there it may be too high.
    assert A.itemsize == 8 or result.gap <= (gap + slack) * 1.01 or result.gap > 1
    assert result.efficiency <= max(dual_value / (float(lam) * value), 0) + slack


def check(seed):
    A, target, lam, rng = hard_problem(seed)
    options = {"method": str(rng.choice(METHODS)), "max_iter": int(rng.choice([1, 4, 300]))}
    lib = library_named(rng.choice(["numpy", "numpy", "numpy", "strict"]))
    if rng.random() < 0.7:
        assert_true(A, target, lam, lib.solve(A, target, float(lam), **options))
        return
    targets, lams = np.array([target, -2 * target[::-1]]), np.array([lam, 1000 * lam])
    batch = on_host(qx.solve_batch(*map(lib.array, (A, targets, lams)), **options))
    for own, lam, *fields in zip(targets, lams, *batch, strict=True):
        assert_true(A, own, lam, qx.Result(*fields))


@pytest.mark.parametrize("first", range(0, 400, 50))
def test_seeded_problems(first):
    for seed in range(first, first + 50):
        check(seed)


@pytest.mark.parametrize(("method", "r"), [("auto", 0), ("newton", 0), ("auto", 2), ("fista", 0)])
def test_likewise_under_jit_without_x64(method, r):
    program = jax.jit(partial(qx.solve, method=method, max_iter=200))
    for seed in range(60):
        A, target, lam, _ = hard_problem(seed, (6, 40, r))
        with jax.enable_x64(A.itemsize == 8):
            assert_true(A, target, lam, on_host(program(A, target, lam)))


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_raw_float32_data_is_solved_and_proven(method):
    X = np.float32(load_breast_cancer().data)
    given = X[1:].T, X[0], np.float32(0.01)
    solve = partial(qx.solve, method=method)
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        results = solve(*given), on_host(jax.jit(solve)(*given))
    for result in results:
        assert_true(*given, result)
        assert result.value == pytest.approx(5.873779, rel=1e-4)
        assert result.converged


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_criterion_and_certify(first):
    for seed in range(first, first + 50):
        A, target, lam, rng = hard_problem(seed)
        weights = rng.dirichlet(np.ones(A.shape[1])) * (rng.random(A.shape[1]) < 0.3) + 0.0
        weights[0] += 0.1
        weights = (weights / weights.sum()).astype(A.dtype)
        value = exact_variance(A.T, weights, np.atleast_2d(target.T), 1 / float(lam))
        best = qx.solve(A.astype(float), target.astype(float), float(lam)).value
        with warnings.catch_warnings(action="error"):
            proof = qx.certify(A, target, lam, weights=weights)
            assert qx.criterion(A, target, lam, weights) == pytest.approx(value, rel=1e-5)
        assert proof.value == pytest.approx(value, rel=1e-5)
        assert proof.efficiency <= best / value + 1e-5


@pytest.mark.parametrize("seed", [3264, 3461, 3718])
def test_steps_that_diverge_leave_a_design(seed):
    A, target, lam, _ = hard_problem(seed, (130, 600, 5))
    result = qx.solve(A, target, float(lam))
    assert result.weights.sum() == pytest.approx(1)
    assert 0 < result.value <= np.sum(target**2) / lam
