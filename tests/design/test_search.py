"""How good the exact designs are, and the options that steer their search."""

import itertools
import time

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import qr

import design_oracle
import qlasso_xp as qx
from benchmarks.classical import BEST_PEER, candidates, least_squares_value
from benchmarks.greedy import greedy_rows, mean_variance
from benchmarks.instances import embeddings
from libraries import host
from qlasso_backends import host_backend
from qlasso_backends.host.kernels.calls import HostKernels
from qlasso_backends.host.passes import HostPasses
from qlasso_xp._design.search.swaps import Selection

# The classical problems on which version 0.3 beat every peer by over 0.1%.
AHEAD_OF_THE_PEERS = {
    ("quad3^3", 20, "A"): 1.5,
    ("quad3^6", 28, "A"): 4.19765,
    ("quad3^6", 28, "I"): 1.18452,
    ("quad3^6", 28, "D"): 0.0771696,
    ("quad3^6", 32, "A"): 3.01641,
    ("quad3^6", 32, "I"): 0.947622,
    ("quad3^6", 32, "D"): 0.0648461,
    ("quad3^6", 56, "A"): 1.42787,
    ("quad3^6", 56, "I"): 0.465082,
    ("quad3^6", 56, "D"): 0.0346851,
    ("2fi2^6", 22, "A"): 1.15167,
}


@pytest.mark.parametrize(("name", "n"), BEST_PEER)
def test_no_worse_than_the_best_peer(name, n):
    X = candidates(name)
    for target, best in BEST_PEER[name, n].items():
        design = qx.optimal_design(X, n, target=target, prior_cov=None)
        assert design.variance == pytest.approx(least_squares_value(X, design.counts, target))
        assert design.variance <= best * (1 + 1e-9 if name == "me2^11" else 1.01)


@pytest.mark.slow
def test_on_average_no_worse_than_a_release():
    """On the hardest problems, rounding moves each design by some percent either way."""
    ratios = [
        qx.optimal_design(candidates(name), n, target=target).variance / released
        for (name, n, target), released in AHEAD_OF_THE_PEERS.items()
    ]
    assert np.mean(ratios) <= 1.01


def test_a_fine_grid_reaches_the_best_peer():
    assert qx.optimal_design(candidates("quad21^3"), 20, prior_cov=None).variance <= 1.52942


@pytest.mark.parametrize("proves", [True, False])
@pytest.mark.parametrize("seed", range(48))
def test_efficiency_never_overstates(seed, proves, monkeypatch):
    if not proves:
        monkeypatch.setattr("qlasso_xp._tuning.branching.FEW_SURVIVORS", 0)
    rng, m, repeats = np.random.default_rng(seed), 2 + seed % 3, seed % 5 > 0
    X = rng.standard_normal((9, 2, m) if seed % 7 == 0 else (9, m))
    X = np.round(2 * X) if seed % 2 else X
    target = ["A", "I", "D", rng.standard_normal(m)][seed // 3 % 4]
    prior, n = [None, 0.1, 1e5, None][seed // 12], m + int(rng.integers(0, 3))
    known = 0 if prior is None else np.eye(m) / prior
    best = design_oracle.values(X, design_oracle.every_design(9, n, repeats), target, known).min()
    design = qx.optimal_design(X, n, target=target, prior_cov=prior, repeats=repeats)
    assert design.variance == pytest.approx(
        design_oracle.values(X, design.counts, target, known)[0]
    )
    assert design.efficiency <= best / design.variance * (1 + 1e-10)
    assert best / design.variance > 0.999


def test_effort_buys_a_better_design_and_results_repeat():
    X = candidates("quad3^5")
    designs = [qx.optimal_design(X, 22, prior_cov=None, effort=x) for x in (0, 0.001, 0.3, 0.3)]
    assert designs[0].variance > designs[1].variance > designs[2].variance
    np.testing.assert_array_equal(designs[2].counts, designs[3].counts)
    assert "the bound is loose" in repr(designs[2])


def test_init_is_scored_or_improved():
    X = candidates("quad3^3")
    own = np.ones(27, int)
    scored = qx.optimal_design(X, 27, prior_cov=None, init=own, effort=0)
    assert scored.counts.tolist() == own.tolist()
    assert scored.variance == pytest.approx(least_squares_value(X, own, "A"))
    best = design_oracle.relaxed_optimum(X, "A", 0, lambda x: [sum(x) == 27])
    assert scored.efficiency == pytest.approx(best / scored.variance, rel=1e-5)
    improved = qx.optimal_design(X, None, prior_cov=None, init=scored)
    assert (improved.counts.sum(), improved.variance < scored.variance) == (27, True)
    again = qx.optimal_design(X, 27, prior_cov=None, init=improved, effort=1e-6)
    assert again.variance <= improved.variance


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"init": [1, 1, 1]}, ValueError, "init has 3 runs, and breaks the total of 4"),
        ({"init": [1, 1]}, ValueError, "one per candidate"),
        ({"init": 4}, ValueError, "one count per candidate"),
        ({"init": [1.5, 1.5, 1]}, ValueError, "whole numbers"),
        ({"init": [4, 0, 0], "effort": 0, "prior_cov": None}, ValueError, "init cannot estimate"),
        ({"effort": -1}, ValueError, "effort must be non-negative"),
        ({"time_limit": "soon"}, TypeError, "time_limit"),
        ({"prior_cov": np.inf}, ValueError, "prior_cov=None"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        qx.optimal_design([[1, -1], [1, 0], [1, 1]], 4, **options)


@pytest.mark.parametrize("n", [150, 900])
def test_a_large_selection_beats_greedy_and_stays_in_float32(n, monkeypatch):
    X, seen, adopt = embeddings(64, 20_000), [], HostPasses.adopt
    monkeypatch.setattr(HostPasses, "adopt", lambda *args: seen.append(adopt(*args)) or seen[-1])
    design = qx.optimal_design(X, n, target="I", repeats=False, effort=0.5, prior_cov=1.0)
    assert {np.shares_memory(A, X) for A in seen} == {True}
    assert (design.counts.sum(), design.counts.max()) == (n, 1)
    assert design.variance == pytest.approx(mean_variance(X, design.counts > 0), rel=1e-5)
    assert design.variance < 0.995 * mean_variance(X, greedy_rows(X, n))
    assert design.efficiency > 0.93


@pytest.mark.parametrize("ticks", [0, 3, 12, 40, 150])
@pytest.mark.parametrize("options", [{}, {"repeats": False}, {"target": "D", "prior_cov": None}])
def test_a_time_limit_leaves_a_valid_design_and_an_honest_bound(monkeypatch, ticks, options):
    X = np.random.default_rng(0).standard_normal((2000, 12))
    options = {"target": "A", "prior_cov": 1.0, **options}
    best = qx.optimal_design(X, 30, effort=0.05, **options)
    looks = itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: next(looks))
    if ticks > 100:
        # The last limit is to fall within the tabu search, however often that looks at the clock.
        qx.optimal_design(X, 30, time_limit=10**6, **options)
        ticks = min(ticks, next(looks) * 3 // 4)
        looks = itertools.count()
    design = qx.optimal_design(X, 30, time_limit=ticks, **options)
    assert next(looks) < ticks + 25
    known = 0 if options["prior_cov"] is None else np.eye(12)
    assert design.variance == pytest.approx(
        design_oracle.values(X, design.counts, options["target"], known)[0]
    )
    assert design.counts.sum() == 30
    assert design.efficiency * design.variance <= best.variance
    assert "time limit" in repr(design)


def test_progress_shows_each_stage(capsys):
    qx.optimal_design(candidates("quad3^4"), 16, progress=True, effort=0.1, prior_cov=1.0)
    shown = capsys.readouterr().err
    assert all(stage in shown for stage in ("relaxation", "swaps", "search"))


def test_many_more_features_than_candidates():
    X = np.random.default_rng(0).standard_normal((40, 5000))
    noise = np.linspace(1, 2, 40)
    design = qx.optimal_design(X, 10, target=X[:3], noise_var=noise, prior_cov=2.0, repeats=False)
    used = design.counts > 0
    cross, own = 2 * X[used] @ X[:3].T, 2 * X[used] @ X[used].T + np.diag(noise[used])
    assert design.variance == pytest.approx(
        2 * np.sum(X[:3] ** 2) - np.vdot(cross, np.linalg.solve(own, cross))
    )


@pytest.mark.parametrize("scales", [1.0, np.logspace(-4, 3, 700)])
@pytest.mark.parametrize("target", ["A", "I", "D", "rows"])
def test_a_wide_model_is_solved_in_its_rows_span(target, scales, monkeypatch):
    rng, orders, svd = np.random.default_rng(0), [], np.linalg.svd
    X, seen, rows = (scales * rng.standard_normal((k, 700)) for k in (12, 3, 2))
    X[5] = X[4]
    monkeypatch.setattr(
        np.linalg, "svd", lambda x, *a, **k: orders.append(x.shape[-1]) or svd(x, *a, **k)
    )
    options = {"prior_cov": 0.5, "noise_var": 2.0, "observed": seen, "repeats": False}
    design = qx.optimal_design(X, 3, target=rows if target == "rows" else target, **options)
    assert max(orders) <= 15

    def variance(chosen):
        # By Woodbury's identity, on the runs' side.
        runs = np.r_[X[list(chosen)], seen]
        gram = runs @ runs.T + 4 * np.eye(6)
        if target == "D":
            return 0.5 * np.exp(-np.linalg.slogdet(gram / 4)[1] / 700)
        wanted = {"A": np.eye(700), "I": X / 12**0.5, "rows": rows}[target]
        overlaps = runs @ wanted.T
        return 0.5 * (np.sum(wanted**2) - np.vdot(overlaps, np.linalg.solve(gram, overlaps)))

    best = min(map(variance, itertools.combinations(range(12), 3)))
    assert design.variance == pytest.approx(variance(np.flatnonzero(design.counts)), rel=1e-9)
    assert design.variance == pytest.approx(best, rel=1e-6)
    assert 0 < design.efficiency <= 1
    assert design.to_frame().shape[1] == 702


@pytest.fixture
def small_working_sets(monkeypatch):
    """Move on working sets of a few candidates, and leave out what would mend the swaps' work."""
    monkeypatch.setattr("qlasso_xp._tuning.effort.needs_a_working_set", lambda shape: True)
    for name, value in {
        "WORKING_SET": 8,
        "SWAP_BLOCK": 4,
        "TABU_WORK": 0,
        "SHORTLISTS": 16,
    }.items():
        monkeypatch.setattr(f"qlasso_xp._tuning.effort.{name}", value)
    monkeypatch.setattr("qlasso_xp._tuning.effort.DEVICE_SHORTLIST", 0)
    monkeypatch.setattr("qlasso_xp._tuning.effort.EFFICIENT", 1.0)


@pytest.mark.parametrize(
    ("target", "q", "prior", "has_budget"),
    [("A", 1, 1.0, False), ("D", 2, 1.0, False), ("I", 1, None, False), ("A", 1, 1.0, True)],
)
def test_working_sets_leave_no_exchange_that_helps(
    lib, target, q, prior, has_budget, small_working_sets, relaxation_alone
):
    rng, one = np.random.default_rng(1), np.eye(120, dtype=int)
    X, costs = rng.standard_normal((120, q, 10)), rng.uniform(1, 3, 120)
    options = {"constraints": qx.budget(costs, 22)} if has_budget else {}
    design = qx.optimal_design(
        lib.array(X), 12, target=target, prior_cov=prior, repeats=False, **options
    )
    counts, known = host(design.counts), np.eye(10) * (prior is not None)
    others = (counts + one[counts == 0] - one[counts > 0, None]).reshape(-1, 120)
    others = others[others @ costs <= 22] if has_budget else others
    assert (counts.sum(), counts.max()) == (12, 1)
    assert costs @ counts <= 22 or not has_budget
    assert design.variance == pytest.approx(design_oracle.values(X, counts, target, known)[0])
    assert design_oracle.values(X, others, target, known).min() >= design.variance * (1 - 1e-8)


@pytest.mark.parametrize("storage", ["dense", "sparse", "mapped"])
@pytest.mark.parametrize("target", "AID")
def test_many_candidates_with_a_noise_each(target, storage, tmp_path):
    rng = np.random.default_rng(0)
    X, noise = rng.standard_normal((90_000, 12)), rng.uniform(0.5, 20, 90_000)
    X *= rng.random(X.shape) < 0.5
    np.save(tmp_path / "X.npy", X)
    given = {"dense": X, "sparse": sparse.csr_array(X), "mapped": np.load(tmp_path / "X.npy", "r")}
    design = qx.optimal_design(
        given[storage], 60, target=target, noise_var=noise, effort=0.1, prior_cov=1.0
    )
    value = design_oracle.values(X, design.counts, target, np.eye(12), noise)[0]
    assert design.variance == pytest.approx(value, rel=1e-9)
    assert 0.97 < design.efficiency <= 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_greedy_steps_without_a_prior_need_few_refreshes(dtype, monkeypatch):
    X, refreshes, refresh = embeddings(160, 3000).astype(dtype), [], Selection._refresh
    monkeypatch.setattr(Selection, "_refresh", lambda x: refreshes.append(1) or refresh(x))
    design = qx.optimal_design(X, 170, target="D", prior_cov=None, effort=0.1)
    pivots = qr(X.T.astype(float), mode="r", pivoting=True)[1][:170]
    plain = least_squares_value(X.astype(float), np.bincount(pivots, minlength=3000), "D")
    assert design.variance < plain
    assert len(refreshes) < 60


@pytest.mark.parametrize("known", [{}, {"prior_cov": 1e9}, {"observed": np.eye(2, 40)}], ids=len)
def test_a_saturated_design_gains_by_a_firmer_prior_and_beats_a_pivoted_qr(known, monkeypatch):
    X = np.random.default_rng(0).standard_normal((8000, 40)) * np.linspace(0.5, 3, 40)
    design, greedy = (qx.optimal_design(X, 40, target="I", effort=x, **known) for x in (1, 0))
    monkeypatch.setattr("qlasso_xp._tuning.effort.VAGUE", 0.0)
    assert greedy.variance < qx.optimal_design(X, 40, target="I", effort=0, **known).variance
    white = np.linalg.qr(X)[0]
    runs = white[qr(white.T, mode="r", pivoting=True)[1][:40]]
    assert design.variance < np.sum(np.linalg.inv(runs) ** 2) / len(X)


@pytest.mark.parametrize("target", ["A", "D"])
@pytest.mark.parametrize("spoil", [np.zeros_like, lambda x: x[:, ::-1] * 7 - 9, lambda x: x + 1])
def test_no_design_depends_on_the_exchange_kernel_being_right(
    target, spoil, monkeypatch, relaxation_alone
):
    X, calls = candidates("quad3^3"), []
    options = {"target": target, "repeats": False, "min_counts": 1 * (np.arange(27) == 4)}
    rough = qx.optimal_design(X, 11, effort=0, **options)

    def wrong(*given, exchange=HostKernels.exchange):
        calls.append(given)
        return spoil(exchange(*given))

    monkeypatch.setattr(HostKernels, "exchange", wrong)
    design = qx.optimal_design(X, 11, **options)
    assert bool(calls) == (host_backend().kernels is not None)
    assert (design.counts.sum(), design.counts.max(), design.counts[4]) == (11, 1, 1)
    truth = design_oracle.values(X, design.counts[None], target)[0]
    assert design.variance == pytest.approx(truth)
    assert design.variance <= rough.variance


@pytest.mark.parametrize(
    "target", ["A", "I", "D", np.eye(6)[1], np.eye(6)[:2] * [[1], [1e-4]]], ids=str
)
def test_the_walks_alone_find_the_best_of_every_design(target, relaxation_alone):
    """The last two targets would gain by a firmer prior on what they need not know."""
    X = np.random.default_rng(3).standard_normal((16, 6)).round(0) * [1, 1, 1, 1, 1, 30]
    best = design_oracle.values(X, design_oracle.every_design(16, 6, repeats=False), target).min()
    assert qx.optimal_design(X, 6, target=target, repeats=False).variance == pytest.approx(best)
