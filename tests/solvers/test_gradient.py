"""The scaled gradient method, which "auto" moves to when the support is wide."""

from functools import partial

import jax
import numpy as np
import pytest

import oracle
import qlasso_xp as qx
from benchmarks.instances import embeddings
from libraries import on_host
from oracle import assert_certified, gaussian
from qlasso_xp._solvers import Newton, ScaledGradient
from qlasso_xp._solvers.conjugate import ConjugateNewton
from qlasso_xp._tuning import handover, stages
from qlasso_xp._tuning.costs import Method

pytestmark = pytest.mark.usefixtures("without_the_newton_kernel")


@pytest.fixture
def stepped(monkeypatch):
    """The solvers that took a step, in order."""
    names = []

    def recording(original):
        return lambda self, *args: names.append(type(self)) or original(self, *args)

    monkeypatch.setattr(Newton, "round", recording(Newton.round))
    for solver in Newton, ScaledGradient, ConjugateNewton:
        monkeypatch.setattr(solver, "step", recording(solver.step))
    return names


@pytest.fixture
def soon(monkeypatch):
    """Hand over at once, however small the problem."""
    monkeypatch.setattr(handover, "LEAST_SUPPORT", 2)
    monkeypatch.setitem(handover.ITERATIONS, Method.GRADIENT, 0)


def test_a_wide_support_moves_to_it_and_is_screened(stepped):
    A, _ = gaussian((80, 4000), 1)
    result = qx.solve(A, np.eye(80), 0.5)
    assert_certified(A, np.eye(80), 0.5, result)
    assert list(dict.fromkeys(stepped)) == [Newton, ScaledGradient, ConjugateNewton]
    assert stepped[-1] is ConjugateNewton
    assert result.value == pytest.approx(oracle.phi(A, np.eye(80), 0.5, result.weights), rel=1e-11)
    scores = oracle.scores(A, result.dual)
    assert result.eliminated[scores < 0.98 * scores.max()].all()
    assert not result.eliminated[scores > (1 - 1e-7) * scores.max()].any()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_second_order_finish_leaves_no_rounding_dust_in_the_support(stepped, dtype):
    for seed in range(8):
        X = embeddings(64, 6000, seed).astype(dtype)
        K = np.linalg.cholesky(X.T @ X / len(X))
        result = qx.solve(X.T, K, 0.002)
        assert_certified(X.T, K, 0.002, result, 1e-8 if dtype is np.float64 else 1e-4)
        assert stepped[-1] is ConjugateNewton
        assert result.weights[result.support].min() > 1e-12


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shapes", [((12, 300), (12, 12)), ((12, 300, 2), (12, 4))])
def test_on_every_library_and_in_both_places(lib, place, soon, shapes, dtype):
    A, K = map(dtype, gaussian(*shapes))
    result = lib.solve(A, K, 2.0)
    assert_certified(A, K, 2.0, result, 1e-8 if dtype is np.float64 else 1e-4)
    assert result.n_iter > 10


def test_a_trial_that_creeps_gives_way_to_newton(soon, stepped, monkeypatch):
    monkeypatch.setitem(handover.SHORTEST_TRIAL, Method.GRADIENT, 20)
    A = np.polynomial.legendre.legvander(np.linspace(-1, 1, 5000), 9).T
    assert_certified(A, np.eye(10), 1e-3, qx.solve(A, np.eye(10), 1e-3))
    assert ScaledGradient in stepped
    assert stepped[-1] is Newton


@pytest.mark.parametrize("trial", [1000, 12])
def test_under_a_trace(monkeypatch, pure_xla, trial):
    monkeypatch.setattr("qlasso_xp._driver.traced.GRADIENT_TRIAL", trial)
    jax.clear_caches()
    A, _ = gaussian((45, 1200), 1)
    result = on_host(jax.jit(qx.solve)(A, np.eye(45), 0.5))
    assert_certified(A, np.eye(45), 0.5, result)
    assert len(result.support) > 256 * (1 - stages.SPREAD_SHARE)
    assert (result.n_iter > 20) == (trial > 20)


@pytest.mark.parametrize("traced", [False, True])
def test_a_max_iter_that_suits_only_newton_still_converges(traced):
    A, _ = gaussian((45, 900), 1)
    solve = partial(qx.solve, max_iter=30)
    result = on_host((jax.jit(solve) if traced else solve)(A, np.eye(45), 0.01))
    assert_certified(A, np.eye(45), 0.01, result)


def test_a_support_just_under_m_is_solved_on_the_columns_side():
    rng = np.random.default_rng(5)
    A = rng.standard_normal((200, 300)) * 10 ** rng.uniform(-2, 2, 300)
    K = A[:, rng.integers(300, size=5)]
    assert_certified(A, K, 1e-4, qx.solve(A, K, 1e-4))
