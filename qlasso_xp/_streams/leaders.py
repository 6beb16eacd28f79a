"""Some of a stream's rows on the host, and the best of them by a score."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qlasso_backends import Array


class NumberedRows(NamedTuple):
    index: Array
    values: Array  # (N, q, m), in float32 if the source is no wider
    scores: Array

    def some(self, places: Array) -> "NumberedRows":
        return NumberedRows._make(x[places] for x in self)

    def spread(self, entries: Array, size: int) -> Array:
        """Return a sparse array for all the stream's rows, from one (N, ...) for these."""
        first, *others = cells = np.nonzero(entries)
        places = self.index[first], *others
        spread = sparse.coo_array((entries[cells], places), shape=(size, *entries.shape[1:]))
        return spread if others else spread.tocsr()


def joined(parts: Sequence[NumberedRows]) -> NumberedRows:
    return NumberedRows._make(map(np.concatenate, zip(*parts, strict=True)))


def union(parts: Sequence[NumberedRows]) -> NumberedRows:
    """Return each row once, in the stream's order."""
    index = np.unique(np.concatenate([x.index for x in parts]))
    dtype = np.result_type(*(x.values for x in parts))
    rows = NumberedRows(
        index, np.empty((len(index), *parts[0].values.shape[1:]), dtype), 0.0 * index
    )
    for part in reversed(parts):
        places = index.searchsorted(part.index)
        rows.values[places], rows.scores[places] = part.values, part.scores
    return rows


def leaders(
    scores: Array, fetch: Callable[[Array], NumberedRows], floor: float, size: int, copies: int
) -> NumberedRows:
    """Return the best rows that reach a floor, best first, with at most so many equal ones.

    The choice does not depend on the order in which the rows are met.
    """
    places = np.flatnonzero(scores >= floor)
    looked_at = size + size // 8
    while True:
        level = (
            floor
            if len(places) <= looked_at
            else np.partition(scores[places], -looked_at)[-looked_at]
        )
        rows = fetch(places[scores[places] >= level])
        flat = rows.values.reshape(len(rows.index), np.prod(rows.values.shape[1:]))
        # The key brings equal rows together, and shuffles other ties.
        keys = np.einsum("ij,j->i", flat, np.sin(np.arange(1, flat.shape[1] + 1) ** 2.0)) * 1e4 % 1
        order = np.lexsort((rows.index, keys, -rows.scores))
        is_copy = np.zeros(len(order), bool)
        tied = 1 + np.flatnonzero(np.diff(keys[order]) == 0)
        is_copy[tied] = np.all(flat[order[tied]] == flat[order[tied - 1]], axis=1)
        every = np.arange(len(order))
        order = order[every - np.maximum.accumulate(np.where(is_copy, 0, every)) < copies]
        if len(order) >= size or len(rows.index) == len(places):
            return rows.some(order[:size])
        looked_at *= 4


def contenders(
    scores: Array, fetch: Callable[[Array], NumberedRows], floor: float, size: int, copies: int
) -> NumberedRows:
    """Return rows among which are the `leaders`, in any order."""
    places = np.flatnonzero(scores >= floor)
    return fetch(places) if len(places) <= size else leaders(scores, fetch, floor, size, copies)


def best_of_strata(borders: Iterable[int], scores: Array) -> Array:
    """Return the first place of the best score between each two borders, and at either end."""
    ends = pairwise([0, *borders, len(scores)])
    return np.array([start + scores[start:stop].argmax() for start, stop in ends], int)
