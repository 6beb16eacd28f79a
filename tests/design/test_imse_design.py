import itertools

import numpy as np
import pandas as pd
import pytest
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern

import qlasso_xp as qx
from benchmarks.classical import grid
from benchmarks.greedy import greedy_from_covariances, greedy_sensors, true_imse
from libraries import host

POINTS = np.random.default_rng(0).random((150, 2))


def plain_imse(kernel, points, measure, sensors, noise=0.0):
    between = kernel(sensors, points)
    explained = between * np.linalg.solve(kernel(sensors) + noise * np.eye(len(sensors)), between)
    return np.average(kernel.diag(points) - explained.sum(axis=0), weights=measure)


def test_the_papers_grid_design():
    ticks = np.linspace(0, 1, 33)
    grid = np.array([(x, y) for x in ticks for y in ticks])
    design = qx.imse_design(grid, 10, kernel="matern32", theta=10, rank=10)
    weights = np.sort(design.weights[design.weights > 0])
    np.testing.assert_allclose(weights, np.repeat([0.0688, 0.0857, 0.0954], 4), atol=5e-5)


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
    truth = plain_imse(kernel, POINTS, measure, POINTS[design.indices])
    assert design.variance == design.imse == pytest.approx(truth)


def test_sensors_go_where_the_measure_is():
    design = qx.imse_design(POINTS, 5, measure=POINTS[:, 0] < 0.3)
    assert POINTS[design.counts > 0, 0].max() < 0.35


@pytest.mark.parametrize(
    "target", [None, "mean", "information", POINTS / 2], ids=lambda x: str(x)[:4]
)
def test_a_coarse_search_comes_close_and_is_judged_on_every_point(target, monkeypatch):
    points, kernel, sizes = np.random.default_rng(1).random((1500, 2)), Matern(0.3, nu=1.5), []
    options = {"target": target, "noise_var": 0.01}
    exact = qx.imse_design(points, 12, kernel=kernel, **options)
    for name, value in {"EXACT_PAIRS": 10**4, "COARSE_PAIRS": 10**5}.items():
        monkeypatch.setattr(f"qlasso_xp._tuning.fields.{name}", value)
    design = qx.imse_design(
        points, 12, kernel=lambda X, Y: sizes.append(len(X) * len(Y)) or kernel(X, Y), **options
    )
    scored = qx.imse_design(points, 12, kernel=kernel, init=design, effort=0, **options)
    assert max(sizes) < 1500**2 / 2
    assert design.variance == pytest.approx(scored.variance)
    assert design.variance <= 1.05 * exact.variance
    assert design.efficiency <= exact.variance / design.variance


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
    assert 0 <= design.variance < 1
    assert 0 <= design.efficiency <= 1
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
        ({"target": "median"}, "unknown target"),
        ({"target": np.ones((4, 3))}, "points of 2 coordinates"),
        ({"target": POINTS[:5], "measure": np.ones(150)}, r"one entry per point \(5\)"),
        ({"kernel": lambda X, Y: X @ Y[:, ::-1].T + X[:, :1]}, "symmetric"),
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


@pytest.mark.parametrize("noise", [0.0, 0.01, 5.0])
@pytest.mark.parametrize("installed", [0, 2])
@pytest.mark.parametrize("target", [None, "tests", "mean", "information"])
def test_each_target_and_its_bound_against_enumeration(target, installed, noise):
    points, earlier, tests = POINTS[:12], POINTS[20 : 20 + installed], POINTS[30:50] + 0.2
    kernel, measure = Matern(3**0.5 / 4, nu=1.5), 1 + (tests if target == "tests" else points)[:, 0]
    shares = measure / measure.sum()

    def variance(sites):
        sensors = np.r_[earlier, points[list(sites)]]
        own = kernel(sensors) + noise * np.eye(len(sensors))
        if target == "information":
            return noise * np.prod(np.linalg.cholesky(own).diagonal()[installed:]) ** (-2 / 3)
        if target == "mean":
            means = kernel(sensors, points) @ shares
            return shares @ kernel(points) @ shares - means @ np.linalg.solve(own, means)
        return plain_imse(kernel, tests if target else points, measure, sensors, noise)

    options = {"theta": 4, "noise_var": noise, "observed": earlier, "measure": measure}
    options["target"] = tests if target == "tests" else target
    design = qx.imse_design(points, 3, **options)
    best = min(map(variance, itertools.combinations(range(12), 3)))
    assert design.variance == pytest.approx(variance(design.indices))
    assert design.variance == pytest.approx(best)
    assert (0.8 if noise > 1 else 0) <= design.efficiency <= 1
    rough = qx.imse_design(points, 3, init=[1] * 3 + [0] * 9, effort=0, **options)
    assert rough.efficiency * rough.variance <= best * (1 + 1e-9)


def test_a_quadrature_rule_has_the_error_that_it_states(lib):
    points, kernel = np.random.default_rng(0).standard_normal((400, 2)), RBF(1.5)
    rule = qx.imse_design(lib.array(points), 20, target="mean", kernel=kernel)
    signed = np.bincount(host(rule.indices), host(rule.quadrature_weights), 400) - 1 / 400
    assert signed @ kernel(points) @ signed == pytest.approx(rule.variance, rel=1e-4)
    covariance = kernel(points)
    given = np.ones(400), covariance.mean(axis=1, keepdims=True), 1e-10, 20
    greedy = np.bincount(greedy_from_covariances(covariance.__getitem__, *given), minlength=400)
    scored = qx.imse_design(points, 20, target="mean", kernel=kernel, init=greedy, effort=0)
    assert rule.variance < scored.variance / 10
    assert qx.imse_design(points, 3).quadrature_weights is None


def gpytorch_kernel():
    kernel = pytest.importorskip("gpytorch").kernels.RBFKernel()
    kernel.lengthscale = 0.25
    return kernel


def jax_kernel():
    jnp = pytest.importorskip("jax.numpy")
    return lambda a, b: jnp.exp(-8 * jnp.sum((a[:, None] - b) ** 2, axis=-1))


def torch_kernel():
    torch = pytest.importorskip("torch")
    return lambda a, b: torch.exp(-8 * torch.cdist(a, b) ** 2)


@pytest.mark.parametrize("made", [gpytorch_kernel, jax_kernel, torch_kernel])
def test_other_libraries_kernels_work_as_they_are(made):
    design = qx.imse_design(POINTS, 20, kernel=made(), effort=0)
    truth = plain_imse(RBF(0.25), POINTS, None, POINTS[design.indices])
    assert design.variance == pytest.approx(truth, rel=1e-5)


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
    monkeypatch.setattr("qlasso_xp._tuning.runs.POOL", (20, 40))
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


def test_the_shortcuts_of_a_large_expansion_keep_its_quality(monkeypatch):
    points = np.random.default_rng(0).standard_normal((1200, 6))
    options = {"kernel": "gaussian", "theta": "auto", "noise_var": 0.1, "effort": 0}
    options["constraints"] = qx.budget(np.linspace(1, 2, 1200), 80)
    plain = qx.imse_design(points, 60, **options)
    monkeypatch.setattr("qlasso_xp._design.fields.expansion.EXACT_POINTS", 500)
    monkeypatch.setattr("qlasso_xp._design.fields.truncated.FLOAT32_ENTRIES", 0)
    quick = qx.imse_design(points, 60, **options)
    assert quick.weights.dtype == np.float64
    assert quick.imse < 1.05 * plain.imse


@pytest.mark.parametrize("kind", ["precise sites", "large variances"])
def test_a_coarse_search_sees_the_few_strong_sites(kind, monkeypatch):
    for name, size in ("EXACT_PAIRS", 1000), ("COARSE_PAIRS", 40_000), ("COARSE_TARGETS", 300):
        monkeypatch.setattr(f"qlasso_xp._tuning.fields.{name}", size)
    rng = np.random.default_rng(0)
    points, kernel = rng.random((1500, 2)), Matern(0.2)
    noise = np.where(np.arange(1500) < 15, 0.01, 1.0)
    if kind == "large variances":
        points = rng.standard_normal((1500, 10)) * np.exp(rng.standard_normal((1500, 1)))
        kernel, noise = DotProduct(0), np.full(1500, 30.0)
    left = kernel(points)
    for _ in range(6):
        best = np.argmax(np.vecdot(left, left) / (left.diagonal() + noise))
        left = left - np.outer(left[best], left[best]) / (left[best, best] + noise[best])
    design = qx.imse_design(points, 6, kernel=kernel, noise_var=noise)
    assert design.variance <= 1.005 * left.diagonal().mean()


def test_a_useless_sensor_leaves_the_others_their_precision():
    kernel, noise = Matern(0.6), np.where(np.arange(150) == 0, 1e12, 1e-4)
    design = qx.imse_design(POINTS, 20, kernel=kernel, noise_var=noise, observed=POINTS[:1])
    truth = plain_imse(kernel, POINTS, None, POINTS[design.indices], 1e-4)
    assert design.variance == pytest.approx(truth)
