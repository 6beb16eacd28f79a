"""A batch of problems whose program is chosen late: when it is lowered for some platform.

Only then is it known where the program runs, and how many problems every `vmap` makes of it.
`lax.platform_dependent` would trace each platform's solver, at a second or more for each.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ..generic.kernels import Blank
from ..shapes import Array

# It takes the platform, or None for a program of XLA alone, and the arrays. All but the first
# array, and all outputs, have a row for each problem. The first has that, or one row for all.
Program = Callable[..., Sequence[Array]]

_batch = Primitive("qlasso_xp_batch")
_batch.multiple_results = True


def by_platform(program: Program, arrays: Sequence[Array], each: Sequence[Blank]) -> list[Array]:
    """Call a program, which must be hashable. `each` describes the outputs of one problem."""
    x64 = jax.dtypes.canonicalize_dtype(float).itemsize == 8
    return _batch.bind(*arrays, program=program, each=tuple(each), x64=x64)


def _shapes(*arrays: Any, each: Sequence[Blank], **_: Any) -> list[Any]:
    count = arrays[1].shape[0]
    return [jax.core.ShapedArray((count, *shape), dtype) for shape, dtype in each]


def _run(platform: str | None, *arrays: Array, program: Program, x64: bool, **_: Any) -> Any:
    # This may be long after the call, whose settings no longer hold.
    with jax.enable_x64(x64), jax.default_matmul_precision("highest"):
        return program(platform, *arrays)


def _lower(context: Any, *arrays: Any, **settings: Any) -> Any:
    module = context.module_context
    # An exported program runs without us, and a foreign call would gather what is sharded.
    is_alone = getattr(module.axis_context, "num_devices", None) == 1
    may_call_out = is_alone and not module.lowering_parameters.for_export
    program = partial(_run, module.platforms[0] if may_call_out else None, **settings)
    return mlir.lower_fun(program, multiple_results=True)(context, *arrays)


def _map(arrays: Sequence[Array], axes: Sequence[int | None], **settings: Any) -> Any:
    """Make one longer batch of many, unless that would copy a matrix for each problem."""
    pairs = list(zip(arrays, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    first, *others = (batching.bdim_at_front(x, axis, size) for x, axis in pairs)
    matrices = first.shape[1]
    count = others[0].shape[1]
    is_shared = axes[0] is None

    def flat(array: Array) -> Array:
        return jnp.reshape(array, (size * array.shape[1], *array.shape[2:]))

    if size == 0:
        found = [jnp.zeros((0, count, *shape), dtype) for shape, dtype in settings["each"]]
    elif matrices == (1 if is_shared else count):
        found = _batch.bind(arrays[0] if is_shared else flat(first), *map(flat, others), **settings)
        found = [jnp.reshape(x, (size, count, *x.shape[1:])) for x in found]
    elif is_shared:
        found = lax.map(lambda own: _batch.bind(arrays[0], *own, **settings), others)
    else:
        found = lax.map(lambda own: _batch.bind(*own, **settings), [first, *others])
    return found, [0] * len(found)


_batch.def_abstract_eval(_shapes)
_batch.def_impl(partial(_run, None))
mlir.register_lowering(_batch, _lower)
batching.primitive_batchers[_batch] = _map
