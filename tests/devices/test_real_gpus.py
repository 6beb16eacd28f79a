"""What no stand-in can show: a card's reduced precision, its streams, and its largest arrays."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import qlasso_xp as qx
import stand_ins
from libraries import WITH_CUDA, host, on_host
from oracle import assert_certified, gaussian


@pytest.fixture(autouse=True)
def only_on_a_gpu():
    if None in stand_ins.obstacles.values():
        pytest.skip("this needs a real GPU")


def assert_each_certified(A, targets, lam, batch, tol):
    for target, *fields in list(zip(targets, *on_host(batch), strict=True))[::16]:
        assert_certified(A, target, lam, qx.Result(*fields), tol)


@pytest.mark.parametrize("lib", WITH_CUDA[1:], indirect=True)
def test_tf32_spoils_a_plain_product_and_no_certificate(lib):
    torch = pytest.importorskip("torch")
    A, targets = map(np.float32, gaussian((256, 4096), (256, 256)))
    given = lib.array(A), lib.array(targets)
    torch.set_float32_matmul_precision("high")
    try:
        with jax.enable_x64(False):
            error = np.abs(host(given[1] @ given[0]) - targets @ A).max()
            batch = qx.solve_batch(*given, 100.0)
    finally:
        torch.set_float32_matmul_precision("highest")
    if error < 1e-3:
        pytest.skip("this card has no TF32")
    assert_each_certified(A, targets, 100.0, batch, 1e-4)


@pytest.mark.parametrize("lib", WITH_CUDA[:2], indirect=True)
def test_threads_on_busy_streams_of_their_own(lib):
    library = pytest.importorskip(lib.name)
    A, targets = gaussian((20, 3000), (4, 64, 20))

    def solve(own):
        stream = library.cuda.Stream(**{"non_blocking": True} if lib.name == "cupy" else {})
        with stream if lib.name == "cupy" else library.cuda.stream(stream):
            matrix, given, busy = map(lib.array, (A, own, np.eye(4096)))
            for _ in range(20):
                busy = busy @ busy
            # The targets are ready only when this stream has done all that.
            return on_host(qx.solve_batch(matrix, given @ busy[:20, :20], 1.0))

    with ThreadPoolExecutor(4) as threads:
        for own, batch in zip(targets, threads.map(solve, targets), strict=True):
            assert_each_certified(A, own, 1.0, batch, 1e-8)


@pytest.mark.parametrize("lib", WITH_CUDA[:2], indirect=True)
def test_more_entries_than_32_bits_count(lib):
    library, (m, p) = pytest.importorskip(lib.name), (128, 17 * 2**20)
    free = library.cuda.Device().mem_info if lib.name == "cupy" else library.cuda.mem_get_info()
    if free[0] < 2**35:
        pytest.skip("this needs 32 GiB on the GPU")
    block, targets = (np.float32(x / m**0.5) for x in gaussian((2**10, m), (12, m)))
    # The last block is the only one at full length, so every optimum lies in it.
    rows = library.tile(lib.array(block / 2), (p // len(block), 1))
    rows[-len(block) :] = lib.array(block)
    plain = qx.solve_batch(block.T, targets, 1.0)
    targets = lib.array(targets)
    np.testing.assert_allclose(host(qx.solve_batch(rows.T, targets, 1.0).value), plain.value, 2e-4)
    assert float(qx.solve(rows.T, targets[0], 1.0).value) == pytest.approx(plain.value[0], rel=2e-4)
    assert host(qx.design_batch(rows, 3, targets).indices).min() >= p - len(block)
    design = qx.optimal_design(rows, 3, target=targets[0], prior_cov=1.0, effort=0)
    assert host(design.indices).min() >= p - len(block)
