"""What is particular to CuPy, or to a PyTorch device."""

import numpy as np
import pytest

import qlasso_xp as qx
import stand_ins
from libraries import host, library_named
from oracle import assert_certified, gaussian
from qlasso_backends import backend_for
from qlasso_xp._cli import selfcheck


def test_a_silent_cholesky_failure_is_caught():
    put = library_named("cupy").array
    matrices = put(np.array([[[1.0, 2], [2, 1]], [[4, 2], [2, 2]]]))
    with (backend := backend_for({"matrices": matrices})).scope():
        failed, sound = host(backend.linalg.cholesky(matrices))
    assert np.isnan(failed).all()
    np.testing.assert_allclose(sound, [[2, 0], [1, 1]])


def test_cupys_tf32_is_off_during_a_solve_and_back_after_it():
    if obstacle := stand_ins.obstacles["cupy"]:
        pytest.skip(obstacle)
    import cupy

    lib, libraries, core = library_named("cupy"), stand_ins.cuda_libraries, cupy._core
    A, c = map(np.float32, gaussian((20, 300), (20, 2)))
    before = core.get_compute_type(np.float32)
    core.set_compute_type(np.float32, core._routines_linalg.COMPUTE_TYPE_TF32)
    try:
        libraries.precisions.clear()
        assert_certified(A, c, 1.0, lib.solve(A, c, 1.0), 1e-4)
        assert libraries.precisions.total() > libraries.precisions[libraries.TF32] == 0
        cupy.asarray(A) @ cupy.asarray(A.T)
        assert libraries.precisions[libraries.TF32] == 1
    finally:
        core.set_compute_type(np.float32, before)


LOSSES = {
    "solve": lambda x: qx.solve(x[0].T, x[1, 0], 1.0).weights,
    "stack": lambda x: qx.solve_batch(x.mT, x[:, 0] + 1, 1.0, stacked=True).weights,
    "layer": lambda x: (
        qx.approximate_design(x[0], 6, target="I", repeats=False, prior_cov=1.0).weights
    ),
    "layers": lambda x: (
        qx.approximate_design(x, 6, target="D", stacked=True, prior_cov=1.0).weights
    ),
}


@pytest.mark.parametrize("name", LOSSES)
def test_gradients_on_a_device_without_float64_eigenvalues_or_svd(name):
    if obstacle := stand_ins.obstacles["torch"]:
        pytest.skip(obstacle)
    put, rows = library_named("torch-device").array, gaussian((2, 30, 4), 1)[0]
    with stand_ins.torch_device.like_apple():
        leaf = put(np.float32(rows)).requires_grad_()
        (LOSSES[name](leaf) ** 2).sum().backward()
    change = gaussian(rows.shape, 1, seed=1)[0]
    up, down = (np.sum(LOSSES[name](rows + step * change) ** 2) for step in (1e-5, -1e-5))
    assert np.sum(host(leaf.grad) * change) == pytest.approx((up - down) / 2e-5, rel=0.02)


@pytest.mark.parametrize(
    ("name", "labels"), [("cupy", "cupy cuda:1"), ("torch-device", "torch gpu")]
)
def test_the_self_check(name, labels, monkeypatch, capsys):
    lib = library_named(name)
    if obstacle := stand_ins.obstacles[lib.name]:
        pytest.skip(obstacle)
    device = (
        selfcheck.find_devices("cupy")[-1]
        if name == "cupy"
        else selfcheck.Device(
            labels, lib.array, lambda _: None, selfcheck.find_devices("torch")[-1].gradient
        )
    )
    monkeypatch.setattr(selfcheck, "LIBRARIES", [lib.name])
    monkeypatch.setattr(selfcheck, "find_devices", lambda _: [device])
    monkeypatch.setattr("qlasso_xp._cli.cases.METHODS", ["auto"])
    monkeypatch.setattr("qlasso_xp._cli.cases.LARGE_SHAPE", (10, 1000))
    monkeypatch.setattr("qlasso_xp._cli.cases.BATCH_SIZE", 4)
    assert selfcheck.self_check()
    assert capsys.readouterr().out.count(" ok\n") == (14 if name == "cupy" else 18)
