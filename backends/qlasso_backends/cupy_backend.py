"""CuPy. Only `to_host` waits for the device, which rules out `argpartition`, masks and `clip`."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import cupy

from .generic import Array, Backend


@dataclass(frozen=True)
class CupyBackend(Backend):
    def to_host(self, array: Array) -> Array:
        return cupy.asnumpy(array)

    def memory(self) -> int:
        return self.device.mem_info[1]

    def scope(self) -> AbstractContextManager[Any]:
        # Kernels run on the current device, which need not be the one that holds the input.
        return cupy.cuda.Device(self.device.id)

    def cholesky(self, matrix: Array) -> Array:
        # A failed factorisation raises nothing and need not hold NaN, so check the diagonal of LLᵀ.
        xp, lower = self.xp, cupy.linalg.cholesky(matrix)
        diagonal = xp.linalg.diagonal(matrix)
        residual = xp.abs(xp.sum(lower * lower, axis=1) - diagonal)
        close = residual <= 4 * (matrix.shape[0] + 1) * self.eps * diagonal
        return xp.where(xp.all(close & (xp.linalg.diagonal(lower) > 0)), lower, float("nan"))

    def solve_lower(self, lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
        from cupyx.scipy.linalg import solve_triangular

        return solve_triangular(lower, rhs, trans=int(transpose), lower=True, check_finite=False)

    def top_k(self, values: Array, k: int) -> Array:
        return cupy.sort(cupy.argsort(values)[values.shape[0] - k :])

    def put(self, array: Array, index: Array, values: Array) -> Array:
        array[index] = values
        return array

    def adopt(self, A: Any) -> Array:
        # `matmul` would copy a strided operand at every call.
        A = self.asarray(A)
        return A if A.ndim == 2 and A.flags.f_contiguous else cupy.ascontiguousarray(A)

    def columns(self, A: Array, index: Array) -> Array:
        return (
            cupy.take(A.T, index, axis=0).T
            if A.flags.f_contiguous and A.ndim == 2
            else (cupy.take(A, index, axis=1))
        )
