"""What each mechanism of the design code gains, in time, variance and proven efficiency."""

import math
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import qlasso_xp as qx
from qlasso_xp._design.fields import site_search, spectrum
from qlasso_xp._design.model import solvers_view, standard_form
from qlasso_xp._design.runs import bounds, plan, search, walks
from qlasso_xp._design.search import exact, strategy
from qlasso_xp._tuning import batches, branching, effort, fields, planning, regions, runs, whitening

from .beside import wide_problems
from .classical import candidates, quadratic
from .instances import embeddings
from .measure import header, once, row


def off(owner: Any, **values: Any) -> Callable[[], Any]:
    return partial(mock.patch.multiple, owner, **values)


def cases() -> dict[str, Callable[[int], Any]]:
    rng = np.random.default_rng(0)
    rows, unit = rng.standard_normal((100_000, 40)), embeddings(256)[:20_000]
    fine = quadratic(np.stack(np.meshgrid(*[np.linspace(-1, 1, 41)] * 2), -1).reshape(-1, 2))
    held_out = embeddings(256)[-1]
    millions = np.random.default_rng(1).standard_normal((4_000_000, 12))
    few = rng.standard_normal((300, 2000))
    wide, *_, correlated, _ = (x[1:] for x in wide_problems())
    powers = np.vander(np.linspace(-1, 1, 20_001), 8)
    raw = (rng.standard_normal((30_000, 100)) + 3) * 10 ** rng.uniform(-1, 2.5, 100)
    sites = rng.random((20_000, 2))
    noise = np.where(np.arange(20_000) < 100, 0.01, 1.0)
    cheap = qx.budget(np.r_[1e-4, 1 + rng.random(199)], 40)
    two_levels = qx.region({f"x{k}": [-1, 1] for k in range(20)})
    ranges = qx.region(ranges=dict.fromkeys("abcde", (0, 1)))

    def listed(*given: Any, **options: Any) -> Callable[[int], Any]:
        return lambda seed: qx.optimal_design(*given, seed=seed, **options)

    def described(*given: Any, **options: Any) -> Callable[[int], Any]:
        return lambda seed: qx.factor_design(*given, seed=seed, **options)

    return {
        "small": listed(candidates("quad3^3"), 14),
        "cube": listed(candidates("quad3^6"), 32, target="D"),
        "blend": listed(candidates("mix5_10"), 19, target="I"),
        "grid": listed(fine, 9),
        "tall": listed(rows, 80, target="D"),
        "distinct": listed(rows[:20_000, :10], 60, repeats=False),
        "embeddings": listed(unit, 400, target="I", prior_cov=1.0, repeats=False),
        "many runs": listed(unit, 1500, target="I", prior_cov=1.0, repeats=False),
        "twenty targets": listed(
            unit, 300, target=unit[:20] + held_out, prior_cov=1.0, noise_var=0.1
        ),
        "saturated": listed(unit, 280),
        "no effort": listed(rows, 45, effort=0),
        "millions": listed(millions, 30, target="D", effort=0),
        "one query": listed(unit, 30, target=held_out, prior_cov=1.0, noise_var=0.01),
        "a small store": listed(unit[:4000], 30, target=held_out, prior_cov=1.0, noise_var=0.01),
        "wide": listed(few, 20, prior_cov=1.0),
        "budget": listed(rows[:200, :6], None, constraints=cheap),
        "two levels": described(two_levels, 24, "linear", target="D"),
        "screening": described(qx.region({f"x{k}": [-1, 1] for k in range(27)}), 28, "linear"),
        "seven factors": described(qx.region({f"x{k}": [0, 1, 2, 3] for k in range(7)}), 38),
        "ranges": described(ranges, 26),
        "three levels": described(qx.region({f"x{k}": [0, 1, 2] for k in range(11)}), 84),
        "many ranges": described(qx.region(ranges=dict.fromkeys("abcdefghij", (0, 1))), 72),
        "fine cube": listed(candidates("quad21^3"), 20),
        "fine line": listed(powers, 11, target="I"),
        "few runs": listed(unit, 40, target="I", prior_cov=1.0, noise_var=0.1, repeats=False),
        "raw units": listed(raw, 20, target=1.1 * raw[:4] + 1, prior_cov=1.0),
        "a noisy query": listed(unit, 30, target=held_out, prior_cov=1.0, repeats=False),
        "very noisy": listed(unit, 30, target=held_out, prior_cov=1.0, noise_var=30.0),
        "next to no noise": listed(
            rows[:1500], 20, target=rows[-3:], prior_cov=1.0, noise_var=1e-9
        ),
        "an uneven target": listed(rows[:3000, :20], 24, target=np.diag(np.logspace(-1, 0, 20))),
        "two-level list": listed(candidates("me2^11"), 12, target="D"),
        "sensors": lambda seed: qx.imse_design(sites[:1500], 40, seed=seed),
        "large field": lambda seed: qx.imse_design(sites, 100, seed=seed),
        "a few sensors": lambda seed: qx.imse_design(sites, 20, seed=seed),
        "many sensors": lambda seed: qx.imse_design(sites, 300, theta=20, seed=seed),
        "a few precise sites": lambda seed: qx.imse_design(sites, 20, noise_var=noise, seed=seed),
        "correlated support": lambda _: qx.solve(*correlated),
        "wide support": lambda _: qx.solve(*wide),
        "batch": lambda seed: qx.design_batch(
            unit, 10, unit[seed::400] + unit[seed + 1 :: 400], noise_var=0.01
        ),
    }


LISTS = "small", "cube", "blend", "grid", "fine line", "tall", "distinct"
FIELDS = "large field", "many sensors"
FEW_RUNS = "few runs", "raw units", "sensors"
# Each mechanism's switch, and the cases that can reach it.
MECHANISMS = {
    "a sweep of both starts": (
        off(strategy.Strategy, _offer_a_start=strategy.Strategy._offer),
        ("saturated", "cube", "twenty targets"),
    ),
    "the greedy start": (
        off(exact.Search, selected=lambda _: None),
        ("embeddings", "no effort", "saturated"),
    ),
    "a firmer prior for it": (off(effort, VAGUE=0.0), ("saturated", "no effort", "cube")),
    "later shortlists": (off(effort, SHORTLISTS=1), ("tall", "embeddings", "saturated")),
    "the working set": (
        off(effort, needs_a_working_set=lambda _: False),
        ("embeddings", "many runs"),
    ),
    "runs in bulk": (off(effort, BULK=10**9), ("budget",)),
    "the tabu search": (off(strategy.Search, walked=lambda _, counts: counts), LISTS),
    "a first walk on the support": (off(effort, NARROWER=math.inf), ("fine cube",)),
    "confirmations": (off(effort, CONFIRMATIONS=10**9), LISTS),
    "giving up a vain walk": (off(effort, IN_VAIN=1.0), LISTS),
    "the short proof": (off(branching, DEFAULT_WORK=0, FEW_SURVIVORS=0), LISTS),
    "the rows' span": (off(standard_form, in_the_rows_span=lambda _: None), ("wide",)),
    "rows as they are": (off(solvers_view, NEARLY_WHITE=0), ("tall", "millions")),
    "a region's tabu search": (
        off(regions, LIGHT_STEP=0),
        ("two levels", "screening", "seven factors"),
    ),
    "coarse changes first": (off(regions, COARSE=-1.0), ("ranges", "many ranges")),
    "hotter linear walks": (off(regions, LINEAR_HEAT=1), ("many ranges", "three levels")),
    "the exchange kernel": (off(walks, suits_the_kernel=lambda *_: False), FEW_RUNS),
    "the kernel on many runs": (off(effort, KERNEL_REPEATS=0), LISTS),
    "its brief shortlists": (off(effort, BRIEF_LISTS=0), ("two-level list", "fine cube", "tall")),
    "its weaker priors": (off(effort, WEAKEST_KERNEL_PRIOR=1e-3), ("an uneven target", "blend")),
    "drawn candidates in its list": (off(effort, DRAWN_SHARE=0), ("fine line", "fine cube")),
    "a guide from the relaxation": (off(plan, guide_for=lambda *_: None), ("one query",)),
    "its change of coordinates": (off(whitening, cost=lambda *_, **__: math.inf), ("raw units",)),
    "no guide beside a spectrum": (off(plan, is_worth_relaxing=lambda *_: True), ("few runs",)),
    "an end near its bound": (off(runs, NEAR_THE_BOUND=0.0), ("a noisy query",)),
    "an end at an efficient start": (off(effort, EFFICIENT=1.0), ("very noisy", "wide")),
    "walks in place of a sweep": (off(search, suits_the_kernel=lambda *_: False), FEW_RUNS),
    "the runs' side for strong runs": (off(runs, STRONG=math.inf), ("next to no noise",)),
    "the runs' side for a small list": (off(runs, SEARCHED_BY_RUNS=math.inf), ("a small store",)),
    "later pools": (off(runs, ROUNDS=1), FEW_RUNS),
    "wider redraws": (off(effort, REDRAWN_IN_TURN=(effort.REDRAWN,)), (*FEW_RUNS, "cube")),
    "a drawn design before a bound": (off(bounds, _drawn_value=lambda *_: math.inf), FEW_RUNS),
    "sites near the sensors": (
        off(site_search, refined=lambda _, counts, *__, **___: counts),
        FIELDS,
    ),
    "groups of sensors": (off(fields, GROUP=10**6, NEAR_SITES=3000), ("many sensors",)),
    "an end to their rounds": (off(fields, WORTH_A_REFINEMENT=-1.0), ("a few sensors",)),
    "coarse selection in blocks": (off(fields, COARSE_PASSES=10**6), FIELDS),
    "strong sites": (off(site_search, _strong=lambda *_: ()), ("a few precise sites",)),
    "whitening a spectrum last": (off(spectrum, AFFORDABLE_LOSS=0.0), FIELDS),
    "a trial of greedy selection": (off(batches, TRIAL=10**6), ("batch",)),
    "a batch's walks": (off(batches, WALKS=0), ("batch",)),
    "conjugate gradients": (
        off(planning, SLOW_ITERATIONS=math.inf),
        ("wide support", "correlated support"),
    ),
}


def _figures(answer: Any) -> tuple[float, float]:
    value = answer.value if isinstance(answer, qx.Result) else np.mean(answer.variance)
    return float(value), float(np.mean(answer.efficiency))


def run(args: Namespace) -> None:
    every, seeds = cases(), range(args.variant, args.variant + (1 if args.quick else 2))

    def measured(name: str) -> np.ndarray:
        found = [once(partial(every[name], seed)) for seed in seeds]
        return np.mean([(seconds, *_figures(answer)) for seconds, answer in found], axis=0)

    def ratios(name: str, switch: Callable[[], Any]) -> np.ndarray:
        """The runs take turns, so that a change in the machine's load falls on both."""
        before = measured(name)
        with switch():
            without = measured(name)
        return 2 * without / (before + measured(name))

    columns = "time: mean", "most", "variance: mean", "most", "efficiency: least", "on"
    header("Without a mechanism, over the same with it", "mechanism", *columns)
    for mechanism, (switch, names) in MECHANISMS.items():
        times, variances, efficiencies = np.transpose([ratios(name, switch) for name in names])
        figures = (f"{x:.4f}" for x in (variances.mean(), variances.max(), efficiencies.min()))
        worst = f"{names[times.argmax()]}; {names[variances.argmax()]}"
        row([mechanism, times.mean(), times.max(), *figures, worst])
