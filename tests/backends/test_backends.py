"""The operations that the standard lacks, against NumPy."""

import numpy as np
import pytest

from libraries import host, library_named
from qlasso_backends import backend_for


@pytest.fixture
def backend(lib):
    with (found := backend_for({"x": lib.array(np.zeros(1))})).scope():
        yield found


@pytest.mark.parametrize("k", [1, 7, 100, 20_000])
@pytest.mark.parametrize("kind", ["random", "sorted", "tied"])
def test_top_k(backend, kind, k):
    values = np.random.default_rng(0).permutation(20_000) / 20_000
    values = {"sorted": np.sort(values), "tied": values.round()}.get(kind, values)
    index = host(backend.top_k(backend.asarray(values), k))
    assert np.all(np.diff(index) > 0)
    np.testing.assert_array_equal(np.sort(values[index]), np.sort(values)[-k:])


def test_put(backend):
    values, index = backend.asarray([10, 20, 30]), backend.integers([1, 4, 6])
    found = host(backend.put(backend.zeros(7) - 1, index, values))
    assert found.tolist() == [-1, 10, -1, -1, 20, -1, 30]


def test_every_run_has_its_maximum_raised(backend):
    values = backend.asarray([[1, 2, 0, 5, 4, 3, 7], [3, 2, 1, 0, 0, 9, 1]])
    raised = backend.raise_run_maxima(values, 3)
    assert host(raised).tolist() == [[1, 3, 0, 6, 4, 3, 8], [4, 2, 1, 0, 0, 10, 2]]


def test_fetch_keeps_shapes_and_dtypes(backend):
    tree = backend.scalar(2), (backend.eye(3), backend.arange(4)), backend.zeros(20_000)
    number, (matrix, index), long = backend.fetch(tree)
    assert (number, index.tolist(), index.dtype.kind, long.shape) == (
        2,
        [0, 1, 2, 3],
        "i",
        (20_000,),
    )
    np.testing.assert_array_equal(matrix, np.eye(3))


def test_a_failed_factorisation_spares_the_rest_of_its_batch(backend):
    with backend.scope():
        lower = host(backend.linalg.cholesky(backend.asarray([[[4, 2], [2, 2]], [[1, 2], [2, 1]]])))
    np.testing.assert_allclose(lower[0], [[2, 0], [1, 1]])
    assert np.isnan(lower[1]).any()


def test_masked_solve_and_a_failed_factorisation(backend):
    matrix, rhs = backend.asarray([[4, 9, 2], [9, -1, 9], [2, 9, 2]]), backend.asarray([8, 5, 6])
    np.testing.assert_allclose(host(backend.linalg.masked_solve(matrix, rhs, rhs != 5)), [1, 0, 2])
    with backend.scope():
        assert np.isnan(host(backend.linalg.masked_solve(matrix, rhs, rhs > 0))).all()


def test_a_power_of_two_needs_no_exact_pow(lib):
    values = np.array([1e-300, 0.3, 1.0, 3.0, 1e300])
    backend = backend_for({"A": lib.array(values)})
    with backend.scope():
        found = host(backend.power_of_two(lib.array(values)))
    assert np.frexp(found)[0].tolist() == [0.5] * 5
    assert np.all((found <= values) & (values < 2 * found))


def test_the_scores_of_a_batch_copy_no_slice_of_the_candidates(monkeypatch):
    monkeypatch.setattr("qlasso_backends.generic.passes.BLOCK_ELEMENTS", 200)
    rng, strict = np.random.default_rng(0), library_named("strict")
    A, duals = rng.standard_normal((4, 90)), rng.standard_normal((64, 4, 1))
    passes, widths = backend_for({"A": strict.array(A)}).passes, set()
    correlate = passes.correlate
    monkeypatch.setattr(passes, "correlate", lambda A, y: widths.add(A.shape[1]) or correlate(A, y))
    scores = host(passes.scores(strict.array(A), strict.array(duals)))
    np.testing.assert_allclose(scores, np.abs(duals[..., 0] @ A))
    assert widths == {90}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_triangle_by_columns_is_that_of_nearby_rows(dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    left, right = (np.linalg.qr(rng.standard_normal((4, rows, 6)))[0] for rows in (30, 6))
    values = np.geomspace(1, 1e3 * eps, 6)
    scales = np.geomspace(1e-25, 1e25, 6)
    tall = (left * values @ right * scales).astype(dtype)
    linalg = backend_for({"tall": tall}).linalg
    upper = linalg.triangle_by_columns(tall)
    assert not np.tril(upper, -1).any()
    np.testing.assert_allclose(np.linalg.svdvals(upper / scales) / values, 1, rtol=1e-2)

    tall[..., 1], tall[..., 3] = 0, tall[..., 2]
    upper, tall = linalg.triangle_by_columns(tall) / scales, tall / scales
    np.testing.assert_allclose(upper.mT @ upper, tall.mT @ tall, atol=10 * eps)
