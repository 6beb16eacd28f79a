"""Some of a stream's rows on the host, and the best of them by a score."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qlasso_backends import Array


class Rows(NamedTuple):
    index: Array
    values: Array  # (N, q, m), in float64
    scores: Array

    def some(self, places: Array) -> "Rows":
        return Rows._make(x[places] for x in self)

    def spread(self, entries: Array, size: int) -> Array:
        """Return a sparse array for all the stream's rows, from one (N, ...) for these."""
        first, *others = cells = np.nonzero(entries)
        places = self.index[first], *others
        spread = sparse.coo_array((entries[cells], places), shape=(size, *entries.shape[1:]))
        return spread if others else spread.tocsr()


def joined(parts: Sequence[Rows]) -> Rows:
    return Rows._make(map(np.concatenate, zip(*parts, strict=True)))


def union(parts: Sequence[Rows]) -> Rows:
    """Return each row once, in the stream's order."""
    rows = joined(parts)
    return rows.some(np.unique(rows.index, return_index=True)[1])


def leaders(
    scores: Array, fetch: Callable[[Array], Rows], floor: float, size: int, copies: int
) -> Rows:
    """Return the best rows that reach a floor, best first, with at most so many equal ones.

    The choice does not depend on the order in which the rows are met.
    """
    places, looked_at = np.flatnonzero(scores >= floor), size + size // 8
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


def best_of_strata(strata: Array, scores: Array) -> Array:
    """Return the first place of the best score in each stratum, for sorted strata."""
    starts = np.flatnonzero(np.diff(strata, prepend=-1))
    ends = [*starts[1:], len(scores)]
    return np.array([a + scores[a:b].argmax() for a, b in zip(starts, ends, strict=True)], int)
