"""Small formulas that every layer uses. Leading axes are a batch."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from qlasso_backends import Array, Backend

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Run a pure function as one compiled call, where its library compiles.

    The first argument is a backend or has one. Keyword-only arguments are compile-time constants.
    """
    static = tuple(inspect.getfullargspec(function).kwonlyargs)

    @wraps(function)
    def wrapper(first: Any, *args: Any, **kwargs: Any) -> Any:
        backend = getattr(first, "backend", first)
        return backend.control.jit(function, static)(first, *args, **kwargs)

    return cast(Function, wrapper)


def inner(backend: Backend, left: Array, right: Array) -> Array:
    """⟨left, right⟩, summed by rows first so that rounding grows with m + r and not with m·r."""
    if left.shape[-1] == 1:
        return backend.dot(left[..., 0], right[..., 0])
    return backend.xp.sum(backend.dot(left, right), axis=-1)


def ratio(xp: Any, numerator: Array, denominator: Array) -> Array:
    """Divide a finite number by a non-negative one, and give zero where that is zero."""
    return numerator / xp.where(denominator == 0, xp.inf, denominator)


def sign(xp: Any, values: Array) -> Array:
    """Like `xp.sign`, whose CuPy wrapper waits for the device."""
    return xp.astype(values > 0, values.dtype) - xp.astype(values < 0, values.dtype)


def clip(xp: Any, values: Array, lower: Any, upper: Any) -> Array:
    """Like `xp.clip`, whose CuPy wrapper waits for the device."""
    return xp.minimum(xp.maximum(values, lower), upper)


def normalised(xp: Any, sizes: Array, total: Array | None = None) -> Array:
    """Scale non-negative numbers to sum to one; all zeros become uniform."""
    total = xp.sum(sizes, axis=-1, keepdims=True) if total is None else total
    empty = xp.astype(total == 0, sizes.dtype)
    return (sizes + empty) / (total + empty * sizes.shape[-1])


def weights_of(backend: Backend, coef: Array) -> Array:
    """ŵ(X) = ‖Xᵢ‖ / Σ‖Xⱼ‖."""
    return normalised(backend.xp, backend.block_norms(coef))
