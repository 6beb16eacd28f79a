"""Designs over regions that are too large to list, beside a plain coordinate exchange."""

import itertools
from argparse import Namespace
from functools import partial

import numpy as np

import qlasso_xp as qx

from .measure import header, once, require, row

# Factors, levels, model, n and criterion.
PROBLEMS = [
    (12, 5, "quadratic", 120, "D"),
    (30, 2, "linear", 36, "D"),
    (9, 21, "quadratic", 70, "A"),
    (20, 2, "linear", 24, "D"),
    (18, 2, "interactions", 190, "D"),
    (11, 3, "quadratic", 90, "A"),
]


def model_rows(points, model):
    d = points.shape[-1]
    pairs = {"linear": [], "interactions": itertools.combinations(range(d), 2)}
    pairs = list(pairs.get(model, itertools.combinations_with_replacement(range(d), 2)))
    left, right = np.array([(0, k) for k in range(d + 1)] + [(i + 1, j + 1) for i, j in pairs]).T

    def rows(points):
        codes = np.concatenate([np.ones((*points.shape[:-1], 1)), points], axis=-1)
        return codes[..., left] * codes[..., right]

    return rows


def value(X, target):
    M = X.T @ X
    return (
        np.exp(-np.linalg.slogdet(M)[1] / len(M)) if target == "D" else np.trace(np.linalg.inv(M))
    )


def plain_exchange(d, levels, model, n, target, rng):
    """Meyer and Nachtsheim's: each factor of each run in turn takes its best level."""
    runs = rng.choice(levels, (n, d))
    rows, moved = model_rows(runs, model), True
    while moved:
        X, moved = rows(runs), False
        C = np.linalg.inv(X.T @ X + 1e-7 * np.eye(X.shape[1]))
        for i, k in itertools.product(range(n), range(d)):
            trials = np.tile(runs[i], (len(levels), 1))
            trials[:, k] = levels
            new = rows(trials)
            spread, own = new @ C, C @ X[i]
            grown, cross, kept = 1 + np.vecdot(spread, new), new @ own, 1 - X[i] @ own
            growth = kept * grown + cross**2
            gains = growth - 1
            if target == "A":
                gains = (
                    kept * np.vecdot(spread, spread)
                    + 2 * cross * (spread @ own)
                    - grown * (own @ own)
                )
                gains = np.where(growth > 1e-9, gains / np.maximum(growth, 1e-9), -1)
            if gains[best := gains.argmax()] > 1e-7 and levels[best] != runs[i, k]:
                C -= np.outer(spread[best], spread[best]) / grown[best]
                own = C @ X[i]
                C += np.outer(own, own) / (1 - X[i] @ own)
                runs[i], X[i], moved = trials[best], new[best], True
    return value(rows(runs), target)


def ours(d, count, model, n, target, **options):
    space = qx.region({f"x{k}": np.linspace(-1, 1, count) for k in range(d)})
    design = qx.factor_design(space, n, model, target=target, **options)
    runs = np.repeat(design.to_frame().to_numpy()[:, :d], design.counts, axis=0)
    found = value(model_rows(runs, model)(runs), target)
    require(abs(found / design.variance - 1) < 1e-8, "the variance")
    return found


def run(args: Namespace) -> None:
    header(
        "Beside the best of 20 starts of a plain coordinate exchange",
        *("factors", "levels", "model", "n", "criterion", "variance", "time (s)"),
        *("its variance over ours", "its time over ours"),
    )
    rng = np.random.default_rng(args.variant)
    for problem in PROBLEMS[: 4 if args.quick else None]:
        d, count, *rest = problem
        seconds, found = once(partial(ours, *problem, seed=args.variant))
        start = partial(plain_exchange, d, np.linspace(-1, 1, count), *rest, rng)
        its_time, best = once(lambda start=start: min(start() for _ in range(20)))
        row([*problem, f"{found:.6g}", seconds, f"{best / found:.4f}", its_time / seconds])
