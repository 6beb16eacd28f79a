"""Fields that are too large to search whole, here made so by low limits."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from sklearn.gaussian_process.kernels import RBF, Matern

import qlasso_xp as qx
from qlasso_xp._design.fields import spectrum
from qlasso_xp._design.fields.random_field import field_on

POINTS = np.random.default_rng(0).random((900, 2))
KERNEL = Matern(0.25, nu=1.5)


@pytest.fixture
def in_groups(monkeypatch):
    sizes = {"EXACT_PAIRS": 500, "COARSE_PAIRS": 40_000, "COARSE_TARGETS": 300, "COARSE_PASSES": 6}
    sizes |= {"GROUP": 8, "NEAR_SITES": 80, "FINE_WORK": 6e9}
    for name, size in sizes.items():
        monkeypatch.setattr(f"qlasso_xp._tuning.fields.{name}", size)


def left_by(sensors, noise):
    between = KERNEL(sensors, POINTS)
    system = KERNEL(sensors) + noise * np.eye(len(sensors))
    return KERNEL(POINTS) - between.T @ np.linalg.solve(system, between)


@pytest.mark.parametrize("effort", [0, 1])
@pytest.mark.parametrize("installed", [0, 9])
def test_groups_of_sensors_end_ahead_of_greedy_selection(in_groups, installed, effort):
    there = np.random.default_rng(1).random((installed, 2))
    left = left_by(there, 0.01) if installed else KERNEL(POINTS)
    for _ in range(30):
        best = np.argmax(np.vecdot(left, left) / (left.diagonal() + 0.01))
        left = left - np.outer(left[best], left[best]) / (left[best, best] + 0.01)
    options = {"kernel": KERNEL, "noise_var": 0.01, "observed": there, "effort": effort}
    design = qx.imse_design(POINTS, 30, **options)
    assert (design.counts.sum(), design.counts.max()) == (30, 1)
    truth = left_by(np.concatenate([there, POINTS[design.indices]]), 0.01).diagonal().mean()
    assert design.variance == pytest.approx(truth)
    assert truth < (0.95 if effort else 1) * left.diagonal().mean()


@pytest.mark.parametrize("n", [24, None])
def test_a_group_keeps_the_limits_that_it_shares_with_the_others(in_groups, n):
    costs, is_low = 1 + 2 * POINTS[:, 0], POINTS[:, 1] < 0.3
    required, allowed = np.arange(900) < 3, (np.arange(900) < 3) | (np.arange(900) % 4 > 0)
    options = {"kernel": KERNEL, "noise_var": 0.01, "allowed": allowed, "min_counts": 1 * required}
    options["constraints"] = [qx.budget(costs, 42), LinearConstraint(1.0 * is_low, 11, 12)]
    rough, design = (qx.imse_design(POINTS, n, effort=effort, **options) for effort in (0, 1))
    counts = design.counts
    assert costs @ counts <= 42 + 1e-9
    assert 11 <= counts[is_low].sum() <= 12
    assert (required <= counts).all()
    assert (counts <= allowed).all()
    assert n in (None, counts.sum())
    assert design.variance == pytest.approx(left_by(POINTS[design.indices], 0.01).diagonal().mean())
    assert design.variance < rough.variance


@pytest.mark.parametrize("kernel", [Matern(0.1, nu=0.5), KERNEL, RBF(0.2), RBF(1.0)], ids=str)
@pytest.mark.parametrize("loss", [spectrum.AFFORDABLE_LOSS, np.inf, 0.0])
def test_landmarks_bound_each_eigenvalue_in_either_order_of_the_products(kernel, loss, monkeypatch):
    is_default = loss == spectrum.AFFORDABLE_LOSS
    monkeypatch.setattr(spectrum, "AFFORDABLE_LOSS", loss)
    measure = np.random.default_rng(2).dirichlet(np.full(900, 4))
    exact = np.linalg.eigvalsh(kernel(POINTS) * np.sqrt(np.outer(measure, measure)))[::-1]
    found = spectrum.explained_spectrum(field_on(POINTS, kernel, measure), 300)[::-1]
    assert (found <= exact[: len(found)] + 1e-15).all()
    if is_default:
        assert found[20:][found[20:] > 0].sum() > 0.5 * exact[20:].sum()


def test_every_sensor_may_be_required(in_groups):
    required = 1 * (np.arange(900) < 5)
    design = qx.imse_design(POINTS, 5, kernel=KERNEL, noise_var=0.01, min_counts=required)
    assert design.indices.tolist() == [0, 1, 2, 3, 4]
    assert design.variance == pytest.approx(left_by(POINTS[:5], 0.01).diagonal().mean())
