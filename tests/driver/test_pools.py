"""What happens between passes over A never changes the answer."""

import numpy as np
import pytest
from scipy import sparse

import oracle
import qlasso_xp as qx
from libraries import library_named
from oracle import assert_certified, gaussian
from qlasso_backends.host import passes as host_passes

LAM = 0.1
# Supports this wide make a round cost more than a pass.
WIDE = {"c": ((220, 1500), (220,)), "L": ((24, 3000), (24, 24)), "q": ((40, 1200, 2), (40, 6))}


@pytest.fixture
def passes(monkeypatch):
    seen, sweep, survey = [], host_passes.sweep, host_passes.survey
    monkeypatch.setattr(host_passes, "survey", lambda *args: (seen.append(1), survey(*args))[1])
    monkeypatch.setattr(host_passes, "sweep", lambda *args: (seen.append(1), sweep(*args))[1])
    return seen


@pytest.mark.parametrize(
    ("name", "kind"), [*(("numpy", kind) for kind in WIDE), ("strict", "L"), ("cupy", "c")]
)
def test_a_pass_before_every_round(name, kind):
    A, K = gaussian(*WIDE[kind])
    result = library_named(name).solve(A, K, LAM, method="newton", tol=1e-11)
    assert result.coef.dtype == result.dual.dtype == np.float64
    assert_certified(A, K, LAM, result, 1e-11)
    assert result.value == pytest.approx(oracle.phi(A, K, LAM, result.weights), rel=1e-10)


@pytest.mark.parametrize("kind", ["c", "L"])
@pytest.mark.parametrize("scale", [1e-60, 1e-22, 1e19, 1e60])
def test_data_beyond_the_range_of_float32(kind, scale):
    A, K = gaussian(*WIDE[kind])
    result = qx.solve(scale * A, K, LAM * scale**2, method="newton")
    assert_certified(scale * A, K, LAM * scale**2, result)


@pytest.mark.parametrize("kind", ["c", "L"])
def test_candidates_that_float32_cannot_tell_apart(kind):
    A, K = gaussian(*WIDE[kind])
    A[:, 1::2] = A[:, ::2] * (1 + 1e-8)
    result = qx.solve(A, K, LAM, tol=1e-10)
    assert_certified(A, K, LAM, result, 1e-10)
    assert not result.eliminated[result.support].any()


def test_a_wide_support_in_very_different_units():
    A, c = gaussian(*WIDE["c"])
    A *= np.geomspace(1, 1e-4, len(A))[:, None]
    assert_certified(A, c, 1e-7, qx.solve(A, c, 1e-7))


def test_sparse_and_batched_wide_supports():
    A, targets = gaussian((220, 1500), (2, 220))
    A[np.abs(A) < 1.5] = 0
    batch = qx.solve_batch(sparse.csc_array(A), targets, LAM, method="newton")
    for c, *member in zip(targets, *batch, strict=True):
        assert_certified(A, c, LAM, qx.Result(*member))


@pytest.mark.parametrize("max_iter", range(5, 12))
def test_a_limit_among_dear_rounds_gives_an_honest_gap(max_iter):
    A, K = gaussian(*WIDE["L"])
    with pytest.warns(qx.ConvergenceWarning):
        result = qx.solve(A, K, LAM, method="newton", max_iter=max_iter, tol=1e-14)
    assert result.n_iter == max_iter
    assert result.gap == pytest.approx(oracle.gap(A, K, LAM, result.coef, result.dual), abs=1e-12)


@pytest.mark.parametrize("from_weights", [False, True])
def test_a_start_at_the_optimum_takes_one_pass(passes, from_weights):
    A, K = gaussian((10, 2000), (10, 2))
    best = qx.solve(A, K, LAM, tol=1e-12)
    passes.clear()
    again = qx.solve(A, K, LAM, init=best.weights if from_weights else best)
    assert len(passes) == 1
    assert_certified(A, K, LAM, again)
    assert again.eliminated.mean() > 0.9


@pytest.mark.parametrize("from_weights", [False, True])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_warm_start_on_a_bad_column_names_it(lib, from_weights, bad):
    A, K = gaussian((6, 200), (6,))
    best = qx.solve(lib.array(A), lib.array(K), LAM)
    column = qx.solve(A, K, LAM).support[0]
    A = A.copy()
    A[2, column] = bad
    with pytest.raises(ValueError, match=f"NaN or infinity, first in column {column}"):
        qx.solve(lib.array(A), lib.array(K), LAM, init=best.weights if from_weights else best)
