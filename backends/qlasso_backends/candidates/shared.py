"""One matrix for all the problems: dense, sparse, mapped or sharded, as the backend reads it."""

from dataclasses import dataclass
from typing import Any

from ..generic.backend import Backend
from ..host.kernels.coarse import CoarseCopy
from ..resolve import host_backend
from ..shapes import Array
from ..trees import record
from .base import Candidates
from .stacked import Stack


@record
@dataclass(slots=True, eq=False, repr=False)
class Shared(Candidates):
    backend: Backend
    A: Array

    def correlate(self, dual: Array) -> Array:
        return self.backend.passes.correlate(self.A, dual)

    def combine(self, coef: Array) -> Array:
        return self.backend.passes.combine(self.A, coef)

    def gram(self) -> Array:
        return self.backend.passes.gram(self.A)

    def weighted_outer(self, weights: Array) -> Array:
        return self.backend.passes.weighted_outer(self.A, weights)

    def scores(self, dual: Array) -> Array:
        return self.backend.passes.scores(self.A, dual)

    def squared_norms(self) -> Array:
        return self.backend.passes.squared_norms(self.A)

    def survey(self, dual: Array) -> tuple[Array, Array]:
        return self.backend.passes.survey(self.A, dual)

    def coarse_copy(self, dual: Array) -> CoarseCopy | None:
        return host_backend(self.backend).passes.coarse_copy(self.A, dual)

    def gather(self, index: Array) -> Any:
        passes, xp = self.backend.passes, self.backend.xp
        if index.ndim == 1:
            return passes.columns(self.A, index)
        columns = passes.dense(passes.columns(self.A, xp.reshape(index, (-1,))))
        return Stack.of(self.backend, xp.reshape(columns.T, (*index.shape, -1, self.A.shape[0])))

    def members(self, rows: Array) -> Array:
        return self.A

    def run_of(self, rows: slice) -> Array:
        return self.A

    def chunk(self, rows: slice) -> Array:
        return self.A

    def for_many_gathers(self) -> Array:
        return self.backend.passes.for_many_gathers(self.A)

    def side_by_side(self) -> Array:
        return self.A

    def places(self, backend: Backend, rows: Array, index: Array | None) -> Array | None:
        return index

    def split(self) -> tuple[Array, None]:
        return self.A, None

    def of_one(self, common: Array, own: None) -> Array:
        return common

    def dense(self) -> Array:
        return self.backend.passes.dense(self.A)

    def matrices(self) -> Array:
        return self.A[None]

    def in_dtype_of(self, other: Backend) -> Array:
        return other.passes.adopt(self.A)

    def on_host(self) -> Array:
        return host_backend(self.backend).passes.adopt(self.backend.to_host(self.A))

    @property
    def array(self) -> Array:
        return self.A

    def stored(self, array: Array) -> Array:
        return array

    def label(self, problem: int) -> str:
        return "A"

    def copy_limit(self) -> int:
        return self.backend.passes.copy_limit(self.A)

    def read_cost(self) -> float:
        return self.backend.passes.read_cost(self.A)

    def readers(self, problems: int) -> int:
        return problems

    def own_entries(self) -> int:
        return 0
