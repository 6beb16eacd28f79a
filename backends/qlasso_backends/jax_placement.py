"""Where JAX arrays live."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .jax_backend import JaxBackend


def jax_backend_for(arrays: list[Any], *, single: bool) -> JaxBackend:
    dtype = np.dtype(np.float32) if single else jax.dtypes.canonicalize_dtype(float)
    return JaxBackend(jnp, dtype)
