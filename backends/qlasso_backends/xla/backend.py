"""JAX arrays on one device, or the same on each of several."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..cuda.kernels import MOST_CANDIDATES, obstacle
from ..generic.backend import Backend
from ..generic.kernels import Kernels
from ..shapes import Array
from ..trees import Tree, map_arrays
from .calls import can_call_out
from .control import JaxControl, is_tracing
from .kernels import XlaCudaKernels, XlaHostKernels
from .linalg import JaxLinalg
from .passes import FUSED_SUM, JaxPasses

# On a GPU, XLA sorts whole rows for their best. From so many entries on, our selection is quicker.
SELECTED_ENTRIES = 2**22


def default_sharding() -> Any:
    """Return where JAX puts a new array now, also while a function is being traced."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.False_).sharding


@jax.tree_util.register_static
@dataclass(frozen=True)
class JaxBackend(Backend):
    """`device` stays None: a compiled function runs where its arguments are."""

    # The device or sharding that arrays from the host are sent to, if it is known.
    placement: Any = None
    # Under `shard_map`, the axes along which the inputs differ.
    varying: frozenset[str] = frozenset()

    # "cpu" or "cuda" where the kernels may be called. Under a trace it is known only at the end.
    platform: str | None = None

    compiles: ClassVar[bool] = True

    @property
    def kernels(self) -> Kernels | None:
        if self.platform == "cpu" and can_call_out():
            return XlaHostKernels()
        if self.platform == "cuda" and can_call_out() and not obstacle(self._gpu_number()):
            return XlaCudaKernels(self)
        return None

    def _gpu_number(self) -> int:
        home = self.placement or default_sharding()
        return next(iter(home.addressable_devices)).local_hardware_id or 0

    @property
    def shares_host_memory(self) -> bool:
        return self.platform == "cpu"

    @property
    def index_dtype(self) -> Any:
        return jax.dtypes.canonicalize_dtype(int)

    @cached_property
    def control(self) -> JaxControl:
        return JaxControl(self)

    @cached_property
    def linalg(self) -> JaxLinalg:
        return JaxLinalg(self)

    @cached_property
    def passes(self) -> JaxPasses:
        return JaxPasses(self)

    def on(self, platform: str | None) -> Self:
        return replace(self, platform=platform)

    def in_float64(self) -> Self | None:
        widest = jax.dtypes.canonicalize_dtype(float)
        return replace(self, dtype=widest) if widest.itemsize == 8 else None

    def own_memory(self) -> int:
        home = self.placement or default_sharding()
        statistics = next(iter(home.addressable_devices)).memory_stats() or {}
        return statistics.get("bytes_limit", 0)

    def asarray(self, values: Any) -> Array:
        if any(isinstance(x, jax.Array) for x in jax.tree.leaves(values)):
            return jnp.asarray(values, dtype=self.dtype)
        return self._from_host(values, self.dtype)

    def from_host(self, tree: Tree) -> Tree:
        return jax.device_put(tree, self.placement)

    def _from_host(self, values: Any, dtype: Any) -> Array:
        values = np.asarray(values, dtype=dtype)
        return jnp.asarray(values) if is_tracing() else jax.device_put(values, self.placement)

    def all_true(self, shape: tuple[int, ...]) -> Array:
        # Outside a trace, filling an array would be a program to compile.
        return jnp.ones(shape, bool) if is_tracing() else self.flags(np.ones(shape, bool))

    def to_host(self, array: Array) -> Array:
        return np.asarray(array)

    def fetch(self, tree: Tree) -> Tree:
        return map_arrays(lambda x: np.asarray(x)[()], jax.device_get(tree))

    def dot(self, left: Array, right: Array) -> Array:
        # A product and a sum fuse with their neighbours, where a dot product is its own kernel.
        return jnp.sum(left * right, axis=-1)

    def window(self, array: Array, start: Any, size: int, axis: int = 0) -> Array:
        return jax.lax.dynamic_slice_in_dim(array, start, size, axis)

    def with_window(self, array: Array, start: Any, values: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(array, values, start, 1)

    def matmul(self, left: Array, right: Array) -> Array:
        if max(*left.shape[-2:], right.shape[-1]) > FUSED_SUM:
            return left @ right
        return self.dot(left[..., None, :], right.mT[..., None, :, :])

    def matvec(self, matrix: Array, vector: Array) -> Array:
        if matrix.shape[-1] > FUSED_SUM:
            return super().matvec(matrix, vector)
        return self.dot(matrix, vector[..., None, :])

    def power_of_two(self, values: Array) -> Array:
        bits = lax.bitcast_convert_type(lax.stop_gradient(values), f"int{8 * self.itemsize}")
        return lax.bitcast_convert_type(bits & -(1 << np.finfo(self.dtype).nmant), self.dtype)

    def largest(self, values: Array, axis: int | None = None) -> Array:
        # On a CPU, XLA's maximum of a long array overlooks a NaN.
        return jnp.where(jnp.isnan(values).any(axis), jnp.nan, values.max(axis))

    def block_norms(self, blocks: Array) -> Array:
        if blocks.shape[-2:] == (1, 1):
            return super().block_norms(blocks)
        # The square root's derivative at zero would turn a whole gradient into NaN.
        squares = jnp.sum(jnp.sum(blocks * blocks, axis=-1), axis=-1)
        return jnp.where(squares == 0, 0.0, jnp.sqrt(jnp.where(squares == 0, 1.0, squares)))

    def top_k(self, values: Array, k: int) -> Array:
        is_long = values.size >= SELECTED_ENTRIES and 0 < k <= values.shape[-1] <= MOST_CANDIDATES
        if self.platform == "cuda" and is_long and self.kernels is not None:
            return self.kernels.top_k(lax.stop_gradient(values).astype(jnp.float32), k)
        # float32 is the only dtype that a CPU ranks without sorting it in full.
        return jnp.sort(lax.top_k(values.astype(jnp.float32), k)[1]).astype(int)

    def take(self, array: Array, index: Array) -> Array:
        if index.ndim > 1:
            return super().take(array, index)
        return array if index.shape == array.shape[:1] else jnp.take(array, index, 0, mode="clip")

    def pick(self, values: Array, index: Array) -> Array:
        if index.ndim == 1 or values.ndim == 1:
            return jnp.take(values, index, -1, mode="clip")
        return jnp.take_along_axis(values, index, -1, mode="clip")

    def put(self, array: Array, index: Array, values: Array) -> Array:
        if index.shape == array.shape[:1]:
            return values
        return array.at[index].set(
            values, indices_are_sorted=True, unique_indices=True, wrap_negative_indices=False
        )
