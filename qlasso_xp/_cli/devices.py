"""The array libraries and devices of this machine, for the self-check and the benchmarks."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import KERNELS_WANTED, backend_for, cuda_obstacle, host_backend

LIBRARIES = ("numpy", "jax", "cupy", "torch")


class Device(NamedTuple):
    name: str
    put: Callable[[Any], Any]  # moves a NumPy array there
    wait: Callable[[Any], object]  # returns once a result has been computed
    # Takes a function of an array there, and the array; None if the library has no derivatives.
    gradient: Callable[[Callable[[Any], Any], Any], Any] | None = None
    model: Callable[[], str] = lambda: "CPU"
    compiled: Callable[[Callable[..., Any]], Callable[..., Any]] = lambda function: function

    def kernels(self) -> str:
        """Say whether the compiled kernels serve this device, and if not why."""
        backend = backend_for({"probe": self.put(np.zeros(1, np.float32))})
        if not KERNELS_WANTED:
            return "kernels turned off by QLASSO_XP_KERNELS=0"
        if (host_backend() if backend.shares_host_memory else backend).kernels is not None:
            return "with kernels"
        if backend.on_host or backend.shares_host_memory:
            return "no kernels; they are built if you install again with a C compiler"
        return f"no kernels; {cuda_obstacle(0) or 'they need CUDA, and for JAX a C compiler too'}"


class UnavailableError(RuntimeError):
    """A library cannot be used. The message says what to do about it."""


def find_devices(library: str) -> list[Device]:
    """Return a library's devices, its default first."""
    if library == "numpy":
        return [Device("numpy", np.asarray, lambda result: None)]
    return {"jax": _jax_devices, "cupy": _cupy_devices, "torch": _torch_devices}[library]()


def _jax_devices() -> list[Device]:
    try:
        import jax
    except ImportError:
        raise UnavailableError(
            "not installed; install the extra 'jax', and for a GPU: pip install 'jax[cuda13]'",
        ) from None
    try:
        found = jax.local_devices()
    except RuntimeError as error:
        raise UnavailableError(
            f"no usable device ({error}); check the driver, or set JAX_PLATFORMS=cpu",
        ) from None

    def gradient(function: Callable[[Any], Any], array: Any) -> Any:
        return jax.grad(function)(array)

    def on(device: Any) -> Device:
        put = partial(jax.device_put, device=device)
        model = partial(getattr, device, "device_kind")
        return Device(f"jax {device}", put, jax.block_until_ready, gradient, model, jax.jit)

    return [on(device) for device in found]


def _cupy_devices() -> list[Device]:
    try:
        import cupy
    except ImportError as error:
        if error.name == "cupy":
            raise UnavailableError(
                "not installed; install the extra 'cuda12' or 'cuda13', whichever CUDA version "
                "nvidia-smi shows",
            ) from None
        raise UnavailableError(
            f"fails to import ({error}); keep one CuPy wheel, the one for your CUDA version",
        ) from None
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise UnavailableError(
            f"no usable GPU ({error}); install or update the NVIDIA driver (see nvidia-smi)",
        ) from None

    def on(device: Any) -> Device:
        def put(x: Any) -> Any:
            with device:
                return cupy.asarray(x)

        def model() -> str:
            return cupy.cuda.runtime.getDeviceProperties(device.id)["name"].decode()

        return Device(
            f"cupy cuda:{device.id}", put, lambda result: device.synchronize(), None, model
        )

    return [on(cupy.cuda.Device(number)) for number in range(count)]


def _torch_devices() -> list[Device]:
    try:
        import torch
    except ImportError:
        raise UnavailableError(
            "not installed; it is needed only if your arrays are tensors"
        ) from None

    def gradient(function: Callable[[Any], Any], tensor: Any) -> Any:
        leaf = tensor.detach().requires_grad_()
        return torch.autograd.grad(function(leaf), leaf)[0]

    def on(name: str) -> Device:
        def wait(result: Any) -> None:
            if name != "cpu":
                torch.accelerator.synchronize(name)

        def model() -> str:
            return torch.cuda.get_device_name(name) if name.startswith("cuda") else name.upper()

        return Device(f"torch {name}", partial(torch.as_tensor, device=name), wait, gradient, model)

    names = [f"cuda:{number}" for number in range(torch.cuda.device_count())]
    return [*map(on, names + ["mps"] * torch.backends.mps.is_available()), on("cpu")]
