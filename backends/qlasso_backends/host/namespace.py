"""NumPy's namespace, with shorter routes to the functions that every step calls.

On the small arrays of a working set, NumPy's Python wrappers cost more than the work they wrap, and
so does setting up a reduction.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType

import numpy as np

from ..shapes import Array

Axes = int | tuple[int, ...] | None


def _reduction(ufunc: np.ufunc, of_vector: Callable[[Array], Array]) -> Callable[..., Array]:
    def reduce(array: Array, *, axis: Axes = None, keepdims: bool = False) -> Array:
        if keepdims or getattr(array, "ndim", 0) != 1:
            return ufunc.reduce(array, axis, keepdims=keepdims)
        return of_vector(array)

    return reduce


def _reshape(array: Array, shape: tuple[int, ...]) -> Array:
    return array.reshape(shape)


def _astype(array: Array, dtype: np.dtype, *, copy: bool = True) -> Array:
    if isinstance(array, np.generic):
        return np.dtype(dtype).type(array)
    return array.astype(dtype, copy=copy)


def _where(condition: Array, if_true: Array, if_false: Array) -> Array:
    # NumPy would return an array without axes, which slows all that is then computed from it.
    scalar = type(condition) is np.bool and isinstance(if_false, np.floating)
    if scalar and type(if_true) in (float, type(if_false)):
        return type(if_false)(if_true) if condition else if_false
    return np.where(condition, if_true, if_false)


def _maximum(left: Array, right: Array) -> Array:
    if isinstance(left, np.floating) and type(right) is float:
        return type(left)(right) if left < right else left
    return np.maximum(left, right)


def _argmax(array: Array, *, axis: int | None = None, keepdims: bool = False) -> Array:
    return array.argmax(axis, keepdims=keepdims)


SHORTER_ROUTES = {
    "sum": partial(np.add.reduce, axis=None),
    "max": _reduction(np.maximum, lambda vector: vector[vector.argmax()]),
    "min": _reduction(np.minimum, lambda vector: vector[vector.argmin()]),
    "any": _reduction(np.logical_or, lambda flags: np.count_nonzero(flags) > np.intp(0)),
    "all": partial(np.logical_and.reduce, axis=None),
    "reshape": _reshape,
    "astype": _astype,
    "where": _where,
    "maximum": _maximum,
    "zeros_like": lambda array: np.zeros(array.shape, array.dtype)[()],
    "argmax": _argmax,
}
lean_numpy = ModuleType(np.__name__)
vars(lean_numpy).update(vars(np), **SHORTER_ROUTES)
