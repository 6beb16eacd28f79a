"""Where a user's library meets ours: lists of its arrays, its functions and its compiler."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np

from .host.storage import is_sparse
from .resolve import backend_for, is_array, shape_of
from .shapes import Array

Function = TypeVar("Function", bound=Callable[..., Any])


def is_on_a_device(value: Any) -> bool:
    """Say whether it is an array of another library than NumPy and SciPy."""
    return not isinstance(value, np.ndarray) and is_array(value) and not is_sparse(value)


def on_its_device(array: Array) -> AbstractContextManager[Any]:
    """CuPy runs an operation on the current GPU, wherever its operands are."""
    return array.device if type(array).__module__ == "cupy" else nullcontext()


def as_numpy(value: Any) -> Any:
    """Fetch a device's array, or those in a list. Anything else stays as it is."""
    if isinstance(value, list | tuple):
        return [as_numpy(part) for part in value]
    return backend_for({"value": value}).to_host(value) if is_on_a_device(value) else value


def _holds_device_arrays(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return is_on_a_device(value)
    # Looking at every number of a long list would take as long as reading it.
    return any(map(_holds_device_arrays, value if len(value) <= 8 else (value[0], value[-1])))


def joined_arrays(name: str, value: Any) -> Any:
    """Join a list of one library's arrays, which NumPy could not read off a device."""
    if not isinstance(value, list | tuple) or not _holds_device_arrays(value):
        return value
    parts = [joined_arrays(name, part) for part in value]
    if len({shape_of(name, part) for part in parts}) > 1:
        raise ValueError(f"{name} is not rectangular")
    backend = backend_for({f"{name}[{k}]": part for k, part in enumerate(parts)})
    with backend.scope():
        return backend.xp.stack([backend.asarray(part) for part in parts])


def _converters() -> Iterator[Callable[[Array], Array]]:
    if (torch := sys.modules.get("torch")) is not None:
        yield torch.tensor
        if (device := torch.accelerator.current_accelerator()) is not None:
            yield partial(torch.tensor, device=device)
    if (cupy := sys.modules.get("cupy")) is not None:
        yield cupy.asarray


def for_numpy(function: Callable[..., Any], *example: Array) -> Callable[..., Any]:
    """Let a function that was written for PyTorch or CuPy take NumPy's arrays and return them."""

    def call(convert: Callable[[Array], Array], *arrays: Array) -> Any:
        return as_numpy(function(*map(convert, arrays)))

    try:
        if type(function(*example)).__module__ != "cupy":
            return partial(call, lambda x: x)
    except (TypeError, RuntimeError, AttributeError):
        pass
    for convert in _converters():
        try:
            call(convert, *example)
        # It was not written for this one.
        except Exception:
            continue
        return partial(call, convert)
    return partial(call, lambda x: x)


def never_traced_by_torch(function: Function) -> Function:
    """Under `torch.compile` the call is one graph break, and runs as it does eagerly."""
    hidden: list[Callable[..., Any]] = []

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if "torch._dynamo" not in sys.modules:
            return function(*args, **kwargs)
        if not hidden:
            hidden.append(sys.modules["torch"].compiler.disable(function))
            # This frame has nothing to compile, and would be looked at again for each new shape.
            sys.modules["torch._dynamo"].eval_frame.skip_code(cast(Any, wrapper).__code__)
        return hidden[0](*args, **kwargs)

    # The mark that `disable` leaves, which needs no import of PyTorch.
    wrapper._torchdynamo_disable = True  # type: ignore[attr-defined]
    return cast(Function, wrapper)
