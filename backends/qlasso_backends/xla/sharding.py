"""JAX arrays that are split over several devices: the candidates, or the problems of a batch.

For a sharded A the compiler splits the products and the gathers by itself. It would collect all p
scores to rank them, so `top_k` takes each shard's best first.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, cached_property, wraps
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec, get_abstract_mesh, reshard

from ..host.storage import COPY_BYTES
from ..shapes import Array, responses
from ..trees import Tree, map_arrays
from .backend import JaxBackend
from .control import JaxControl, is_tracing
from .passes import JaxPasses


def _same(array: Array) -> Array:
    return array


@jax.tree_util.register_static
@dataclass(frozen=True)
class MeshBackend(JaxBackend):
    """A is whole on each device of a mesh."""

    mesh: Any = None  # abstract, with the user's axis types
    batch_axes: tuple[str, ...] = ()  # those that split the problems of a batch

    @cached_property
    def control(self) -> JaxControl:
        return MeshControl(self)

    @property
    def automatic_mesh(self) -> Any:
        return self.mesh.update_axis_types(dict.fromkeys(self.mesh.explicit_axes, AxisType.Auto))

    @contextmanager
    def scope(self) -> Iterator[None]:
        # With explicit axes, a call that reads no sharded array must be told which devices to use.
        told = self.mesh.explicit_axes and self.placement is not None and not is_tracing()
        with super().scope(), jax.set_mesh(self.placement.mesh) if told else nullcontext():
            yield

    def asarray(self, values: Any) -> Array:
        local = (
            isinstance(values, jax.Array) and not is_tracing(values) and len(values.devices()) == 1
        )
        return super().asarray(np.asarray(values) if local else values)

    def _from_host(self, values: Any, dtype: Any) -> Array:
        if self.placement is None or is_tracing():
            return super()._from_host(values, dtype)
        values = np.asarray(values, dtype=dtype)
        sharding = NamedSharding(self.placement.mesh, self.layout(values))
        return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)

    def to_host(self, array: Array) -> Array:
        if isinstance(array, jax.Array) and not array.is_fully_addressable:
            array = jax.jit(_same, out_shardings=self.placement)(array)
        return super().to_host(array)

    def fetch(self, tree: Tree) -> Tree:
        return super().fetch(map_arrays(lambda x: x if x is None else self.to_host(x), tree))

    def layout(self, array: Array) -> PartitionSpec:
        """Return how an array is to be split."""
        return PartitionSpec()


class MeshControl(JaxControl):
    backend: MeshBackend

    def jit(self, function: Callable[..., Tree], static: tuple[str, ...]) -> Callable[..., Tree]:
        # Inside `map_batch` each device is on its own.
        whole = self.backend.batch_axes or get_abstract_mesh().manual_axes
        return super().jit(function if whole else _on_mesh(self.backend, function), static)

    def can_call_out(self) -> bool:
        return False

    def splits_batches(self) -> bool:
        return bool(self.backend.batch_axes)

    def map_batch(
        self, function: Callable[..., Tree], chunk: int, shared: Any, *batched: Any
    ) -> Tree:
        mesh = self.backend.mesh
        whole = super().map_batch
        if not self.splits_batches():
            return whole(function, chunk, shared, *batched)
        everywhere = PartitionSpec()
        split = PartitionSpec(self.backend.batch_axes)
        explicit = tuple(axis for axis in self.backend.batch_axes if axis in mesh.explicit_axes)
        with jax.sharding.use_abstract_mesh(mesh):
            if explicit:
                shared = jax.tree.map(lambda x: reshard(x, everywhere), shared)
                batched = jax.tree.map(lambda x: reshard(x, PartitionSpec(explicit)), batched)
            # The devices exchange nothing, so there is nothing for the check to find.
            return jax.shard_map(
                lambda shared, batched: whole(function, chunk, shared, *batched),
                mesh=mesh,
                in_specs=(everywhere, split),
                out_specs=split,
                check_vma=False,
            )(shared, batched)


@jax.tree_util.register_static
@dataclass(frozen=True)
class ShardedBackend(MeshBackend):
    """A is split over its candidates."""

    axes: tuple[str, ...] = ()  # those that split them
    p: int = 0

    distributed: ClassVar[bool] = True

    @cached_property
    def passes(self) -> JaxPasses:
        return ShardedPasses(self)

    @property
    def shards(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    def layout(self, array: Array) -> PartitionSpec:
        """Split the axis that runs over all the candidates, and replicate arrays without one."""
        shape = jnp.shape(array)
        if self.p not in shape:
            return PartitionSpec()
        return PartitionSpec(*[None] * shape.index(self.p), self.axes)

    def _per_shard(self, function: Callable[..., Array], values: Array) -> Array:
        """Join what `function` makes of each shard of the last axis."""
        split = PartitionSpec(*[None] * (values.ndim - 1), self.axes)
        return jax.shard_map(function, mesh=self.automatic_mesh, in_specs=split, out_specs=split)(
            values
        )

    def raise_run_maxima(self, values: Array, runs: int) -> Array:
        whole = super().raise_run_maxima
        if values.shape[-1] != self.p:
            return whole(values, runs)
        each = max(1, runs // self.shards)
        return self._per_shard(lambda part: whole(part, each), values)

    def top_k(self, values: Array, k: int) -> Array:
        if values.shape[-1] != self.p:
            return super().top_k(values, k)

        def local(part: Array) -> Array:
            size = part.shape[-1]
            best = lax.top_k(part, min(k, size))[1]
            return best.astype(int) + size * lax.axis_index(self.axes).astype(int)

        keys = values.astype(jnp.float32)
        index = lax.with_sharding_constraint(self._per_shard(local, keys), PartitionSpec())
        return jnp.sort(self.pick(index, lax.top_k(self.pick(keys, index), k)[1]))


class ShardedPasses(JaxPasses):
    backend: ShardedBackend

    def columns(self, A: Array, index: Array) -> Array:
        return jnp.take(A, index, axis=1, mode="clip")

    def copy_limit(self, A: Array) -> int:
        backend = self.backend
        if A.shape[1] != backend.p:
            return super().copy_limit(A)
        candidate_bytes = A.shape[0] * responses(A) * backend.itemsize
        return min(backend.p // (2 * backend.shards), COPY_BYTES // candidate_bytes)


@cache
def _on_mesh(backend: MeshBackend, function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Run a function with automatic axes, under which indexing a sharded array is allowed."""

    @wraps(function)
    def wrapper(*args: Any, **static: Any) -> Tree:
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
