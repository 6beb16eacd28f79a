"""Passes over a host matrix, on BLAS's threads and on the library's own."""

import multiprocessing
import os
import pickle
import threading

import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_limits

import qlasso_xp as qx
from oracle import assert_certified, gaussian
from qlasso_backends import host_backend
from qlasso_backends.host import backend, passes, storage, sweep, threads


@pytest.fixture(params=["BLAS's threads", "own threads"])
def small_blocks(request, monkeypatch):
    """Make a small matrix take the routes of a large one."""
    for name, value in {
        "CACHED_ELEMENTS": 2**13,
        "SHORTEST_ROW": 100,
        "FEWEST_COLUMNS": 150,
    }.items():
        monkeypatch.setattr(sweep, name, value)
    monkeypatch.setattr(backend, "CACHED_VECTOR", 64)
    monkeypatch.setattr(passes, "GATHERED_ELEMENTS", 2**10)
    if request.param == "own threads":
        monkeypatch.setattr(sweep, "BRIEF_ELEMENTS", 0)
        monkeypatch.setattr(threads, "WORK_PER_THREAD", 1)
    with threadpool_limits(2):
        yield


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(40, 1003), (5, 1003), (40, 1003, 3), (40, 1)])
@pytest.mark.parametrize(("duals", "r"), [(1, 1), (1, 7), (3, 1), (2, 5), (1, 70)])
def test_scores_and_norms(small_blocks, order, shape, duals, r):
    A, Y = gaussian(shape, (duals, shape[0], r))
    blocks = A.reshape(*shape[:2], -1)
    expected = np.sqrt(np.sum(np.einsum("mpq,bmr->bpqr", blocks, Y) ** 2, axis=(2, 3)))
    A = np.asarray(A, order=order)
    squares, scores = host_backend().passes.survey(A, Y)
    np.testing.assert_allclose(squares, np.sum(blocks**2, axis=(0, 2)))
    np.testing.assert_allclose(scores, expected)
    np.testing.assert_allclose(host_backend().passes.scores(A, Y), expected)

    index = np.arange(0, shape[1], 3)
    np.testing.assert_allclose(host_backend().passes.scores_at(A, Y[0], index), expected[0, index])


@pytest.mark.parametrize("target_shape", [(40,), (40, 3)])
def test_a_solve_in_blocks(small_blocks, target_shape):
    A, K = gaussian((40, 1003), target_shape)
    result = qx.solve(np.asfortranarray(A), K, 0.5)
    assert_certified(A, K, 0.5, result)
    scores = np.linalg.norm(A.T @ result.dual.reshape(40, -1), axis=1)
    assert result.eliminated[scores < 0.98 * scores.max()].all()
    assert not result.eliminated[scores > (1 - 1e-9) * scores.max()].any()


@pytest.fixture
def two_threads():
    if (os.cpu_count() or 1) < 2:
        pytest.skip("BLAS allows one thread here")
    with threadpool_limits(2):
        yield


def meet_a_helper(error=None):
    """Run two tasks that each wait for the other, and so need two threads."""
    caller, both = threading.current_thread(), threading.Barrier(2, timeout=30)

    def task(run):
        both.wait()
        if error and threading.current_thread() is not caller:
            raise error

    threads.share(task, 2, 1, 1e12)


def test_an_error_in_a_helper_reaches_the_caller_and_spares_the_helper(two_threads):
    for error in (MemoryError, OSError):
        with pytest.raises(error):
            meet_a_helper(error)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_starts_its_own_helpers(two_threads):
    meet_a_helper()
    child = multiprocessing.get_context("fork").Process(target=meet_a_helper, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


@pytest.mark.parametrize("strided", [False, True])
def test_a_sparse_matrix_is_shared_among_threads_without_copies(two_threads, monkeypatch, strided):
    dense = sparse.random_array((20, 500), density=0.3, rng=0).toarray()
    dense[:, 100:400] = 0
    A = sparse.csc_array(dense)
    if strided:
        A.data = np.repeat(A.data, 2)[::2]
    monkeypatch.setattr(threads, "WORK_PER_THREAD", 1)
    monkeypatch.setattr(sweep, "BLOCK_ELEMENTS", 400)
    monkeypatch.setattr(storage, "BLOCK_ELEMENTS", 2)
    squares, scores = host_backend().passes.survey(A, np.ones((20, 1)))
    np.testing.assert_allclose(scores, dense.sum(axis=0))
    np.testing.assert_allclose(squares, np.sum(dense**2, axis=0))
    assert np.shares_memory(storage.block(A, slice(7, 20), A.dtype).T.data, A.data)


def test_a_long_result_is_an_array_that_pickles_and_can_be_written(monkeypatch):
    monkeypatch.setattr(backend, "FRESH_BYTES", 0)
    A, K = gaussian((3, 400_000), (3, 2))
    result = qx.solve(A, K, 10.0)
    assert not result.weights.flags.owndata
    assert_certified(A, K, 10.0, pickle.loads(pickle.dumps(result)))
    result.weights[:] = 1
    assert_certified(A, K, 10.0, qx.solve(A, K, 10.0))


@pytest.mark.parametrize(
    ("largest", "condition"), [(1, 1), (1, 30), (1, 1e7), (1e-161, 1), (1e160, 1)]
)
def test_a_large_triangle_keeps_the_smallest_singular_value(largest, condition):
    rng, values = np.random.default_rng(0), largest * np.geomspace(1, 1 / condition, 300)
    left, right = (np.linalg.qr(rng.standard_normal((rows, 300)))[0] for rows in (400, 300))
    (triangle,) = host_backend().linalg.triangle((left * values @ right)[None])
    assert not np.tril(triangle, -1).any()
    assert np.allclose(np.linalg.svdvals(triangle), values, rtol=1e-15 * condition + 1e-12, atol=0)
