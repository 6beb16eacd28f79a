"""Uniform points in a part of a region that is too small for random ones to hit."""

import numpy as np

from qlasso_backends import Array

from ..._tuning.sampling import MOST_WALK_STEPS, SETTLING, THINNING, WALKERS
from .box import Box


def walked(space: Box, starts: Array, count: int) -> Array:
    """Return up to `count` points, by Metropolis steps from some allowed ones."""
    rng = np.random.default_rng(0)
    walkers = min(max(count, 64), WALKERS)
    d = starts.shape[1]
    points = starts[rng.permutation(max(walkers, len(starts)))[:walkers] % len(starts)]

    def take(trial: Array) -> None:
        inside = np.flatnonzero(np.all((trial >= space.low) & (trial <= space.high), axis=1))
        trial = space.bounded(trial[inside])
        allowed = space.allows(trial)
        points[inside[allowed]] = trial[allowed]

    def step(number: int) -> None:
        if (k := number % d) < space.first_range or number < SETTLING * d:
            take(_in_one_factor(space, points, k, rng))
        # The difference of two walkers has the shape of the allowed part, however thin that is.
        change = points[rng.permutation(walkers)] - points[rng.permutation(walkers)]
        change[:, : space.first_range] = 0
        take(points + change * rng.uniform(0, 3 / d, (walkers, 1)))

    samples = []
    for number in range(
        SETTLING * d + min(THINNING * d * ((count - 1) // walkers), MOST_WALK_STEPS)
    ):
        step(number)
        if number >= SETTLING * d - 1 and (number + 1) % (THINNING * d) == 0:
            samples.append(points.copy())
    return np.concatenate(samples)[:count]


def _in_one_factor(space: Box, points: Array, k: int, rng: np.random.Generator) -> Array:
    trial = points.copy()
    count = len(points)
    if k < space.first_range:
        trial[:, k] = rng.integers(space.sizes[k], size=count)
        return trial
    step = (
        rng.choice([-1, 1], count) * (space.high - space.low)[k] * 10 ** rng.uniform(-3, 0, count)
    )
    trial[:, k] += step
    if k in space.parts:
        trial[np.arange(count), rng.choice(space.parts, count)] -= step
    return trial
