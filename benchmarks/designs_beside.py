"""The design functions beside the last release, in turns, in the mean of five seeds."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from statistics import geometric_mean
from types import ModuleType
from typing import Any

import numpy as np

import qlasso_xp as qx

from .classical import BEST_PEER, candidates
from .instances import embeddings
from .labelling import POOL, digits
from .measure import header, once, row
from .nonlinear import response
from .release import release

SEEDS = 5
# A case takes a version of the library and a seed, and returns the variance.
Case = Callable[[ModuleType, int], float]


def listed(X: Any, n: int, prior_cov: float | None = None, **options: Any) -> Case:
    options["prior_cov"] = prior_cov
    return lambda library, seed: library.optimal_design(X, n, seed=seed, **options).variance


def described(levels: Any, factors: int, n: int, model: str, target: str) -> Case:
    def variance(library: ModuleType, seed: int) -> float:
        names = [f"x{k}" for k in range(factors)]
        given = {"ranges": dict.fromkeys(names, (0, 1))}
        space = library.region(dict.fromkeys(names, levels)) if levels else library.region(**given)
        return library.factor_design(space, n, model, target=target, seed=seed).variance

    return variance


def sensors(points: Any, n: int, **options: Any) -> Case:
    return lambda library, seed: library.imse_design(points, n, seed=seed, **options).imse


def batch(X: Any, queries: Any, n: int, noise: float) -> Case:
    def variance(library: ModuleType, seed: int) -> float:
        found = library.design_batch(X, n, queries[seed::SEEDS], noise_var=noise, repeats=False)
        return found.variance.mean()

    return variance


def nonlinear(draws: Any) -> Case:
    given = response, np.linspace(0, 10, 101), 25
    return lambda library, seed: library.model_design(*given, draws=draws, seed=seed).variance


def cases() -> Iterator[tuple[str, Case]]:
    for (name, n), peers in BEST_PEER.items():
        for target in peers:
            yield f"{name}, {n} runs, {target}", listed(candidates(name), n, target=target)
    rng = np.random.default_rng(0)
    rows, unit = rng.standard_normal((100_000, 40)), embeddings(256)
    yield "quad21^3, 20 runs, A", listed(candidates("quad21^3"), 20)
    yield "80 of 10⁵ × 40, D", listed(rows, 80, target="D")
    yield "60 distinct of 20,000 × 10", listed(rows[:20_000, :10], 60, repeats=False)
    yield "20 of 300 × 2,000", listed(rng.standard_normal((300, 2000)), 20, 1.0)
    for n in 100, 400:
        yield f"{n} of emb-256, I", listed(unit, n, 1.0, target="I", repeats=False)
    yield "30 of emb-256, a query", listed(unit, 30, 1.0, target=unit[0] + unit[1], noise_var=0.01)
    distinct = {"prior_cov": 1.0, "repeats": False}
    for noise in 1.0, 0.01:
        query = listed(unit[:-1], 30, target=unit[-1], noise_var=noise, **distinct)
        yield f"30 of emb-256, a new query, noise {noise:g}", query
    raw = (rows[:30_000] + 3) * np.logspace(-1, 2.5, 40)
    yield "12 of 30,000 in raw units", listed(raw, 12, target=raw[-1] + raw[-2], **distinct)
    yield "20 factors of two levels", described([-1, 1], 20, 24, "linear", "D")
    yield "11 factors of three", described([0, 1, 2], 11, 84, "quadratic", "D")
    yield "5 ranges", described(None, 5, 26, "quadratic", "I")
    yield "a dose response, 50 draws", nonlinear([0, 1, 5, 1] + 0.3 * rng.random((50, 4)))
    for p, d, n in (500, 3, 10), (2500, 2, 50), (10**4, 2, 200), (10**5, 3, 50):
        yield f"{n} sensors of {p:,} points", sensors(rng.random((p, d)), n, theta=10)
    recipe = {"kernel": "gaussian", "theta": "auto", "noise_var": 0.1}
    images = digits()[0][:POOL]
    for n in 100, 300:
        yield f"{n} MNIST images to label", sensors(images, n, **recipe)
    queries = unit[-320:] + unit[-640:-320]
    for noise in 1.0, 0.01:
        yield f"a batch on emb-256, noise {noise:g}", batch(unit[:20_000], queries, 20, noise)


def compared(case: Case, seeds: range) -> tuple[float, float, float]:
    """Return our time, and our time and variance over the release's."""
    found = [[once(partial(case, x, seed)) for x in (qx, release())] for seed in seeds]
    (seconds, variance), (its_seconds, its_variance) = np.mean(found, axis=0)
    return seconds, seconds / its_seconds, variance / its_variance


def run(args: Namespace) -> None:
    header("Ours over the last release's", "case", "our time (s)", "time", "variance")
    seeds, ratios = range(args.variant, args.variant + (1 if args.quick else SEEDS)), []
    compared(listed(candidates("quad3^3"), 12), range(1))
    for name, case in cases():
        seconds, time, variance = compared(case, seeds)
        ratios.append((time, variance))
        row([name, seconds, time, f"{variance:.4f}"])
    for what, figures in zip(("Time", "Variance"), np.transpose(ratios), strict=True):
        print(f"\n{what}: geometric mean {geometric_mean(figures):.3f}, most {max(figures):.3f}.")
