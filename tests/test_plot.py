import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import oracle
import qlasso_xp as qx
from benchmarks.classical import candidates
from qlasso_xp import plot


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
    named = [int(text.get_text()) for text in lines[0].axes.get_legend().get_texts()]
    assert set(qx.solve(A, c, 1e3).support) <= set(named)


def test_coincident_points_add_up_and_frames_are_matched_by_label():
    points = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 0, 1, 0]}, index=list("abcd"))
    counts = pd.Series([2, 2, 1, 0], index=points.index)
    for given in (points, points.iloc[::-1]):
        labels = {tuple(text.xy): text.get_text() for text in plot.design(given, counts).texts}
        assert labels == {(0, 0): "4", (1, 1): "1"}


def test_labels_do_not_collide_and_a_map_has_equal_aspect():
    points = np.r_[np.random.default_rng(0).normal(0.5, 0.03, (20, 2)), [[0, 0], [1.5, 1]]]
    ax = plot.design(points, np.arange(1, 23) / 253)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) > 3
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert ax.get_aspect() == 1
    assert plot.design(points * [1, 100], np.ones(22)).get_aspect() == "auto"


@pytest.mark.parametrize("prior", [None, 2.0])
def test_the_fraction_of_design_space(prior):
    X, noise = candidates("quad5^2"), np.linspace(1, 2, 25)
    designs = {k: qx.optimal_design(X, 9, target=k, prior_cov=prior, noise_var=noise) for k in "ID"}
    ax = plot.variance(designs)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["I", "D"]
    for line, design in zip(ax.lines, designs.values(), strict=True):
        precision = X.T * (design.counts / noise) @ X + np.eye(6) / (prior or np.inf)
        np.testing.assert_allclose(
            line.get_ydata(), np.sort(np.sum(X @ np.linalg.inv(precision) * X, axis=1))
        )
    assert (
        len(plot.variance(*designs.values()).lines)
        == len(plot.variance([*designs.values()]).lines)
        == 2
    )
    with pytest.raises(TypeError, match="takes designs"):
        plot.variance(X)


def test_the_fraction_of_design_space_of_sensors():
    design = qx.imse_design(np.linspace(0, 1, 50), 4)
    assert plot.variance(design).lines[0].get_ydata().mean() == pytest.approx(design.imse)


def test_a_design_is_drawn_over_its_own_frame_too():
    oven = qx.region({"celsius": [180, 200, 220], "minutes": [25, 35, 45], "flour": ["a", "b"]})
    for settings in oven, oven.candidates(), oven.candidates().set_axis(np.arange(18) * -3):
        design = qx.factor_design(settings, 14)
        runs = design.to_frame()
        expected = runs.groupby(["celsius", "minutes"])["count"].sum()
        for shown in (runs,) if settings is oven else (runs, runs[::-1]):
            texts = plot.design(shown[["celsius", "minutes"]], design).texts
            assert {tuple(x.xy): int(x.get_text()) for x in texts} == expected.to_dict()


def test_a_mixture_of_three_is_a_triangle():
    blend = qx.region(mixture=["a", "b", "c"])
    table = blend.candidates(steps=5)
    formula = "0 + (a + b + c)**2"
    for points, design in [
        (blend, qx.factor_design(blend, 6, target="D")),
        (100 * table, qx.factor_design(table, 6, formula, target="D")),
    ]:
        ax = plot.design(points, design)
        corners = {x.get_text(): np.array(x.xy) for x in ax.texts}
        pairs = itertools.combinations_with_replacement("abc", 2)
        expected = sorted(((corners[x] + corners[y]) / 2).round(6).tolist() for x, y in pairs)
        assert sorted(ax.collections[1].get_offsets().round(6).tolist()) == expected
        sides = [corners[x] - corners[y] for x, y in ("ab", "bc", "ca")]
        np.testing.assert_allclose(np.linalg.norm(sides, axis=1), 1)


def test_installed_sensors_are_shown_in_the_plots_coordinates():
    points = np.random.default_rng(0).random((40, 3))
    first = qx.imse_design(points, 3, observed=[[0.1, 0.2, 0.7]])
    second = qx.imse_design(points, 4, observed=first)
    installed = np.r_[[[0.1, 0.2, 0.7]], points[first.indices]]
    for axes in [0, 1], [2, 0]:
        shown = plot.design(points[:, axes], second).collections[2].get_offsets()
        assert sorted(shown.tolist()) == sorted(installed[:, axes].tolist())
    assert len(plot.design(points[:, :2] ** 2, second).collections) == 2
    frame = pd.DataFrame(points, columns=list("xyz"))
    design = qx.imse_design(frame, 3, observed=frame[:2])
    shown = plot.design(frame[["z", "y"]][::-1], design).collections[2].get_offsets()
    np.testing.assert_array_equal(shown, points[:2, [2, 1]])


def test_dollar_signs_in_labels_make_no_formula():
    table = pd.DataFrame({r"$\no$": [0, 1, 0, 1], "price": [r"$5 \to $9", r"$\nor$"] * 2})
    table["price"] = table["price"].sort_values().to_numpy()
    design = qx.factor_design(table, 4, "linear")
    for ax in plot.design(table, design), plot.variance({r"$\neither$": design}):
        ax.figure.draw_without_rendering()
    assert ax.get_legend().get_texts()[0].get_text() == r"$\neither$"


def test_a_whole_frame_of_sensors_in_unlike_units():
    points = pd.DataFrame(np.random.default_rng(0).random((50, 2)) * [1, 100], columns=["x", "y"])
    design = qx.imse_design(points, 4, theta=[5, 0.05], target="mean")
    ax = plot.design(design.to_frame(), design)
    np.testing.assert_array_equal(ax.collections[1].get_offsets(), points.iloc[design.indices])
    assert ax.get_aspect() == "auto"
