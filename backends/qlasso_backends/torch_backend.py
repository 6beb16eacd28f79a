"""PyTorch, which has the standard through array-api-compat and a few better kernels of its own."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from types import ModuleType
from typing import Any

import array_api_compat.torch as compat_torch
import numpy as np
import torch

from .cuda.arguments import Buffer
from .cuda.kernels import CudaKernels, obstacle
from .generic.backend import Backend
from .generic.kernels import Blank
from .generic.linalg import Linalg
from .generic.passes import Passes
from .shapes import Array
from .shared_setting import SharedSetting
from .torch_autograd import NO_VMAP, TorchControl


def _older_setting() -> str:
    try:
        return torch.get_float32_matmul_precision()
    # The user has set the newer ones alone.
    except RuntimeError:
        return "highest"


def _with_numbers(
    function: Callable[..., Array], clamp: Callable[..., Array]
) -> Callable[..., Array]:
    """The standard's wrapper would upload a Python number, and so wait for the device."""
    return lambda x, y: clamp(x, y) if isinstance(y, float | int) else function(x, y)


torch_namespace = ModuleType(compat_torch.__name__)
vars(torch_namespace).update(
    vars(compat_torch),
    maximum=_with_numbers(compat_torch.maximum, torch.clamp_min),
    minimum=_with_numbers(compat_torch.minimum, torch.clamp_max),
)


def _forbid_reduced_precision() -> Callable[[], None]:
    """Undo the settings under which a float32 product is computed in TF32 or bfloat16."""
    if not hasattr(torch.backends, "fp32_precision"):
        # Before 2.9 there is one setting for every device.
        earlier = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("highest")
        return lambda: torch.set_float32_matmul_precision(earlier)

    kinds: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined, unused-ignore]
    saved = [(kind, kind.fp32_precision) for kind in kinds]
    if all(setting in ("none", "ieee") for _, setting in saved):
        return lambda: None
    # If the older setting disagreed with these, reading either could raise.
    if (older := _older_setting()) != "highest":
        torch.set_float32_matmul_precision("highest")
    for kind in kinds:
        kind.fp32_precision = "ieee"

    def restore() -> None:
        if older != "highest":
            torch.set_float32_matmul_precision(older)
        for kind, setting in saved:
            # A setting that was inherited from a more general one is to follow that again.
            kind.fp32_precision = "none"
            if kind.fp32_precision != setting:
                kind.fp32_precision = setting

    return restore


_full_precision = SharedSetting(_forbid_reduced_precision)


def _is_nvidias(device: Any) -> bool:
    """ROCm's devices are also called "cuda"."""
    return device.type == "cuda" and torch.version.cuda is not None


def _hides_memory() -> bool:
    """Under `torch.func` a tensor does not show its memory."""
    return torch._C._are_functorch_transforms_active()


def check_tensor(name: str, tensor: Array) -> None:
    if torch._C._functorch.is_batchedtensor(tensor):
        raise TypeError(NO_VMAP)
    if tensor.layout != torch.strided:
        raise TypeError(f"{name} is a sparse tensor; pass a dense one, or a SciPy sparse matrix")


@dataclass(frozen=True)
class TorchBackend(Backend):
    @property
    def kernels(self) -> CudaKernels | None:
        if not _is_nvidias(self.device) or _hides_memory() or obstacle(self.device.index):
            return None
        return TorchKernels(self)

    @property
    def shares_host_memory(self) -> bool:
        return self.device.type == "cpu"

    @cached_property
    def control(self) -> TorchControl:
        return TorchControl(self)

    @cached_property
    def linalg(self) -> Linalg:
        return TorchLinalg(self)

    @cached_property
    def passes(self) -> Passes:
        return TorchPasses(self)

    def own_memory(self) -> int:
        if self.device.type == "cuda":
            return torch.cuda.get_device_properties(self.device).total_memory
        return 0

    @contextmanager
    def scope(self) -> Iterator[None]:
        with super().scope(), _full_precision.held(), ExitStack() as stack:
            if torch.is_autocast_enabled(self.device.type):
                stack.enter_context(torch.autocast(self.device.type, enabled=False))
            yield

    def block_norms(self, blocks: Array) -> Array:
        if blocks.shape[-2:] == (1, 1):
            return super().block_norms(blocks)
        # Unlike a square root, this has a finite derivative at zero.
        return torch.linalg.vector_norm(blocks, dim=(-2, -1))

    def _from_host(self, values: Array, dtype: Any) -> Array:
        # PyTorch takes neither read-only memory nor negative strides.
        shareable = values.flags.writeable and min(values.strides, default=0) >= 0
        return super()._from_host(values if shareable else np.array(values), dtype)

    def to_host(self, array: Array) -> Array:
        array = array.float() if array.dtype == torch.bfloat16 else array
        if _hides_memory():
            return np.array(array.tolist(), str(array.dtype).removeprefix("torch.")).reshape(
                array.shape
            )
        return array.numpy(force=True)

    def top_k(self, values: Array, k: int) -> Array:
        return torch.topk(values, k, sorted=False).indices.sort().values

    def put(self, array: Array, index: Array, values: Array) -> Array:
        array[index] = values
        return array


class TorchKernels(CudaKernels):
    def run(
        self, name: str, given: dict[str, Array], blanks: dict[str, Blank], **settings: Any
    ) -> list[Array]:
        from .cuda import launch

        device = self.backend.device
        tensors = {key: x if key == "A" else x.contiguous() for key, x in given.items()}
        for key, (shape, dtype) in blanks.items():
            tensors[key] = torch.empty(shape, dtype=dtype, device=device)
        # PyTorch reuses memory in the order of this stream, so a tensor may be dropped at once.
        with launch.on_stream(device.index, torch.cuda.current_stream(device).cuda_stream):
            getattr(launch, name)({key: _buffer(x) for key, x in tensors.items()}, **settings)
        return [tensors[key] for key in blanks]


def _buffer(tensor: Array) -> Buffer:
    return Buffer(tensor.data_ptr(), tuple(tensor.shape), tensor.stride(), tensor.element_size())


def _anywhere(factorise: Callable[[Array], Any], matrix: Array) -> Any:
    """Go to the CPU for a factorisation that the device lacks, as Apple's MPS does some."""
    try:
        return factorise(matrix)
    except NotImplementedError:
        return tuple(factor.to(matrix.device) for factor in factorise(matrix.cpu()))


class TorchLinalg(Linalg):
    def cholesky(self, matrix: Array) -> Array:
        lower, failed = torch.linalg.cholesky_ex(matrix)
        return torch.where(failed[..., None, None] == 0, lower, float("nan"))

    def solve_lower(self, lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
        return torch.linalg.solve_triangular(lower.mT if transpose else lower, rhs, upper=transpose)

    def triangle(self, tall: Array) -> Array:
        if self.is_many(tall) and not self.backend.shares_host_memory:
            return self.triangle_by_columns(tall)
        return _anywhere(partial(torch.linalg.qr, mode="r"), tall)[1]

    def qr(self, tall: Array) -> tuple[Array, Array]:
        return _anywhere(torch.linalg.qr, tall)

    def eigh(self, symmetric: Array) -> tuple[Array, Array]:
        return _anywhere(super().eigh, symmetric)

    def singular_directions(self, tall: Array) -> tuple[Array, Array]:
        _, values, directions = _anywhere(torch.linalg.svd, self.triangle(tall))
        return values, directions.mT


class TorchPasses(Passes):
    def adopt(self, A: Any) -> Array:
        # A product would copy a strided operand at every call.
        A = self.backend.asarray(A)
        return A if A.ndim == 2 and A.T.is_contiguous() else A.contiguous()

    def columns(self, A: Array, index: Array) -> Array:
        if A.ndim == 2 and A.T.is_contiguous():
            return A.T.index_select(0, index).T
        return A.index_select(1, index)

    def correlate(self, A: Array, dual: Array) -> Array:
        runs = torch.get_num_threads()
        if A.device.type != "cpu" or A.ndim > 2 or dual.shape != (len(A), 1) or A.shape[1] < runs:
            return super().correlate(A, dual)
        # On a CPU, only a batch of products with one vector is sure to be shared among the threads.
        whole = A.shape[1] - A.shape[1] % runs
        parts = torch.bmm(
            dual.T.expand(runs, 1, -1), A[:, :whole].unflatten(1, (runs, -1)).transpose(0, 1)
        )
        return torch.cat([parts.reshape(-1), dual[:, 0] @ A[:, whole:]]).reshape(-1, 1, 1)

    def squared_norms(self, A: Array) -> Array:
        return self._per_candidate(A, torch.linalg.vector_norm(self.dense(A), dim=0).square())
