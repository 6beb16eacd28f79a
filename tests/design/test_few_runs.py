"""Few runs of a large model, given as rows or as operators, beside plain formulas."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import qlasso_xp as qx
from benchmarks.greedy import greedy_from_covariances
from libraries import host

M = 520
TARGETS = ["goals", "many goals", "A", "I", "information"]


def model(p, q, prior, seed=0):
    """Smooth rows (p, q, M), and the prior's covariance."""
    rng, line = np.random.default_rng(seed), np.linspace(0, 1, M)
    widths = 0.03 * (1 + np.arange(q))[:, None]
    rows = np.exp(-(((line - rng.random((p, 1, 1))) / widths) ** 2)) / 10
    covariances = {
        "number": np.eye(M) * 2,
        "diagonal": np.diag(rng.uniform(0.5, 2, M)),
        "sparse": sum(np.eye(M, k=k) / (1 + abs(k)) for k in (-1, 0, 1)),
        "operator": np.exp(-np.abs(line[:, None] - line) * 5),
    }
    return rows, covariances[prior]


def as_given(covariance, prior):
    forms = {"diagonal": np.diag, "sparse": sparse.csr_array, "operator": aslinearoperator}
    return forms.get(prior, lambda x: x[0, 0])(covariance)


def target_of(name):
    rows = np.random.default_rng(1).standard_normal((300, M)).cumsum(axis=1) / M
    return {"goals": rows[:3], "many goals": rows}.get(name, name)


def plain_variance(rows, covariance, noise, target, runs, observed=()):
    every = np.concatenate([rows[list(observed)], rows[list(runs)]]).reshape(-1, M)
    errors = block_diag(*[noise] * (len(every) // len(noise)))
    system = every @ covariance @ every.T + errors
    if isinstance(target, str) and target == "information":
        known = len(observed) * len(noise)
        pivots = (np.linalg.cholesky(system) / np.linalg.cholesky(errors).diagonal()).diagonal()
        return np.exp(-2 * np.log(pivots[known:]).mean())
    if isinstance(target, str):
        target = np.eye(M) if target == "A" else rows.reshape(-1, M) / len(rows) ** 0.5
    cross = every @ covariance @ target.T
    return np.vdot(target @ covariance, target) - np.vdot(cross, np.linalg.solve(system, cross))


@pytest.fixture
def solved_for(monkeypatch):
    """Let a small operator count as one that is too large to write out."""
    monkeypatch.setattr("qlasso_xp._tuning.operators.WRITTEN_OUT", 0)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("prior", ["number", "diagonal", "sparse", "operator"])
@pytest.mark.parametrize("form", ["array", "sparse", "operator"])
@pytest.mark.parametrize("q", [1, 2])
def test_variance_and_bound_against_enumeration(q, form, prior, target, solved_for, monkeypatch):
    monkeypatch.setattr("qlasso_xp._tuning.runs.LARGE", 0)
    (rows, covariance), target = model(9, q, prior), target_of(target)
    noise = 0.01 * np.array([[1.0, 0.6], [0.6, 2.0]])[:q, :q]
    flat = rows.reshape(-1, M)
    given = {"array": flat, "sparse": sparse.csr_array(flat), "operator": aslinearoperator(flat)}
    options = {"target": target, "prior_cov": as_given(covariance, prior), "responses": q}
    options |= {"noise_var": noise if q > 1 else 0.01, "repeats": False, "effort": 0.1}
    first = qx.optimal_design(given[form], 1, **options)
    stored = pickle.loads(pickle.dumps(first))
    design = qx.optimal_design(given[form], 2, observed=stored, **options)

    def variance(runs):
        return plain_variance(rows, covariance, noise, target, runs, first.indices)

    best = min(map(variance, itertools.combinations(set(range(9)) - set(first.indices), 2)))
    assert set(design.indices).isdisjoint(first.indices)
    assert design.variance == pytest.approx(variance(design.indices), rel=1e-7)
    assert design.variance <= 1.002 * best
    assert 0 < design.efficiency <= best / design.variance * (1 + 1e-7)


class Counted(LinearOperator):
    def __init__(self, matrix):
        super().__init__(float, matrix.shape)
        self.matrix, self.solves = matrix, 0

    def _matmat(self, columns):
        self.solves += columns.shape[1]
        return self.matrix @ columns

    def _rmatmat(self, columns):
        self.solves += columns.shape[1]
        return self.matrix.T @ columns


@pytest.mark.parametrize("target", ["goals", "many goals", "A", "I"])
def test_a_sketch_takes_few_solves_and_is_judged_on_the_operators(target, solved_for, monkeypatch):
    monkeypatch.setattr("qlasso_xp._tuning.operators.EXACT_TRACE", 0)
    # Both searches walk on all the candidates, so that only the sketch sets them apart.
    monkeypatch.setattr("qlasso_xp._tuning.runs.POOL", (2000, 2000))
    if target == "I":
        # Rounding errors pick its relaxation's start, so both start from greedy selection alone.
        monkeypatch.setattr("qlasso_xp._tuning.runs.LARGE", 0)
        monkeypatch.setattr("qlasso_xp._design.runs.plan.guide_for", lambda *_: None)
    (rows, covariance), target = model(700, 2, "operator"), target_of(target)
    forward, noise = Counted(rows.reshape(-1, M)), 1e-3 * np.eye(2)
    options = {"target": target, "noise_var": 1e-3, "effort": 0.2}
    design = qx.optimal_design(
        forward, 8, prior_cov=aslinearoperator(covariance), responses=2, **options
    )
    truth = plain_variance(rows, covariance, noise, target, design.indices)
    dense = qx.optimal_design(rows, 8, prior_cov=covariance, **options)
    assert forward.solves < 700
    assert design.variance == pytest.approx(truth, rel=0.005 if isinstance(target, str) else 1e-7)
    assert ("standard error" in " ".join(repr(design).split())) == isinstance(target, str)
    assert truth <= 1.01 * dense.variance
    options["effort"] = 0
    greedy = qx.optimal_design(
        forward, 8, prior_cov=aslinearoperator(covariance), responses=2, **options
    )
    greedy_truth = plain_variance(rows, covariance, noise, target, greedy.indices)
    dense_greedy = qx.optimal_design(rows, 8, prior_cov=covariance, **options)
    assert truth < greedy_truth == pytest.approx(dense_greedy.variance, rel=1e-3)
    # A sketch proves nothing of what it lacks, which for A is a fifth of the variance.
    provable = 0.8 if str(target) == "A" else 1
    assert 0.8 * provable * dense.efficiency < design.efficiency <= dense.variance / truth


def wide_rows(kind, rng):
    rows = rng.standard_normal((4000, 300))
    if kind == "raw units":
        return (rows + 3) * 10 ** rng.uniform(-1, 2.5, 300)
    return rows.cumsum(axis=1) / 10 if kind == "smooth" else rows


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("target", ["goals", "I", "A", "D"])
@pytest.mark.parametrize("kind", ["plain", "raw units", "smooth"])
def test_never_behind_greedy_selection(kind, target, dtype):
    rng = np.random.default_rng(0)
    given = wide_rows(kind, rng).astype(dtype)
    X = given.astype(float)
    named = {"I": np.linalg.qr(X, mode="r") / len(X) ** 0.5, "A": np.eye(300), "D": None}
    wanted = named.get(target, X[:3] + X[3:6])

    def variance(runs):
        root = np.linalg.inv(np.linalg.qr(np.r_[X[runs] / 0.1**0.5, np.eye(300)], mode="r"))
        is_d = wanted is None
        return (
            np.prod(np.abs(root.diagonal()) ** (2 / 300)) if is_d else np.sum((wanted @ root) ** 2)
        )

    cross = None if wanted is None else X @ wanted.T
    options = {"prior_cov": 1.0, "noise_var": 0.1, "repeats": False}
    for effort, sweeps in [(0, 0), (1, 2)]:
        plain = greedy_from_covariances(lambda k: X @ X[k], np.vecdot(X, X), cross, 0.1, 12, sweeps)
        design = qx.optimal_design(
            given, 12, target=target if target in named else wanted, effort=effort, **options
        )
        assert design.variance == pytest.approx(variance(design.indices), rel=1e-6)
        assert design.variance <= variance(plain) * (1 + 1e-6)
        assert design.efficiency > 0


def test_runs_in_blocks_with_bounds_and_repeats(monkeypatch):
    X = wide_rows("smooth", np.random.default_rng(0))
    least, most = np.bincount([5, 5, 7], minlength=len(X)), np.full(len(X), 2)
    options = {"target": "I", "prior_cov": 1.0, "min_counts": least, "max_counts": most}
    plain = qx.optimal_design(X, 40, effort=0, **options)
    monkeypatch.setattr("qlasso_xp._tuning.runs.ONE_BY_ONE", 4e7)
    design = qx.optimal_design(X, 40, effort=0, **options)
    assert design.counts.sum() == 40
    assert np.all((least <= design.counts) & (design.counts <= most))
    assert design.variance <= 1.01 * plain.variance


def test_without_any_time_the_obvious_run_is_chosen(monkeypatch):
    monkeypatch.setattr("qlasso_xp._design.read.clock.GRACE_SECONDS", 0)
    monkeypatch.setattr("qlasso_xp._design.read.clock.LEAST_SECONDS", 0)
    X = np.random.default_rng(0).standard_normal((300, 4, 1000))
    design = qx.optimal_design(X, 30, target=X[0, 0], prior_cov=1.0, repeats=False, time_limit=0)
    assert design.counts.sum() == 30
    assert design.variance < 1


@pytest.mark.parametrize("q", [1, 2])
def test_many_runs_in_haste_are_spread_by_information(q, monkeypatch):
    monkeypatch.setattr("qlasso_xp._design.read.clock.Clock.is_up", True)
    monkeypatch.setattr("qlasso_xp._tuning.runs.LEAST_WALK", 0)
    monkeypatch.setattr("qlasso_xp._tuning.runs.LARGE", 0)
    rows, covariance = model(30, q, "number")
    # Of each candidate's ten copies, one says all.
    rows, noise = np.repeat(rows, 10, axis=0), 1e-3 * np.eye(q)
    design = qx.optimal_design(rows, 12, prior_cov=2.0, noise_var=1e-3, repeats=False)
    assert len(set(design.indices // 10)) == 12
    truth = plain_variance(rows, covariance, noise, "A", design.indices)
    assert design.variance == pytest.approx(truth)


@pytest.mark.parametrize("effort", [0, 0.3])
@pytest.mark.parametrize("shape", [(300, 20), (4000, 270)])
def test_runs_with_next_to_no_noise_are_not_behind_greedy_selection(shape, effort):
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape) * np.exp(rng.standard_normal((shape[0], 1)))
    c = rng.standard_normal(shape[1])
    runs = greedy_from_covariances(lambda k: X @ X[k], np.vecdot(X, X), X @ c[:, None], 1e-10, 6)
    design = qx.optimal_design(X, 6, target=c, prior_cov=1.0, noise_var=1e-10, effort=effort)
    assert design.variance <= np.linalg.lstsq(X[runs].T, c)[1][0] * (1 + 1e-6)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("q", [1, 2])
def test_standings_on_a_device_choose_as_the_hosts_do(lib, q, target, monkeypatch):
    for name in "LARGE", "ON_A_DEVICE", "LEAST_WALK":
        monkeypatch.setattr(f"qlasso_xp._tuning.runs.{name}", 1)
    rows, noise = model(60, q, "number")[0], np.linspace(0.1, 0.2, 60)
    options = {"target": target_of(target), "prior_cov": 2.0, "noise_var": noise, "effort": 0}
    found, plain = (qx.optimal_design(x, 5, **options) for x in (lib.array(rows), rows))
    assert host(found.indices).tolist() == plain.indices.tolist()
    assert found.efficiency == pytest.approx(plain.efficiency)
    options["effort"] = 1
    assert qx.optimal_design(lib.array(rows), 5, **options).variance <= plain.variance * (1 + 1e-9)


def test_each_library(lib):
    X = wide_rows("smooth", np.random.default_rng(0))
    options = {"target": X[:2] + 1, "prior_cov": 1.0, "effort": 0}
    found, plain = (qx.optimal_design(x, 6, **options) for x in (lib.array(X), X))
    assert host(found.indices).tolist() == plain.indices.tolist()


@pytest.mark.parametrize("constraints", [None, qx.budget(np.linspace(1, 2, 30), 6)])
def test_a_diagonal_prior_needs_no_square_matrix(constraints):
    rng = np.random.default_rng(0)
    X, variances = rng.standard_normal((30, 20_000)), rng.uniform(1, 2, 20_000)
    tracemalloc.start()
    design = qx.optimal_design(X, 4, prior_cov=variances, constraints=constraints, effort=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    spread = X[design.indices] * variances
    explained = np.vdot(spread, np.linalg.solve(np.eye(4) + spread @ X[design.indices].T, spread))
    assert variances.sum() - design.variance == pytest.approx(explained)
    assert peak < 20 * X.nbytes


F = np.random.default_rng(0).standard_normal((6, M))
SKEWED = aslinearoperator(np.eye(M) + np.eye(M, k=1) / 10)


@pytest.mark.parametrize(
    ("candidates", "options", "message"),
    [
        (LinearOperator(F.shape, lambda x: F @ x), {}, "without an adjoint"),
        (LinearOperator(F.shape, lambda x: F @ x, lambda y: 2 * F.T @ y), {}, "not its transpose"),
        (aslinearoperator(F * np.nan), {}, "not real and finite"),
        (F, {"prior_cov": SKEWED}, "not symmetric"),
        (F, {"prior_cov": sparse.csr_array(SKEWED.A)}, "not symmetric at row"),
        (F, {"prior_cov": aslinearoperator(-np.eye(M))}, "not positive definite"),
        (F, {"prior_cov": aslinearoperator(np.eye(3))}, r"must have shape \(520, 520\)"),
        (F, {"prior_cov": aslinearoperator(np.eye(M)), "target": "D"}, "'information'"),
        (F, {"prior_cov": None, "target": "information"}, "needs a prior_cov"),
        (F, {"responses": 4}, r"shape \(p·4, m\)"),
        (F, {"responses": 2, "noise_var": [[1, 2], [2, 1]]}, "not positive definite"),
        (F[:4], {"responses": 2, "noise_var": [[2, 1], [1, 2]]}, r"pass noise_var\[None\]"),
    ],
)
def test_bad_input(candidates, options, message):
    with pytest.raises(ValueError, match=message):
        qx.optimal_design(candidates, 2, **{"prior_cov": 1.0, **options})


def test_variance_that_few_runs_cannot_reach_counts_in_a_sketchs_bound(solved_for):
    blur = np.exp(-((np.linspace(0, 1, 700)[:, None] - np.linspace(0, 1, 650)) ** 2) / 0.003)
    design = qx.optimal_design(aslinearoperator(blur), 10, prior_cov=2.0, noise_var=0.1, effort=0)
    assert design.efficiency * design.variance >= 2 * (650 - 10) * (1 - 1e-12)
    assert design.efficiency <= 1


def test_more_runs_than_candidates(monkeypatch):
    monkeypatch.setattr("qlasso_xp._tuning.runs.LARGE", 0)
    rng = np.random.default_rng(0)
    X, wanted = rng.standard_normal((4, 60)), rng.standard_normal((2, 60))
    design = qx.optimal_design(X, 7, target=wanted, prior_cov=1.0, noise_var=50.0)
    every = itertools.combinations_with_replacement(range(4), 7)
    assert design.variance == pytest.approx(min(left_of(wanted, X[list(x)], 50.0) for x in every))


def left_of(wanted, runs, noise):
    system = np.eye(runs.shape[1]) + runs.T @ runs / noise
    return np.vdot(wanted.T, np.linalg.solve(system, wanted.T))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("p", "form"), [(20_000, np.asarray), (3000, np.asarray), (20_000, qx.Stream)], ids=str
)
def test_a_few_targets_get_the_relaxations_bound_and_beat_greedy_selection(p, form, dtype):
    rng = np.random.default_rng(0)
    given, wanted = (rng.standard_normal((p, 64)) / 8).astype(dtype), rng.standard_normal((2, 64))
    X = given.astype(float)
    options = {"target": wanted, "prior_cov": 1.0, "noise_var": 0.05, "repeats": False}
    design = qx.optimal_design(form(given), 20, **options)
    assert design.variance == pytest.approx(left_of(wanted, X[design.indices], 0.05))
    plain = greedy_from_covariances(lambda k: X @ X[k], np.vecdot(X, X), X @ wanted.T, 0.05, 20, 2)
    assert design.variance < left_of(wanted, X[plain], 0.05)
    relaxed = qx.approximate_design(X, 20, **options)
    bound = design.efficiency * design.variance
    assert 0.85 * relaxed.variance < bound <= relaxed.variance


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["raw units", "uneven noise", "observed", "a prior's matrix"])
def test_rows_that_need_other_coordinates_get_that_bound_too(kind, dtype):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20_000, 64)) / 8
    wanted = rng.standard_normal((1, 64))
    noise, observed, prior = np.full(20_000, 0.05), X[:0], np.eye(64)
    options = {"target": wanted, "prior_cov": 1.0, "noise_var": 0.05, "repeats": False}
    if kind == "raw units":
        X = (X + 0.4) * 10 ** rng.uniform(0, 2.5, 64)
    elif kind == "uneven noise":
        options["noise_var"] = noise = noise * (1 + rng.random(20_000))
    elif kind == "observed":
        options["observed"] = observed = rng.standard_normal((5, 64)) / 8
    else:
        options["prior_cov"] = prior = np.cov(rng.standard_normal((64, 100)))
    X = X.astype(dtype)
    design = qx.optimal_design(X, 20, **options)
    X = X.astype(float)
    runs = np.r_[X[design.indices] / np.sqrt(noise[design.indices, None]), observed / 0.05**0.5]
    left = wanted @ np.linalg.solve(np.linalg.inv(prior) + runs.T @ runs, wanted.T)
    assert design.variance == pytest.approx(left.item())
    relaxed = qx.approximate_design(X, 20, **options)
    bound = design.efficiency * design.variance
    assert 0.85 * relaxed.variance < bound <= relaxed.variance


@pytest.mark.parametrize("scale", [100.0, 0.1], ids=["raw units", "uneven noise"])
def test_a_guide_whose_copy_may_not_fit_is_done_without(scale, monkeypatch):
    rng = np.random.default_rng(0)
    X, wanted = scale * rng.standard_normal((20_000, 64)), rng.standard_normal((1, 64))
    noise = 1 + rng.random(20_000) * (scale < 1)
    monkeypatch.setattr("qlasso_xp._core.memory.SURELY_FITS", 0)
    monkeypatch.setattr("qlasso_backends.Backend.memory", lambda _: 3 * X.nbytes)
    for name in "_whitened", "_unwhitened":
        monkeypatch.setattr(f"qlasso_xp._design.model.standard_form.{name}", None)
    design = qx.optimal_design(X, 20, target=wanted, prior_cov=1.0, noise_var=noise)
    runs = X[design.indices] / np.sqrt(noise[design.indices, None])
    assert design.variance == pytest.approx(left_of(wanted, runs, 1.0))


def test_no_guide_is_begun_whose_passes_cost_more_than_the_search(monkeypatch):
    monkeypatch.setattr("qlasso_xp._design.runs.plan.is_worth_relaxing", None)
    monkeypatch.setattr("qlasso_xp._tuning.runs.LEAST_WALK", 0)
    X = np.random.default_rng(0).standard_normal((6000, 200)) / 14
    design = qx.optimal_design(X, 3, target="A", prior_cov=1.0)
    assert design.variance == pytest.approx(left_of(np.eye(200), X[design.indices], 1.0))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("unmeasured", [0.0, 1000.0])
def test_variance_that_no_run_can_lower_does_not_end_the_search(unmeasured, dtype):
    rng = np.random.default_rng(0)
    given = np.c_[rng.standard_normal((20_000, 64)) / 8, np.zeros(20_000)].astype(dtype)
    X = given.astype(float)
    wanted = np.c_[rng.standard_normal((2, 64)), np.full(2, unmeasured)]
    options = {"target": wanted, "prior_cov": 1.0, "noise_var": 0.05, "repeats": False}
    design = qx.optimal_design(given, 20, **options)
    plain = greedy_from_covariances(lambda k: X @ X[k], np.vecdot(X, X), X @ wanted.T, 0.05, 20, 2)
    measurable = wanted[:, :-1]
    ours, theirs = (left_of(measurable, X[k, :-1], 0.05) for k in (design.indices, plain))
    assert ours < theirs


@pytest.mark.parametrize("seed", range(40))
def test_a_guides_bound_against_enumeration(seed, monkeypatch):
    for name in "LARGE", "WIDE":
        monkeypatch.setattr(f"qlasso_xp._tuning.runs.{name}", 0)
    rng = np.random.default_rng(seed)
    p, q, m, n = 19, rng.integers(1, 3), 8, rng.integers(1, 4)
    units = 10 ** rng.uniform(-2, 2, m) if rng.random() < 0.5 else np.ones(m)
    rows = (rng.standard_normal((p, q, m)) + 3 * rng.integers(2)) * units
    rows[..., -1] *= rng.integers(2)
    given = rows.astype(rng.choice(["float32", "float64"]))
    root = rng.standard_normal((m, rng.choice([m - 1, 2 * m]))) if seed % 2 else np.eye(m)
    noise = 10 ** rng.uniform(-2, 2) * (1 + rng.integers(2) * rng.random(p))
    observed = rng.standard_normal((rng.integers(2), q, m))
    wanted = [rng.standard_normal((2, m)), np.eye(m)][seed % 3 == 0]
    options = {"observed": observed, "observed_noise_var": 1.0} if len(observed) else {}
    options |= {"prior_cov": root @ root.T if seed % 2 else 1.0, "noise_var": noise}
    design = qx.optimal_design(given, n, target=wanted, **options)

    def variance(index):
        runs = np.r_[given[index] / np.sqrt(noise[index, None, None]), observed].reshape(-1, m)
        triangle = np.linalg.qr(np.r_[runs @ root, np.eye(root.shape[1])], mode="r")
        return np.sum(np.linalg.solve(triangle.T, (wanted @ root).T) ** 2)

    best = min(variance(list(x)) for x in itertools.combinations_with_replacement(range(p), n))
    assert design.variance == pytest.approx(variance(design.indices), rel=1e-6)
    assert 0 < design.efficiency * design.variance <= best * (1 + 1e-9)


def test_a_rounding_that_is_proven_the_best_needs_no_search(monkeypatch):
    monkeypatch.setattr("qlasso_xp._design.runs.search.RunsSelection", None)
    X = np.random.default_rng(0).standard_normal((8000, 200)) / 14
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    design = qx.optimal_design(X, 12, target=X[3] + X[8], prior_cov=1.0, noise_var=0.1)
    assert design.indices.tolist() == [3] * 6 + [8] * 6
    assert design.efficiency == pytest.approx(1, abs=1e-5)
