"""Moving test data to each array library and back."""

import os
from collections.abc import Callable
from typing import NamedTuple

import array_api_strict
import jax
import numpy as np
import pytest

import qlasso_xp as qx
import stand_ins
from stand_ins import as_cuda

# Each is a real GPU where there is one, and else a stand-in.
WITH_CUDA = ["cupy", "torch-cuda", "jax-cuda"]
DEVICES = [*WITH_CUDA, "torch-device"]
LIBRARIES = ["numpy", "jax", "strict", "torch", "cupy", "torch-device"]


def one_device_environment():
    """For a child process: the tests' settings, without their virtual devices."""
    return {**os.environ, "XLA_FLAGS": os.environ["XLA_FLAGS"].replace("count=4", "count=1")}


def host(array):
    if isinstance(array, array_api_strict._array_object.Array):
        return np.from_dlpack(array, device="cpu")
    if hasattr(array, "detach"):
        return array.numpy(force=True)
    return array.get() if type(array).__module__.startswith("cupy") else np.asarray(array)


def on_host(result):
    return type(result)(*map(host, result))


class Library(NamedTuple):
    name: str
    array: Callable

    def solve(self, A, target, lam, **options):
        return on_host(qx.solve(self.array(A), self.array(target), lam, **options))

    def call(self, function, A, target, lam, **arguments):
        moved = {k: self.array(v) if isinstance(v, np.ndarray) else v for k, v in arguments.items()}
        return function(self.array(A), self.array(target), lam, **moved)


def _read_only(values):
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view


def _on_cuda(library, monkeypatch):
    """Return a library's last GPU or, with the patches that it needs, its stand-in."""
    torch = pytest.importorskip("torch") if library == "torch" else None
    if torch and torch.cuda.is_available():
        last = f"cuda:{torch.cuda.device_count() - 1}"
        return Library(library, lambda x: torch.tensor(np.array(x, order="K"), device=last))
    if not torch and jax.default_backend() == "gpu":
        return library_named("jax")
    if obstacle := stand_ins.obstacles["cupy"]:
        pytest.skip(f"{library} has no GPU here; {obstacle}")
    (as_cuda.torch_on_cuda if torch else as_cuda.jax_on_cuda)(monkeypatch)
    return library_named("torch-device" if torch else "jax")


def library_named(name, monkeypatch=None):
    if name.endswith("-cuda"):
        return _on_cuda(name.removesuffix("-cuda"), monkeypatch)
    if name == "numpy":
        return Library(name, _read_only)
    if name == "jax":
        return Library(name, lambda x: jax.device_put(np.asarray(x), jax.devices()[-1]))
    if name == "strict":
        device = array_api_strict.Device("device1")
        return Library(name, lambda x: array_api_strict.asarray(np.asarray(x), device=device))
    if name == "torch":
        torch = pytest.importorskip("torch")
        return Library(name, lambda x: torch.tensor(np.array(x, order="K")))
    if name == "torch-device":
        if pytest.importorskip("torch").cuda.is_available():
            return _on_cuda("torch", monkeypatch)
        if stand_ins.obstacles["torch"]:
            pytest.skip(stand_ins.obstacles["torch"])
        return Library("torch", stand_ins.torch_device.put)
    cupy = pytest.importorskip("cupy")
    try:
        last = cupy.cuda.Device(cupy.cuda.runtime.getDeviceCount() - 1)
    except RuntimeError:
        pytest.skip(f"CuPy has no GPU here; {stand_ins.obstacles['cupy']}")

    def put(values):
        # With two devices this is not the current one, on which CuPy would run its kernels.
        with last:
            return cupy.asarray(values)

    return Library(name, put)
