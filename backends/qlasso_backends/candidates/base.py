"""What every kind of candidates can do.

Candidate i is a block Aᵢ of m rows and q columns. Duals Y are (m, r) and coefficients X are
(p, q, r), each after the axis of a batch if there is one.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..generic.backend import Backend
from ..host.kernels.coarse import CoarseCopy
from ..shapes import Array


class Candidates(ABC):
    __slots__ = ()

    backend: Backend
    # The stored form, which a model holds. It has the shape (m, p) or (m, p, q).
    A: Any

    # Products

    @abstractmethod
    def correlate(self, dual: Array) -> Array:
        """Return AᵀY, as (..., p, q, r)."""

    @abstractmethod
    def combine(self, coef: Array) -> Array:
        """Return AX."""

    @abstractmethod
    def gram(self) -> Array:
        """Return AᵀA."""

    @abstractmethod
    def weighted_outer(self, weights: Array) -> Array:
        """Return Σ wᵢ AᵢAᵢᵀ."""

    @abstractmethod
    def scores(self, dual: Array) -> Array:
        """Return ‖AᵢᵀY‖, as (..., p)."""

    @abstractmethod
    def squared_norms(self) -> Array:
        """Return ‖Aᵢ‖²."""

    def survey(self, dual: Array) -> tuple[Array, Array]:
        """Return `squared_norms` and `scores`, in one pass if that is possible."""
        return self.squared_norms(), self.scores(dual)

    def coarse_copy(self, dual: Array) -> CoarseCopy | None:
        """Survey A and round it to 8 bits for every problem's passes, if that is possible."""
        return None

    # Parts, as stored forms

    @abstractmethod
    def gather(self, index: Array) -> Any:
        """Keep some candidates. The index may have a row for each problem."""

    @abstractmethod
    def members(self, rows: Array) -> Any:
        """Keep some problems of a batch. An index without axes keeps one, with no batch axis."""

    @abstractmethod
    def run_of(self, rows: slice) -> Any:
        """Keep a run of the problems, in the working dtype."""

    @abstractmethod
    def chunk(self, rows: slice) -> Any:
        """Like `run_of`, and laid out for many passes."""

    @abstractmethod
    def for_many_gathers(self) -> Any:
        """Return A, or if that is small a copy from which candidates are quicker to gather."""

    @abstractmethod
    def side_by_side(self) -> Array:
        """Return the candidates of all the problems as one A, without a copy."""

    @abstractmethod
    def places(self, backend: Backend, rows: Array, index: Array | None) -> Array | None:
        """Return where some problems' candidates stand in `side_by_side`; None is all of them."""

    @abstractmethod
    def split(self) -> tuple[Any, Any]:
        """Return what the problems have in common, and what has a row for each; either is None."""

    @abstractmethod
    def of_one(self, common: Any, own: Any) -> Array:
        """Return one problem's A from those two parts, once it has its own row of the second."""

    # Other forms

    @abstractmethod
    def dense(self) -> Array:
        """Return an ordinary array (..., m, p·q)."""

    @abstractmethod
    def matrices(self) -> Array:
        """Return an array (1 or b, m, p, ...), which `Inputs` of a batch can be made from."""

    @abstractmethod
    def in_dtype_of(self, other: Backend) -> Any:
        """Return the stored form for another dtype, in the same place."""

    @abstractmethod
    def on_host(self) -> Any:
        """Return the stored form for NumPy."""

    @property
    @abstractmethod
    def array(self) -> Array:
        """The array in the stored form, which may have a derivative."""

    @abstractmethod
    def stored(self, array: Array) -> Any:
        """Return the stored form of another such array."""

    @abstractmethod
    def label(self, problem: int) -> str:
        """Return what an error calls a problem's A."""

    # Costs

    @abstractmethod
    def copy_limit(self) -> int:
        """Return how many candidates may be gathered merely to save time."""

    @abstractmethod
    def read_cost(self) -> float:
        """Return what a pass costs, in entries of a dense array on the device."""

    def is_at_hand(self) -> bool:
        """Say whether the host's kernels can read any entry from memory as it is."""
        return type(self.array) is np.ndarray

    @abstractmethod
    def readers(self, problems: int) -> int:
        """Return how many of so many problems one reading of the entries serves."""

    @abstractmethod
    def own_entries(self) -> int:
        """Return how many more entries are in memory with each problem of a batch."""
