"""XLA's own factorisations.

On a CPU, two batched LAPACK calls that run at once can deadlock in jaxlib up to 0.11.0: each waits
for the threads that the other holds. No order of our calls rules that out, as a program may solve
two batches side by side. So on a CPU a batch is a loop over single calls, which use no threads.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from ..generic.linalg import Linalg
from ..shapes import Array
from ..trees import Tree
from .control import precise

if TYPE_CHECKING:
    from .backend import JaxBackend


def _never_batched_on_a_cpu(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Wrap a function of matrices, whose leading axes and whose vmaps are then loops on a CPU."""

    def in_turn(*matrices: Array) -> Tree:
        if matrices[0].ndim == 2:
            return function(*matrices)
        return lax.map(lambda each: in_turn(*each), matrices)

    @jax.custom_batching.custom_vmap
    def safe(*matrices: Array) -> Tree:
        if matrices[0].ndim == 2:
            return function(*matrices)
        return lax.platform_dependent(*matrices, cpu=in_turn, default=function)

    @safe.def_vmap
    def add_an_axis(size: int, batched: list[bool], *matrices: Array) -> tuple[Tree, Tree]:
        pairs = zip(matrices, batched, strict=True)
        found = safe(*(x if has else jnp.broadcast_to(x, (size, *x.shape)) for x, has in pairs))
        return found, jax.tree.map(lambda _: True, found)

    return safe


def _lower_factor(matrix: Array) -> Array:
    # The transpose of a symmetric matrix is the same matrix in LAPACK's order.
    return lax.linalg.cholesky(matrix.mT, symmetrize_input=False)


def _substitute(lower: Array, rhs: Array, *, transpose: bool) -> Array:
    # Solving for the transposes spares the copies into LAPACK's order and back.
    return lax.linalg.triangular_solve(lower, rhs.mT, lower=True, transpose_a=not transpose).mT


def _definite_solve(matrix: Array, rhs: Array) -> Array:
    # Substitution reads nothing above the diagonal, and clearing that takes kernels of its own.
    lower = lax.linalg.cholesky_p.bind(matrix.mT)
    return _substitute(lower, _substitute(lower, rhs, transpose=False), transpose=True)


def _singular_pairs(tall: Array) -> tuple[Array, Array]:
    def directly(matrix: Array) -> tuple[Array, Array]:
        _, values, directions = jnp.linalg.svd(matrix, full_matrices=False)
        return values, directions

    # For a small matrix, CUDA's routine would build a square U however few columns are wanted.
    return lax.platform_dependent(
        tall, cpu=directly, default=lambda x: directly(jnp.linalg.qr(x, mode="r"))
    )


_SUBSTITUTE = [_never_batched_on_a_cpu(partial(_substitute, transpose=x)) for x in (False, True)]
_solve = _never_batched_on_a_cpu(_definite_solve)
_eigh = _never_batched_on_a_cpu(lambda x: tuple(lax.linalg.eigh(x.mT, symmetrize_input=False)))
_qr = _never_batched_on_a_cpu(lambda x: tuple(jnp.linalg.qr(x)))
_triangle = _never_batched_on_a_cpu(partial(jnp.linalg.qr, mode="r"))
_svd = _never_batched_on_a_cpu(_singular_pairs)
_cholesky = jax.custom_jvp(_never_batched_on_a_cpu(_lower_factor))


def _solve_lower(lower: Array, rhs: Array, transpose: bool) -> Array:
    # A custom vmap has no reverse mode of its own.
    @precise
    def times(x: Array) -> Array:
        return (lower.mT if transpose else lower) @ x

    forward = _SUBSTITUTE[transpose]
    backward = _SUBSTITUTE[not transpose]
    return lax.custom_linear_solve(
        times, rhs, lambda _, x: forward(lower, x), lambda _, x: backward(lower, x)
    )


@_cholesky.defjvp
@precise
def _cholesky_change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """From dM = dL Lᵀ + L dLᵀ: L⁻¹dL is the lower half of L⁻¹ dM L⁻ᵀ."""
    lower = _cholesky(*primals)
    inner = _solve_lower(lower, _solve_lower(lower, tangents[0], False).mT, False)
    return lower, lower @ (jnp.tril(inner) / (1 + jnp.eye(lower.shape[-1], dtype=lower.dtype)))


class JaxLinalg(Linalg):
    backend: "JaxBackend"

    def cholesky(self, matrix: Array) -> Array:
        return _cholesky(matrix)

    def solve_lower(self, lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
        return _solve_lower(lower, self.backend.control.varied(rhs), transpose)

    def definite_solve(self, matrix: Array, rhs: Array) -> Array:
        return _solve(matrix, rhs)

    def _masked(self, matrix: Array, rhs: Array, mask: Array) -> tuple[Array, Array]:
        # An identity matrix would be moved out of a loop, as a kernel of its own.
        groups = jnp.where(mask, -1, jnp.arange(mask.shape[-1]))
        kept = jnp.where(mask[..., None], matrix, 1.0)
        system = jnp.where(groups[..., None] == groups[..., None, :], kept, 0.0)
        return system, jnp.where(mask, rhs, 0.0)[..., None]

    def singular_directions(self, tall: Array) -> tuple[Array, Array]:
        values, directions = _svd(tall)
        return values, directions.mT

    def eigh(self, symmetric: Array) -> tuple[Array, Array]:
        vectors, values = _eigh(symmetric)
        return values, vectors

    def qr(self, tall: Array) -> tuple[Array, Array]:
        basis, triangle = _qr(tall)
        return basis, triangle

    def triangle(self, tall: Array) -> Array:
        return _triangle(tall)

    def diagonal(self, matrix: Array) -> Array:
        # A slice fuses with its neighbours, where JAX's own gather takes two kernels.
        flat = matrix.reshape(*matrix.shape[:-2], -1)
        return lax.slice_in_dim(flat, 0, None, matrix.shape[-1] + 1, axis=-1)
