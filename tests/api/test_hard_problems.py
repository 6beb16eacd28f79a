"""Hard input ends in a certified answer, or in an honest status with a warning."""

import itertools
import warnings

import numpy as np
import pytest
from scipy import sparse

import oracle
import qlasso_xp as qx
from oracle import ITERATIVE, LAM, METHODS, assert_certified, gaussian, instance


def structured(name, r):
    """Problems of one shape where possible, so that JAX compiles few."""
    A, K = gaussian((5, 40), (5, r), seed=2)
    if name == "factorial":
        A = np.array([(1, *x) for x in itertools.product([-1.0, 1], repeat=4)] * 3)[:40].T
        K = np.eye(5)[:, 1 : r + 1]
    elif name == "duplicates":
        A = np.tile(A[:, :4], 10)
    elif name == "negated":
        A[:, 20:] = -A[:, :20]
    elif name == "nearly collinear":
        A[:, 20:] = A[:, :20] + 1e-10 * A[:, 20:]
    elif name == "zero columns and rows":
        A[:, ::2] = A[2] = 0
    elif name == "low rank":
        A = A[:, :2] @ A[:2]
    elif name == "m = 1":
        A, K = A[:1], K[:1]
    elif name == "p = 1":
        A = A[:, :1]
    return A, K


STRUCTURES = ["factorial", "duplicates", "negated", "nearly collinear", "zero columns and rows"]
STRUCTURES += ["low rank", "m = 1", "p = 1"]


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize(("method", "r"), [(m, 1) for m in METHODS] + [(m, 3) for m in ITERATIVE])
def test_degenerate_structure(name, method, r):
    A, K = structured(name, r)
    result = qx.solve(A, K, LAM, method=method)
    assert_certified(A, K, LAM, result)
    assert result.value == pytest.approx(oracle.phi(A, K, LAM, result.weights), rel=1e-10)
    if name == "factorial":
        assert result.value == pytest.approx(r / (1 + LAM))
        assert not result.eliminated.any()


@pytest.mark.parametrize("name", STRUCTURES)
def test_degenerate_structure_on_every_library(lib, name):
    A, K = structured(name, 1)
    for method in METHODS if A.shape == (5, 40) else ["auto"]:
        assert_certified(A, K, LAM, lib.solve(A, K[:, 0], LAM, method=method, tol=1e-4), 1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", ["zero target", "zero A", "orthogonal"])
def test_nothing_to_learn(lib, method, case):
    A, c = instance("c")
    if case == "orthogonal":
        A[-1] = c[:-1] = 0
    A, c = A * (case != "zero A"), c * (case != "zero target")
    result = lib.solve(A, c, LAM, method=method)
    assert result.converged
    assert (result.gap, result.efficiency) == (0, 1)
    assert result.value == pytest.approx(c @ c / LAM)
    np.testing.assert_allclose(result.weights, 1 / 40)
    assert not result.coef.any()
    assert not result.eliminated.any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-8), (np.float32, 1e-4)])
@pytest.mark.parametrize(
    ("s", "t"), [(1e12, 1e12), (1e-12, 1e-12), (1e12, 1), (1, 1e-12), (1e-12, 1)]
)
def test_scaled_data(method, dtype, tol, s, t):
    kind = "c" if method == "homotopy" else "L"
    A, K = instance(kind)
    A, K = (s * A).astype(dtype), (t * K).astype(dtype)
    result = qx.solve(A, K, s * s * LAM, method=method)
    assert_certified(A, K, s * s * LAM, result, tol)
    assert float(result.value) * (s / t) ** 2 == pytest.approx(
        oracle.optimum(kind)[0], rel=tol + 1e-7
    )


def test_a_value_that_overflows_is_not_silent():
    A, c = instance("c")
    with pytest.warns(qx.ConvergenceWarning, match="overflows float32"):
        result = qx.solve(np.float32(A * 1e-12), np.float32(c * 1e12), LAM * 1e-24)
    np.testing.assert_allclose(result.weights, oracle.optimum("c")[1], atol=1e-3)


def honest(A, K, lam, tol, **options):
    """Solve, and check that the status, the gap and the warning tell the same true story."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = qx.solve(A, K, lam, **options)
    assert all(np.isfinite(field).all() for field in result[:7])
    assert [type(w.message) for w in caught] == [qx.ConvergenceWarning] * (not result.converged)
    if result.converged:
        assert_certified(A, K, lam, result, tol)
    return result


@pytest.mark.parametrize("exponent", [-10, -5, 5, 10])
@pytest.mark.parametrize("kind", oracle.SHAPES)
def test_extreme_lam(kind, exponent):
    A, K = instance(kind)
    lam = len(A) * 10.0**exponent
    for method in ["auto", "homotopy"] if kind == "c" else ["auto"]:
        result = honest(A, K, lam, 1e-8, method=method)
        assert result.converged
        if exponent > 0:
            assert list(result.support) == [oracle.scores(A, K).argmax()]
    for method in ITERATIVE:
        honest(A, K, lam, 1e-8, method=method, max_iter=100)
        honest(np.float32(A), np.float32(K), lam, 1e-4, method=method, max_iter=100)


@pytest.mark.parametrize("kind", oracle.SHAPES)
@pytest.mark.parametrize("decades", [3, 6])
def test_features_in_very_different_units(kind, decades):
    A, K = instance(kind)
    units = np.logspace(-decades, decades, len(A))
    A = (A.T * units).T
    for target in (K, (K.T * units).T):
        assert honest(A, target, LAM, 1e-8).converged or decades == 6
        for method in ITERATIVE[1:]:
            honest(A, target, LAM, 1e-8, method=method, max_iter=100)


@pytest.mark.parametrize("method", METHODS)
def test_float32_stops_early_at_its_precision_limit(lib, method):
    A, c = (x.astype(np.float32) for x in instance("c"))
    with pytest.warns(qx.ConvergenceWarning, match="precision limit.*use float64"):
        result = lib.solve(A, c, LAM, method=method, tol=1e-12)
    assert result.status == qx.Status.PRECISION_LIMIT
    assert result.n_iter < 2000
    assert oracle.gap(A, c, LAM, result.coef, result.dual) < 1e-4


def test_a_million_rows_take_the_smaller_side_or_are_refused():
    A, c = gaussian((10**6, 4), (10**6,))
    for method in ("auto", "mwu", "homotopy"):
        result = qx.solve(A, c, 1e5, method=method, screening="D2")
        assert_certified(A, c, 1e5, result)
    assert qx.criterion(A, c, 1e5, result.weights) == pytest.approx(result.value)
    for options in ({"method": "fw"}, {"screening": "B1"}):
        with pytest.raises(MemoryError, match=r"1,000,000 × 1,000,000 .* GiB"):
            qx.solve(A, c, 1e5, **options)


def test_a_huge_square_problem_is_solved_or_refused():
    A, c = sparse.eye_array(10**6, format="csc"), np.zeros(10**6)
    c[:3] = 3, 2, 1
    np.testing.assert_allclose(qx.solve(A, c, 1.0).coef[:3], [4 / 3, 1 / 3, 0])
    with pytest.raises(MemoryError, match=r"method='mwu' would need .* GiB"):
        qx.solve(A, c, 1.0, method="mwu")
    with pytest.raises(MemoryError, match="GiB"):
        qx.criterion(A, c, 1.0, np.full(10**6, 1e-6))
    with pytest.raises(MemoryError, match="results would need"):
        qx.solve_batch(A, c, np.ones(10**6))


@pytest.mark.parametrize("distinct", [10, 200])
@pytest.mark.parametrize("r", [1, 3])
def test_thousands_of_copies_do_not_swell_the_support(distinct, r):
    A, K = gaussian((12, distinct), (12, r))
    copies = A[:, np.arange(5000) % distinct]
    result = qx.solve(copies, K, 0.2)
    assert_certified(copies, K, 0.2, result)
    assert len(result.support) == len(qx.solve(A, K, 0.2).support)


def test_newton_does_not_creep_when_lam_is_below_rounding():
    A, c = map(np.float32, gaussian((10, 1500), (10,)))
    result = honest(A, c, 1e-8, 1e-4)
    assert result.status != qx.Status.ITERATION_LIMIT
    assert result.n_iter < 300


@pytest.mark.parametrize("seed", range(4))
def test_few_columns_of_very_unequal_length_with_a_matrix_target(seed):
    A, mixture = gaussian((150, 40), (3, 2), seed=seed)
    A *= 10 ** np.random.default_rng(seed).uniform(-2, 2, 40)
    K = A[:, :3] @ mixture
    assert_certified(A, K, 1e-10, qx.solve(A, K, 1e-10, method="newton"))
