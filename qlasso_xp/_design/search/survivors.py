"""The candidates that a design can use and still beat the best known one.

Screening is by the inequality of `_solvers/nodes.py`, at the relaxation's dual. The paper's rules
protect only the relaxation's optimum, and do not apply.
"""

from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, host_backend

from ..._core.feasible import largest_sum
from ..._core.polytope import CountPolytope
from ..._solvers.nodes import ROUNDING, Nodes, Subproblem, tightened
from ..model.problem import DesignProblem
from .vertices import Relaxed


class Screened(NamedTuple):
    index: Array
    low: Array
    high: Array
    prices: Array
    bound: float  # on every design
    outside: float  # on those that use a candidate which was left out for lack of room


def screen(problem: DesignProblem, dual: Array, cutoff: float, room: int) -> Screened:
    host = host_backend()
    limits = problem.limits
    p = problem.shape[0]
    numerator = problem.numerator(dual)
    gains = problem.largest_gains(dual)
    prices = np.zeros(0)
    spent = 0.0
    if isinstance(feasible := limits.feasible_set(), CountPolytope):
        prices = feasible.vertex(gains).multipliers[1:]
        least, most = limits.widened()
        spent = prices @ np.where(prices > 0, most, np.where(prices < 0, least, 0.0))
        spent += ROUNDING * np.abs(prices).sum() * limits.runs
        gains = gains - prices @ limits.rows.matrix
    low, high, *_ = limits.with_blank()
    gains = np.pad(gains, (0, len(low) - p))
    largest, level = largest_sum(host, gains, low, high, limits.runs)
    denominator = (np.sum(dual**2) + spent + largest) * (1 + ROUNDING)
    if not 0 < denominator < np.inf:
        numerator = 0.0
        denominator = np.float64(1.0)
        gains = 0 * low + (level := np.zeros(1))
    low, high = tightened(host, gains - level, denominator - numerator / cutoff, low, high)
    index = np.flatnonzero(high[:p])
    outside = np.inf
    if len(index) > room:
        ranked = index[np.argsort(np.where(low[index] > 0, -np.inf, -gains[index]))]
        index = np.sort(ranked[:room])
        loss = max(level[0] - gains[ranked[room]], 0.0)
        outside = numerator / (denominator - loss * (low[ranked[room]] == 0))
    return Screened(
        index, low[index], high[index], prices / denominator, numerator / denominator, outside
    )


class Survivors:
    """Copies and sign changes of a candidate are merged. A free total gets a blank candidate."""

    def __init__(self, problem: DesignProblem, screened: Screened, relaxed: Relaxed) -> None:
        index, low, high, prices, bound, _ = screened
        limits = problem.limits
        self._screened = screened
        self._p = problem.shape[0]
        matrix = limits.rows.restrict(index).matrix.toarray()
        keys = np.hstack([_up_to_sign(problem.given_rows(index)), matrix.T])
        _, first, owners = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self._owners = owners.ravel()
        matrix = matrix[:, first]
        rows, target, _ = problem.reduced(problem.exact_rows(index[first]))
        counts = limits.runs * relaxed.weights[index]
        low, high, counts = (np.bincount(self._owners, x) for x in (low, high, counts))
        if not limits.is_total_fixed:
            rows = np.concatenate([rows, 0 * rows[..., :1, :, :]], axis=-3)
            matrix = np.pad(matrix, ((0, 0), (0, 1)))
            counts = np.r_[counts, limits.runs - counts.sum()]
            low = np.r_[low, 0]
            high = np.r_[high, limits.runs - 1]
        high = np.minimum(high, limits.runs)
        m = rows.shape[-1]
        outer = rows.mT @ rows
        outer += 4 * m * np.finfo(float).eps * np.linalg.trace(outer)[..., None, None] * np.eye(m)
        widest = np.abs(matrix) @ high + 1
        least, most = (np.clip(x, -widest, widest) for x in limits.widened())
        self.shared = Subproblem(
            rows[..., None, :, :, :],
            target[..., None, :, :],
            outer.reshape(*outer.shape[:-2], -1),
            matrix,
            least,
            most,
            np.float64(limits.runs),
            np.float64(np.inf),
        )
        # A little of every candidate keeps the first design regular.
        counts = np.clip(counts + 0.01 * limits.runs / len(counts), low, high)
        self.root = Nodes(*(np.array([x]) for x in (low, high, counts, prices, bound)))

    def design(self, merged: Array) -> Array:
        """Return the counts of all the candidates, with earlier copies filled first."""
        index, low, high = self._screened[:3]
        order = np.argsort(self._owners, kind="stable")
        owners = self._owners[order]
        room = (high - low)[order]
        before = np.cumsum(room) - room
        before -= before[owners.searchsorted(owners)]
        spare = merged[owners] - np.bincount(self._owners, low)[owners]
        counts = np.zeros(self._p, int)
        counts[index[order]] = low[order] + np.clip(spare - before, 0, room)
        return counts


def _up_to_sign(rows: Array) -> Array:
    """Return a key for each of some candidates (..., N, q, m)."""
    leading = np.take_along_axis(rows, np.abs(rows).argmax(axis=-1, keepdims=True), axis=-1)
    return np.moveaxis(rows * np.sign(leading) + 0.0, -3, 0).reshape(rows.shape[-3], -1)
