"""Updates of a posterior, and its restriction to a working set, beside plain inverses."""

import numpy as np
import pytest

from libraries import host
from qlasso_backends import backend_for
from qlasso_xp._core.criteria import DETERMINANT, LINEAR
from qlasso_xp._core.posterior import Shortlist


def precision(X, counts):
    return np.eye(X.shape[-1]) + np.einsum("p,pqi,pqj->ij", counts, X, X)


def gains(X, K, counts, changes):
    """How far tr KᵀCK falls with each change of the counts, or without K how far det M grows."""
    before, after = precision(X, counts), np.array([precision(X, counts + x) for x in changes])
    if K is None:
        return np.linalg.det(after) / np.linalg.det(before) - 1
    return np.einsum("ir,nij,jr->n", K, np.linalg.inv(before) - np.linalg.inv(after), K)


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("has_target", [True, False])
def test_moves_in_bulk_and_on_a_working_set(lib, has_target, q):
    rng, one = np.random.default_rng(q), np.eye(20)
    X, K = rng.standard_normal((20, q, 7)), rng.standard_normal((7, 3))
    rows, target = lib.array(X[None]), lib.array(K[None])
    backend, K = backend_for({"rows": rows}), K if has_target else None
    shortlist = Shortlist(backend, LINEAR if has_target else DETERMINANT, rows, target)
    with backend.scope():
        posterior = shortlist.after(backend.integers([[0, 3, 4]]), backend.asarray([[2.0, 1, 1]]))

        moved, _ = posterior.moved(backend.integers([[3, 8, 9]]), backend.asarray([[-1.0, 3, 1]]))
        counts = 2 * one[0] + one[4] + 3 * one[8] + one[9]
        assert np.allclose(host(moved.addition_gains())[0], gains(X, K, counts, one))
        exchanges = host(moved.exchange_gains(backend.integers([[8]])))[0, 0]
        assert np.allclose(exchanges, gains(X, K, counts, one - one[8]))

        # These have more responses than there are parameters, so their covariance is singular.
        index = np.array([0, 2, 4, 5, 8, 11, 12, 15, 19])
        part, _ = moved.restricted_to(backend.integers(index[None])).moved(
            np.array([[3]]), np.array([[2.0]])
        )
        expected = gains(X, K, counts + 2 * one[5], one[index] - one[4])
        assert np.allclose(part.exchange_gains(np.array([[2]]))[0, 0], expected)
