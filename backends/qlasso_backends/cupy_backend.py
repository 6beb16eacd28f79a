"""CuPy. Only `to_host` waits for the device, which rules out `argpartition`, masks and `clip`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cupy
import numpy as np

from .cuda import launch
from .cuda.arguments import Buffer
from .cuda.kernels import MOST_CANDIDATES, CudaKernels, obstacle
from .generic.backend import Backend
from .generic.kernels import Blank
from .generic.linalg import Linalg
from .generic.passes import Passes
from .shapes import Array
from .shared_setting import SharedSetting

# CuPy's COMPUTE_TYPE_DEFAULT, under which a float32 product is computed in float32.
FULL_PRECISION = 1


def _forbid_tf32() -> Callable[[], None]:
    """Undo `CUPY_TF32=1`, for which CuPy has no public switch."""
    earlier = cupy._core.get_compute_type(np.float32)
    cupy._core.set_compute_type(np.float32, FULL_PRECISION)
    return lambda: cupy._core.set_compute_type(np.float32, earlier)


_full_precision = SharedSetting(_forbid_tf32)


@dataclass(frozen=True)
class CupyBackend(Backend):
    @property
    def kernels(self) -> CudaKernels | None:
        return None if obstacle(self.device.id) else CupyKernels(self)

    @cached_property
    def linalg(self) -> Linalg:
        return CupyLinalg(self)

    @cached_property
    def passes(self) -> Passes:
        return CupyPasses(self)

    def own_memory(self) -> int:
        return self.device.mem_info[1]

    @contextmanager
    def scope(self) -> Iterator[None]:
        # Kernels run on the current device, which need not be the one that holds the input.
        with super().scope(), cupy.cuda.Device(self.device.id), _full_precision.held():
            yield

    def to_host(self, array: Array) -> Array:
        # In any other order a transposed array would first be copied on the device.
        return cupy.asnumpy(array, order="A")

    def top_k(self, values: Array, k: int) -> Array:
        is_float = values.dtype in (np.float32, np.float64)
        fits = values.size and 0 < k <= values.shape[-1] <= MOST_CANDIDATES
        if is_float and fits and self.kernels is not None:
            return self.kernels.top_k(values, k)
        return cupy.sort(cupy.argsort(values)[..., values.shape[-1] - k :])

    def put(self, array: Array, index: Array, values: Array) -> Array:
        array[index] = values
        return array


class CupyKernels(CudaKernels):
    def run(
        self, name: str, given: dict[str, Array], blanks: dict[str, Blank], **settings: Any
    ) -> list[Array]:
        arrays = {key: _readable(x, is_strided=key == "A") for key, x in given.items()}
        arrays |= {key: cupy.empty(*blank) for key, blank in blanks.items()}
        getattr(launch, name)({key: _buffer(x) for key, x in arrays.items()}, **settings)
        return [arrays[key] for key in blanks]


def _readable(array: Array, *, is_strided: bool) -> Array:
    if is_strided and not any(stride % array.itemsize for stride in array.strides):
        return array
    return cupy.ascontiguousarray(array)


def _buffer(array: Array) -> Buffer:
    strides = tuple(stride // array.itemsize for stride in array.strides)
    return Buffer(array.data.ptr, array.shape, strides, array.itemsize)


_is_sound = cupy.ReductionKernel(
    "T squares, T entry, T pivot, float64 slack",
    "bool sound",
    "pivot > 0 && fabs(squares - entry) <= slack * entry",
    "a && b",
    "sound = a",
    "true",
    "qlasso_is_sound",
)


class CupyLinalg(Linalg):
    def cholesky(self, matrix: Array) -> Array:
        # A failed factorisation raises nothing and need not hold NaN, so check the diagonal of LLᵀ.
        lower = cupy.linalg.cholesky(matrix)
        slack = 4 * (matrix.shape[-1] + 1) * self.backend.eps
        given = self.backend.dot(lower, lower), self.diagonal(matrix), self.diagonal(lower), slack
        return cupy.where(_is_sound(*given, axis=-1)[..., None, None], lower, float("nan"))

    def diagonal(self, matrix: Array) -> Array:
        return matrix.diagonal(0, -2, -1)

    def add_diagonal(self, matrix: Array, diagonal: Array) -> Array:
        view = self.diagonal(matrix)
        view += diagonal
        return matrix

    def solve_lower(self, lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
        from cupyx.scipy.linalg import solve_triangular

        # It does not broadcast.
        rhs = cupy.broadcast_to(rhs, (*lower.shape[:-2], *rhs.shape[-2:]))
        return solve_triangular(lower, rhs, trans=int(transpose), lower=True, check_finite=False)

    def triangle(self, tall: Array) -> Array:
        return self.triangle_by_columns(tall) if self.is_many(tall) else cupy.linalg.qr(tall, "r")


class CupyPasses(Passes):
    def adopt(self, A: Any) -> Array:
        # `matmul` would copy a strided operand at every call.
        A = self.backend.asarray(A)
        return A if A.ndim == 2 and A.flags.f_contiguous else cupy.ascontiguousarray(A)

    def columns(self, A: Array, index: Array) -> Array:
        if A.flags.f_contiguous and A.ndim == 2:
            return cupy.take(A.T, index, axis=0).T
        return cupy.take(A, index, axis=1)
