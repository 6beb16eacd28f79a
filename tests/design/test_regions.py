"""Designs over a region, judged by known optima and by the criteria's definitions."""

import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.optimize import minimize

import qlasso_xp as qx
from benchmarks.classical import polynomial, quadratic
from benchmarks.regions import ours, plain_exchange
from qlasso_xp import plot

pytestmark = pytest.mark.filterwarnings("error")

SQUARE = {"x": (-1, 1), "y": (-1, 1)}


def runs_of(design):
    frame = design.to_frame()
    return frame.loc[frame.index.repeat(frame["count"])].drop(columns=["count", "weight"])


def d_value(X):
    return np.linalg.det(X.T @ X) ** (-1 / X.shape[1])


def scheffe(shares):
    return polynomial(shares, itertools.combinations(range(shares.shape[1]), 2))[:, 1:]


@pytest.fixture(params=["listed", "searched"])
def route(request, monkeypatch):
    if request.param == "searched":
        monkeypatch.setattr(
            "qlasso_xp._design.factors.factor_design.listed_points", lambda *_, **__: None
        )
    return request.param


@pytest.mark.parametrize("target", ["I", "A", "D"])
def test_a_small_region_is_its_list(target):
    space = qx.region({"t": [150, 170, 200], "flour": ["rye", "oat"], "lid": [True, False]})
    design, listed = (qx.factor_design(x, 11, target=target) for x in (space, space.candidates()))
    assert (design.variance, design.efficiency) == pytest.approx(
        (listed.variance, listed.efficiency)
    )
    assert design.counts.min() > 0
    assert set(runs_of(design)["flour"]) == {"rye", "oat"}
    assert "against every design on the region's 12 settings" in repr(design)


def test_runs_end_between_the_points_of_any_grid(route):
    space = qx.region(ranges={"x": (10, 30)})
    design = qx.factor_design(space, 8, "x + I(x**2) + I(x**3)", target="D")
    np.testing.assert_allclose(
        design.to_frame()["x"], 20 + 10 * np.array([-1, -(0.2**0.5), 0.2**0.5, 1]), atol=2e-3
    )
    assert design.counts.tolist() == [2] * 4
    assert 0.9999 < design.efficiency <= 1 if route == "listed" else math.isnan(design.efficiency)
    assert ("not proven" if route == "searched" else "on a grid") in repr(design)


def test_box_and_drapers_six_runs(route):
    design = qx.factor_design(qx.region(ranges=SQUARE), 6, target="D")
    a, b = 0.1315, 0.3944
    known = np.array([[-1, -1], [1, -1], [-1, 1], [-a, -a], [1, b], [b, 1]])
    assert design.variance == pytest.approx(d_value(quadratic(runs_of(design).to_numpy())))
    assert design.variance == pytest.approx(d_value(quadratic(known)), rel=1e-6)


@pytest.mark.parametrize("model", ["quadratic", "x * y + I(x**2) + I(y**2)"])
def test_the_mean_over_a_square_is_exact(model):
    design = qx.factor_design(qx.region(ranges=SQUARE), 9, model)
    nodes, shares = np.polynomial.legendre.leggauss(4)
    rows = quadratic(np.array(list(itertools.product(nodes, nodes))))
    X = quadratic(runs_of(design).to_numpy())
    variances = np.sum(rows @ np.linalg.inv(X.T @ X) * rows, axis=1)
    assert design.variance == pytest.approx(np.outer(shares, shares).ravel() @ variances / 4)


def test_runs_on_a_disc_reach_its_edge(route):
    disc = qx.region(ranges=SQUARE, where=lambda s: s["x"] ** 2 + s["y"] ** 2 <= 1)
    design = qx.factor_design(disc, 6, target="D")
    runs, angles = runs_of(design), 0.4 * np.pi * np.arange(5)
    pentagon = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    assert np.all(runs["x"] ** 2 + runs["y"] ** 2 <= 1)
    assert design.variance == pytest.approx(d_value(quadratic(pentagon)), rel=1e-4)


@pytest.mark.parametrize("lower", [(0, 0, 0), (0.1, 0.25, 0.03), (0.05, 0, 0.1, 0.2, 0)])
def test_the_simplex_lattice(lower, route):
    names, size = list("abcde"[: len(lower)]), len(lower)
    space = qx.region(ranges={k: (x, 1) for k, x in zip(names, lower, strict=True)}, mixture=names)
    design = qx.factor_design(space, size * (size + 1) // 2, target="D")
    runs = runs_of(design).to_numpy()
    halves = np.array(
        [
            np.bincount(x, minlength=size) / 2
            for x in itertools.combinations_with_replacement(range(size), 2)
        ]
    )
    assert np.abs(runs.sum(axis=1) - 1).max() < 1e-15
    assert np.all(runs >= lower)
    assert design.variance == pytest.approx(d_value(scheffe(lower + (1 - sum(lower)) * halves)))


def test_a_bounded_mixture_beside_process_factors(route):
    ranges = {"a": (0.1, 0.4), "b": (0.2, 0.5), "c": (0, 0.6), "t": (100, 200)}
    space = qx.region(
        {"mill": ["x", "y"]}, ranges, mixture=["a", "b", "c"], where=lambda s: s["a"] <= s["b"]
    )
    design = qx.factor_design(space, 18, target="D", effort=0.5)
    runs = runs_of(design)
    shares = runs[["a", "b", "c"]].to_numpy()
    t = (runs[["t"]].to_numpy() - 150) / 50
    mill = 2.0 * (runs[["mill"]] == "y").to_numpy() - 1
    assert design.variance == pytest.approx(
        d_value(np.hstack([scheffe(shares), shares * t, shares * mill, t * mill, t * t]))
    )
    assert np.abs(shares.sum(axis=1) - 1).max() < 1e-15
    assert all(runs[k].between(*ends).all() for k, ends in ranges.items())
    assert np.all(runs["a"] <= runs["b"])


def test_the_mean_over_a_mixture():
    design = qx.factor_design(qx.region(mixture=["a", "b", "c"]), 3, "linear")
    assert design.variance == pytest.approx(0.5, rel=1e-3)


def test_twenty_two_level_factors():
    assert 1 / 24 <= ours(20, 2, "linear", 24, "D") <= 1 / 24 / 0.96


def test_no_worse_than_a_plain_exchange():
    rng, problem = np.random.default_rng(0), ("quadratic", 52, "A")
    best = min(plain_exchange(8, np.linspace(-1, 1, 5), *problem, rng) for _ in range(5))
    assert ours(8, 5, *problem) < 1.003 * best


def test_earlier_runs_a_prior_a_start_and_no_repeats(route):
    space = qx.region({k: [-1, 0, 1] for k in "abc"})
    first = qx.factor_design(space, 4, "linear", target="A")
    options = {"target": "A", "prior_cov": 2.0, "noise_var": 3, "observed": first, "repeats": False}
    second = qx.factor_design(space, 12, "linear", **options)
    X = polynomial(pd.concat([runs_of(first), runs_of(second)]).to_numpy(), ())
    assert second.counts.tolist() == [1] * 12
    assert second.variance == pytest.approx(np.trace(np.linalg.inv(X.T @ X / 3 + np.eye(4) / 2)))
    poor = pd.DataFrame(np.vstack([np.eye(3), np.zeros(3)]), columns=list("abc"))
    assert qx.factor_design(
        space, None, "linear", target="A", init=poor, effort=0
    ).variance == pytest.approx(7)


def test_the_same_seed_and_no_time(capsys):
    space = qx.region({f"x{k}": [0, 1] for k in range(40)})
    first, second = (
        qx.factor_design(space, 44, "linear", effort=0.05, progress=x) for x in (True, False)
    )
    assert first.to_frame().equals(second.to_frame())
    assert "coordinate exchange" in capsys.readouterr().err
    assert "time limit" in repr(qx.factor_design(space, 44, "linear", time_limit=0))


def test_plots_and_pickles():
    space = qx.region(mixture=["a", "b", "c"])
    design = pickle.loads(pickle.dumps(qx.factor_design(space, 7)))
    for points in (space, design.to_frame()[["a", "b"]]):
        ax = plot.design(points, design, ax=Figure().subplots())
        assert len(ax.collections[1].get_offsets()) == len(design.counts)
    assert plot.variance(design, ax=Figure().subplots()).lines[0].get_ydata().max() < 1.1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "region is empty"),
        ({"levels": {"a": []}}, "'a' has no levels"),
        ({"levels": {"a": [1, 2, 1]}}, "hold 1 twice"),
        ({"ranges": {"a": (2, 1)}}, "range of 'a' is reversed"),
        ({"ranges": {"a": (1, 2, 3)}}, "belongs in levels"),
        ({"ranges": SQUARE, "where": lambda s: s["x"] > 2}, "region is empty: where allows none"),
        (
            {"ranges": SQUARE, "where": lambda s: s["x"] > 0 and s["y"] > 0},
            "join conditions with &",
        ),
        ({"ranges": SQUARE, "where": lambda s: s["x"]}, "True or False"),
        (
            {"ranges": {"a": (0.6, 1), "b": (0.5, 1)}, "mixture": ["a", "b"]},
            "cannot sum to one: the low",
        ),
        (
            {"ranges": {"a": (0, 0.4), "b": (0, 0.5)}, "mixture": ["a", "b"]},
            "cannot sum to one: the high",
        ),
        ({"ranges": {"a": (0, 1)}, "mixture": ["a", "z"]}, "'z' has no range"),
    ],
)
def test_a_region_that_cannot_be(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        qx.region(**arguments)


@pytest.mark.parametrize(
    "option",
    [
        {"constraints": qx.budget([1] * 9, 9)},
        {"noise_var": [1] * 9},
        {"max_counts": [1] * 9},
        {"min_counts": 1},
        {"init": [1] * 9},
    ],
)
def test_an_option_that_needs_a_list_says_how_to_make_one(option):
    space = qx.region(ranges=SQUARE)
    with pytest.raises(ValueError, match=r"candidates\(\)"):
        qx.factor_design(space, 9, **option)
    assert qx.factor_design(space.candidates(3), 9, **option).counts.sum() == 9


@pytest.mark.parametrize("kind", ["ranges", "levels"])
def test_a_tiny_part_of_a_large_region(kind):
    space = qx.region(
        **{kind: {k: [0, 1] for k in range(24)}}, where=lambda s: sum(s.values()) <= 1
    )
    design = qx.factor_design(space, 25, "linear", target="D", effort=0.3)
    corners = polynomial(2 * np.vstack([np.zeros(24), np.eye(24)]) - 1, ())
    assert runs_of(design).sum(axis=1).max() <= 1 + 1e-15
    assert design.variance < 1.05 * d_value(corners)


def test_all_the_runs_go_to_the_one_place_to_predict_at():
    design = qx.factor_design(qx.region(ranges=SQUARE), 4, target={"x": [0.3137], "y": [0.27]})
    assert design.variance == pytest.approx(0.25)


def test_a_category_that_is_ruled_out_is_no_part_of_the_model():
    space = qx.region({"c": ["x", "y", "z"]}, {"a": (0, 1)}, where=lambda s: s["c"] != "z")
    assert set(runs_of(qx.factor_design(space, 6))["c"]) == {"x", "y"}


@pytest.mark.parametrize("is_mixture", [True, False])
@pytest.mark.parametrize("limit", [0.6, 9])
def test_runs_on_the_edges_end_at_a_local_optimum(is_mixture, limit):
    ranges = {"a": (0.4, 0.8), "b": (0.1, 0.5), "c": (0, 0.25)}
    space = qx.region(
        ranges=ranges,
        mixture=list(ranges) if is_mixture else None,
        where=(lambda s: s["b"] + 2 * s["c"] <= limit) if limit < 1 else None,
    )
    design = qx.factor_design(space, 11, target="D")
    runs = np.repeat(design.to_frame()[list(ranges)].to_numpy(), design.counts, axis=0)

    def log_variance(flat):
        x = flat.reshape(-1, 3)
        X = np.column_stack([x, x * np.roll(x, 1, axis=1)])
        X = X if is_mixture else np.column_stack([X, x**2, np.ones(len(x))])
        return -np.linalg.slogdet(X.T @ X)[1] / X.shape[1]

    rules = [{"type": "ineq", "fun": lambda x: limit - x.reshape(-1, 3) @ [0, 1, 2]}]
    rules += [{"type": "eq", "fun": lambda x: x.reshape(-1, 3).sum(axis=1) - 1}] * is_mixture
    bounds = list(ranges.values()) * len(runs)
    best = minimize(log_variance, runs.ravel(), bounds=bounds, constraints=rules, tol=1e-12)
    assert log_variance(runs) - best.fun < 2e-5


def test_the_usual_slips_are_named():
    ranges = {"a": (0, 1), "b": (0, 1)}
    with pytest.raises(ValueError, match="isolated settings"):
        qx.region(ranges=ranges, where=lambda s: s["a"] + s["b"] == 1)
    with pytest.raises(ValueError, match="no range, but levels"):
        qx.region({"a": [0, 1], "b": [0, 1]}, mixture=["a", "b"])
    with pytest.raises(ValueError, match="they are a mixture"):
        qx.factor_design(qx.region(mixture=["a", "b"]), 4, "a + b")
    assert "a at 0 or 1" in str(qx.factor_design(qx.region({"a": [0, 1]}), 4, "linear"))
