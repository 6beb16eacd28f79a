"""The Newton kernel on each route: what it solves itself, and that nothing rests on it."""

import itertools

import jax
import numpy as np
import pytest

import qlasso_xp as qx
from design_oracle import optimal_counts, values
from libraries import host, on_host
from nonsense import WRONG_WEIGHTS, record_general_solves, spoil_newton
from oracle import assert_certified, gaussian
from qlasso_backends import Designs, NewtonSettings, host_backend

pytestmark = pytest.mark.skipif(host_backend().kernels is None, reason="the kernels are not built")
on_a_cpu = pytest.mark.parametrize("lib", ["numpy", "jax", "torch"], indirect=True)


@pytest.fixture(autouse=True)
def forgets_its_programs():
    yield
    jax.clear_caches()


@pytest.fixture
def general_solves(monkeypatch):
    return record_general_solves(monkeypatch)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("is_determinant", [False, True])
@pytest.mark.parametrize(
    ("n", "q", "m", "r"),
    [(1, 1, 1, 1), (7, 1, 3, 2), (65, 3, 9, 1), (300, 2, 17, 17), (130, 70, 5, 9), (2500, 1, 4, 4)],
)
def test_it_ends_on_the_exact_active_set(n, q, m, r, is_determinant, dtype):
    rng = np.random.default_rng(n)
    rows, targets = rng.standard_normal((3, n, q, m)), rng.standard_normal((1, m, r))
    roots = rng.standard_normal((3, m, m)) / m
    lower = (rng.random((3, n)) < 0.2) / (2 * n)
    upper = lower + (rng.random((3, n)) < 0.9) * max(0.1, 4 / n) + (n == 1)
    designs = Designs(*map(dtype, (rows, targets, roots @ roots.mT + np.eye(m) / 9, lower, upper)))
    settings = NewtonSettings(1e-10, 100, n, 8, is_determinant, False)
    weights, _, outcomes = host_backend().kernels.newton(designs, settings)

    rows, targets, known, lower, upper = (x.astype(float) for x in designs[:5])
    covariance = np.linalg.inv(known + np.einsum("bi,biqs,biqt->bst", weights, rows, rows))
    square = covariance if is_determinant else covariance @ targets @ targets.mT @ covariance
    gains = np.einsum("biqs,bst,biqt->bi", rows, square, rows)
    highest = np.where(weights < upper, gains, 0).max(axis=1)
    lowest = np.where(weights > lower, gains, np.inf).min(axis=1)
    assert not outcomes.any()
    assert np.all((weights >= lower) & (weights <= upper))
    np.testing.assert_allclose(weights.sum(axis=1), 1, atol=16 * np.finfo(dtype).eps)
    assert np.all(highest <= lowest * (1 + (1e-9 if dtype is np.float64 else 1e-5)))


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e300, 0])
@pytest.mark.parametrize("field", Designs._fields)
def test_no_number_makes_it_hang_or_stray(field, value):
    rows, targets = gaussian((2, 90, 2, 5), (2, 5, 2))
    even = np.full((2, 90), 1 / 90)
    designs = Designs(rows, targets, np.tile(np.eye(5), (2, 1, 1)), 0 * even, 9 * even, even)
    if field != "start":
        designs = designs._replace(start=None)
    getattr(designs, field)[0].flat[::3] = value
    settings = NewtonSettings(1e-9, 50, 40, 6, False, True)
    _, rounds, outcomes = host_backend().kernels.newton(designs, settings)
    assert np.all(rounds <= 50)
    assert outcomes[1] == 0


@on_a_cpu
@pytest.mark.parametrize("target", ["A", "I", "D"])
@pytest.mark.parametrize("size", [1, 40])
def test_ordinary_layers_need_no_other_solver(lib, size, target, general_solves):
    rows = np.random.default_rng(size).standard_normal((size, 60, 6))
    design = qx.approximate_design(lib.array(rows), 8, target=target, repeats=False, stacked=True)
    assert host(design.converged).all()
    expected = values(rows[-1], 8 * host(design.weights)[-1], target, 0, 1.0)[0]
    assert host(design.variance)[-1] == pytest.approx(expected)
    # A program for a GPU holds the general solver in any case.
    assert not general_solves or (lib.name == "jax" and jax.default_backend() == "gpu")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_weight_is_spread_over_ties_and_copies(dtype, general_solves):
    cube = np.array(list(itertools.product([-1, 1], repeat=4)), dtype)
    np.testing.assert_allclose(
        qx.approximate_design(cube, 5, target="D").weights, 1 / 16, rtol=1e-3
    )
    rows = np.random.default_rng(0).standard_normal((20, 3)).astype(dtype)
    weights = qx.approximate_design(np.tile(rows, (3, 1)), 5).weights.reshape(3, 20)
    np.testing.assert_allclose(weights, [qx.approximate_design(rows, 5).weights / 3] * 3, atol=1e-4)
    assert not general_solves


@on_a_cpu
@pytest.mark.parametrize("kind", WRONG_WEIGHTS)
def test_a_layer_stays_right_with_nonsense(lib, kind, monkeypatch, general_solves):
    spoil_newton(monkeypatch, kind)
    rows = np.random.default_rng(0).standard_normal((2, 30, 4))
    design = qx.approximate_design(lib.array(rows), 5, repeats=False, prior_cov=1.0, stacked=True)
    expected = [optimal_counts(x, 5, "A", 1)[0] for x in rows]
    np.testing.assert_allclose(5 * host(design.weights), expected, atol=1e-6)
    assert general_solves


@pytest.mark.parametrize("kind", [None, *WRONG_WEIGHTS])
@pytest.mark.parametrize(("m", "p", "lam"), [(10, 90, 0.1), (20, 30_000, 1), (200, 900, 600)])
def test_matrix_targets_stay_right_with_nonsense(m, p, lam, kind, monkeypatch, general_solves):
    spoil_newton(monkeypatch, kind)
    A, targets = gaussian((m, p), (4, m, 3))
    assert_certified(A, targets[0], lam, qx.solve(A, targets[0], lam))
    for target, *fields in zip(targets, *qx.solve_batch(A, targets, lam), strict=True):
        assert_certified(A, target, lam, qx.Result(*fields))
    assert bool(general_solves) == (kind is not None)


@pytest.mark.parametrize("size", [1, 50])
def test_a_stack_of_matrix_targets_under_jit(size, general_solves):
    stack, targets = gaussian((size, 10, 90), (size, 10, 3))
    result = on_host(jax.jit(lambda *x: qx.solve_batch(*x, 0.1, stacked=True))(stack, targets))
    for A, target, *fields in zip(stack, targets, *result, strict=True):
        assert_certified(A, target, 0.1, qx.Result(*fields))
    assert not general_solves


@pytest.mark.parametrize("kind", [None, *WRONG_WEIGHTS])
@pytest.mark.parametrize("target", "AD")
def test_a_proof_stays_right_with_nonsense(target, kind, monkeypatch):
    spoil_newton(monkeypatch, kind)
    rows = np.random.default_rng(3).random((16, 4))
    every = [np.bincount(x, minlength=16) for x in itertools.combinations(range(16), 6)]
    best = values(rows, np.array(every), target, 0, 1.0).min()
    design = qx.optimal_design(rows, 6, target=target, repeats=False, effort=0, prove=True)
    assert design.variance == pytest.approx(best, rel=2e-6)
    assert design.efficiency * design.variance <= best * (1 + 1e-9)


def test_thousands_of_distinct_runs_on_a_fine_grid():
    rows = np.vander(np.linspace(-1, 1, 50_001), 4)
    design = qx.optimal_design(rows, 1500, target="D", repeats=False)
    chosen = rows[design.counts > 0]
    leverages = np.sum(rows @ np.linalg.inv(chosen.T @ chosen) * rows, axis=1)
    assert len(chosen) == 1500
    assert design.efficiency > 1 - 1e-5
    assert np.sort(leverages)[-1500:].sum() < 4 * (1 + 1e-3)


@pytest.mark.parametrize(("m", "p", "r"), [(80, 4000, 80), (150, 1000, 10)])
def test_a_support_that_outgrows_it_goes_to_the_general_solvers(m, p, r):
    A, K = gaussian((m, p), (m, r))
    result = qx.solve(A, K, 0.5)
    assert_certified(A, K, 0.5, result)
    assert len(result.support) > 320
