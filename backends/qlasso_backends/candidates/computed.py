"""Candidates that are never written out: any of them can be computed, on the host."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..resolve import backend_for
from ..shapes import Array, Unstored
from .shared import Shared


class Computed(Shared, Unstored):
    """A new kind needs only `rows`, and may override any product that it can form more cheaply.

    It is its own stored form, so it serves as A, and its `T` as the rows of a design function.
    """

    def __init__(self, shape: tuple[int, ...], dtype: Any = np.float64) -> None:
        """The shape is (m, p) or (m, p, q)."""
        self.shape = shape
        self.dtype = np.dtype(dtype)
        super().__init__(backend_for({"A": np.zeros(1, dtype)}), self)

    @abstractmethod
    def rows(self, index: Array) -> Array:
        """Return the candidates with some numbers, in any order, as (n, q, m)."""

    def survey(self, dual: Array) -> tuple[Array, Array]:
        if type(self).scores is Shared.scores:
            return super().survey(dual)
        return self.squared_norms(), self.scores(dual)

    def on_host(self) -> "Computed":
        return self

    @property
    def T(self) -> "ComputedRows":
        return ComputedRows(self)

    def __getitem__(self, key: Any) -> Array:
        features, index = (*key, ...)[:2] if isinstance(key, tuple) else (key, ...)
        return np.moveaxis(self.T[index], -1, 0)[features]


class ComputedRows(Unstored):
    """The same candidates as (p, m) or (p, q, m)."""

    def __init__(self, columns: Computed) -> None:
        self.T = columns
        self.dtype = columns.dtype
        self.shape = *columns.shape[1:], columns.shape[0]

    def __getitem__(self, key: Any) -> Array:
        index = key[0] if isinstance(key, tuple) else key
        if index is ... or isinstance(index, slice):
            index = np.arange(*(slice(None) if index is ... else index).indices(self.shape[0]))
        rows = self.T.rows(np.ravel(index))
        return np.asarray(rows, self.dtype).reshape(*np.shape(index), *self.shape[1:])


class Transformed(Computed):
    """Other candidates after a change of variables, which is made as they are read."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, rows: Callable[[Array], Array]) -> None:
        super().__init__(shape, dtype)
        self._rows = rows

    def rows(self, index: Array) -> Array:
        return self._rows(index)
