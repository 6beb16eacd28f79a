"""Choose the library, device and dtype of a computation from its arguments."""

import numbers
import sys
from functools import cache
from types import NoneType
from typing import Any

import array_api_compat as compat
import array_api_extra as xpx
import numpy as np

from .generic.backend import Backend
from .host.backend import NumpyBackend
from .host.namespace import lean_numpy
from .host.storage import is_sparse
from .shapes import Unstored


@cache
def _host_backend(itemsize: int) -> NumpyBackend:
    return NumpyBackend(lean_numpy, np.dtype(f"f{itemsize}"))


def host_backend(like: Backend | None = None) -> NumpyBackend:
    """Return NumPy in float64, or in the dtype of another backend."""
    return _host_backend(8 if like is None else like.itemsize)


def _is_numpys(value: Any) -> bool:
    return isinstance(value, np.ndarray | Unstored) or is_sparse(value)


def is_array(value: Any) -> bool:
    """Tell an array, which belongs to a library, from numbers and lists, which suit any."""
    if isinstance(value, np.generic):
        return False
    return _is_numpys(value) or compat.is_array_api_obj(value)


def shape_of(name: str, value: Any) -> tuple[int, ...]:
    """Return an argument's shape, after checking that it holds real numbers."""
    if type(value) is float:
        return ()
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value.shape
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or drop them first")
    if not is_array(value):
        value = _as_numpy(name, value)
    elif compat.is_torch_array(value):
        from .torch_backend import check_tensor

        check_tensor(name, value)
    elif compat.is_dask_array(value):
        raise TypeError(
            f"{name} is a Dask array, which every pass would compute anew; pass {name}.compute(), "
            "or qx.stream of its rows"
        )
    xp = _namespace(value)
    if isinstance(value.dtype, np.dtype):
        # bfloat16 and its like are NumPy dtypes of the kind "V".
        is_complex = value.dtype.kind == "c"
        is_real = value.dtype.kind in "biuf" or "float" in value.dtype.name
    else:
        is_complex = xp.isdtype(value.dtype, "complex floating")
        is_real = not is_complex
    if not is_real:
        found = "complex numbers" if is_complex else f"values of type {value.dtype}"
        raise TypeError(f"{name} must hold real numbers, but holds {found}")
    return tuple(value.shape)


def _as_numpy(name: str, value: Any) -> Any:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: {error}") from None
    # Integers beyond 64 bits and fractions stay Python objects.
    if array.dtype == object and all(isinstance(x, numbers.Real) for x in array.flat):
        try:
            return array.astype(float)
        except OverflowError:
            raise ValueError(f"{name} holds a number that is too large for float64") from None
    return array


def backend_for(data: dict[str, Any], others: dict[str, Any] | None = None) -> Backend:
    """Return the backend for named arguments. Only those in `data` decide the dtype."""
    given = {**data, **(others or {})}
    # The usual case is a tenth of a small solve if it takes the general way.
    if all(type(x) in (np.ndarray, float, NoneType) for x in given.values()):
        wide = {_is_wide(x) for x in data.values() if getattr(x, "ndim", 0)} - {None}
        return _host_backend(4 if wide == {False} else 8)
    named = {name: x for name, x in given.items() if is_array(x)}
    # A single number on the host suits any library.
    named = {name: x for name, x in named.items() if not (_namespace(x) is np and x.ndim == 0)}
    wide = {_is_wide(x) for name, x in named.items() if name in data} - {None}
    libraries = {name: _namespace(x) for name, x in named.items()}

    if "jax" in sys.modules and any(compat.is_jax_array(x) for x in named.values()):
        from .xla.control import is_tracing

        if is_tracing(*named.values()):
            # NumPy arrays are ordinary constants of a traced function.
            libraries = {name: xp for name, xp in libraries.items() if xp is not np}
    if len(set(libraries.values())) > 1:
        found = ", ".join(
            f"{name} is from {xp.__name__.removeprefix('array_api_compat.')}"
            for name, xp in libraries.items()
        )
        raise TypeError(f"the arguments mix array libraries ({found}); convert them to one")

    xp = next(iter(libraries.values()), np)
    if xp is np:
        return _host_backend(4 if wide == {False} else 8)
    arrays = {name: named[name] for name in libraries}
    if compat.is_jax_namespace(xp):
        from .xla.placement import jax_backend_for

        return jax_backend_for(arrays, single=wide == {False})

    device = _common_device(arrays)
    dtype = (xp.float64 if any(wide) else xp.float32) if wide else None
    if dtype is None:
        dtype = xpx.default_dtype(xp, device=device)
    if compat.is_cupy_namespace(xp):
        from .cupy_backend import CupyBackend

        return CupyBackend(xp, dtype, device)
    if compat.is_torch_namespace(xp):
        from .torch_backend import TorchBackend, torch_namespace

        return TorchBackend(torch_namespace, dtype, device)
    return Backend(xp, dtype, device)


def _namespace(array: Any) -> Any:
    return np if _is_numpys(array) else compat.array_namespace(array)


def _is_wide(array: Any) -> bool | None:
    """Say whether a floating array needs float64; None for integers and booleans."""
    if isinstance(array.dtype, np.dtype):
        return None if array.dtype.kind in "biu" else array.dtype.itemsize > 4
    xp = _namespace(array)
    return xp.finfo(array.dtype).bits > 32 if xp.isdtype(array.dtype, "real floating") else None


def _common_device(arrays: dict[str, Any]) -> Any:
    devices = {name: compat.device(x) for name, x in arrays.items()}
    first = next(iter(devices.values()))
    if any(device != first for device in devices.values()):
        found = ", ".join(f"{name} is on {device}" for name, device in devices.items())
        raise ValueError(f"the arguments are on different devices ({found}); move them to one")
    return first
