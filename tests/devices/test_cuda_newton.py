"""The Newton kernel in a block, as each library reaches it: on a GPU, or on the stand-ins."""

import jax
import numpy as np
import pytest

import qlasso_xp as qx
import stand_ins
from design_oracle import optimal_counts
from libraries import WITH_CUDA, host, on_host
from nonsense import record_general_solves, spoil_newton
from oracle import assert_certified, gaussian
from qlasso_backends.generic.linalg import Linalg
from stand_ins import counted

each_library = pytest.mark.parametrize("lib", WITH_CUDA, indirect=True)
on_cupy = pytest.mark.parametrize("lib", ["cupy"], indirect=True)


@pytest.fixture(autouse=True)
def forgets_its_programs():
    yield
    jax.clear_caches()


@pytest.fixture
def general_solves(monkeypatch):
    return record_general_solves(monkeypatch)


@pytest.fixture
def traffic_is_counted():
    if obstacle := stand_ins.obstacles["cupy"]:
        pytest.skip(obstacle)


def assert_optimal(rows, n, target, design, tol=1e-6):
    assert host(design.converged).all()
    for own, weights in list(zip(rows, host(design.weights), strict=True))[:4]:
        counts = optimal_counts(own.astype(float), n, target, 1)[0]
        np.testing.assert_allclose(n * weights, counts, atol=tol)
        np.testing.assert_array_equal(weights == 0, counts == 0)


@on_cupy
@pytest.mark.usefixtures("traffic_is_counted")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("target", "AD")
def test_64_designs_take_few_launches_and_waits(lib, target, dtype, general_solves):
    rows = np.random.default_rng(0).standard_normal((64, 40, 5)).astype(dtype)
    given = lib.array(rows)
    with counted() as traffic:
        design = qx.approximate_design(
            given, 6, target=target, repeats=False, prior_cov=1.0, stacked=True
        )
    assert_optimal(rows, 6, target, design, 1e-3)
    assert 0 < traffic["launch"] <= 400
    assert 0 < traffic["upload"] + traffic["download"] <= 5
    assert not general_solves


@on_cupy
@pytest.mark.usefixtures("traffic_is_counted")
def test_so_does_a_stack_with_matrix_targets(lib, general_solves):
    stack, targets = gaussian((64, 6, 50), (64, 6, 3))
    given = lib.array(stack), lib.array(targets)
    with counted() as traffic:
        result = qx.solve_batch(*given, 0.1, stacked=True)
    for A, target, *fields in zip(stack, targets, *on_host(result), strict=True):
        assert_certified(A, target, 0.1, qx.Result(*fields))
    assert 0 < traffic["launch"] <= 400
    assert 0 < traffic["upload"] + traffic["download"] <= 5
    assert not general_solves


@each_library
@pytest.mark.parametrize("kind", [None, "NaN", "slightly off"])
def test_a_layer_is_right_whatever_the_kernel_returns(lib, kind, monkeypatch, general_solves):
    spoil_newton(monkeypatch, kind)
    rows = np.random.default_rng(1).standard_normal((2, 70, 9))
    design = qx.approximate_design(lib.array(rows), 11, repeats=False, prior_cov=1.0, stacked=True)
    assert_optimal(rows, 11, "A", design)
    # A traced program holds the general solver in any case.
    assert lib.name == "jax" or bool(general_solves) == (kind is not None)


@each_library
@pytest.mark.parametrize("shape", [(5, 30, 2), (40, 12), (6, 20_000)])
def test_responses_few_columns_and_pools(lib, shape, general_solves):
    A, targets = gaussian(shape, (9, shape[0], 3))
    result = on_host(qx.solve_batch(lib.array(A), lib.array(targets), 2.0))
    for target, *fields in zip(targets, *result, strict=True):
        assert_certified(A, target, 2.0, qx.Result(*fields))
    assert not general_solves


@pytest.mark.parametrize("lib", ["torch-cuda"], indirect=True)
def test_a_stack_and_its_backward_pass_use_only_batched_factorisations(lib, monkeypatch):
    rows = np.random.default_rng(2).standard_normal((3, 30, 4))
    slopes = []
    for given in lib.array(rows), lib.array(rows).cpu():
        with monkeypatch.context() as patch:
            for kind in Linalg.__subclasses__():
                for name in "qr", "triangle", "eigh", "singular_directions":
                    patch.setattr(kind, name, None, raising=False)
            given.requires_grad_()
            qx.approximate_design(
                given, 6, repeats=False, stacked=True
            ).weights.square().sum().backward()
        slopes.append(host(given.grad))
    assert np.abs(slopes[0]).max() > 1e-3
    np.testing.assert_allclose(*slopes, atol=1e-8)
