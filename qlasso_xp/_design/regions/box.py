"""What the samplers of a region need to know of it."""

from typing import Any, Protocol

from qlasso_backends import Array

from .linear_limits import Limit
from .mixtures import Blends


class Box(Protocol):
    """Points hold the place of each level, and then the value in each range."""

    axes: list[Any]
    levels: list[Array]
    sizes: list[int]
    first_range: int
    low: Array
    high: Array
    limits: tuple[Limit, ...]
    mixture: tuple[Any, ...]
    parts: Array  # the axes of a blend
    blends: Blends

    @property
    def has_ranges(self) -> bool: ...

    def allows(self, points: Array) -> Array: ...

    def bounded(self, points: Array) -> Array: ...

    def spread(self, numbers: Array) -> tuple[Array, Array]: ...
