"""Try every design, where they are few. With few runs the best can be far from every good one."""

import math

import numpy as np

from qlasso_backends import Array, column_ranges, host_backend

from ..._core.criteria import Criterion
from ..._core.feasible import SIMPLEX
from ..._core.posterior import root_after
from ..._tuning.effort import ENUMERATION_WORK, MOST_DESIGNS
from ..read.allowed_counts import Limits

# Constraints may leave few designs of this many times as many as could be tried.
PRUNING = 1000
MOST_CANDIDATES = 400
CHUNK = 2**12


def every_design(limits: Limits, m: int, draws: int) -> Array | None:
    """Return all the feasible counts as rows, or None if they are too many."""
    p, spare = len(limits.lower), limits.runs - int(limits.lower.sum())
    most = min(
        MOST_DESIGNS, ENUMERATION_WORK // max(1, draws) // (m * m * (m + p / 8) + 10 * p + 500)
    )
    if p > MOST_CANDIDATES or limits.runs > 255:
        return None
    repeats = np.max(limits.upper - limits.lower) > 1
    unconstrained = math.comb(p + (spare - 1) * repeats, spare) if spare else 1
    if limits.is_total_fixed and unconstrained > most * (
        PRUNING if limits.feasible_set() is not SIMPLEX else 1
    ):
        return None

    matrix = limits.with_total().matrix.toarray()
    low, high = limits.widened()
    low, high = np.r_[limits.runs * limits.is_total_fixed, low], np.r_[limits.runs, high]
    ends = np.stack([matrix * limits.lower, matrix * limits.upper])
    # What the candidates after each one can still add to each row, at least and at most.
    least, greatest = (
        x[:, ::-1].cumsum(axis=1)[:, ::-1] - x for x in (ends.min(axis=0), ends.max(axis=0))
    )
    used, choices, looked_at = np.zeros((1, len(low))), [], 0
    for k in range(p):
        options = np.arange(limits.lower[k], limits.upper[k] + 1)
        looked_at += len(used) * len(options) * len(low)
        if looked_at > 100 * MOST_DESIGNS:
            return None
        reached = used[:, None] + options[:, None] * matrix[:, k]
        open_ = np.all((reached + least[:, k] <= high) & (reached + greatest[:, k] >= low), axis=2)
        parents, picks = np.nonzero(open_)
        if len(parents) > (most if k == p - 1 else MOST_DESIGNS):
            return None
        used = reached[parents, picks]
        choices.append((parents, options[picks].astype(np.uint8)))

    designs, rows = np.empty((len(used), p), np.uint8), np.arange(len(used))
    for k, (parents, counts) in reversed(list(enumerate(choices))):
        designs[:, k], rows = counts[rows], parents[rows]
    return designs if len(designs) else None


def values_of(criterion: Criterion, rows: Array, target: Array, designs: Array) -> Array:
    """Return each design's value, from blocks (p, q, m)."""
    (*draws, p, _, m), values = rows.shape, []
    each = (rows.mT @ rows).reshape(*draws, p, -1)
    for run in column_ranges(len(designs), max(1, CHUNK // math.prod(draws))):
        precisions = (designs[run] @ each).reshape(*draws, -1, m, m)
        values.append(
            criterion.value(
                host_backend(), root_after(host_backend(), precisions), target[..., None, :, :]
            )
        )
    return np.concatenate(values)
