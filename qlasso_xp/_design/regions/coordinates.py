"""Coordinate exchange, for a region that is too large to list.

A sweep visits each run, scores every change of one of its factors in one product, and takes one.
It is annealed: a change is drawn with a probability that rises with its gain, and ever more
sharply. Several walks move side by side. Where every change of every run can be scored at once, a
tabu search goes on from there.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, host_backend

from ..._core.criteria import Criterion
from ..._core.exchange import Side, exchange_gains, row_products
from ..._core.posterior import root_after
from ..._tuning import effort as tuning
from ..._tuning import regions
from ..._tuning.effort import LEAST_GAIN
from ..read.clock import Clock
from .moves import changes_of
from .space import Space


class Objective(NamedTuple):
    """The criterion under a standard normal prior, and the rows (..., N, q, m) of some points."""

    criterion: Criterion
    target: Array
    rows: Callable[[Array], Array]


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
        self.space = space
        self.objective = objective
        self.runs = runs
        self.pool = pool
        self.cap = cap
        self.rng = rng
        self.clock = clock
        self.best = runs[:, 0].copy()
        self.best_value = np.inf

    def _rows(self, points: Array) -> Array:
        rows = self.objective.rows(points.reshape(-1, points.shape[-1]))
        return rows.reshape(*rows.shape[:-3], *points.shape[:-1], *rows.shape[-2:])

    def survey(self, prior: float = 1.0, rows: Array = None) -> tuple[Array, Array, Array]:
        """Note the best design, and return each walk's covariance, value and tangent target."""
        criterion, target, _ = self.objective
        host = host_backend()
        rows = (self._rows(self.runs.swapaxes(0, 1)) if rows is None else rows) / np.sqrt(prior)
        rows = rows.reshape(*rows.shape[:-3], -1, rows.shape[-1])
        target = target[..., None, :, :]
        roots = root_after(host, rows.mT @ rows) / np.sqrt(prior)
        values = criterion.value(host, roots, target)
        if prior == 1 and values.min() < self.best_value:
            self.best = self.runs[:, values.argmin()].copy()
            self.best_value = values.min()
        return roots @ roots.mT, values, criterion.tangent_target(host, roots, target)

    def _offers(self, runs: Array, *, fine: bool = True) -> tuple[Array, Array]:
        """Return the points for runs (n, W, d), and −∞ for the forbidden and the unchanged."""
        points = changes_of(self.space, runs, self.pool, self.rng, fine=fine)
        if self.space.is_cut:
            allowed = self.space.allows(points.reshape(-1, points.shape[-1]))
            points = np.where(allowed.reshape(*points.shape[:3], 1), points, points[:, :, :1])
        return points, np.where(np.all(points == points[:, :, :1], axis=-1), -np.inf, 0.0)

    def tabu(self, steps: int) -> None:
        """Take each walk's best change, even uphill, of the factors that have not just changed."""
        criterion = self.objective.criterion
        n, count, d = self.runs.shape
        walks = np.arange(count)
        held = np.zeros((count, n, d))
        points, offsets = (x.swapaxes(0, 1).copy() for x in self._offers(self.runs))
        rows = self._rows(points)
        changed = (points != points[:, :, :1]).argmax(axis=-1)
        for step in range(steps):
            covariance, _, tangent = self.survey(rows=rows[..., 0, :, :])
            if self.clock.is_up:
                return
            spread = _times(rows, covariance)
            tangent = None if tangent is None else tangent[..., None, :, :]
            gains = _gains(criterion, rows, spread, tangent) + offsets
            gains[np.take_along_axis(held, changed, axis=2) > step] = -np.inf
            run, chosen = np.divmod(gains.reshape(count, -1).argmax(axis=1), gains.shape[2])
            held[walks, run, changed[walks, run, chosen]] = (
                step + 2 + self.rng.random(count) * regions.HELD * n
            )
            self.runs[run, walks] = points[walks, run, chosen]
            (new,), (offsets[walks, run],) = self._offers(self.runs[None, run, walks])
            points[walks, run] = new
            changed[walks, run] = (new != new[:, :1]).argmax(axis=-1)
            rows[..., walks, run, :, :, :] = self._rows(new)
            self.clock.note("coordinate exchange", f"{step:,} steps")

    def _best_allowed(self, gains: Array, points: Array) -> Array:
        """Return each walk's best offer, of those that do not have their most runs already."""
        walks = np.arange(len(gains))
        chosen = gains.argmax(axis=1)
        while self.cap < len(self.runs):
            copies = np.all(self.runs == points[walks, chosen], axis=-1).sum(axis=0)
            if not (is_full := (copies >= self.cap) & (chosen > 0)).any():
                break
            gains[is_full, chosen[is_full]] = -np.inf
            chosen = gains.argmax(axis=1)
        return chosen

    def sweep(self, temperature: float, prior: float = 1.0, *, fine: bool = True) -> bool:
        """Say whether any run has moved."""
        if self.clock.is_up:
            return False
        criterion = self.objective.criterion
        covariance, values, tangent = self.survey(prior)
        n = len(self.runs)
        m = covariance.shape[-1]
        walks = np.arange(self.runs.shape[1])
        units = criterion.gain_unit(m, values)[:, None]
        before = self.runs.copy()
        done = 0
        width = max(
            1, int(regions.SWEEP_ELEMENTS / (covariance.size / m * 8 * len(self.space.names)))
        )
        while done < n and not self.clock.is_up:
            points, offsets = self._offers(self.runs[done : done + width], fine=fine)
            offsets += units * (temperature * self.rng.gumbel(size=offsets.shape) - LEAST_GAIN)
            stay = units[:, 0] * temperature * self.rng.gumbel(size=offsets.shape[:2])
            for k, rows in enumerate(np.moveaxis(self._rows(points), -5, 0)):
                spread = _times(rows, covariance)
                gains = _gains(criterion, rows, spread, tangent) + offsets[k]
                gains[:, 0] = stay[k]
                if (chosen := self._best_allowed(gains, points[k])).any():
                    self.runs[done + k] = points[k, walks, chosen]
                    covariance -= _update(rows, spread, chosen)
            done += width
        return bool(np.any(before != self.runs))


def _times(rows: Array, covariance: Array) -> Array:
    """Multiply each walk's rows by its covariance, in one product."""
    flat = rows.reshape(*covariance.shape[:-2], -1, rows.shape[-1])
    return (flat @ covariance).reshape(rows.shape)


def _gains(criterion: Criterion, rows: Array, spread: Array, tangent: Array | None) -> Array:
    """Rate the replacement of the first of some blocks (W, N, q, m) by each."""
    host = host_backend()
    noise = np.eye(rows.shape[-2])

    def blocks(left: Array, right: Array) -> tuple[Array, Array, Array]:
        own, between = (row_products(host, x, right) for x in (left, left[..., :1, :, :]))
        return own[..., :1, :, :], own, between[..., None, :, :, :]

    removed, added, between = relevances = blocks(spread, rows)
    if tangent is not None:
        correlations = spread.reshape(*spread.shape[:-3], -1, spread.shape[-1]) @ tangent
        relevances = blocks(*[correlations.reshape(*spread.shape[:-1], -1)] * 2)
    sides = map(Side, (noise - removed, noise + added, between), relevances)
    return exchange_gains(host, criterion, *sides)[..., 0, :]


def _update(rows: Array, spread: Array, chosen: Array) -> Array:
    """Return by how much the covariances fall when the first blocks give way to the chosen."""
    walks = np.arange(len(chosen))[:, None]
    slots = np.stack([chosen, 0 * chosen], axis=1)
    *batch, _, q, m = rows.shape
    pair, spread = (x[..., walks, slots, :, :].reshape(*batch, 2 * q, m) for x in (rows, spread))
    pivots = spread @ pair.mT + np.diag(np.repeat([1.0, -1.0], q))
    return spread.mT @ (np.linalg.inv(pivots) * (chosen > 0)[:, None, None] @ spread)


def coordinate_exchange(
    space: Space,
    objective: Objective,
    pool: Array,
    n: int,
    cap: float,
    effort: float,
    rng: np.random.Generator,
    clock: Clock,
) -> Array:
    """Return n points. The walks start from a `pool` of distinct allowed ones."""
    shape = objective.rows(pool[:1]).shape
    d = len(space.names)
    changes = changes_of(space, pool[:1, None], pool, rng).shape[2]
    per_visit = changes * math.prod(shape) * (shape[-1] + tuning.EXCHANGE_COST)
    least = regions.LINEAR_WALKS if objective.criterion.has_target else 1
    count = int(np.clip(regions.VISIT_COST / per_visit, least, tuning.MOST_WALKS))
    starts = [np.resize(rng.permutation(len(pool)), n) for _ in range(count)]
    walks = _Walks(space, objective, pool[np.transpose(starts)], pool, cap, rng, clock.with_grace())
    # Without these sweeps the runs may not estimate the target at all.
    for prior in regions.FIRST_PRIORS:
        walks.sweep(0.0, prior)
    walks.clock = clock
    sweeps = effort * min(
        regions.SWEEPS_PER_FACTOR * max(d, 6, changes / 3),
        regions.ANNEALING_WORK / (n * count * per_visit),
    )
    is_light = n * per_visit < regions.LIGHT_STEP and cap >= n and not space.has_ranges
    steps = int(sweeps * regions.STEPS_PER_SWEEP * n) if is_light else 0
    sweeps *= regions.LIGHT_SWEEPS if steps else 1
    hot = regions.HOT * (regions.LINEAR_HEAT if objective.criterion.has_target else 1)
    started = clock.share_used()
    cooled = 0.0
    for number in range(int(sweeps)):
        # Under a time limit the cooling keeps up with the clock.
        cooled = max(number / sweeps, (clock.share_used() - started) / max(0.8 - started, 1e-9))
        if cooled >= 1:
            break
        walks.sweep(hot * (regions.COLD / hot) ** cooled / (n * d), fine=cooled > regions.COARSE)
        clock.note("coordinate exchange", f"{cooled:.0%}")
    for _ in range(regions.MOST_GREEDY_SWEEPS if effort and not space.has_ranges else 3):
        if not walks.sweep(0.0):
            break
    if steps:
        walks.runs = walks.runs[:, np.argsort(walks.survey()[1])[: regions.TABU_WALKS]]
        walks.tabu(steps)
    walks.survey()
    return walks.best
