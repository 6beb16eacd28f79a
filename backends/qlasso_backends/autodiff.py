"""Automatic derivatives of a user's function, if JAX is installed."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec
from typing import Any

from .shapes import Array


def automatic_jacobians(
    function: Callable[[Array, Array], Any], inputs: Array, theta: Array
) -> Callable[[Array, Array], tuple[Array, Array]] | None:
    """Return what gives the values and derivatives in theta for many pairs; None if JAX cannot."""
    if sys.modules.get("jax", True) is None or find_spec("jax") is None:
        return None
    from .xla.jacobians import differentiated

    return differentiated(function, inputs, theta)


def full_precision() -> AbstractContextManager[Any]:
    """Return the context in which to call a user's function, which may use JAX."""
    if sys.modules.get("jax") is None:
        return nullcontext()
    from .xla.jacobians import in_float64

    return in_float64()
