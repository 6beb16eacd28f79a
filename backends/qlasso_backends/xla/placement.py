"""Choose the JAX backend from where the arguments live."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from ..shapes import Array
from .backend import JaxBackend, default_sharding
from .control import is_tracing, varying_axes
from .sharding import MeshBackend, ShardedBackend

SUPPORTED = (
    "split either the candidates, as in jax.device_put(A, NamedSharding(mesh, P(None, 'x'))), or "
    "with A whole on each device the problems of a batch, as in "
    "jax.device_put(targets, NamedSharding(mesh, P('x')))"
)


def _sharding(array: Array) -> Any:
    return jax.typeof(array).sharding if isinstance(array, jax.core.Tracer) else array.sharding


def _is_on_mesh(array: Array) -> bool:
    """A mesh of one device counts too, as its arrays' types still name its axes."""
    sharding = _sharding(array)
    named = isinstance(sharding, NamedSharding)
    return named and not sharding.mesh.empty and not sharding.mesh.manual_axes


def _splits(array: Array | None) -> list[tuple[str, ...]]:
    """Return the mesh axes that split each of the first three axes of an array."""
    if array is None or not _is_on_mesh(array):
        return [(), (), ()]
    sharding = _sharding(array)
    names = [(axes,) if isinstance(axes, str) else axes or () for axes in sharding.spec]
    real = [tuple(axis for axis in axes if sharding.mesh.shape[axis] > 1) for axes in names]
    return [*real, (), (), ()][:3]


def _may_hide_split_candidates(arrays: dict[str, Array]) -> bool:
    """A tracer does not show how automatic axes are used.

    So they are taken to split the candidates, unless a batch is on the mesh too. The compiler then
    follows whichever layout the arguments turn out to have.
    """
    A = arrays.get("A")
    others = {name: x for name, x in arrays.items() if _is_on_mesh(x)}
    if not isinstance(A, jax.core.Tracer) or "A" not in others or _sharding(A).mesh.size == 1:
        return False
    batch_ranks = {"targets": 2, "lam": 1}
    batched = any(
        hasattr(x, "batch_dim") or x.ndim >= batch_ranks.get(name, 4) for name, x in others.items()
    )
    return not batched and A.shape[1] % _sharding(A).mesh.size == 0


def _home(arrays: list[Array]) -> Any:
    """Return where a computation on some arrays belongs; None is wherever JAX would put it."""
    first = next((x for x in arrays if x.committed), arrays[0])
    is_elsewhere = first.devices() != default_sharding().device_set
    return first.sharding if first.committed or is_elsewhere else None


def _platform(sharding: Any) -> str | None:
    device, *others = sharding.device_set
    if others or is_tracing():
        return None
    # AMD's devices have the platform "gpu" too.
    return "cuda" if "cuda" in device.client.platform_version.lower() else device.platform


def jax_backend_for(arrays: dict[str, Array], *, single: bool) -> JaxBackend:
    """The names "A", "the stack A", "targets" and "lam" say what a split of that argument means."""
    dtype = np.dtype(np.float32) if single else jax.dtypes.canonicalize_dtype(float)
    on_mesh = [x for x in arrays.values() if _is_on_mesh(x)]
    first = on_mesh[0] if on_mesh else next(iter(arrays.values()))
    traced = any(isinstance(x, jax.core.Tracer) for x in arrays.values())
    if not on_mesh:
        if traced:
            return JaxBackend(jnp, dtype, varying=varying_axes(arrays))
        placement = _home(list(arrays.values()))
        platform = _platform(placement or first.sharding)
        return JaxBackend(jnp, dtype, placement=placement, platform=platform)

    whole_mesh = _sharding(first).mesh
    A = arrays.get("A")
    placement = None if traced else NamedSharding(whole_mesh, PartitionSpec())
    where = {"placement": placement, "mesh": whole_mesh.abstract_mesh}
    rows, candidates, responses = _splits(A)
    if rows or responses:
        raise ValueError(f"A is sharded over its {'rows' if rows else 'responses'}; {SUPPORTED}")
    targets = arrays.get("targets")
    problems = _splits(targets)[0] if targets is not None and targets.ndim > 1 else ()
    stack = _splits(arrays.get("the stack A"))
    if any(stack[1:]):
        raise ValueError("a stack can be sharded over its problems only, as with P('x')")
    problems = problems or _splits(arrays.get("lam"))[0] or stack[0]
    if candidates and problems:
        raise ValueError(f"both A and the batch are sharded; {SUPPORTED}")
    if not whole_mesh.explicit_axes and not problems and _may_hide_split_candidates(arrays):
        candidates = whole_mesh.axis_names
    if A is not None and candidates:
        return ShardedBackend(jnp, dtype, **where, axes=candidates, p=A.shape[1])
    return MeshBackend(jnp, dtype, **where, batch_axes=problems)
