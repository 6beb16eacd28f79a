"""What a tabu search sees: the value of some designs, and the gain from each exchange in them."""

from typing import Protocol

import numpy as np

from qlasso_backends import Array

from ..._core.criteria import Criterion
from ..._tuning.effort import EXCHANGE_COST, WALK_COST
from .posterior import Side, exchange_gains, outer_blocks, quick_root, value_of


class Landscape(Protocol):
    def survey(self, slots: Array, counts: Array) -> tuple[Array, Array, Array]:
        """Take designs as the candidates (W, s) that they use and the counts (W, s) of those.

        Return their values (W,), the gains (W, s, N) from replacing one run of each slot by each
        candidate, and the unit (W,) in which a gain is a relative one.
        """
        ...

    def cost(self, slots: int) -> float:
        """Return the work of surveying one design."""
        ...


def survey_cost(shape: tuple[int, ...], r: int, slots: int, draws: int) -> float:
    """Return the work for one design on candidates (N, q, m); r is zero for a determinant."""
    count, q, m = shape
    exchange = EXCHANGE_COST * (1 if r else 0.5) if q == 1 else 40 * EXCHANGE_COST * q
    each = q * (m + 20) * (m + r) + slots * (q * q * (m + r) + exchange)
    return WALK_COST + max(1, draws) * (6 * m**3 + count * each)


class LinearModel:
    """Candidates (N, q, m) with unit noise, under a standard normal prior."""

    def __init__(self, criterion: Criterion, rows: Array, target: Array) -> None:
        self.criterion, self.rows, self.target = criterion, rows, target

    def cost(self, slots: int) -> float:
        r = self.target.shape[-1] * self.criterion.is_linear
        return survey_cost(self.rows.shape[-3:], r, slots, self.criterion.draws)

    def survey(self, slots: Array, counts: Array) -> tuple[Array, Array, Array]:
        (*draws, count, q, m), walks = self.rows.shape, np.arange(len(slots))[:, None]
        batch, target = (*draws, len(slots)), self.target[..., None, :, :]
        runs = self.rows[..., slots, :, :] * np.sqrt(counts)[:, :, None, None]
        roots = quick_root(runs.reshape(*batch, -1, m))
        values, flat = value_of(self.criterion, roots, target), self.rows.reshape(*draws, 1, -1, m)

        def blocks(matrices: Array) -> tuple[Array, Array, Array]:
            """Return PᵢPⱼᵀ with P = rows · matrix: for each slot, candidate and pair of both."""
            every = flat @ matrices
            products = every.reshape(*batch, count, q, -1)
            own, used = outer_blocks(products), products[..., walks, slots, :, :]
            pairs = used.reshape(*batch, -1, every.shape[-1]) @ every.mT
            return (
                own[..., walks, slots, :, :],
                own,
                pairs.reshape(*batch, -1, q, count, q).swapaxes(-3, -2),
            )

        leverages = relevances = blocks(roots)
        if self.criterion.is_linear:
            relevances = blocks(roots @ (roots.mT @ target))
        gains = exchange_gains(self.criterion, *map(Side, leverages, relevances))
        return values, gains, self.criterion.gain_unit(m, values)
