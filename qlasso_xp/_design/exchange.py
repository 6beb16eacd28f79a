"""Improve an exact design by exchanging one run at a time, with restarts where they are cheap."""

import itertools
import math

import numpy as np

from qlasso_backends import Array

from .posterior import Posterior

# A relative gain below this is a tie, or rounding.
LEAST_GAIN = 1e-10
MAX_SWEEPS = 50
MAX_RESTARTS = 100
# Restarts are paid for in multiplications, not seconds, so that the design is the same everywhere.
RESTART_BUDGET = 5e7
UPDATE_OVERHEAD = 5e4
# With fewer runs than parameters the best design can be far from every good one, so the smallest
# problems are searched in full.
ENUMERATION_BUDGET = 1e8
LONGEST_LIST = 32


def _best_addition(posterior: Posterior, repeats: bool) -> tuple[int, float]:
    gains = posterior.gains()
    if not repeats:
        gains[posterior.counts > 0] = -np.inf
    best = int(gains.argmax())
    return best, float(gains[best])


def descend(posterior: Posterior, repeats: bool) -> Posterior:
    """Replace each run in turn by the best candidate for its place, until none changes."""
    for _ in range(MAX_SWEEPS):
        current = posterior
        for run in np.flatnonzero(posterior.counts).tolist():
            without = current.changed(run, -1)
            best, gain = _best_addition(without, repeats)
            if best != run and without.variance - gain < current.variance * (1 - LEAST_GAIN):
                current = without.changed(best, +1)
        if current is posterior:
            break
        current = current.refreshed()
        if current.variance >= posterior.variance:
            break
        posterior = current
    return posterior


def _shaken(posterior: Posterior, repeats: bool, rng: np.random.Generator) -> Posterior:
    """Remove some runs at random, then put back random candidates and the best ones."""
    n = int(posterior.counts.sum())
    removed = int(rng.integers(min(2, n), min(n, 2 * int(np.count_nonzero(posterior.counts))) + 1))
    drawn = int(rng.integers(1, removed + 1))
    counts = posterior.counts.copy()
    for _ in range(removed):
        counts[rng.choice(np.flatnonzero(counts))] -= 1
    allowed = np.arange(len(counts)) if repeats else np.flatnonzero(counts == 0)
    np.add.at(counts, rng.choice(allowed, drawn, replace=repeats), 1)
    posterior = Posterior.of(posterior.rows, posterior.target, counts)
    for _ in range(removed - drawn):
        posterior = posterior.changed(_best_addition(posterior, repeats)[0], +1)
    return posterior.refreshed()


def _enumerated(rows: Array, target: Array, n: int, repeats: bool) -> Array | None:
    """Return the best of all designs, or None if they are too many to try."""
    count, m = len(rows), len(target)
    if (
        n > LONGEST_LIST
        or math.comb(count + (n - 1) * repeats, n) * (m * m * (m + n) + 500) > ENUMERATION_BUDGET
    ):
        return None
    choose = itertools.combinations_with_replacement if repeats else itertools.combinations
    designs = np.fromiter(choose(range(count), n), dtype=np.dtype((np.intp, (n,))))
    each = rows.mT @ rows
    precisions = np.eye(m) + sum(each[runs] for runs in designs.T)
    # The shift keeps the solve regular under a vague prior; the caller evaluates the winner anew.
    precisions *= 1 + 4 * m * np.finfo(float).eps * np.eye(m)
    variances = np.sum(target * np.linalg.solve(precisions, target), axis=(1, 2))
    return np.bincount(designs[variances.argmin()], minlength=count)


def exchange(
    rows: Array, target: Array, counts: Array, *, repeats: bool, good_enough: float, seed: int
) -> Posterior:
    """Return the best design found from `counts`. Restarts end at the variance `good_enough`."""
    best = descend(Posterior.of(rows, target, counts), repeats)
    if (
        best.variance > good_enough
        and (winner := _enumerated(rows, target, int(counts.sum()), repeats)) is not None
    ):
        return min(best, Posterior.of(rows, target, winner), key=lambda found: found.variance)
    descent_cost = np.count_nonzero(best.counts) * (8 * rows.size + UPDATE_OVERHEAD)
    rng = np.random.default_rng(seed)
    for _ in range(min(MAX_RESTARTS, int(RESTART_BUDGET / descent_cost))):
        if best.variance <= good_enough:
            break
        trial = descend(_shaken(best, repeats, rng), repeats)
        if trial.variance < best.variance * (1 - LEAST_GAIN):
            best = trial
    return best
