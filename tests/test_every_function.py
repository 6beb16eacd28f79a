"""Each public function once, judged by NumPy alone. CI also runs this on the lowest versions."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import sparse

import qlasso_xp as qx
from qlasso_xp import plot
from qlasso_xp.sklearn import QuadraticLasso

RNG = np.random.default_rng(0)
A, K, LAM = RNG.standard_normal((6, 900)), RNG.standard_normal((6, 6)), 2.0


def gap(A, target, coef, lam=LAM):
    target, coef = target.reshape(len(A), -1), coef.reshape(A.shape[1], -1)
    dual = target - A @ coef
    primal = np.sum(dual**2) + lam * np.linalg.norm(coef, axis=1).sum() ** 2
    return (
        1
        - (np.vdot(dual, 2 * target - dual) - np.sum((A.T @ dual) ** 2, axis=1).max() / lam)
        / primal
    )


def phi(target, weights):
    return np.vdot(target, np.linalg.solve(A * weights @ A.T + LAM * np.eye(6), target))


@pytest.mark.parametrize("method", ["auto", "newton", "fista", "mwu", "cd", "fw", "homotopy"])
@pytest.mark.parametrize("store", [np.asarray, np.float32, sparse.csr_array])
def test_solve_and_solve_batch(method, store):
    given = store(A)
    target = (K[0] if method == "homotopy" else K[:, :2]).astype(given.dtype)
    assert gap(A, target, qx.solve(given, target, LAM, method=method, tol=1e-4).coef) < 2e-4
    batch = qx.solve_batch(given, target[None], [LAM, 9], method=method, tol=1e-4, progress=True)
    assert gap(A, target, batch.coef[1], 9) < 2e-4


def test_a_wide_support():
    wide = RNG.standard_normal((60, 2000))
    assert gap(wide, np.eye(60), qx.solve(wide, np.eye(60), LAM).coef) < 1e-8


def test_the_path_and_the_judges():
    path, best = qx.solve_path(A, K[0]), qx.solve(A, K, LAM)
    assert gap(A, K[0], path.at(LAM).coef) < 1e-10
    assert path.coefs.shape == (len(path.lams), 900)
    assert qx.criterion(A, K, LAM, best.weights) == pytest.approx(phi(K, best.weights))
    assert qx.certify(A, K, LAM, coef=best.coef).efficiency == pytest.approx(1)
    for rule in ["D1", "D1-refined", "D2", "B1", "B2", "B3", "B4"]:
        found = qx.screen(A, K, LAM, weights=best.weights, rule=rule)
        assert found.sum() > 800
        assert not found[best.support].any()
    assert qx.solve(A, K, LAM, init=best).n_iter == 0


@pytest.mark.parametrize("target", ["A", "I", "D"])
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array, pd.DataFrame])
def test_optimal_design(target, store):
    costs, sides = 1 + np.abs(A[0]), A[1] > 0
    limits = [qx.budget(costs, 18), qx.quotas(sides, {True: 4})]
    design = qx.optimal_design(
        store(A.T),
        10,
        target=target,
        prior_cov=None,
        constraints=limits,
        repeats=False,
        effort=0.02,
    )
    counts = np.asarray(design.counts)
    covariance = np.linalg.inv(A * counts @ A.T)
    expected = {
        "A": np.trace(covariance),
        "I": np.vdot(A, covariance @ A) / 900,
        "D": np.linalg.det(covariance) ** (1 / 6),
    }
    assert design.variance == pytest.approx(expected[target])
    assert (counts @ costs <= 18, counts @ sides, counts.sum()) == (True, 4, 10)


@pytest.mark.parametrize("model", ["interactions", "heat * flour"])
def test_factor_design_and_its_plots(model):
    settings = pd.DataFrame(
        itertools.product([150, 200, 250], ["rye", "wheat"]), columns=["heat", "flour"]
    )
    design = qx.factor_design(settings, 8, model)
    assert (
        design.to_frame()[["heat", "count"]].to_numpy().tolist() == [[150, 2]] * 2 + [[250, 2]] * 2
    )
    assert len(plot.design(settings, design, ax=Figure().subplots()).texts) == 4
    assert plot.variance(design, ax=Figure().subplots()).lines[0].get_ydata() == pytest.approx(
        [0.25] * 2 + [0.5] * 4
    )


def test_imse_design():
    sites = np.linspace(0, 1, 21)
    design = qx.imse_design(sites, 1, kernel="gaussian", theta=3)
    assert design.imse == pytest.approx(np.mean(1 - np.exp(-9 * (sites - 0.5) ** 2)))


def test_the_other_plots_and_the_estimator():
    history = []
    qx.solve(A, K, LAM, callback=history.append)
    assert len(plot.convergence(history, ax=Figure().subplots()).lines[0].get_xdata()) == len(
        history
    )
    assert plot.path(qx.solve_path(A, K[0]), ax=Figure().subplots()).get_legend() is not None
    assert gap(A, K[0], QuadraticLasso(LAM, fit_intercept=False).fit(A, K[0]).coef_) < 1e-8


@pytest.mark.parametrize("name", ["jax.numpy", "torch"])
def test_other_libraries(name):
    convert = pytest.importorskip(name).asarray
    given, targets = convert(np.float32(A)), convert(np.float32(K))
    for method in ("auto", "fista", "mwu"):
        assert gap(A, K, np.asarray(qx.solve(given, targets, LAM, method=method).coef)) < 2e-4
    batch = qx.solve_batch(
        given[None][[0] * 6, ...] if name == "torch" else given,
        targets,
        LAM,
        stacked=name == "torch",
    )
    assert gap(A, K[1], np.asarray(batch.coef[1])) < 2e-4
    assert qx.optimal_design(given.T, 12, target="D", repeats=False).efficiency > 0.9
