"""JAX: compiled steps, traced control flow and the hook for implicit derivatives."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.linalg import solve_triangular

from .generic import Array, Backend, State, responses

OUTER_BLOCK = 1024


def precise(function: Callable[..., State]) -> Callable[..., State]:
    """Forbid the TF32 products that GPUs default to, which would make screening unsafe."""

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> State:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapper


@cache
def _compiled(function: Callable[..., State], static: tuple[str, ...]) -> Callable[..., State]:
    return jax.jit(precise(function), static_argnames=static)


@jax.jit
def _probe() -> Array:
    return jnp.zeros(())


def is_tracing(*arrays: Any) -> bool:
    # Inside jit even a computation on constants gives a tracer.
    return any(isinstance(x, jax.core.Tracer) for x in (*jax.tree.leaves(arrays), _probe()))


@jax.custom_batching.custom_vmap
def _largest_in_batch(index: Array) -> Array:
    """With an index that varies under vmap, every branch would run, each on its own copy of A."""
    return index


@_largest_in_batch.def_vmap
def _reduce_batch(size: int, batched: Any, index: Array) -> tuple[Array, bool]:
    return _largest_in_batch(jnp.max(index)), False


def as_keys(values: Array) -> Array:
    """Scale values into float32, the only dtype that a CPU ranks without sorting it in full."""
    span = jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0))
    return (values / jnp.where(span > 0, span, 1)).astype(jnp.float32)


@jax.tree_util.register_static
@dataclass(frozen=True)
class JaxBackend(Backend):
    """`device` stays None: a compiled function runs where its arguments are."""

    # The device or sharding that arrays from the host are sent to, if it is known.
    placement: Any = None

    compiles: ClassVar[bool] = True

    def asarray(self, values: Any) -> Array:
        if isinstance(values, jax.Array) or is_tracing(values):
            return jnp.asarray(values, dtype=self.dtype)
        return self._place(np.asarray(values, dtype=self.dtype))

    def integers(self, values: Any) -> Array:
        return self._place(np.asarray(values, dtype=jax.dtypes.canonicalize_dtype(int)))

    def _place(self, host: Array) -> Array:
        return jax.device_put(host, self.placement)

    def to_host(self, array: Array) -> Array:
        return np.asarray(array)

    def read(self, *scalars: Array) -> list[float]:
        return [float(x) for x in jax.device_get(scalars)]

    def memory(self) -> int:
        statistics = jax.local_devices()[0].memory_stats() or {}
        return statistics.get("bytes_limit") or super().memory()

    def scope(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def is_tracing(self, *arrays: Array) -> bool:
        return is_tracing(*arrays)

    def jit(self, function: Callable[..., State], static: tuple[str, ...]) -> Callable[..., State]:
        return _compiled(function, static)

    def repeat(self, count: Any, body: Callable[[State], State], state: State) -> State:
        return lax.fori_loop(0, count, lambda _, carry: body(carry), state)

    def while_loop(
        self, going: Callable[[State], Array], body: Callable[[State], State], state: State
    ) -> State:
        return lax.while_loop(going, body, state)

    def map_batch(self, function: Callable[..., State], chunk: int, *arrays: Any) -> State:
        return lax.map(lambda entry: function(*entry), arrays, batch_size=chunk)

    def with_derivative(
        self, function: Callable[..., State], rule: Callable[..., State]
    ) -> Callable[..., State]:
        differentiable = jax.custom_jvp(function)

        def jvp(inputs: Any, tangents: Any) -> tuple[State, State]:
            # Calling the wrapped function makes the rule itself differentiable.
            output = differentiable(*inputs)
            known = [None if isinstance(t, SymbolicZero) else t for t in tangents]
            return output, jax.tree.map(_tangent_or_zero, output, rule(inputs, output, known))

        # A derivative rule is traced later, outside the precision context of its function.
        differentiable.defjvp(precise(jvp), symbolic_zeros=True)
        return differentiable

    def switch(self, index: Array, branches: Sequence[Callable[[], State]]) -> State:
        return lax.switch(_largest_in_batch(index), branches)

    def symmetric_solve(
        self, system: Callable[[State], State], solve: Callable[[State], State], rhs: State
    ) -> State:
        return lax.custom_linear_solve(system, rhs, lambda _, b: solve(b), symmetric=True)

    def cholesky(self, matrix: Array) -> Array:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)

    def solve_lower(self, lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
        return solve_triangular(lower, rhs, lower=True, trans=int(transpose))

    def pseudo_inverse(self, symmetric: Array, rtol: float) -> Array:
        return jnp.linalg.pinv(symmetric, rtol=rtol, hermitian=True)

    def block_norms(self, blocks: Array) -> Array:
        if blocks.shape[1:] == (1, 1):
            return super().block_norms(blocks)
        # The square root's derivative at zero would turn a whole gradient into NaN.
        squares = jnp.sum(jnp.sum(blocks * blocks, axis=2), axis=1)
        return jnp.where(squares == 0, 0.0, jnp.sqrt(jnp.where(squares == 0, 1.0, squares)))

    def top_k(self, values: Array, k: int) -> Array:
        return jnp.sort(lax.top_k(as_keys(values), k)[1]).astype(int)

    def take(self, array: Array, index: Array) -> Array:
        return array if index.shape == array.shape[:1] else jnp.take(array, index, 0, mode="clip")

    def put(self, array: Array, index: Array, values: Array) -> Array:
        if index.shape == array.shape[:1]:
            return values
        return array.at[index].set(values, indices_are_sorted=True, unique_indices=True)

    def columns(self, A: Array, index: Array) -> Array:
        # Indexing both axes writes the result row by row; `take` would transpose it twice.
        return A.at[jnp.arange(A.shape[0])[:, None], index].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )

    def correlate(self, A: Array, dual: Array) -> Array:
        return (dual.T @ self.dense(A)).T.reshape(A.shape[1], responses(A), -1)

    def weighted_outer(self, A: Array, weights: Array) -> Array:
        p, whole = A.shape[1], super().weighted_outer
        if p <= OUTER_BLOCK or self.distributed:
            return whole(A, weights)

        # Scaling all of A at once would copy it, and under vmap once for each problem.
        def add(total: Array, start: Array) -> tuple[Array, None]:
            block = lax.dynamic_slice_in_dim(A, start, OUTER_BLOCK, axis=1)
            return total + whole(block, lax.dynamic_slice_in_dim(weights, start, OUTER_BLOCK)), None

        covered = p - p % OUTER_BLOCK
        rest = (
            whole(A[:, covered:], weights[covered:]) if covered < p else self.zeros(len(A), len(A))
        )
        return lax.scan(add, rest, jnp.arange(0, covered, OUTER_BLOCK))[0]

    def squared_norms(self, A: Array) -> Array:
        def at_once(A: Array) -> Array:
            return jnp.sum(A * A, axis=0)

        def by_rows(A: Array) -> Array:
            return lax.scan(
                lambda total, row: (total + row * row, None), jnp.zeros_like(A[0]), A, unroll=8
            )[0]

        # The CPU compiler would first square all of A into a temporary.
        on_cpu = by_rows if A.shape[1] > A.shape[0] else at_once
        squares = lax.platform_dependent(lax.stop_gradient(A), cpu=on_cpu, default=at_once)
        return squares if A.ndim == 2 else squares.sum(axis=1)

    def _runs(self, A: Array) -> list[slice]:
        # A Python loop over blocks would be unrolled into the compiled program.
        return [slice(None)]


def _tangent_or_zero(output: Array, tangent: Array | None) -> Array:
    if tangent is not None:
        return tangent
    inexact = jnp.issubdtype(output.dtype, jnp.inexact)
    return jnp.zeros_like(output) if inexact else np.zeros(output.shape, jax.dtypes.float0)
