"""Find where a nonlinear model's slopes peak between the points of a region's grid."""

from collections.abc import Callable

import numpy as np

from qlasso_backends import Array

from ..._tuning.regions import HIGHER_PEAK, MOST_PEAKS, ZOOM, ZOOMS
from ..regions.space import Space


def with_narrow_peaks(
    space: Space, listed: Array | None, slopes: Callable[[Array], Array]
) -> Array | None:
    """Add finer grids around each slope's largest value, for as long as they show a higher one.

    A spectral line far narrower than the grid's step shows on it only by its tails.
    """
    if listed is None or not len(space.free):
        return listed

    def sizes(points: Array) -> Array:
        """(N, slopes), with the slopes of all the draws side by side."""
        found = np.abs(slopes(points)).max(axis=-2)
        return np.moveaxis(found, -2, 0).reshape(len(points), -1)

    heights = sizes(listed)
    tops = listed[heights.argmax(axis=0)]
    heights = heights.max(axis=0)
    steps = np.zeros((len(space.free), listed.shape[1]))
    for step, k in zip(steps, space.free, strict=True):
        step[k] = np.diff(np.unique(listed[:, k])).max(initial=0.0)
    offsets = np.concatenate(np.linspace(-steps, steps, 2 * ZOOM + 1))
    rising = np.arange(len(tops))
    for _ in range(ZOOMS):
        centres = np.unique(tops[rising], axis=0)
        centres = centres[:: -(-len(centres) // MOST_PEAKS)]
        near = space.bounded((centres[:, None] + offsets).reshape(-1, listed.shape[1]))
        near = near[space.allows(near)]
        found = sizes(near)
        rising = np.flatnonzero(found.max(axis=0) > HIGHER_PEAK * heights)
        if not len(rising):
            break
        tops[rising] = near[found.argmax(axis=0)][rising]
        heights[rising] = found.max(axis=0)[rising]
        is_telling = np.any(found[:, rising] > heights[rising] / 100, axis=1)
        listed = np.unique(np.concatenate([listed, near[is_telling]]), axis=0)
        offsets = offsets / ZOOM
    return listed
