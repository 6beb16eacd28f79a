"""Derivatives of a user's function by JAX, in float64 whatever the user's own setting."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..shapes import Array, column_ranges

# Calls are padded to one of these sizes, so that they are compiled twice at most.
FEW, MANY = 512, 2**14


@contextmanager
def in_float64() -> Iterator[None]:
    """Also stay on the CPU, since JAX's first array on a GPU claims most of its memory."""
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    # The user has chosen JAX's platforms, and left the CPU out.
    except RuntimeError:
        cpu = None
    with jax.enable_x64(True), jax.default_device(cpu):
        yield


def differentiated(
    function: Callable[[Array, Array], Any], inputs: Array, theta: Array
) -> Callable[[Array, Array], tuple[Array, Array]] | None:
    """Map ``function(input, theta)`` and its derivative in theta over NumPy arrays' leading axis.

    Returns None if JAX cannot trace it at one such pair.
    """

    def twice(theta: Array, given: Array) -> tuple[Array, Array]:
        value = jnp.ravel(jnp.asarray(function(given, theta)))
        if jnp.iscomplexobj(value):
            raise TypeError("a response must be real")
        return value.astype(float), value.astype(float)

    # An ODE solver may have one mode only.
    for mode in (jax.jacfwd, jax.jacrev):
        program = jax.jit(jax.vmap(mode(twice, has_aux=True)))
        try:
            with in_float64():
                program.trace(*(np.broadcast_to(x, (FEW, *x.shape)) for x in (theta, inputs)))
        except Exception:
            continue

        def mapped(inputs: Array, thetas: Array, program: Any = program) -> tuple[Array, Array]:
            count = len(inputs)
            size = FEW if count <= 16 * FEW else MANY
            places = (
                np.minimum(np.arange(run.start, run.start + size), count - 1)
                for run in column_ranges(count, size)
            )
            with in_float64():
                parts = [program(thetas[some], inputs[some]) for some in places]
            slopes, values = (np.concatenate(x)[:count] for x in zip(*parts, strict=True))
            return values, slopes

        return mapped
    return None
