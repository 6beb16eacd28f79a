"""What a library's kernels offer. They only propose: nothing that they return is trusted."""

import os
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from ..shapes import Array

WANTED = os.environ.get("QLASSO_XP_KERNELS") != "0"
# The outcomes of `team/team.h`.
SOLVED, STALLED, TOO_COARSE = range(3)


class Blank(NamedTuple):
    """An array for a kernel to fill."""

    shape: tuple[int, ...]
    dtype: Any


class Lassos(NamedTuple):
    """A batch of b problems with one target each."""

    A: Array  # (1, m, p) or (b, m, p)
    targets: Array  # (b, m)
    lams: Array  # (b,)
    allowed: Array  # (b,), the most rounds
    start: Array = None  # (b, p)
    pools: Array = None  # (b, n), sorted; without them, every candidate


class Proposal(NamedTuple):
    coef: Array  # (b, p)
    dual: Array  # (b, m)
    rounds: Array
    outcomes: Array


class Designs(NamedTuple):
    """A batch of b relaxations, with M(w) = P + Σ wᵢAᵢAᵢᵀ. What they share has an axis of one."""

    rows: Array  # (b, n, q, m)
    targets: Array  # (b, m, r)
    known: Array  # (b, m, m), P
    lower: Array  # (b, n)
    upper: Array  # finite
    start: Array = None  # (b, n), which need not be feasible

    @property
    def size(self) -> int:
        return max(x.shape[0] for x in self if x is not None)


class NewtonSettings(NamedTuple):
    tol: float  # on the gain of an exchange, relative to the highest gain
    rounds: int
    capacity: int  # for weights between their bounds
    offers: int  # of weights on either bound, in each round
    is_determinant: bool
    spreads_ties: bool


class Weighting(NamedTuple):
    weights: Array  # (b, n)
    rounds: Array
    outcomes: Array


class Shortlists(NamedTuple):
    """A batch of b shortlists of n candidates. With no targets, a search raises information."""

    gram: Array  # (b, n, n)
    correlations: Array  # (b, n, r), with the target
    room: Array  # (b, n), for more runs
    labels: Array  # (b, n), which may repeat
    starts: Array = None  # (b, filled), the runs so far; by default the first places
    moments: Array = None  # (b, n, n), the correlations' products, in place of them: r is then 0


class Moves(NamedTuple):
    runs: int
    filled: int
    additions: int  # greedy ones
    steps: int  # of a tabu walk
    seed: int
    fixed: int = 0  # so many of the first runs stay


class Kernels(ABC):
    @abstractmethod
    def pivot(self, lassos: Lassos, capacity: int, tol: float) -> Proposal:
        """Lower each objective on its pool, until no score there exceeds the level by `tol` of it.

        A support holds at most `capacity` candidates.
        """

    @abstractmethod
    def newton(self, designs: Designs, settings: NewtonSettings) -> Weighting:
        """Minimise tr KᵀM⁻¹K, or −log det M, over weights within their bounds that sum to one."""

    def exchange(self, shortlists: Shortlists, moves: Moves) -> Array:
        """Return the places (b, runs) of better designs. A library that compiles needs none."""
        raise NotImplementedError

    def top_k(self, values: Array, k: int) -> Array:
        """Return the sorted places of each row's k largest values. Only pools need this."""
        raise NotImplementedError
