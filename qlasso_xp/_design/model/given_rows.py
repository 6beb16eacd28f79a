"""The user's rows where they are stored: read in blocks, or a few at a time on the host."""

from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, backend_for, column_ranges, host_backend, responses

from ..._core.arithmetic import compiled
from ..._driver.pools import gathered
from ..._tuning.whitening import BLOCK
from ..read.question import Question
from .estimability import unit_rows


def fetch_rows(backend: Backend, A: Array, index: Array) -> Array:
    """Return some candidates as (N, q, m), in float64 on the host."""
    shape = len(index), responses(A), A.shape[0]
    if not len(index):
        return np.zeros(shape)
    part = gathered(backend, A, None, backend.integers(index))[0]
    columns = host_backend().passes.dense(backend.to_host(part))
    # What was gathered is a copy already, unless it is a view of a device's array.
    return np.array(columns.T, order="C", copy=None if backend.on_host else True).reshape(shape)


def in_frame(rows: Array, scaling: Array) -> Array:
    """Multiply by a matrix, for which a vector stands if it is diagonal."""
    return rows * scaling if scaling.ndim == 1 else rows @ scaling


class GivenRows(NamedTuple):
    """A on its backend, with each row's noise deviation on the host: a number, (p,) or (p, q)."""

    backend: Backend
    A: Array
    deviations: Array

    @property
    def wide(self) -> Backend:
        """Where blocks are worked on."""
        return self.backend.in_float64() or host_backend()

    def spans(self) -> list[slice]:
        m, p = self.A.shape[:2]
        size = BLOCK if self.backend.on_host else 4 * BLOCK
        return column_ranges(p, max(size // m, m) // responses(self.A))

    def block(self, run: Array | slice) -> Array:
        """Return the rows of some candidates in float64, as (n·q, m)."""
        if not isinstance(run, slice):
            part = self.backend.passes.columns(self.A, run)
        else:
            part = self.A if run == slice(0, self.A.shape[1]) else self.A[:, run, ...]
        if self.wide.on_host:
            return self.wide.passes.dense(self.backend.to_host(part)).T
        return self.wide.asarray(self.backend.passes.dense(part)).T

    def some(self, index: Array) -> Array:
        return fetch_rows(self.backend, self.A, index)

    def precisions(self, index: Array | slice) -> Array:
        """Return one over some candidates' deviations, shaped to multiply their (N, q, m) rows."""
        if not self.deviations.ndim:
            return (1 / self.deviations).reshape(1, 1, 1)
        return 1 / self.deviations.reshape(self.A.shape[1], -1, 1)[index]

    def reach(self, scaling: Array, directions: Array) -> Array:
        """Return how far each candidate's unit rows in a frame reach along some directions."""
        wide = self.wide
        given = wide.asarray(scaling), wide.asarray(directions)
        parts = [wide.to_host(_reach(wide, self.block(run), *given)) for run in self.spans()]
        return np.concatenate(parts).reshape(self.A.shape[1], -1).max(axis=1)


@compiled
def _reach(backend: Backend, rows: Array, scaling: Array, directions: Array) -> Array:
    products = unit_rows(backend.xp, in_frame(rows, scaling)) @ directions
    return backend.xp.sqrt(backend.dot(products, products))


def accuracy_of(question: Question) -> float:
    """With a prior, even the rounding in float32 candidates is information like any other."""
    backend = backend_for({"candidates": question.candidates.values})
    return max((host_backend() if question.prior.exists else backend).eps, question.accuracy)


def given_rows_of(question: Question) -> GivenRows:
    values = question.candidates.values
    backend = backend_for({"candidates": values})
    return GivenRows(backend, backend.passes.columns_of(values), question.deviations)
