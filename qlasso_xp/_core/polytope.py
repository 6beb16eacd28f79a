"""Weights under linear constraints."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from qlasso_backends import Array, Backend

from .box_qp import CLOSE, Quadratic, minimise
from .feasible import Bounds, FeasibleSet
from .programs import LinearRows, UnsolvedError, maximise_by_columns


class Vertex(NamedTuple):
    """What a linear program says about some gains."""

    counts: Array | None  # a feasible design with the largest sum of them, if one was found
    surplus: Array  # each gain less the price of what its run uses up
    largest: float  # an upper bound on Σ wᵢgᵢ
    multipliers: Array  # of the rows


@dataclass(frozen=True, eq=False)
class CountPolytope(FeasibleSet):
    """Bounds, and linear constraints whose first row is the total: `runs`, or at most that."""

    bounds: Bounds
    rows: LinearRows
    anchor: Array  # candidates that hold a feasible design
    deadline: float = math.inf  # after which a program is left unfinished

    needs_host: ClassVar[bool] = True

    def restrict(self, index: Array) -> "CountPolytope":
        # A pool is small, and all of it goes into each program.
        bounds = self.bounds.restrict(index)
        rows = self.rows.restrict(index)
        return replace(self, bounds=bounds, rows=rows, anchor=np.arange(len(index)))

    def vertex(self, gains: Array) -> Vertex:
        """For any multipliers μ, Σ wᵢgᵢ ≤ μ·limits + max Σ wᵢ(g − μC)ᵢ within the bounds."""
        bounds = self.bounds
        matrix, low, high = self.rows
        top = gains.max() or 1.0
        try:
            found = maximise_by_columns(
                gains / top, bounds.lower, bounds.upper, self.rows, self.anchor, self.deadline
            )
        except UnsolvedError:
            found = None
        multipliers = np.zeros(len(low)) if found is None else top * found.multipliers
        limits = np.where(multipliers > 0, high, np.where(multipliers < 0, low, 0.0))
        surplus = gains - multipliers @ matrix
        # Where the total may fall short, weight that would lose stays unspent.
        rest = bounds.largest_sum(surplus if low[0] == high[0] else np.maximum(surplus, 0))
        rest += 0 if low[0] == high[0] else bounds.lower @ np.minimum(surplus, 0) / bounds.runs
        largest = max(multipliers @ limits / bounds.runs + rest, 0.0)
        return Vertex(None if found is None else found.counts, surplus, largest, multipliers)

    def price(self, backend: Backend, scores: Array) -> tuple[Array, Array]:
        own = np.asarray(backend.to_host(scores), dtype=float).reshape(-1)
        if not 0 < (top := own.max()) < np.inf:
            return scores, backend.full(scores.shape[:-1], top)
        _, surplus, largest, _ = self.vertex((own / top) ** 2)
        ranks = np.maximum(1 + surplus, 0).reshape(scores.shape)
        return backend.asarray(ranks), backend.full(scores.shape[:-1], top * np.sqrt(largest))

    def best_support(self, gains: Array) -> Array:
        """Return the candidates of a feasible design with the largest sum of gains."""
        counts = self.vertex(gains).counts
        return self.anchor if counts is None else np.flatnonzero(counts > 1e-9)

    def project(self, backend: Backend, values: Array, scaling: Array, alive: Array) -> Array:
        start = np.clip(values, 0, 1 / len(values))
        return backend.asarray(
            self.descend(Quadratic(1 / scaling, (values - start) / scaling, start))
        )

    def spread_like(self, backend: Backend, weights: Array, alive: Array) -> Array:
        return backend.asarray(
            self.descend(Quadratic(1 / weights, 1 + 0 * weights, weights), np.inf)
        )

    def descend(self, quadratic: Quadratic, close: float = CLOSE) -> Array:
        runs = self.bounds.runs
        matrix, low, high = self.rows
        box = self.bounds.lower / runs, self.bounds.upper / runs
        return minimise(
            quadratic, box, (matrix.toarray(), low / runs, high / runs), close, self.deadline
        )
