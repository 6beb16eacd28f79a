"""A PyTorch device, "gpu", that computes on the CPU but refuses what CUDA refuses."""

from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_flatten, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from . import traffic

NAME = "gpu"
aten = torch.ops.aten
# These take an index that is on the host.
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
FACTORIES = (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.scalar_tensor.default),
    *(aten.zeros.default, aten.ones.default, aten.full.default),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step),
)
# What Apple's MPS lacks.
APPLE_LACKS = {torch.float64, "_linalg_eigh", "_linalg_svd"}
_lacking = set()
_library = torch.library.Library("aten", "IMPL")


@contextmanager
def like_apple():
    _lacking.update(APPLE_LACKS)
    try:
        yield
    finally:
        _lacking.clear()


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if held.dtype in _lacking:
            raise TypeError(f"the device has no {held.dtype}")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=torch.device(NAME, 0), **layout
        )
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"DeviceTensor({self.held})"

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a device's tensor to numpy; use Tensor.cpu() first")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})


def put(values):
    return DeviceTensor(torch.tensor(np.array(values, order="K")))


def _is_here(value):
    return isinstance(value, DeviceTensor)


def _held(value):
    return value.held if _is_here(value) else value


def _check(name, tensors):
    if name in _lacking:
        raise NotImplementedError(f"The operator 'aten::{name}' is not implemented for the device")
    for tensor in tensors:
        is_index = name in INDEXING and _is_here(tensors[0]) and not tensor.is_floating_point()
        if not _is_here(tensor) and tensor.ndim and not is_index:
            raise RuntimeError(f"Expected all tensors to be on the same device: {name}")
    if name in ("mm", "bmm", "mv", "dot") and not tensors[0].is_floating_point():
        raise RuntimeError("integer matmul is not implemented on CUDA")


def _run(operation, args, kwargs):
    tensors = [x for x in tree_flatten((args, kwargs))[0] if isinstance(x, torch.Tensor)]
    name, device = operation.overloadpacket.__name__, kwargs.get("device")
    from_here = any(map(_is_here, tensors))
    to_here = from_here if device is None else torch.device(device).type == NAME
    if name == "_to_copy" and from_here != to_here:
        traffic["upload" if to_here else "download"] += 1
    elif name == "copy_" and _is_here(args[0]) != _is_here(args[1]):
        traffic["upload" if _is_here(args[0]) else "download"] += 1
    elif name == "_local_scalar_dense":
        traffic["download"] += 1
    elif from_here:
        _check(name, tensors)
    traffic["launch"] += not operation.is_view

    given, options = tree_map(_held, (args, kwargs))
    found = operation(*given, **(options if device is None else {**options, "device": "cpu"}))
    if operation._schema.is_mutable:
        changed = kwargs.get("out", args[0] if args else None)
        if _is_here(changed) and torch.Tag.inplace_view in operation.tags:
            return return_and_correct_aliasing(operation, args, kwargs, DeviceTensor(found))
        return changed
    if not to_here:
        return found
    return tree_map(lambda x: DeviceTensor(x) if isinstance(x, torch.Tensor) else x, found)


def _make(operation, *args, **kwargs):
    return _run(operation, args, {**kwargs, "device": torch.device(NAME, 0)})


def _copy_from(source, target, non_blocking=False):
    traffic["upload" if _is_here(target) else "download"] += 1
    _held(target).copy_(_held(source))
    return target


def install():
    _setup_privateuseone_for_python_backend(NAME)
    torch._C._set_only_lift_cpu_tensors(True)
    for operation in FACTORIES:
        _library.impl(operation, partial(_make, operation), "PrivateUse1")
    _library.impl("_copy_from", _copy_from, "PrivateUse1")
