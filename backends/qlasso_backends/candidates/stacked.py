"""A batch in which each problem has candidates of its own, read by batched matrix products."""

import math
from dataclasses import dataclass

from ..generic.backend import Backend
from ..shapes import Array
from ..trees import record
from .base import Candidates


@record
@dataclass(frozen=True, slots=True)
class Stack:
    """The stored form, which has the shape of one problem's A."""

    rows: Array  # (b, p, q, m), so that a candidate is one run of memory

    @classmethod
    def viewing(cls, backend: Backend, matrices: Array) -> "Stack":
        """Take (b, m, p) or (b, m, p, q) as it is. A chunk is copied when its turn comes."""
        return cls(backend.passes.rows_of_each(matrices))

    @classmethod
    def of(cls, backend: Backend, rows: Array) -> "Stack":
        """Put the memory in order, as a product would otherwise copy it."""
        xp = backend.xp
        return cls(xp.reshape(xp.reshape(backend.asarray(rows), (-1,)), rows.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        _, p, q, m = self.rows.shape
        return (m, p) if q == 1 else (m, p, q)

    @property
    def ndim(self) -> int:
        return len(self.shape)


@record
@dataclass(slots=True, eq=False)
class Stacked(Candidates):
    backend: Backend
    A: Stack

    def _flat(self, rows: Array) -> Array:
        b, p, q, m = rows.shape
        return self.backend.xp.reshape(rows, (b, p * q, m))

    def correlate(self, dual: Array) -> Array:
        rows = self.A.rows
        return self.backend.xp.reshape(self._flat(rows) @ dual, (*rows.shape[:3], -1))

    def combine(self, coef: Array) -> Array:
        return (self._flat(coef).mT @ self._flat(self.A.rows)).mT

    def gram(self) -> Array:
        flat = self._flat(self.A.rows)
        return flat @ flat.mT

    def weighted_outer(self, weights: Array) -> Array:
        scaled = self._flat(self.A.rows * self.backend.xp.sqrt(weights)[..., None, None])
        return scaled.mT @ scaled

    def scores(self, dual: Array) -> Array:
        return self.backend.block_norms(self.correlate(dual))

    def squared_norms(self) -> Array:
        return self.backend.xp.sum(self.backend.dot(self.A.rows, self.A.rows), axis=-1)

    def gather(self, index: Array) -> Stack:
        return Stack(self.backend.take(self.A.rows, index))

    def members(self, rows: Array) -> Array:
        backend = self.backend
        every = self.A.rows
        if getattr(rows, "ndim", 0):
            return Stack(every[rows] if backend.on_host else backend.xp.take(every, rows, axis=0))
        return Stacked(backend, Stack.of(backend, every[rows, ...][None, ...])).side_by_side()

    def run_of(self, rows: slice) -> Stack:
        return Stack(self.backend.asarray(self.A.rows[rows, ...]))

    def chunk(self, rows: slice) -> Stack:
        return Stack.of(self.backend, self.A.rows[rows, ...])

    def for_many_gathers(self) -> Stack:
        return self.A

    def side_by_side(self) -> Array:
        xp = self.backend.xp
        _, _, q, m = self.A.rows.shape
        if q == 1:
            return xp.reshape(self.A.rows, (-1, m)).T
        return xp.permute_dims(xp.reshape(self.A.rows, (-1, q, m)), (2, 0, 1))

    def places(self, backend: Backend, rows: Array, index: Array | None) -> Array:
        p = self.A.shape[1]
        starts = backend.integers(p * rows)[..., None]
        return starts + (backend.arange(p) if index is None else index)

    def split(self) -> tuple[None, Stack]:
        return None, self.A

    def of_one(self, common: None, own: Stack) -> Array:
        return Stacked(self.backend, Stack(own.rows[None])).side_by_side()

    def dense(self) -> Array:
        return self._flat(self.A.rows).mT

    def matrices(self) -> Array:
        matrices = self.backend.xp.permute_dims(self.A.rows, (0, 3, 1, 2))
        return matrices[..., 0] if self.A.ndim == 2 else matrices

    def in_dtype_of(self, other: Backend) -> Stack:
        return Stack.of(other, self.A.rows)

    def on_host(self) -> Stack:
        return Stack(self.backend.to_host(self.A.rows))

    @property
    def array(self) -> Array:
        return self.A.rows

    def stored(self, array: Array) -> Stack:
        return Stack(array)

    def label(self, problem: int) -> str:
        return f"A[{problem}]"

    def copy_limit(self) -> int:
        return self.A.shape[1] // 2

    def read_cost(self) -> float:
        return math.prod(self.A.shape)

    def readers(self, problems: int) -> int:
        return 1

    def own_entries(self) -> int:
        return math.prod(self.A.shape)
