"""The scikit-learn estimator and the plots."""

import numpy as np
import pytest
from matplotlib import pyplot
from sklearn.linear_model import Lasso, MultiTaskLasso
from sklearn.utils.estimator_checks import check_estimator

import oracle
import qlasso_xp as qx
from qlasso_xp import plot
from qlasso_xp.sklearn import QuadraticLasso


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_check_estimator(fit_intercept):
    outcomes = check_estimator(QuadraticLasso(fit_intercept=fit_intercept), on_skip=None)
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


@pytest.mark.parametrize(("y_shape", "peer"), [((30,), Lasso), ((30, 3), MultiTaskLasso)])
def test_it_is_the_lasso_at_the_equivalent_penalty(y_shape, peer):
    X, y = oracle.gaussian((30, 50), y_shape)
    ours = QuadraticLasso(lam=4.0).fit(X + 2, y + 5)
    alpha = 4.0 * np.linalg.norm(ours.coef_.reshape(-1, 50), axis=0).sum() / 30
    theirs = peer(alpha, tol=1e-12).fit(X + 2, y + 5)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_plot_of_a_design():
    points = np.random.default_rng(0).random((30, 2))
    design = qx.imse_design(points, 4)
    np.testing.assert_array_equal(
        plot.design(points, design).collections[1].get_offsets(), points[design.counts > 0]
    )
    stems = plot.design([0.0, 1, 2], [0.25, 0, 0.75]).containers[0].markerline
    np.testing.assert_array_equal(stems.get_xydata(), [[0, 0.25], [2, 0.75]])
    with pytest.raises(ValueError, match="one or two columns"):
        plot.design(np.ones((30, 3)), design)


def test_plot_of_a_run():
    history = []
    result = qx.solve(*oracle.instance("c"), 1.0, method="fista", callback=history.append)
    gaps, shares = plot.convergence(history).figure.axes
    assert gaps.lines[0].get_ydata()[0] == history[0].gap
    assert shares.lines[0].get_ydata()[-1] == pytest.approx(result.eliminated.mean())


def test_plot_of_a_path():
    A, c = oracle.instance("c")
    path = qx.solve_path(A, c)
    lines = plot.path(path).lines
    for k in (5, 200, -1):
        weights = qx.solve(A, c, lines[0].get_xdata()[k]).weights[path.coefs.any(axis=0)]
        np.testing.assert_allclose([line.get_ydata()[k] for line in lines], weights, atol=1e-8)
