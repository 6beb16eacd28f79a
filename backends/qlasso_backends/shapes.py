"""The shape of the candidate matrix, (m, p) or (m, p, q), and how it is cut into runs."""

import math
from itertools import pairwise
from typing import Any, TypeAlias

Array: TypeAlias = Any

# Elements in a block of A, where a computation needs a temporary of the block's size.
BLOCK_ELEMENTS = 2**21


class Unstored:
    """Stands for a NumPy array whose entries exist only while a slice of it is read."""

    shape: tuple[int, ...]
    dtype: Any
    T: Any

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, key: Any) -> Array:
        raise NotImplementedError

    def __array__(self, *_: Any, **__: Any) -> Array:
        return self[...]


def by_draws(xp: Any, matrix: Array, draws: int) -> Array:
    """Split the rows (S·m, ...) among S draws, as (S, m, the rest)."""
    return xp.reshape(matrix, (draws, matrix.shape[0] // draws, -1))


def responses(A: Array) -> int:
    """Return q, the number of columns that each candidate owns."""
    return 1 if A.ndim == 2 else A.shape[2]


def column_ranges(p: int, width: int) -> list[slice]:
    """Cut p candidates into runs of at most `width`."""
    width = max(1, width)
    return [slice(start, min(start + width, p)) for start in range(0, p, width)]


def even_ranges(p: int, count: int) -> list[slice]:
    """Cut p candidates into `count` runs of nearly equal length."""
    return [slice(*edges) for edges in pairwise(p * k // count for k in range(count + 1))]
