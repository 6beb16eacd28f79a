import itertools

import numpy as np
import pandas as pd
import pytest
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern

import qlasso_xp as qx
from benchmarks.classical import grid
from benchmarks.greedy import greedy_sensors, true_imse
from libraries import host

POINTS = np.random.default_rng(0).random((150, 2))


def truncated_imse(kernel, points, measure, rank, counts):
    """The paper's approximation, from the full eigendecomposition."""
    covariance, roots = kernel(points), np.sqrt(measure / measure.sum())
    values, vectors = np.linalg.eigh(roots[:, None] * covariance * roots)
    values, functions = values[-rank:], vectors[:, -rank:] / roots[:, None]
    noise = np.diag(covariance) - functions**2 @ values
    return np.trace(np.linalg.inv(functions.T * (counts / noise) @ functions + np.diag(1 / values)))


def test_the_papers_grid_design():
    ticks = np.linspace(0, 1, 33)
    grid = np.array([(x, y) for x in ticks for y in ticks])
    design = qx.imse_design(grid, 10, kernel="matern32", theta=10, rank=10)
    weights = np.sort(design.weights[design.weights > 0])
    np.testing.assert_allclose(weights, np.repeat([0.0688, 0.0857, 0.0954], 4), atol=5e-5)
    assert 10 * design.variance * design.efficiency == pytest.approx(1.7684427918, rel=1e-8)


@pytest.mark.parametrize(
    ("options", "kernel"),
    [
        ({"kernel": "matern12", "theta": 4}, Matern(1 / 4, nu=0.5)),
        ({"kernel": "matern32", "theta": [4, 8]}, Matern(3**0.5 / np.array([4, 8]), nu=1.5)),
        ({"kernel": "matern52", "theta": 4}, Matern(5**0.5 / 4, nu=2.5)),
        ({"kernel": "gaussian", "theta": 4}, RBF(1 / 4)),
        ({"kernel": 3 * RBF(0.2)}, 3 * RBF(0.2)),
    ],
)
def test_kernels_and_a_measure(options, kernel):
    measure = 1 + 5 * POINTS[:, 0]
    design = qx.imse_design(POINTS, 8, rank=7, measure=measure, **options)
    assert sorted(set(design.counts)) == [0, 1]
    assert design.counts.sum() == 8
    assert design.variance == pytest.approx(
        truncated_imse(kernel, POINTS, measure, 7, design.counts)
    )


def test_sensors_go_where_the_measure_is():
    design = qx.imse_design(POINTS, 5, measure=POINTS[:, 0] < 0.3)
    assert POINTS[design.counts > 0, 0].max() < 0.35


def test_landmarks_come_close_without_a_square_matrix(monkeypatch):
    points, kernel, sizes = np.random.default_rng(1).random((1500, 2)), Matern(0.3, nu=1.5), []
    exact = qx.imse_design(points, 12, kernel=kernel)
    monkeypatch.setattr("qlasso_xp._design.fields.random_field.EXACT_POINTS", 600)
    monkeypatch.setattr("qlasso_xp._design.fields.random_field.LANDMARKS", 300)
    monkeypatch.setattr("qlasso_xp._design.fields.sensors.QUADRATURE", 600)
    design = qx.imse_design(
        points, 12, kernel=lambda X, Y: sizes.append(len(X) * len(Y)) or kernel(X, Y)
    )
    assert max(sizes) <= 300**2
    truth = truncated_imse(kernel, points, np.ones(1500), 12, design.counts)
    assert design.variance == pytest.approx(truth, rel=0.01)
    assert truth <= 1.02 * exact.variance


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "gaussian", "theta": 0.3, "rank": 40},
        {"rank": 150},
        {"kernel": DotProduct(), "rank": 10},
    ],
)
def test_a_truncation_that_leaves_no_variance(options):
    design = qx.imse_design(POINTS, 12, **options)
    assert design.counts.sum() == 12
    assert 0 < design.variance < 1
    assert 0 < design.efficiency <= 1
    assert np.isfinite(design.weights).all()


def test_every_library_and_labels(lib):
    sites = pd.DataFrame(POINTS[:40], columns=["east", "north"], index=range(100, 140))
    labelled = qx.imse_design(sites, 4, theta=3)
    assert labelled.to_frame()[["east", "north"]].equals(sites[labelled.counts > 0])
    np.testing.assert_array_equal(
        host(qx.imse_design(lib.array(POINTS[:40]), 4, theta=3).counts), labelled.counts
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "cubic"}, "unknown kernel"),
        ({"theta": -1}, "theta must be positive"),
        ({"theta": 1, "kernel": RBF()}, "named kernels only"),
        ({"kernel": lambda X, Y: 1.0}, "must return a matrix of shape"),
        ({"kernel": lambda X, Y: 1 - RBF(0.2)(X, Y)}, "not positive semi-definite"),
        ({"measure": -np.ones(150)}, "measure must be non-negative"),
        ({"measure": np.ones(3)}, "one entry per point"),
        ({"rank": 0}, "rank must be at least 1"),
        ({"n": 151}, "n=151 is more than"),
        ({"allowed": np.arange(150) < 3}, "n=4 is more than the 3"),
        ({"allowed": np.arange(150)}, "True or False"),
        ({"observed": [[1, 2, 3]]}, "points of 2 coordinates"),
        ({"noise_var": -1}, "non-negative"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        qx.imse_design(POINTS, **{"n": 4, **options})


@pytest.fixture(scope="module")
def square():
    points = grid(np.linspace(0, 1, 45), 2)
    return points, Matern(3**0.5 / 10, nu=1.5)(points)


@pytest.mark.filterwarnings("error")
def test_new_sensors_beside_installed_ones_beat_greedy_placement(square):
    points, covariance = square
    allowed = np.hypot(*(points - 0.6).T) > 0.2
    installed = np.random.default_rng(0).choice(2025, 15)
    design = qx.imse_design(points, 30, observed=points[installed], allowed=allowed)
    assert design.counts[allowed].sum() == 30
    assert design.imse == pytest.approx(
        true_imse(covariance, np.r_[installed, np.flatnonzero(design.counts)])
    )
    assert design.imse < 0.98 * true_imse(
        covariance, greedy_sensors(covariance, installed, allowed, 30)
    )
    assert f"{design.imse:.6g}" in repr(design)


def test_a_low_rank_warns_and_the_imse_stays_true(square):
    with pytest.warns(UserWarning, match="rank=15 is too low for 30 sensors") as caught:
        design = qx.imse_design(square[0], 30, rank=15)
    assert caught[0].filename == __file__
    assert design.imse == pytest.approx(true_imse(square[1], np.flatnonzero(design.counts)))
    assert design.imse < 0.19


@pytest.mark.parametrize("n", [3, None])
def test_noisy_sensors_under_a_budget_against_enumeration(n):
    points, kernel = POINTS[:14], Matern(3**0.5 / 4, nu=1.5)
    costs, noise, elsewhere = 1 + points[:, 0], 0.1 + points[:, 1] / 2, np.array([[0.5, 0.5]])
    options = {"theta": 4, "noise_var": noise, "observed": elsewhere, "measure": costs}
    design = qx.imse_design(points, n, constraints=qx.budget(costs, 4.5), **options)
    every, nearest = kernel(np.r_[points, elsewhere]), np.hypot(*(points - 0.5).T).argmin()

    def error(sites):
        used = [*sites, 14]
        own = every[np.ix_(used, used)] + np.diag(noise[[*sites, nearest]])
        return (
            costs
            @ (1 - np.sum(every[used] * np.linalg.solve(own, every[used]), axis=0))[:14]
            / costs.sum()
        )

    designs = [x for k in ([3] if n else range(1, 5)) for x in itertools.combinations(range(14), k)]
    assert costs @ design.counts <= 4.5
    assert design.imse == pytest.approx(error(np.flatnonzero(design.counts)))
    assert design.imse == pytest.approx(
        min(error(x) for x in designs if costs[list(x)].sum() <= 4.5)
    )


def test_a_layout_is_scored_and_never_made_worse(monkeypatch):
    monkeypatch.setattr("qlasso_xp._design.fields.sensors.SITES", 40)
    best = qx.imse_design(POINTS, 6, effort=2)
    assert qx.imse_design(POINTS, 6, init=best, effort=0).imse == best.imse
    assert qx.imse_design(POINTS, 6, init=best, effort=0.01).imse <= best.imse
    assert qx.imse_design(POINTS, 6, min_counts=np.arange(150) < 2).counts[:2].tolist() == [1, 1]
    assert not qx.imse_design(POINTS, 6, observed=POINTS[best.counts > 0]).counts @ best.counts


@pytest.mark.parametrize("n", [1, 3])
def test_a_site_without_variance(n):
    times = np.linspace(0, 1, 15)
    brownian = np.minimum.outer(times, times)
    design = qx.imse_design(times, n, kernel=lambda a, b: np.minimum(a, b.T))
    best = min(true_imse(brownian, list(s)) for s in itertools.combinations(range(1, 15), n))
    assert design.imse == pytest.approx(best, rel=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("d", [3, 40])
def test_the_labelling_recipe_in_rounds(d):
    points = 1e3 + np.random.default_rng(0).standard_normal((300, d))
    recipe = {"kernel": "gaussian", "theta": "auto", "noise_var": 0.1, "effort": 0.1}
    first = qx.imse_design(points, 10, **recipe)
    second = qx.imse_design(points, 10, observed=points[first.counts > 0], **recipe)
    distances, used = np.linalg.norm(points[:, None] - points, axis=2), first.counts + second.counts
    median = np.median(distances[np.triu_indices(300, 1)])
    kernel = np.exp(-((distances / median) ** 2))[used > 0]
    explained = kernel * np.linalg.solve(kernel[:, used > 0] + 0.1 * np.eye(20), kernel)
    assert used.max() == 1
    assert second.imse == pytest.approx(1 - explained.sum() / 300, rel=1e-6)
    assert f"theta = {2**0.5 / median:.6g}" in repr(second)


def test_the_shortcuts_for_a_large_field_keep_its_quality(monkeypatch):
    points = np.random.default_rng(0).standard_normal((1200, 6))
    options = {"kernel": "gaussian", "theta": "auto", "noise_var": 0.1, "effort": 0.1}
    plain = qx.imse_design(points, 60, **options)
    monkeypatch.setattr("qlasso_xp._design.fields.random_field.EXACT_POINTS", 500)
    monkeypatch.setattr("qlasso_xp._design.fields.imse_design.FLOAT32_ENTRIES", 0)
    quick = qx.imse_design(points, 60, **options)
    assert quick.weights.dtype == np.float64
    assert quick.imse < 1.02 * plain.imse
    assert quick.variance == pytest.approx(plain.variance, rel=0.05)
