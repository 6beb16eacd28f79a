"""What every kind of candidates can do.

Candidate i is a block Aᵢ of m rows and q columns. Duals Y are (m, r) and coefficients X are
(p, q, r), each after the axis of a batch if there is one.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from ..generic.backend import Backend
from ..shapes import Array


class Candidates(ABC):
    __slots__ = ()

    backend: Backend
    # The stored form, which a model holds. It has the shape (m, p) or (m, p, q).
    A: Any
    # Whether a batch's problems have the same candidates, so that one pass or copy serves them all.
    is_shared: ClassVar[bool] = True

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
