"""The points that may replace a run in coordinate exchange."""

import numpy as np

from qlasso_backends import Array

from ..._tuning.regions import HALVINGS, MOST_LEVELS
from .space import Space


def changes_of(
    space: Space, runs: Array, pool: Array, rng: np.random.Generator, *, fine: bool = True
) -> Array:
    """Return for runs (n, W, d) each one itself, and then the points that may replace it.

    Small changes are left out unless it is to be `fine`, as they would drown the large ones.
    """
    sizes = np.array(space.sizes, int)
    shape = runs.shape[:2]
    few = np.flatnonzero(sizes <= MOST_LEVELS)
    owners = np.repeat(few, sizes[few] - 1)
    shifts = 1 + np.arange(len(owners)) - owners.searchsorted(owners)
    values = [(runs[..., owners] + shifts) % sizes[owners]]
    for k in sorted(set(range(runs.shape[2])) - set(few.tolist())):
        own = runs[..., k, None]
        low = space.low[k]
        high = space.high[k]
        step = (high - low) * 0.3 ** rng.uniform(1.5, 4, (*shape, 1))
        step = np.ceil(step) if k < space.first_range else step
        fixed = np.broadcast_to([low, (low + high) / 2, high], (*shape, 3))
        found = np.concatenate(
            [fixed, rng.uniform(low, high, (*shape, 1)), *[own - step, own + step] * fine], axis=-1
        )
        values.append(np.clip(np.round(found) if k < space.first_range else found, low, high))
        owners = np.append(owners, [k] * found.shape[-1])
    points = np.repeat(runs[:, :, None], 1 + len(owners), axis=2)
    points[:, :, 1 + np.arange(len(owners)), owners] = np.concatenate(values, axis=-1)
    others = [runs[rng.integers(len(runs), size=len(runs)), :, None]]
    if space.is_cut or len(space.parts):
        others.append(pool[rng.integers(len(pool), size=(*shape, 2))])
    if len(space.parts):
        others.append(_transfers(space, runs, rng))
        _rescale_the_rest(space, points[:, :, 1:], owners)
    if space.where is not None and len(space.free):
        others.append(_along_the_edge(space, runs, rng))
    if space.polytope is not None and space.has_ranges:
        ends = space.polytope.far_ends(runs.reshape(-1, runs.shape[-1]), rng)
        ends = ends.reshape(*shape, -1, runs.shape[-1])
        others += [ends, (ends + runs[:, :, None]) / 2]
    if (space.where is not None and len(space.free)) or (space.limits and space.has_ranges):
        moving = 1 + np.flatnonzero(owners >= space.first_range)
        points[:, :, moving] = _as_far_as_allowed(space, points[:, :, moving], points[:, :, :1])
    return np.concatenate([points, *others], axis=2)


def _as_far_as_allowed(space: Space, points: Array, starts: Array) -> Array:
    flat = (x.reshape(-1, x.shape[-1]) for x in np.broadcast_arrays(points, starts))
    return space.pulled_in(next(flat), next(flat), HALVINGS).reshape(points.shape)


def _along_the_edge(space: Space, runs: Array, rng: np.random.Generator) -> Array:
    """Push one range to an end and then another, as `where` may tie the two together."""
    points = np.repeat(runs[:, :, None], 2 * len(space.free), axis=2)
    shares = (points - space.low)[..., space.free] / (space.high - space.low)[space.free]
    for _ in range(2):
        # A range that is at an end already is seldom what holds the others back.
        k = space.free[np.argmax((0.02 + (shares % 1 > 0)) * rng.random(shares.shape), axis=-1)]
        pushed = points.copy()
        ends = np.where(rng.random(k.shape) < 0.5, space.low[k], space.high[k])
        np.put_along_axis(pushed, k[..., None], ends[..., None], axis=-1)
        points = _as_far_as_allowed(space, pushed, points)
    return points


def _rescale_the_rest(space: Space, points: Array, owners: Array) -> None:
    """The other components give way to a changed one, and keep their proportions."""
    lower = space.blends.lower
    changed = np.flatnonzero(np.isin(owners, space.parts))
    is_own = owners[changed, None] == space.parts
    above = points[:, :, changed[:, None], space.parts] - lower + 1e-12
    own = np.sum(above * is_own, axis=-1, keepdims=True)
    scales = (space.blends.spare - own) / (above.sum(axis=-1, keepdims=True) - own)
    shares = lower + np.where(is_own, above, above * scales) - 1e-12
    blends = space.blends.nearest(shares.reshape(-1, len(lower)))
    points[:, :, changed[:, None], space.parts] = blends.reshape(shares.shape)


def _transfers(space: Space, runs: Array, rng: np.random.Generator) -> Array:
    """Move all, or half, of what one component can give to another."""
    count = 2 * len(space.parts)
    points = np.repeat(runs[:, :, None], count, axis=2).reshape(-1, runs.shape[-1])
    shares = points[:, space.parts]
    every = np.arange(len(points))
    spare = shares - space.blends.lower
    room = space.blends.upper - shares
    giver = np.argmax((spare > 0) * rng.random(shares.shape), axis=1)
    taker = np.argmax((room > 0) * rng.random(shares.shape), axis=1)
    amounts = np.minimum(spare[every, giver], room[every, taker]) / (1 + every % 2)
    shares[every, giver] -= amounts
    shares[every, taker] += amounts
    points[:, space.parts] = space.blends.nearest(shares)
    return points.reshape(*runs.shape[:2], count, -1)
