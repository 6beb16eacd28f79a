"""Calls from a compiled program to the host's kernels and to Python, through XLA's FFI.

Unlike with JAX's own callbacks, such a program can be kept in the persistent cache. The handlers
are ours, as `jax-tvm-ffi` imports PyTorch if that is there, which doubles the time of a first call.
"""

import atexit
import ctypes
import math
import time
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import numpy as np

from ..cuda.arguments import Buffer
from ..generic.kernels import Blank
from ..host.kernels import compiled
from ..shapes import Array

PIVOT, NEWTON, PYTHON = "qlasso_xp_pivot", "qlasso_xp_newton", "qlasso_xp_python"
# By XLA's codes.
DTYPES = {1: np.bool, 4: np.int32, 5: np.int64, 11: np.float32, 12: np.float64}

RawBuffer = tuple[int, tuple[int, ...], int]  # the address, the shape and the dtype's code
# It takes the inputs and then the outputs, the number of the GPU, and the stream.
Task = Callable[[Sequence[RawBuffer], int, int], None]


@cache
def can_call_out() -> bool:
    """Register the handlers, if they are built and this XLA still takes their version."""
    if compiled is None:
        return False
    targets = [
        (PIVOT, "pivot", "cpu"),
        (NEWTON, "newton", "cpu"),
        (PYTHON, "host", "cpu"),
        (PYTHON, "gpu", "CUDA"),
    ]
    # With its backends up, XLA checks a handler at once.
    jax.devices()
    try:
        for name, handler, platform in targets:
            capsule = jax.ffi.pycapsule(ctypes.c_void_p(compiled.xla_handlers[handler]))
            jax.ffi.register_ffi_target(name, capsule, platform=platform)
    except jax.errors.JaxRuntimeError:
        return False
    atexit.register(_wait_for_calls)
    return True


def _wait_for_calls() -> None:
    while compiled.close_the_door():
        time.sleep(0.001)


def call(target: str, inputs: Sequence[Array], blanks: Sequence[Blank], **attribute: Any) -> Any:
    shapes = [jax.ShapeDtypeStruct(*blank) for blank in blanks]
    return jax.ffi.ffi_call(target, shapes, vmap_method="sequential")(*inputs, **attribute)


def call_python(name: str, task: Task, inputs: Sequence[Array], blanks: Sequence[Blank]) -> Any:
    """The name is all that the program holds, so it must say the same in every process."""
    compiled.tasks.setdefault(name, task)
    return call(PYTHON, inputs, blanks, task=name)


def as_array(raw: RawBuffer) -> Array:
    """View a buffer of the host. XLA takes the memory back when the call ends."""
    address, shape, code = raw
    dtype = np.dtype(DTYPES[code])
    memory = (ctypes.c_char * (math.prod(shape) * dtype.itemsize)).from_address(address)
    return np.frombuffer(memoryview(memory), dtype).reshape(shape)


def as_buffer(raw: RawBuffer) -> Buffer:
    address, shape, code = raw
    strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    return Buffer(address, shape, strides, np.dtype(DTYPES[code]).itemsize)
