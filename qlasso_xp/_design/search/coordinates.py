"""Coordinate exchange, for a region that is too large to list.

A sweep visits each run, scores every change of one of its factors in one product, and takes one.
It is annealed: a change is drawn with a probability that rises with its gain, and ever more
sharply. Several walks move side by side.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array

from ..._core.criteria import Criterion
from ..._tuning import effort
from ..read.clock import Clock
from ..read.space import Space
from .posterior import Side, exchange_gains, quick_root, value_of

# A factor with more levels than this is offered some of them in each sweep.
MOST_LEVELS = 9
# The first and the last temperature, in units of one factor's share of one run's worth.
HOT, COLD = 0.3, 0.02
LEAST_GAIN = 1e-9
# The first sweeps see this much more of a prior, as random runs may be all but singular.
FIRST_PRIORS = (1e6, 1e4, 1e2)
MOST_GREEDY_SWEEPS = 30


class Objective(NamedTuple):
    """The criterion under a standard normal prior, and the rows (..., N, q, m) of some points."""

    criterion: Criterion
    target: Array
    rows: Callable[[Array], Array]


def _changes(space: Space, runs: Array, pool: Array, rng: np.random.Generator) -> Array:
    """Return for runs (n, W, d) each one itself, and then the points that may replace it."""
    values, shape = [], runs.shape[:2]
    for k, (low, high) in enumerate(zip(space.low, space.high, strict=True)):
        own = runs[..., k, None]
        if k < space.first_range and high < MOST_LEVELS:
            values.append((own + np.arange(1, high + 1)) % (high + 1))
            continue
        step = (high - low) * 0.3 ** rng.uniform(1, 4, (*shape, 1))
        step = np.ceil(step) if k < space.first_range else step
        fixed = np.broadcast_to([low, (low + high) / 2, high], (*shape, 3))
        found = np.concatenate(
            [fixed, own - step, own + step, rng.uniform(low, high, (*shape, 1))], axis=-1
        )
        values.append(np.clip(np.round(found) if k < space.first_range else found, low, high))
    owners = np.repeat(np.arange(len(values)), [x.shape[-1] for x in values])
    points = np.repeat(runs[:, :, None], 1 + len(owners), axis=2)
    points[:, :, 1 + np.arange(len(owners)), owners] = np.concatenate(values, axis=-1)
    others = [runs[rng.integers(len(runs), size=len(runs)), :, None]]
    if space.where is not None or len(space.parts):
        others.append(pool[rng.integers(len(pool), size=(*shape, 2))])
    if len(space.parts):
        others.append(_transfers(space, runs, rng))
        _rescale_the_rest(space, points[:, :, 1:], owners)
    return np.concatenate([points, *others], axis=2)


def _rescale_the_rest(space: Space, points: Array, owners: Array) -> None:
    """The other components give way to a changed one, and keep their proportions."""
    (lower, _), changed = space.blends, np.flatnonzero(np.isin(owners, space.parts))
    is_own = owners[changed, None] == space.parts
    above = points[:, :, changed[:, None], space.parts] - lower + 1e-12
    own = np.sum(above * is_own, axis=-1, keepdims=True)
    scales = (space.blends.spare - own) / (above.sum(axis=-1, keepdims=True) - own)
    shares = lower + np.where(is_own, above, above * scales) - 1e-12
    points[:, :, changed[:, None], space.parts] = space.blends.nearest(
        shares.reshape(-1, len(lower))
    ).reshape(shares.shape)


def _transfers(space: Space, runs: Array, rng: np.random.Generator) -> Array:
    """Move all, or half, of what one component can give to another."""
    count = 2 * len(space.parts)
    points = np.repeat(runs[:, :, None], count, axis=2).reshape(-1, runs.shape[-1])
    shares, every = points[:, space.parts], np.arange(len(points))
    spare, room = shares - space.blends.lower, space.blends.upper - shares
    giver = np.argmax((spare > 0) * rng.random(shares.shape), axis=1)
    taker = np.argmax((room > 0) * rng.random(shares.shape), axis=1)
    amounts = np.minimum(spare[every, giver], room[every, taker]) / (1 + every % 2)
    shares[every, giver] -= amounts
    shares[every, taker] += amounts
    points[:, space.parts] = space.blends.nearest(shares)
    return points.reshape(*runs.shape[:2], count, -1)


class _Walks:
    def __init__(
        self,
        space: Space,
        objective: Objective,
        runs: Array,
        pool: Array,
        cap: float,
        rng: np.random.Generator,
        clock: Clock,
    ) -> None:
        self.space, self.objective, self.runs, self.pool = space, objective, runs, pool
        self.cap, self.rng, self.clock = cap, rng, clock
        self.best, self.best_value = runs[:, 0].copy(), np.inf

    def _rows(self, points: Array) -> Array:
        rows = self.objective.rows(points.reshape(-1, points.shape[-1]))
        return rows.reshape(*rows.shape[:-3], *points.shape[:-1], *rows.shape[-2:])

    def survey(self, prior: float = 1.0) -> tuple[Array, Array]:
        """Note the best design, and return each walk's covariance and value."""
        criterion, target, _ = self.objective
        rows = self._rows(self.runs.swapaxes(0, 1)) / np.sqrt(prior)
        roots = quick_root(rows.reshape(*rows.shape[:-3], -1, rows.shape[-1])) / np.sqrt(prior)
        values = value_of(criterion, roots, target[..., None, :, :])
        if prior == 1 and values.min() < self.best_value:
            self.best, self.best_value = self.runs[:, values.argmin()].copy(), values.min()
        return roots @ roots.mT, values

    def sweep(self, temperature: float, prior: float = 1.0) -> bool:
        """Say whether any run has moved."""
        (criterion, target, _), (covariance, values) = self.objective, self.survey(prior)
        n, m, walks = len(self.runs), covariance.shape[-1], np.arange(self.runs.shape[1])
        units, before = criterion.gain_unit(m, values)[:, None], self.runs.copy()
        target, done = target[..., None, :, :], 0
        width = max(
            1, int(effort.SWEEP_ELEMENTS / (covariance.size / m * 8 * len(self.space.names)))
        )
        while done < n and not self.clock.is_up:
            points = _changes(self.space, self.runs[done : done + width], self.pool, self.rng)
            allowed = self.space.allows(points.reshape(-1, points.shape[-1])).reshape(
                points.shape[:3]
            )
            points = np.where(allowed[..., None], points, points[:, :, :1])
            odds = units * (temperature * self.rng.gumbel(size=allowed.shape) - LEAST_GAIN)
            odds[np.all(points == points[:, :, :1], axis=-1)] = -np.inf
            stay = units[:, 0] * temperature * self.rng.gumbel(size=allowed.shape[:2])
            for k, rows in enumerate(np.moveaxis(self._rows(points), -5, 0)):
                spread = (rows.reshape(*covariance.shape[:-2], -1, m) @ covariance).reshape(
                    rows.shape
                )
                gains = _gains(criterion, rows, spread, target) + odds[k]
                if self.cap < n:
                    gains[
                        np.all(points[k, None] == self.runs[:, :, None], axis=-1).sum(axis=0)
                        >= self.cap
                    ] = -np.inf
                gains[:, 0] = stay[k]
                if (chosen := gains.argmax(axis=1)).any():
                    self.runs[done + k] = points[k, walks, chosen]
                    covariance -= _update(rows, spread, chosen)
            done += width
        return bool(np.any(before != self.runs))


def _gains(criterion: Criterion, rows: Array, spread: Array, target: Array) -> Array:
    """Rate the replacement of the first of some blocks (W, N, q, m) by each."""

    def side(left: Array, right: Array) -> tuple[Array, Array, Array]:
        own = np.vecdot(left[..., :, None, :], right[..., None, :, :])
        between = np.vecdot(left[..., :1, :, None, :], right[..., None, :, :])
        return own[..., :1, :, :], own, between.mT[..., None, :, :, :]

    leverages = relevances = side(spread, rows)
    if criterion.is_linear:
        aims = (spread.reshape(*spread.shape[:-3], -1, spread.shape[-1]) @ target).reshape(
            *spread.shape[:-1], -1
        )
        relevances = side(aims, aims)
    return exchange_gains(criterion, *map(Side, leverages, relevances))[:, 0]


def _update(rows: Array, spread: Array, chosen: Array) -> Array:
    """Return by how much the covariances fall when the first blocks give way to the chosen."""
    places, q = (
        (
            ...,
            np.arange(len(chosen))[:, None],
            np.stack([chosen, 0 * chosen], axis=1),
            slice(None),
            slice(None),
        ),
        rows.shape[-2],
    )
    pair, spread = (x[places].reshape(*rows.shape[:-3], 2 * q, -1) for x in (rows, spread))
    pivots = spread @ pair.mT + np.diag(np.repeat([1.0, -1.0], q))
    return spread.mT @ (np.linalg.inv(pivots) * (chosen > 0)[:, None, None] @ spread)


def coordinate_exchange(
    space: Space,
    objective: Objective,
    pool: Array,
    n: int,
    cap: float,
    amount: float,
    rng: np.random.Generator,
    clock: Clock,
) -> Array:
    """Return n points. The walks start from a `pool` of distinct allowed ones."""
    shape, d = objective.rows(pool[:1]).shape, len(space.names)
    changes = _changes(space, pool[:1, None], pool, rng).shape[2]
    per_visit = changes * np.prod(shape) * (shape[-1] + effort.EXCHANGE_COST)
    count = int(np.clip(effort.VISIT_COST / per_visit, 1, effort.MOST_WALKS))
    starts = [np.resize(rng.permutation(len(pool)), n) for _ in range(count)]
    walks = _Walks(space, objective, pool[np.transpose(starts)], pool, cap, rng, clock.with_grace())
    # Without these sweeps the runs may not estimate the target at all.
    for prior in FIRST_PRIORS:
        walks.sweep(0.0, prior)
    walks.clock = clock
    sweeps = amount * min(
        effort.SWEEPS_PER_FACTOR * max(d, 6), effort.ANNEALING_WORK / (n * count * per_visit)
    )
    started, cooled = clock.share_used(), 0.0
    for number in range(int(sweeps)):
        # Under a time limit the cooling keeps up with the clock.
        cooled = max(number / sweeps, (clock.share_used() - started) / max(0.8 - started, 1e-9))
        if cooled >= 1:
            break
        walks.sweep(HOT * (COLD / HOT) ** cooled / (n * d))
        clock.note("coordinate exchange", f"{cooled:.0%}")
    for _ in range(MOST_GREEDY_SWEEPS if amount and not space.has_ranges else 3):
        if not walks.sweep(0.0):
            break
    walks.survey()
    return walks.best
