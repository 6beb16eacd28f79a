"""Products with A, in the forms that XLA runs without copying it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..generic.passes import Passes
from ..shapes import Array, responses

OUTER_BLOCK = 1024
# A sum of up to this many products fuses with its neighbours, where a matrix product is a kernel of
# its own to compile.
FUSED_SUM = 32


class JaxPasses(Passes):
    def columns(self, A: Array, index: Array) -> Array:
        # Indexing both axes writes the result row by row; `take` would transpose it twice.
        A = jnp.asarray(A)
        return A.at[jnp.arange(A.shape[0])[:, None], index].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )

    def correlate(self, A: Array, dual: Array) -> Array:
        *batch, m, r = dual.shape
        if r == 1 and max(A.shape) <= FUSED_SUM and A.ndim == 2:
            return jnp.sum(A * dual, axis=-2)[..., None, None]
        products = (dual.mT.reshape(-1, m) @ self.dense(A)).reshape(*batch, r, -1)
        return products.mT.reshape(*batch, A.shape[1], responses(A), r)

    def combine(self, A: Array, coef: Array) -> Array:
        if coef.shape[-1] == 1 and max(A.shape) <= FUSED_SUM and A.ndim == 2:
            return jnp.sum(A * coef[..., None, :, 0, 0], axis=-1)[..., None]
        return super().combine(A, coef)

    def weighted_outer(self, A: Array, weights: Array) -> Array:
        # No square roots, whose derivative at a weight of zero is infinite.
        def whole(block: Array, weights: Array) -> Array:
            scale = jnp.repeat(weights, responses(A), axis=-1)[..., None, :]
            return (self.dense(block) * scale) @ self.dense(block).T

        p = A.shape[1]
        if p <= OUTER_BLOCK or self.backend.distributed:
            return whole(A, weights)

        # Scaling all of A at once would copy it, and under vmap once for each problem.
        def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            total, start = carry
            block = lax.dynamic_slice_in_dim(A, start, OUTER_BLOCK, axis=1)
            part = lax.dynamic_slice_in_dim(weights, start, OUTER_BLOCK, axis=weights.ndim - 1)
            return total + whole(block, part), start + OUTER_BLOCK

        rest = p % OUTER_BLOCK
        first = whole(A[:, :rest], weights[..., :rest]) if rest else None
        first = self.backend.zeros(*weights.shape[:-1], len(A), len(A)) if first is None else first
        return self.backend.control.repeat(p // OUTER_BLOCK, add, (first, jnp.asarray(rest)))[0]

    def squared_norms(self, A: Array) -> Array:
        def at_once(A: Array) -> Array:
            return jnp.sum(A * A, axis=0)

        def by_rows(A: Array) -> Array:
            return lax.scan(
                lambda total, row: (total + row * row, None), jnp.zeros_like(A[0]), A, unroll=8
            )[0]

        # The CPU compiler would first square all of A into a temporary.
        on_cpu = by_rows if A.shape[1] > A.shape[0] and A.size > 2**16 else at_once
        squares = lax.platform_dependent(lax.stop_gradient(A), cpu=on_cpu, default=at_once)
        return squares if A.ndim == 2 else squares.sum(axis=1)

    def runs(self, A: Array, per_column: int) -> list[slice]:
        # A Python loop over blocks would be unrolled into the compiled program.
        return [slice(None)]

    def rows_of_each(self, matrices: Any) -> Array:
        A = self.backend.asarray(matrices)
        if not self.backend.shares_host_memory or isinstance(A, jax.core.Tracer):
            return super().rows_of_each(A)
        # JAX would copy the stack to reorder its axes, and takes NumPy's view wherever it is used.
        return np.asarray(A).reshape(*A.shape[:3], -1).transpose(0, 2, 3, 1)
