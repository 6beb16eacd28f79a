"""Read a region's linear limits, and find settings that meet them or the limits to blame."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, milp

from qlasso_backends import Array

from ..._tables.arrays import NUMBER

# The coefficients by factor, and the least and the largest sum; None leaves a side open.
Limit = tuple[dict[Any, float], float | None, float | None]
FORM = "(coefficients, low, high), such as ({'salt': 1, 'flour': -0.1}, None, 0)"


def read_linear_limits(limits: Any, numbers: list[Any], categories: list[Any]) -> tuple[Limit, ...]:
    if limits is None:
        return ()
    if not isinstance(limits, list | tuple):
        raise TypeError(f"limits must be a list of {FORM}; got {type(limits).__name__}")
    limits = [limits] if limits and isinstance(limits[0], Mapping) else limits
    return tuple(_read_limit(f"limits[{k}]", x, numbers, categories) for k, x in enumerate(limits))


def _read_limit(name: str, limit: Any, numbers: list[Any], categories: list[Any]) -> Limit:
    if not (isinstance(limit, list | tuple) and len(limit) == 3 and isinstance(limit[0], Mapping)):
        raise ValueError(f"{name} must be {FORM}; got {limit!r}")
    coefficients, *ends = limit
    for factor, value in coefficients.items():
        if factor in categories:
            raise ValueError(f"{name}: the levels of {factor!r} are no numbers; use where for them")
        if factor not in numbers:
            raise ValueError(f"{name} names {factor!r}, but the numeric factors are {numbers}")
        if not (isinstance(value, NUMBER) and math.isfinite(value)):
            raise ValueError(
                f"{name}: the coefficient of {factor!r} is {value!r}, no finite number"
            )
    if not any(coefficients.values()):
        raise ValueError(f"{name} has no coefficient other than zero")
    low, high = (
        None if x == open_end else x
        for x, open_end in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if not all(x is None or (isinstance(x, NUMBER) and math.isfinite(x)) for x in (low, high)):
        raise ValueError(f"{name}: low and high must be numbers or None, got {tuple(ends)}")
    if low is not None and high is not None and low > high:
        raise ValueError(f"{name} is reversed: its low end {low:g} is above its high end {high:g}")
    low, high = (None if x is None else float(x) for x in (low, high))
    return {factor: float(value) for factor, value in coefficients.items()}, low, high


def limit_text(limit: Limit) -> str:
    coefficients, low, high = limit
    terms = [
        f"{'-' if value < 0 else '+'} {f'{abs(value):g} ' * (abs(value) != 1)}{factor}"
        for factor, value in coefficients.items()
    ]
    total = " ".join(terms).removeprefix("+ ")
    if low is not None and low == high:
        return f"{total} = {low:g}"
    return (
        ("" if low is None else f"{low:g} <= ") + total + ("" if high is None else f" <= {high:g}")
    )


def extreme_point(
    matrix: Array, ends: Array, levels: list[Array], box: Array, rng: np.random.Generator
) -> Array | None:
    """Return a random vertex of ends[0] ≤ matrix · values ≤ ends[1], or None if there is none.

    Its first entries are places among `levels`, and the others are values within the `box`.
    """
    first = len(levels)
    low, high = box[:, len(levels) :]
    # The unknowns are an indicator of each level, and then the share of each range.
    sizes = [len(x) for x in levels]
    count = sum(map(len, levels))
    rows = matrix @ block_diag(*(x[None] for x in levels), np.diag(high - low)).reshape(
        -1, count + len(low)
    )
    scales = np.maximum(np.abs(rows).max(axis=1), 1e-300)
    owners = np.r_[np.repeat(np.arange(first), sizes), np.full(len(low), -1)]
    conditions = [
        LinearConstraint(rows / scales[:, None], *(ends - matrix[:, first:] @ low) / scales)
    ]
    if first:
        conditions.append(LinearConstraint(1.0 * (owners == np.arange(first)[:, None]), 1, 1))
    found = milp(
        rng.standard_normal(len(owners)),
        constraints=conditions,
        integrality=owners >= 0,
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 1.0},
    ).x
    if found is None:
        return None
    places = [found[owners == k].argmax() for k in range(first)]
    return np.r_[places, low + found[count:] * (high - low)]
