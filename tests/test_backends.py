"""The operations that the standard lacks, against NumPy."""

import numpy as np
import pytest

from libraries import host
from qlasso_backends import backend_for


@pytest.fixture
def backend(lib):
    return backend_for({"x": lib.array(np.zeros(1))})


@pytest.mark.parametrize("k", [1, 7, 100, 20_000])
@pytest.mark.parametrize("kind", ["random", "sorted", "tied", "tiny"])
def test_top_k(backend, kind, k):
    values = np.random.default_rng(0).permutation(20_000) / 20_000
    values = {"sorted": np.sort(values), "tied": values.round(), "tiny": 1e-200 * values}.get(
        kind, values
    )
    index = host(backend.top_k(backend.asarray(values), k))
    assert np.all(np.diff(index) > 0)
    np.testing.assert_array_equal(np.sort(values[index]), np.sort(values)[-k:])


def test_reindex_and_put(backend):
    values, index = backend.asarray([10, 20, 30]), backend.integers([1, 4, 6])
    assert host(backend.reindex(values, index, backend.integers([4, 5, 6]))).tolist() == [20, 0, 30]
    assert host(backend.put(backend.zeros(7) - 1, index, values)).tolist() == [
        -1,
        10,
        -1,
        -1,
        20,
        -1,
        30,
    ]


def test_masked_solve_and_a_failed_factorisation(backend):
    matrix, rhs = backend.asarray([[4, 9, 2], [9, -1, 9], [2, 9, 2]]), backend.asarray([8, 5, 6])
    np.testing.assert_allclose(host(backend.masked_solve(matrix, rhs, rhs != 5)), [1, 0, 2])
    with backend.scope():
        assert np.isnan(host(backend.masked_solve(matrix, rhs, rhs > 0))).all()
