"""Checks of single options, which every public function shares."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

from qlasso_backends import backend_for, shape_of


def check_choice(name: str, value: Any, choices: Iterable[str | None]) -> None:
    choices = list(choices)
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, choices))}")


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def check_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    try:
        if isinstance(value, bool | str) or shape_of(name, value) != ():
            raise TypeError
        number = float(value)
    except TypeError:
        raise TypeError(f"{name} must be a single real number, got {value!r}") from None
    if not math.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        sign = "non-negative" if allow_zero else "positive"
        raise ValueError(f"{name} must be {sign} and finite, got {number}")
    return number


def refuse_gradients(name: str, value: Any, function: str) -> None:
    """PyTorch would otherwise leave a result out of its graph in silence."""
    control = backend_for({name: value}).control
    if not control.is_tracing(value) and control.records(value):
        raise ValueError(
            f"{name} requires grad, but {function} has no derivative: pass {name}.detach(), call "
            "it under torch.no_grad(), or use solve or approximate_design"
        )
