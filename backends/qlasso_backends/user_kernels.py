"""A user's covariance function, called with the arrays that it was written for."""

import copy
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .autodiff import full_precision
from .foreign import as_numpy, for_numpy
from .generic.backend import Backend
from .shapes import Array

Kernel = Callable[[Array, Array], Any]


def kernel_for_numpy(kernel: Kernel, backend: Backend, example: Array) -> Kernel:
    """Return a function of NumPy's points that runs on the backend's device, if the kernel can."""
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(kernel, torch.nn.Module):
        return _of_a_module(kernel, backend)
    wide = backend.in_float64() or backend

    def on_the_device(left: Array, right: Array) -> Array:
        with wide.scope():
            return as_numpy(kernel(wide.asarray(left), wide.asarray(right)))

    if not (backend.on_host or backend.shares_host_memory):
        # It may not have been written for that library.
        with suppress(Exception):
            on_the_device(example, example)
            return on_the_device
    with full_precision():
        call = for_numpy(kernel, example, example)

    def on_the_host(left: Array, right: Array) -> Array:
        with full_precision():
            return call(left, right)

    return on_the_host


def _of_a_module(module: Any, backend: Backend) -> Kernel:
    """GPyTorch's kernels are modules in float32, whose results are lazy. A copy is converted."""
    torch = sys.modules["torch"]
    device = next((x.device for x in module.parameters()), torch.device("cpu"))
    if isinstance(backend.device, torch.device) and backend.device.type != "cpu":
        device = backend.device
    dtype = torch.float32 if device.type == "mps" else torch.float64
    module = copy.deepcopy(module).to(device, dtype)

    def call(left: Array, right: Array) -> Array:
        points = (torch.tensor(np.array(x), dtype=dtype, device=device) for x in (left, right))
        with torch.no_grad():
            return module(*points).to_dense().cpu().numpy()

    return call
