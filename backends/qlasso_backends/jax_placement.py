"""Where JAX arrays live: on one device, or sharded over the candidates.

For a sharded A the compiler splits the products and the gathers by itself. It would collect all p
scores to rank them, so `top_k` takes each shard's best first.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec, get_abstract_mesh, reshard

from .generic import Array, State, responses
from .host_storage import COPY_BYTES
from .jax_backend import JaxBackend, as_keys


@dataclass(frozen=True)
class ShardedBackend(JaxBackend):
    mesh: Any = None  # abstract, with the user's axis types
    axes: tuple[str, ...] = ()  # those that split the candidates
    p: int = 0

    distributed: ClassVar[bool] = True

    @property
    def shards(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    @property
    def automatic_mesh(self) -> Any:
        return self.mesh.update_axis_types(dict.fromkeys(self.mesh.axis_names, AxisType.Auto))

    def asarray(self, values: Any) -> Array:
        local = (
            isinstance(values, jax.Array)
            and not self.is_tracing(values)
            and len(values.devices()) == 1
        )
        return super().asarray(np.asarray(values) if local else values)

    def scope(self) -> AbstractContextManager[Any]:
        # With explicit axes, a call that reads no sharded array must be told which devices to use.
        if self.mesh.explicit_axes and self.placement is not None and not self.is_tracing():
            return jax.set_mesh(self.placement.mesh)
        return super().scope()

    def jit(self, function: Callable[..., State], static: tuple[str, ...]) -> Callable[..., State]:
        return super().jit(_on_mesh(self, function), static)

    def layout(self, array: Array) -> PartitionSpec:
        """Split the axis that runs over all the candidates, and replicate arrays without one."""
        shape = jnp.shape(array)
        return (
            PartitionSpec(*[None] * shape.index(self.p), self.axes)
            if self.p in shape
            else PartitionSpec()
        )

    def _per_shard(self, function: Callable[[Array], Array], values: Array) -> Array:
        """Join the indices that `function` picks from each shard of a vector, on every device."""

        def local(part: Array) -> Array:
            return function(part).astype(int) + len(part) * lax.axis_index(self.axes).astype(int)

        split = PartitionSpec(self.axes)
        return jax.shard_map(local, mesh=self.automatic_mesh, in_specs=split, out_specs=split)(
            values
        )

    def run_maxima(self, values: Array, runs: int) -> Array:
        whole = super().run_maxima
        if values.shape[0] != self.p:
            return whole(values, runs)
        return self._per_shard(lambda part: whole(part, max(1, runs // self.shards)), values)

    def top_k(self, values: Array, k: int) -> Array:
        if values.shape[0] != self.p:
            return super().top_k(values, k)
        keys = as_keys(values)
        index = self._per_shard(lambda part: lax.top_k(part, min(k, len(part)))[1], keys)
        return jnp.sort(index[lax.top_k(keys[index], k)[1]])

    def columns(self, A: Array, index: Array) -> Array:
        return jnp.take(A, index, axis=1, mode="clip")

    def copy_limit(self, A: Array) -> int:
        if A.shape[1] != self.p:
            return super().copy_limit(A)
        return min(
            self.p // (2 * self.shards), COPY_BYTES // (A.shape[0] * responses(A) * self.itemsize)
        )


jax.tree_util.register_static(ShardedBackend)


@cache
def _on_mesh(backend: ShardedBackend, function: Callable[..., State]) -> Callable[..., State]:
    """Run a function with automatic axes, under which indexing a sharded array is allowed."""

    @wraps(function)
    def wrapper(*args: Any, **static: Any) -> State:
        automatic = backend.automatic_mesh
        if backend.mesh.explicit_axes and get_abstract_mesh() == automatic:
            return function(*args, **static)
        with jax.sharding.use_abstract_mesh(automatic):
            if backend.mesh.explicit_axes:
                args = jax.tree.map(lambda x: reshard(x, PartitionSpec()), args)
            output = function(*args, **static)
            # What is read back must be whole on every process. Under the user's jit nothing is.
            if backend.placement is not None:
                output = jax.tree.map(
                    lambda x: lax.with_sharding_constraint(x, backend.layout(x)), output
                )
        if not backend.mesh.explicit_axes:
            return output
        with jax.sharding.use_abstract_mesh(backend.mesh):
            return jax.tree.map(lambda x: reshard(x, backend.layout(x)), output)

    return wrapper


def jax_backend_for(arrays: dict[str, Array], *, single: bool) -> JaxBackend:
    dtype = np.dtype(np.float32) if single else jax.dtypes.canonicalize_dtype(float)
    first = next(iter(arrays.values()))
    traced, placement = isinstance(first, jax.core.Tracer), None
    sharding = jax.typeof(first).sharding if traced else first.sharding
    if not traced and first.committed:
        placement = sharding
    if (
        not isinstance(sharding, NamedSharding)
        or sharding.mesh.size <= 1
        or sharding.mesh.manual_axes
    ):
        return JaxBackend(jnp, dtype, placement=placement)

    placement = None if traced else NamedSharding(sharding.mesh, PartitionSpec())
    mesh = sharding.mesh.abstract_mesh
    if "A" not in arrays:
        return JaxBackend(jnp, dtype, placement=placement)
    p, axes = first.shape[1], (*sharding.spec, None, None)[1] or ()
    # A tracer does not show how automatic axes are used, so assume that they split the candidates.
    if traced and not mesh.explicit_axes and p % mesh.size == 0:
        axes = mesh.axis_names
    if not axes:
        return JaxBackend(jnp, dtype, placement=placement)
    axes = (axes,) if isinstance(axes, str) else tuple(axes)
    return ShardedBackend(jnp, dtype, placement=placement, mesh=mesh, axes=axes, p=p)
