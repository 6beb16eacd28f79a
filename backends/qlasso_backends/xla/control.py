"""Traced control flow, and the hook for implicit derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cache, partial, wraps
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import get_opaque_trace_state

from ..generic.control import Control, widened
from ..generic.kernels import Blank
from ..shapes import Array
from ..trees import RECORDS, Tree
from .by_platform import Program, by_platform
from .calls import RawBuffer, as_array, call_python, can_call_out
from .float64 import call_in_float64
from .passes import FUSED_SUM

if TYPE_CHECKING:
    from .backend import JaxBackend


def _register(record: type) -> None:
    """JAX takes dataclasses with equal fields for each other, so the class is static data."""
    static = [x.name for x in fields(record) if x.metadata.get("static")]
    traced = [x.name for x in fields(record) if x.name not in static]

    def flatten(value: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(value, x) for x in traced], (record, *(getattr(value, x) for x in static))

    def unflatten(constants: tuple[Any, ...], parts: Any) -> Any:
        return record(**dict(zip(static + traced, (*constants[1:], *parts), strict=True)))

    jax.tree_util.register_pytree_node(record, flatten, unflatten)


for _record in RECORDS:
    _register(_record)


def precise(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Forbid the TF32 products that GPUs default to, which would make screening unsafe."""

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Tree:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapper


@cache
def _compiled(function: Callable[..., Tree], static: tuple[str, ...]) -> Callable[..., Tree]:
    return jax.jit(precise(function), static_argnames=static)


with jax.ensure_compile_time_eval():
    _NO_TRACE = get_opaque_trace_state()


def is_tracing(*arrays: Any) -> bool:
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arrays)):
        return True
    if get_opaque_trace_state() == _NO_TRACE:
        return False
    # Inside jit even a transfer of a constant gives a tracer.
    return isinstance(jax.device_put(np.False_), jax.core.Tracer)


@jax.custom_batching.custom_vmap
def _largest_in_batch(index: Array) -> Array:
    """With an index that varies under vmap, every branch would run, each on its own copy of A."""
    return index


@_largest_in_batch.def_vmap
def _reduce_batch(size: int, batched: Any, index: Array) -> tuple[Array, bool]:
    return _largest_in_batch(jnp.max(index)), False


@jax.custom_jvp
def _gated(is_open: Array, array: Array) -> Array:
    # Under `vmap`, the value must get the batch axis that its tangent gets.
    return jnp.where(is_open, array, array)


@_gated.defjvp
def _gated_tangent(given: Any, tangents: Any) -> tuple[Array, Array]:
    return _gated(*given), jnp.where(given[0], tangents[1], 0)


def _varying_axes(array: Array) -> frozenset[str]:
    return jax.typeof(array).manual_axis_type.varying


def varying_axes(*trees: Any) -> frozenset[str]:
    """Return the axes of a `shard_map` along which some array differs from device to device."""
    tracers = [x for x in jax.tree.leaves(trees) if isinstance(x, jax.core.Tracer)]
    return frozenset().union(*map(_varying_axes, tracers))


class JaxControl(Control):
    backend: "JaxBackend"

    def is_tracing(self, *arrays: Array) -> bool:
        return is_tracing(*arrays)

    def records(self, *arrays: Any) -> bool:
        return is_tracing(*arrays)

    def constant(self, array: Array) -> Array:
        return lax.stop_gradient(array)

    def one_at_a_time(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        # A CPU would loop over the batch in each factorisation, and have all those loops to
        # compile.
        on_cpu = jax.default_backend() == "cpu" and not self.backend.varying
        return jax.custom_batching.sequential_vmap(function) if on_cpu else function

    def at_size(self, counts: Array, sizes: Sequence[int], function: Callable[..., Tree]) -> Tree:
        stage = sum((counts > size).astype(int) for size in sizes[:-1])
        return self.switch(stage, [partial(function, size=size) for size in sizes])

    def jit(self, function: Callable[..., Tree], static: tuple[str, ...]) -> Callable[..., Tree]:
        return _compiled(function, static)

    def varied(self, tree: Tree) -> Tree:
        """Under `shard_map`, a loop's carry and a branch's result must vary as the inputs do."""

        def cast(array: Array) -> Array:
            missing = tuple(sorted(self.backend.varying - _varying_axes(array)))
            return lax.pcast(array, missing, to="varying") if missing else array

        return jax.tree.map(cast, tree) if self.backend.varying else tree

    def repeat(self, count: Any, body: Callable[[Tree], Tree], state: Tree) -> Tree:
        return lax.fori_loop(0, count, lambda _, x: self.varied(body(x)), self.varied(state))

    def while_loop(
        self, going: Callable[[Tree], Array], body: Callable[[Tree], Tree], state: Tree
    ) -> Tree:
        return lax.while_loop(going, lambda x: self.varied(body(x)), self.varied(state))

    def while_each(
        self,
        going: Callable[[Tree], Array],
        body: Callable[[Any, Tree], Tree],
        given: Any,
        state: Tree,
    ) -> Tree:
        if going(state).ndim == 0:
            return super().while_each(going, body, given, state)
        return self.while_loop(
            lambda x: going(x).any(), lambda x: self.select(going(x), body(given, x), x), state
        )

    def switch(self, index: Array, branches: Sequence[Callable[[], Tree]]) -> Tree:
        if len(branches) == 1:
            return branches[0]()
        varied = [lambda branch=branch: self.varied(branch()) for branch in branches]
        return lax.switch(_largest_in_batch(index), varied)

    def cond_each(
        self,
        condition: Array,
        if_true: Callable[..., Tree],
        if_false: Callable[..., Tree],
        given: Any,
    ) -> Tree:
        usual = if_false(*given)
        # Small branches fuse with each other, which leaves fewer kernels than a switch.
        if all(size <= FUSED_SUM for x in jax.tree.leaves(given) for size in x.shape):
            return self.select(condition, if_true(*given), usual)
        return self.switch(
            condition.astype(int).max(),
            [lambda: usual, lambda: self.select(condition, if_true(*given), usual)],
        )

    def map_batch(
        self, function: Callable[..., Tree], chunk: int, shared: Any, *batched: Any
    ) -> Tree:
        together: Callable[..., Tree] = jax.vmap(lambda entry: function(shared, *entry))
        size = len(jax.tree.leaves(batched)[0])
        if (count := -(-size // chunk)) == 1:
            return together(batched)
        # Chunks of one length are compiled once. Copies of the last entry fill them up.
        width = -(-size // count)

        def cut(array: Array) -> Array:
            filler = jnp.broadcast_to(array[-1:], (count * width - size, *array.shape[1:]))
            return jnp.concatenate([array, filler]).reshape(count, width, *array.shape[1:])

        found = lax.map(together, jax.tree.map(cut, batched))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], found)

    def in_float64(self, function: Callable[..., Tree], *given: Any, held: Any = ()) -> Tree:
        backend = self.backend
        found = []
        arrays, structure = jax.tree.flatten((*given, *held))

        def flat(*arrays: Array) -> list[Array]:
            wide = backend.in_float64() or backend
            output = function(wide, *widened(wide, jax.tree.unflatten(structure, arrays)))
            found.append(jax.tree.structure(output))
            return [x.astype(backend.dtype) for x in jax.tree.leaves(output)]

        count = len(jax.tree.leaves(held))
        outputs = call_in_float64(flat, *map(jnp.asarray, arrays), held=count)
        return jax.tree.unflatten(found[0], outputs)

    def gated(self, is_open: Array, tree: Tree) -> Tree:
        return jax.tree.map(partial(_gated, is_open), tree)

    def can_call_out(self) -> bool:
        return not jax.sharding.get_abstract_mesh().manual_axes and can_call_out()

    def by_platform(
        self, program: Program, arrays: Sequence[Array], each: Sequence[Blank]
    ) -> list[Array]:
        return by_platform(program, arrays, each)

    def on_the_host(
        self,
        name: str,
        function: Callable[..., Sequence[Array]],
        arrays: Sequence[Array],
        blanks: Sequence[Blank],
    ) -> list[Array]:
        outputs = len(blanks)

        def task(buffers: Sequence[RawBuffer], *_: int) -> None:
            views = list(map(as_array, buffers))
            for view in views[:-outputs]:
                view.flags.writeable = False
            for view, found in zip(views[-outputs:], function(*views[:-outputs]), strict=True):
                view[...] = found

        return call_python(name, task, arrays, blanks)

    def with_derivative(
        self, function: Callable[..., Tree], rule: Callable[..., Tree]
    ) -> Callable[..., Tree]:
        @jax.custom_jvp
        def differentiable(*inputs: Any) -> Tree:
            # JAX tells an unset mesh from an empty one, and would trace the solve once for each.
            with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
                return function(*inputs)

        def jvp(inputs: Any, tangents: Any) -> tuple[Tree, Tree]:
            # Calling the wrapped function makes the rule itself differentiable.
            output = differentiable(*inputs)
            known = [None if isinstance(t, SymbolicZero) else t for t in tangents]
            return output, jax.tree.map(_tangent_or_zero, output, rule(inputs, output, known))

        # A derivative rule is traced later, outside the precision context of its function.
        differentiable.defjvp(precise(jvp), symbolic_zeros=True)
        return lambda *inputs: differentiable(*self.varied(inputs))

    def symmetric_solve(
        self, system: Callable[[Tree], Tree], solve: Callable[[Tree], Tree], rhs: Tree
    ) -> Tree:
        return lax.custom_linear_solve(system, rhs, lambda _, b: solve(b), symmetric=True)


def _tangent_or_zero(output: Array, tangent: Array | None) -> Array:
    return zero_from_primal(output, symbolic_zeros=True) if tangent is None else tangent
