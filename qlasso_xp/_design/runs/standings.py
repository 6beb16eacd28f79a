"""What each candidate would add to some runs. It is kept where the passes are made."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, Backend

from ..._core.arithmetic import compiled
from ..._core.criteria import Criterion
from ..._core.exchange import Side, addition_gains
from ..._tuning.runs import FEW_TARGETS
from .covariances import Covariances, blocks_of


class Leaders(NamedTuple):
    """Open candidates by falling gain. Of tied ones, greedy selection takes the first."""

    candidates: Array
    gains: Array


@dataclass
class Standings:
    covariances: Covariances
    added: Side
    residual: Array  # (r, p·q), the signals' covariances with the targets, if those are few

    @classmethod
    def before(cls, covariances: Covariances) -> "Standings":
        home = covariances.home
        q = covariances.q
        r = covariances.r
        nothing = np.arange(0)
        residual = relevances = None
        if 0 < r <= FEW_TARGETS:
            residual = covariances.products(nothing, np.zeros((r, 0)), np.eye(r))
            relevances = blocks_of(residual, residual, q, home)
        elif r:
            relevances = home.asarray(covariances.relevances(nothing, np.zeros((0, r))))
        pivots = home.asarray(covariances.own() + np.eye(q))
        return cls(covariances, Side(pivots, relevances), residual)

    @property
    def may_drift(self) -> bool:
        """Whether the relevances are sums of updates, which lose digits as they fall."""
        return bool(self.covariances.r) and self.residual is None

    def after(self, shares: Array, pulls: Array, explained: Array, sign: float) -> "Standings":
        """Some signals come (+1) or go (−1), which `explained` so much of each target."""
        home = self.covariances.home
        given = self.added, self.residual, shares, pulls, home.asarray(explained)
        return Standings(self.covariances, *_after(home, *given, sign=sign))

    def leaders(self, is_open: Array, count: int, others: Array) -> Leaders:
        """Return the best so many, or one more, and some others."""
        covariances = self.covariances
        home = covariances.home
        count = min(count, covariances.p)
        given = self.added, home.flags(is_open), home.integers(others)
        index, gains = home.fetch(_best(home, *given, criterion=covariances.criterion, count=count))
        index, places = np.unique(index, return_index=True)
        order = np.argsort(-gains[places], kind="stable")
        order = order[is_open[index[order]]]
        return Leaders(index[order], gains[places[order]])


def gains_of(backend: Backend, criterion: Criterion, added: Side) -> Array:
    if added.pivot.shape[-1] == 1:
        added = added._replace(pivot=backend.xp.maximum(added.pivot, 1.0))
    return addition_gains(backend, criterion, added)


def plus_product(matrix: Array, left: Array, right: Array) -> Array:
    # Over one term, broadcasting is far quicker than a product.
    product = left * right if right.shape[0] == 1 else left @ right
    product += matrix
    return product


@compiled
def _after(
    backend: Backend,
    added: Side,
    residual: Array,
    shares: Array,
    pulls: Array,
    explained: Array,
    *,
    sign: float,
) -> tuple[Side, Array]:
    pivots, relevances = added
    q = added.pivot.shape[-1]
    if residual is not None:
        residual = plus_product(residual, -sign * explained.T, shares)
        relevances = blocks_of(residual, residual, q, backend)
    elif relevances is not None:
        halfway = plus_product(pulls, -sign / 2 * (explained @ explained.T), shares)
        half = blocks_of(shares, halfway, q, backend)
        relevances = relevances - sign * (half + half.mT)
    return Side(pivots - sign * blocks_of(shares, shares, q, backend), relevances), residual


@compiled
def _best(
    backend: Backend,
    added: Side,
    is_open: Array,
    others: Array,
    *,
    criterion: Criterion,
    count: int,
) -> tuple[Array, Array]:
    xp = backend.xp
    gains = gains_of(backend, criterion, added)
    gains = xp.where(is_open, xp.where(xp.isfinite(gains), gains, 0.0), -math.inf)
    index = xp.concat([backend.top_k(gains, count), xp.argmax(gains)[None], others])
    return index, xp.take(gains, index)
