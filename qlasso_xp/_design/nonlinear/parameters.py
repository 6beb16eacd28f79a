"""A nonlinear model's parameters: one guess, or draws from a prior, as rows of a matrix."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array

from ..._tables.arrays import read_small
from ..._tables.frames import columns_of, is_series
from ..._tables.labels import is_pandas
from ..._tuning.effort import MOST_PARAMETERS


class Parameters(NamedTuple):
    values: Array  # (S, m)
    shares: Array  # (S,), positive
    numbers: Array  # each draw's place among the user's; empty for one guess
    shapes: dict[Any, tuple[int, ...]]  # by name; an array has the one name None

    @property
    def names(self) -> list[str]:
        return [
            f"{'theta' if name is None else name}{list(place) if place else ''}"
            for name, shape in self.shapes.items()
            for place in np.ndindex(shape)
        ]

    def theta(self, row: Array) -> Any:
        """Shape a row as the user's own. Axes after its first are kept, after each entry's own."""
        parts = {}
        start = 0
        for name, shape in self.shapes.items():
            size = math.prod(shape)
            parts[name] = (
                row[start : start + size].reshape((*shape, *row.shape[1:])) if shape else row[start]
            )
            start += size
        return parts.get(None, parts)

    def in_order(self, name: str, value: Any) -> Any:
        """Turn a dict by parameter into a vector. In a target, those left out count zero."""
        if not isinstance(value, Mapping) or not value or not set(value) <= set(self.shapes):
            return value
        if (lacking := [key for key in self.shapes if key not in value]) and name != "target":
            raise ValueError(f"{name} lacks the parameter {lacking[0]!r}")
        parts = [
            np.broadcast_to(read_small(name, value.get(key, 0), None), shape)
            for key, shape in self.shapes.items()
        ]
        return np.concatenate([part.ravel() for part in parts])

    def described(self, draw: int) -> str:
        values = ", ".join(
            f"{name}={x:.6g}" for name, x in zip(self.names, self.values[draw], strict=True)
        )
        return (
            f"draw {self.numbers[draw]} ({values})" if len(self.numbers) else f"params ({values})"
        )


def _is_list_of_dicts(draws: Any) -> bool:
    if not (isinstance(draws, list | tuple) and draws and isinstance(draws[0], Mapping)):
        return False
    for number, draw in enumerate(draws):
        if not isinstance(draw, Mapping) or draw.keys() != draws[0].keys():
            raise ValueError(f"draw {number} must have the first one's keys, {list(draws[0])}")
    return True


def read_parameters(params: Any, draws: Any, draw_weights: Any) -> Parameters:
    if (params is None) == (draws is None):
        found = "neither" if params is None else "both"
        raise ValueError(
            f"give exactly one of params, a guess, and draws, a sample from a prior; got {found}"
        )
    if draws is None and draw_weights is not None:
        raise ValueError("draw_weights was given without draws")
    name, given = ("params", params) if draws is None else ("draws", draws)
    if draws is not None and _is_list_of_dicts(given):
        given = {key: [draw[key] for draw in given] for key in given[0]}
    elif draws is None and is_pandas(given) and is_series(given):
        given = given.to_dict()
    elif (
        not isinstance(given, Mapping)
        and not is_series(given)
        and (columns := columns_of(given)) is not None
    ):
        given = {column.name: column.cells for column in columns}
    entries = given.items() if isinstance(given, Mapping) else [(None, given)]
    if nested := [key for key, x in entries if isinstance(x, Mapping)]:
        raise ValueError(
            f"{name}[{nested[0]!r}] is a dict, but each entry must be a number or an array"
        )
    parts = {
        key: read_small(name if key is None else f"{name}[{key!r}]", x, None) for key, x in entries
    }
    if draws is None:
        parts = {key: part[None] for key, part in parts.items()}
    elif count := max((len(part) for part in parts.values() if part.ndim), default=0):
        parts = {key: part if part.ndim else np.full(count, part) for key, part in parts.items()}
    lengths = {key: len(part) if part.ndim else None for key, part in parts.items()}
    if None in lengths.values() or len(set(lengths.values())) > 1:
        raise ValueError(
            "every entry of draws must have one value for each draw, along its first axis; got "
            f"the lengths {lengths}"
        )
    if not parts or any(not part.size for part in parts.values()):
        raise ValueError(f"{name} is empty")
    if (size := sum(part[0].size for part in parts.values())) > MOST_PARAMETERS:
        raise ValueError(
            f"{name} has {size:,} parameters, and at most {MOST_PARAMETERS:,} are supported; hold "
            "some of them fixed"
        )
    values = np.concatenate([part.reshape(len(part), -1) for part in parts.values()], axis=1)
    shares = (
        np.ones(len(values))
        if draw_weights is None
        else read_small("draw_weights", draw_weights, None)
    )
    if shares.shape != (len(values),) or shares.min() < 0 or not shares.any():
        raise ValueError(
            f"draw_weights must hold a non-negative number for each of the {len(values)} draws, "
            "and not only zeros"
        )
    shares = shares / shares.max()
    kept = np.flatnonzero(shares)
    shapes = {key: part.shape[1:] for key, part in parts.items()}
    return Parameters(
        values[kept], shares[kept] / shares.sum(), kept[: 0 if draws is None else None], shapes
    )


def facts_of_a_model(parameters: Parameters, errors: Array) -> tuple[tuple[str, str], ...]:
    count = len(parameters.numbers)
    source = (
        f"the mean of {count:,} draws, over which the criterion is averaged"
        if count
        else "one guess"
    )
    names = parameters.names
    means = parameters.shares @ parameters.values
    lines = [
        f"{name:<{max(map(len, names))}} = {mean:<10.6g} "
        + (f"expected standard error {error:.3g}" if error < np.inf else "not estimable on its own")
        for name, mean, error in zip(names, means, errors, strict=True)
    ]
    return ("parameters", source), *(("", line) for line in lines)
