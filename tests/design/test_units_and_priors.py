"""Designs in the user's own units: no prior, a vague one, and the default."""

import itertools

import numpy as np
import pandas as pd
import pytest

import design_oracle
import qlasso_xp as qx
from benchmarks.classical import candidates, grid, quadratic
from design_oracle import rational_value
from libraries import host

pytestmark = pytest.mark.filterwarnings("error")

YEARS = np.vander(np.arange(2010, 2026.0), 4)
LEVELS = np.array(list(itertools.product(range(3), repeat=4)))
INDICATORS = np.column_stack([np.ones(81), *(np.eye(3)[column] for column in LEVELS.T)])


@pytest.mark.parametrize("prior", [None, 1e16, 1e30])
def test_a_cubic_in_years(prior):
    design = qx.optimal_design(YEARS, 8, target="I", prior_cov=prior)
    assert design.variance == pytest.approx(
        rational_value(YEARS, design.counts, "I", prior), rel=1e-7
    )
    assert design.variance < 0.4233 * 1.001 or prior != 1e16
    assert design.efficiency > 0.9


def test_a_quadratic_in_years_neither_warns_nor_misleads():
    X = np.vander(np.arange(1990, 2026.0), 3)
    design = qx.optimal_design(X, 8, target="I", prior_cov=1e12)
    assert design.variance == pytest.approx(rational_value(X, design.counts, "I", 1e12), rel=1e-7)
    assert design.efficiency > 0.99


@pytest.mark.parametrize("prior", [1e2, 1e6, 1e10])
def test_variance_that_no_design_can_reduce_does_not_blind_the_search(prior):
    design = qx.optimal_design(INDICATORS, 9, prior_cov=prior)
    information = INDICATORS.T * design.counts @ INDICATORS
    assert np.trace(np.linalg.pinv(information)) == pytest.approx(2.714, abs=1e-3)
    assert design.variance == pytest.approx(
        rational_value(INDICATORS, design.counts, "A", prior), rel=1e-9
    )
    assert "No run can reduce" in repr(design)


@pytest.mark.parametrize("target", ["I", "D", "A"])
@pytest.mark.parametrize(
    ("shift", "scale"),
    [(0, 1), (2000, 1), (1e6, 1), (0, 1e-60), (3e40, 1e40), ((273, 1e5), (0.5, 2e4))],
)
def test_shifts_and_scales_of_the_factors(target, shift, scale):
    coded = grid([-1, -0.5, 0, 0.5, 1], 2)
    X = quadratic(coded * scale + shift)
    design = qx.optimal_design(X, 9, target=target, prior_cov=None)
    assert design.variance == pytest.approx(rational_value(X, design.counts, target), rel=1e-6)
    assert design.efficiency > 0.6
    if target != "A":
        plain = qx.optimal_design(quadratic(coded), 9, target=target, prior_cov=None)
        assert rational_value(quadratic(coded), design.counts, target) == pytest.approx(
            plain.variance, rel=1e-3
        )


def test_raw_units_on_every_library(lib):
    design = qx.optimal_design(lib.array(YEARS), 8, target="I", prior_cov=None)
    assert design.variance == pytest.approx(
        rational_value(YEARS, host(design.counts), "I"), rel=1e-7
    )


def test_many_blocks_of_float32_stay_float32(monkeypatch):
    monkeypatch.setattr("qlasso_xp._tuning.whitening.SMALL", 0)
    monkeypatch.setattr("qlasso_xp._design.model.given_rows.BLOCK", 300)
    X = np.float32(np.vander(np.linspace(150, 220, 701), 3))
    design = qx.optimal_design(X, 8, target="I", prior_cov=None)
    assert design.weights.dtype == np.float32
    assert design.variance == pytest.approx(rational_value(X, design.counts, "I"), rel=1e-5)
    assert design.efficiency > 0.99


@pytest.mark.parametrize("target", ["I", INDICATORS[0] - INDICATORS[1], INDICATORS[:5]])
def test_dependent_columns_serve_a_target_that_can_be_estimated(target):
    design = qx.optimal_design(INDICATORS, 9, target=target, prior_cov=None)
    assert design.variance == pytest.approx(
        design_oracle.values(INDICATORS, design.counts, target)[0]
    )
    assert design.efficiency > 0.85


@pytest.mark.parametrize("target", ["A", "D", [0, 1, 0, 0]])
def test_dependent_columns_are_named(target):
    x = np.linspace(0, 1, 9)
    frame = pd.DataFrame({"one": 1, "celsius": x, "square": x**2, "kelvin": x + 273.15})
    with pytest.raises(
        ValueError, match="column 'kelvin' is linearly dependent on 'one', 'celsius';"
    ):
        qx.optimal_design(frame, 6, target=target, prior_cov=None)


def test_too_few_runs_say_how_many_are_needed():
    X = candidates("me2^3")
    with pytest.raises(ValueError, match=r"at least 4 runs are needed for the 4 .* n=3"):
        qx.optimal_design(X, 3, prior_cov=None)
    with pytest.raises(ValueError, match="at least 2 runs are needed"):
        qx.optimal_design(X, 1, prior_cov=None, observed=X[:2])
    with pytest.raises(ValueError, match=r"no design of 1 runs .* 4 well-chosen runs"):
        qx.optimal_design(X, 1, target=[1, 0, 0, 0], prior_cov=None)
    assert qx.optimal_design(X, 2, target=[1, 0, 0, 0], prior_cov=None).variance == pytest.approx(
        0.5
    )
    design = qx.optimal_design(X, 3, prior_cov=1e6)
    assert design.efficiency > 0.9999
    assert "4 parameters need at least 4 runs" in repr(design)


@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize("point", [0.5, 0.50025, 1.3])
def test_a_prediction_near_or_at_a_candidate(point, n):
    X, c = np.vander(np.linspace(0, 1, 2001), 3), np.vander([point], 3)[0]
    design = qx.optimal_design(X, n, target=c, prior_cov=None)
    used = design.counts > 0
    rows = X[used] * np.sqrt(design.counts[used])[:, None]
    shares = np.linalg.lstsq(rows.T, c)[0]
    np.testing.assert_allclose(shares @ rows, c, atol=1e-8)
    assert design.variance == pytest.approx(shares @ shares, rel=1e-6)
    assert design.efficiency > (0.95 if n == 40 else 0.6)


def test_a_direction_that_one_candidate_in_thousands_measures():
    X = np.column_stack(
        [np.random.default_rng(0).standard_normal((5000, 3)), np.arange(5000) == 4321]
    )
    for target, repeats in itertools.product("AD", [True, False]):
        design = qx.optimal_design(X, 8, target=target, prior_cov=None, repeats=repeats)
        assert design.counts[4321] > 0
        assert design.efficiency > 0.85


def test_a_cap_that_binds_only_in_the_relaxation():
    X = np.vander(np.linspace(0, 1, 1001), 11)
    free, capped = (
        qx.optimal_design(X, 11, target="I", prior_cov=1e6, repeats=r) for r in (True, False)
    )
    assert capped.variance == pytest.approx(free.variance, rel=1e-3)
    assert capped.variance == pytest.approx(rational_value(X, capped.counts, "I", 1e6), rel=1e-7)


@pytest.mark.parametrize(("target", "variance"), [("A", 6.0), ("D", 3.0), ("I", 0.0)])
def test_candidates_that_measure_nothing(target, variance):
    design = qx.optimal_design(np.zeros((4, 2)), 3, target=target, prior_cov=3.0)
    assert (design.variance, design.efficiency, design.counts.sum()) == pytest.approx(
        (variance, 1, 3)
    )
