"""The documented names, parameters and defaults, and the pickles of every version.

A signature changes only with a step in the changelog, and no stored file is ever regenerated.
"""

import inspect
import pickle
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import qlasso_xp as qx
import qlasso_xp.plot
import qlasso_xp.sklearn

SIGNATURES = {
    "approximate_design": (
        "candidates, n, *, target='A', prior_cov=None, noise_var=1.0, observed=None, "
        "observed_noise_var=None, repeats=True, min_counts=None, max_counts=None, tol=None, "
        "stacked=False"
    ),
    "budget": ("costs, total"),
    "certify": ("A, target, lam, *, coef=None, weights=None"),
    "criterion": ("A, target, lam, weights"),
    "design_batch": (
        "candidates, n, targets, *, prior_cov=1.0, noise_var=1.0, observed=None, "
        "observed_noise_var=None, repeats=True, max_counts=None, effort=1.0, stacked=False"
    ),
    "factor_design": (
        "settings, n, model='quadratic', *, target='I', prior_cov=None, noise_var=1.0, "
        "observed=None, repeats=True, observed_noise_var=None, seed=0, init=None, effort=1.0, "
        "time_limit=None, progress=False, min_counts=None, max_counts=None, constraints=None, "
        "prove=False"
    ),
    "imse_design": (
        "points, n, *, target=None, kernel='matern32', theta=None, rank=None, measure=None, "
        "seed=0, observed=None, allowed=None, noise_var=0.0, init=None, effort=1.0, "
        "time_limit=None, progress=False, min_counts=None, max_counts=None, constraints=None"
    ),
    "model_design": (
        "model, settings, n, *, params=None, draws=None, draw_weights=None, target='D', "
        "prior_cov=None, noise_var=1.0, observed=None, repeats=True, observed_noise_var=None, "
        "seed=0, init=None, effort=1.0, time_limit=None, progress=False, min_counts=None, "
        "max_counts=None, constraints=None, prove=False"
    ),
    "optimal_design": (
        "candidates, n, *, target='A', prior_cov=None, noise_var=1.0, observed=None, "
        "repeats=True, observed_noise_var=None, seed=0, init=None, effort=1.0, time_limit=None,"
        " progress=False, min_counts=None, max_counts=None, constraints=None, prove=False, "
        "responses=None"
    ),
    "quotas": ("labels, limits"),
    "region": ("levels=None, ranges=None, *, mixture=None, where=None, limits=None"),
    "screen": ("A, target, lam, *, coef=None, weights=None, rule='D1'"),
    "solve": (
        "A, target, lam, *, method='auto', screening='auto', screen_every=10, tol=None, "
        "max_iter=None, init=None, callback=None, progress=False, mwu_exponent=0.5"
    ),
    "solve_batch": (
        "A, targets, lam, *, method='auto', screening='auto', screen_every=10, tol=None, "
        "max_iter=None, init=None, callback=None, progress=False, mwu_exponent=0.5, "
        "stacked=False"
    ),
    "solve_path": ("A, c, lam_min=0.0"),
    "stream": ("source, size=None, *, columns=None"),
    "Design.to_frame": ("self"),
    "Path.at": ("self, lam"),
    "Region.candidates": ("self, steps=11"),
    "plot.design": ("points, weights, *, ax=None"),
    "plot.variance": ("*designs, ax=None"),
    "plot.convergence": ("history, *, ax=None"),
    "plot.path": ("path, *, ax=None"),
    "sklearn.QuadraticLasso": (
        "lam=1.0, *, fit_intercept=True, method='auto', tol=None, max_iter=None"
    ),
    "sklearn.QuadraticLasso.fit": ("self, X, y"),
    "sklearn.QuadraticLasso.predict": ("self, X"),
    "ApproximateDesign": ("weights, variance, efficiency, status"),
    "Certificate": ("value, gap, efficiency"),
    "DesignBatch": ("indices, variance, efficiency"),
    "Progress": ("iteration, gap, candidates_left"),
    "Result": (
        "coef, weights, dual, value, objective, gap, efficiency, eliminated, n_iter, status"
    ),
}
MEMBERS = {
    qx: "__version__ ConvergenceWarning Design Path Region Status Stream",
    qx.Result: "converged support",
    qx.ApproximateDesign: "converged",
    qx.Path: "lams alphas coefs sparse_coefs",
    qx.optimal_design([[1]], 1): (
        "weights counts indices variance efficiency imse quadrature_weights"
    ),
    qx.region({"x": [1]}): "levels ranges mixture where limits",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_parameters_keep_their_places_kinds_and_defaults(name):
    found = attrgetter(name)(qx)
    old, new = (
        list(inspect.signature(x).parameters.values())
        for x in (eval(f"lambda {SIGNATURES[name]}: 0"), found)
    )
    assert [(x.name, x.kind, x.default) for x in new[: len(old)]] == [
        (x.name, x.kind, x.default) for x in old
    ]
    assert [x.name for x in new[len(old) :] if x.default is x.empty] == []


def test_members_and_codes():
    assert [
        name
        for owner, names in MEMBERS.items()
        for name in names.split()
        if not hasattr(owner, name)
    ] == []
    assert [(status.name, status.value) for status in qx.Status][:4] == [
        ("CONVERGED", 0),
        ("ITERATION_LIMIT", 1),
        ("PRECISION_LIMIT", 2),
        ("INVALID_INPUT", 3),
    ]
    assert issubclass(qx.ConvergenceWarning, UserWarning)
    held = {name for name in SIGNATURES if "." not in name} | set(MEMBERS[qx].split())
    assert held - {"__version__"} == set(qx.__all__) - {"__version__"}


def stored_by(version):
    stored = (Path(__file__).parent / f"stored_by_{version}.pickle").read_bytes()
    assert b"qlasso_xp._" not in stored
    assert b"qlasso_backends" not in stored
    return pickle.loads(stored)


@pytest.mark.parametrize("version", ["0.1", "0.2"])
def test_a_stored_result_path_and_design_open(version):
    result, path, design = stored_by(version)[:3]
    assert result.converged
    np.testing.assert_allclose([result.weights, path.at(0.1).weights], [[0.7, 0.3]] * 2)
    np.testing.assert_array_equal(path.coefs, [[0, 0], [1, 0], [2, 1]])
    assert design.to_frame()["count"].to_dict() == {0: 3, 2: 3}
    assert design.imse is None
    assert "6 runs at 2 of 3" in repr(design)


def test_what_version_0_2_added_opens():
    certificate, factors, sensors = stored_by("0.2")[3:]
    assert certificate.value == pytest.approx(4 / 0.6 + 1 / 0.6)
    assert factors.to_frame()[["heat", "flour"]].to_numpy().tolist() == [
        [150, "rye"],
        [250, "rye"],
        [150, "wheat"],
        [250, "wheat"],
    ]
    assert "interactions, with 4 terms" in repr(factors)
    assert sensors.imse == pytest.approx(
        np.mean(1 - np.exp(-9 * (np.linspace(0, 1, 21) - 0.5) ** 2))
    )


def test_what_version_0_3_added_opens():
    approximate, blend, mixture, nonlinear = stored_by("0.3")
    assert approximate.converged
    np.testing.assert_allclose(approximate.weights, [0.5, 0, 0.5], atol=1e-8)
    assert blend.candidates(steps=2).to_numpy().tolist() == [[0.25, 0.75], [1, 0]]
    assert mixture.to_frame()["a"].tolist() == [0.25, 0.625, 1]
    assert "3 settings of a region" in repr(mixture)
    assert nonlinear.to_frame()["x"].tolist() == [0.8, 8]
    assert "expected standard error" in repr(nonlinear)


def test_what_version_0_4_added_opens():
    batch, rows, streamed, result = stored_by("0.4")
    assert batch.indices.tolist() == [[0, 0], [2, 2]]
    np.testing.assert_allclose(batch.variance, 2 / 5)
    assert qx.optimal_design(rows, 6).indices.tolist() == streamed.indices.tolist()
    assert streamed.to_frame()["count"].to_dict() == {0: 3, 2: 3}
    assert "proven optimal" in repr(streamed)
    assert result.support.tolist() == [2]


def test_what_version_0_5_added_opens():
    second, region, path = stored_by("0.5")
    third = qx.optimal_design([[1, -1], [1, 0], [1, 1]], 2, observed=second)
    assert third.variance == pytest.approx(2 / 8)
    assert region.levels == {"x": (0, 1)}
    np.testing.assert_allclose(path.at(0.1).weights, [0.7, 0.3])


def test_the_fields_of_tables_kernels_and_operators_open(tmp_path, monkeypatch):
    parquet = pytest.importorskip("pyarrow.parquet")
    monkeypatch.chdir(tmp_path)
    columns = {"id": list("abc"), "e": [[1.0, -1.0], [1.0, 0.0], [1.0, 1.0]]}
    parquet.write_table(pytest.importorskip("pyarrow").table(columns), "rows.parquet")
    table, rows, rule, sensed = stored_by("0.5_fields")
    assert table.to_frame()["id"].tolist() == ["a", "c"]
    assert qx.optimal_design(rows, 2).to_frame()["id"].tolist() == ["a", "c"]
    assert "<td>c</td>" in table._repr_html_()
    nodes = np.r_[np.linspace(0, 1, 11)[rule.indices], 0.5]
    assert rule.quadrature_weights @ nodes == pytest.approx(0.5, abs=0.01)
    assert qx.plot.design(np.linspace(0, 1, 11), rule).get_legend() is not None
    assert sensed.indices.tolist() == [1, 2]
    assert sensed.variance == pytest.approx(1 + 1 / 5 + 1 / 10)
