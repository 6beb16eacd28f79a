"""Tiny designs with rows of very different lengths, beside enumeration in rational arithmetic."""

import math

import numpy as np
import pytest

import qlasso_xp as qx
from design_oracle import every_design, rational_value
from qlasso_xp._design.model.evening import evened_out
from qlasso_xp._design.model.standard_form import build_problem
from qlasso_xp._design.read.allowed_counts import Limits
from qlasso_xp._design.read.question import read_question
from qlasso_xp._tables.arrays import Table

pytestmark = pytest.mark.filterwarnings("error")


def tiny_problem(seed, dtype):
    rng = np.random.default_rng(seed)
    m = int(rng.integers(2, 4))
    p, n = int(rng.integers(m, 7)), int(rng.integers(1, m + 2))
    X, span = rng.integers(-2, 3, (p, m)).astype(float), rng.choice([7, 20, 40])
    targets = ["A", "I", "D", X[rng.integers(p)] + 0, rng.integers(-2, 3, m), X[:2] + X[-2:]]
    target = targets[rng.integers(len(targets))]
    lengths = 2.0 ** (rng.integers(-span, span + 1, p) * (rng.random(p) < rng.choice([0.3, 1])))
    X, noise = (X * lengths[:, None], np.ones(p)) if rng.random() < 0.6 else (X, lengths**-2)
    observed = X[:1] * 2.0 ** rng.integers(-span, span) if rng.random() < 0.2 else X[:0]
    return X.astype(dtype), n, target, noise, observed


def check(seed, dtype, prior, proves=True):
    X, n, target, noise, observed = tiny_problem(seed, dtype)
    values = {
        tuple(counts): rational_value(X, counts, target, prior, noise, observed)
        for counts in every_design(len(X), n)
    }
    best, options = min(values.values()), {"target": target, "prior_cov": prior, "noise_var": noise}
    if len(observed):
        options |= {"observed": observed, "observed_noise_var": 1.0}
    if best == math.inf:
        with pytest.raises(ValueError, match="without a prior"):
            qx.optimal_design(X, n, **options)
        return
    design = qx.optimal_design(X, n, **options)
    true = values[tuple(design.counts)]
    assert design.variance == pytest.approx(true, rel=1e-6, abs=0 if true else 1e-25)
    assert design.efficiency * true <= best * (1 + 1e-6)
    assert true <= best * 1.001 or not proves


@pytest.mark.parametrize("prior", [None, 1.0, 2.0**30])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_variance_is_true_and_the_efficiency_never_overstated(dtype, prior):
    for seed in range(60):
        check(seed, dtype, prior)


def test_also_where_the_designs_are_too_many_to_try(monkeypatch):
    monkeypatch.setattr("qlasso_xp._tuning.branching.FEW_SURVIVORS", 0)
    for seed in range(100, 130):
        check(seed, np.float64, None, proves=False)


@pytest.mark.parametrize(
    ("rows", "noise"),
    [
        (np.float32([[-1, 1], [0, 1], [-1, -2]]), [1e-6, 1, 1]),
        (np.float32([[-128, 128], [0, 1], [-1, -2]]), 1),
        ([[-1e8, 1e8], [0, 1], [-1, -2]], 1),
    ],
)
def test_a_long_row_does_not_make_a_target_estimable(rows, noise):
    with pytest.raises(ValueError, match="no design of 1 runs"):
        qx.optimal_design(rows, 1, target=[1, 1], prior_cov=None, noise_var=noise)


@pytest.mark.parametrize("length", [65536, 1e12, 1e40])
def test_a_long_row_does_not_hide_the_one_that_is_the_target(length):
    rows = [[0, length], [1, 2], [0, 1], [-1, 0]]
    design = qx.optimal_design(rows, 1, target=[1, 2], prior_cov=None)
    assert design.counts.tolist() == [0, 1, 0, 0]
    assert design.variance == pytest.approx(1)


@pytest.mark.parametrize("target", ["A", "I", "D"])
@pytest.mark.parametrize("length", [1e4, 1e9])
def test_one_long_row_among_thousands(target, length):
    X = np.random.default_rng(0).standard_normal((9000, 3))
    X[4321] *= length
    design = qx.optimal_design(X, 6, target=target, prior_cov=None)
    assert design.variance == pytest.approx(rational_value(X, design.counts, target), rel=1e-6)
    assert design.counts[4321] > 0
    assert design.efficiency > 0.5


def test_a_target_with_repeated_rows_needs_runs_for_its_rank_only():
    V = np.vander(np.linspace(-1, 1, 11), 4)
    design = qx.optimal_design(V, 2, target=V[[2, 2, 2, 7, 7]], prior_cov=None)
    assert design.variance == pytest.approx(5)


@pytest.mark.parametrize("target", ["A", "I", "D", [1, 2, 3]])
def test_many_nearly_white_rows_are_used_without_a_copy(monkeypatch, target):
    X = 3 * np.random.default_rng(0).standard_normal((3000, 3)) * [1, 2, 1]
    copied = qx.optimal_design(X, 300, target=target, prior_cov=None, noise_var=5)
    monkeypatch.setattr("qlasso_xp._tuning.whitening.SMALL", 0)
    monkeypatch.setattr("qlasso_xp._design.model.solvers_view.transformed", None)
    design = qx.optimal_design(X, 300, target=target, prior_cov=None, noise_var=5)
    assert design.variance == pytest.approx(rational_value(X, design.counts, target, noise=5))
    assert design.variance * design.efficiency == pytest.approx(
        copied.variance * copied.efficiency, rel=1e-5
    )


def test_a_column_that_decays_is_not_taken_for_one_in_small_units():
    t = np.linspace(0.1, 48, 480)
    X = np.column_stack([t * np.exp(-t / 17), t * np.exp(-4.3 * t), np.exp(-t / 17)])
    counts = np.bincount([1, 175], minlength=480)
    near = (X[1] + X[175]) * [1, 1, 1.0001]
    with pytest.raises(ValueError, match="cannot estimate the target"):
        qx.optimal_design(X, 2, target=near, prior_cov=None, init=counts, effort=0)


def test_a_wide_model_is_evened_out_in_its_rows_span():
    X = np.random.default_rng(0).standard_normal((9, 600)) * np.logspace(0, 6, 9)[:, None]
    question = read_question(Table(X[1:]), "A", 1.0, 1.0, X[:1], None)
    evened = evened_out(question, build_problem(question, Limits.of(3, np.ones(8, int))).original)
    rows = evened.candidates.values
    np.testing.assert_allclose(rows @ rows.T, X[1:] @ X[1:].T, rtol=1e-9)
    lengths = np.linalg.norm(rows, axis=1) / evened.deviations
    assert lengths.max() < 1000 * lengths.min()
