"""NumPy's namespace, with shorter routes to the functions that every step calls.

On the small arrays of a working set, NumPy's Python wrappers cost more than the work they wrap.
"""

from functools import partial
from types import ModuleType

import numpy as np

from ..shapes import Array


def _reshape(array: Array, shape: tuple[int, ...]) -> Array:
    return array.reshape(shape)


def _astype(array: Array, dtype: np.dtype, *, copy: bool = True) -> Array:
    if isinstance(array, np.generic):
        return np.dtype(dtype).type(array)
    return array.astype(dtype, copy=copy)


def _where(condition: Array, if_true: Array, if_false: Array) -> Array:
    # NumPy would return an array without axes, which slows all that is then computed from it.
    if type(condition) is np.bool and type(if_true) is float and isinstance(if_false, np.floating):
        return type(if_false)(if_true) if condition else if_false
    return np.where(condition, if_true, if_false)


def _argmax(array: Array, *, axis: int | None = None, keepdims: bool = False) -> Array:
    return array.argmax(axis, keepdims=keepdims)


SHORTER_ROUTES = {
    "sum": partial(np.add.reduce, axis=None),
    "max": partial(np.maximum.reduce, axis=None),
    "min": partial(np.minimum.reduce, axis=None),
    "any": partial(np.logical_or.reduce, axis=None),
    "all": partial(np.logical_and.reduce, axis=None),
    "reshape": _reshape,
    "astype": _astype,
    "where": _where,
    "argmax": _argmax,
}
lean_numpy = ModuleType(np.__name__)
vars(lean_numpy).update(vars(np), **SHORTER_ROUTES)
