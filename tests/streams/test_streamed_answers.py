"""Designs and solves on streams, beside those on the same rows in memory."""

import itertools
import time
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import design_oracle
import qlasso_xp as qx


@pytest.fixture(autouse=True)
def small_pools(monkeypatch):
    """Let a modest stream have many blocks, and far more rows than a pool."""
    for name, value in {
        "HOST_BLOCK": 2**13,
        "DEVICE_BLOCK": 2**15,
        "SAMPLE": 128,
        "STRATA": 32,
        "FEWEST_LEADERS": 256,
        "MOST_LEADERS": 256,
    }.items():
        monkeypatch.setattr(f"qlasso_xp._tuning.streaming.{name}", value)


def pool_of(kind, p=20_000, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((p, 2, 5) if kind == "responses" else (p, 5))
    if kind == "sorted":
        X = X[np.argsort(X[:, 0])]
    if kind == "raw units":
        X = np.c_[np.ones(p), (X[:, 1:] + 50) * [1e-6, 1e-2, 1e3, 1e7]]
    if kind == "late rows":
        X[:, 4] = 0
        X[[-7, -5, -3], 4] = 1, -2, 0.5
    if kind == "copies":
        X = X[rng.integers(1500, size=p)]
    return X


def plain_variance(X, counts, target, prior):
    scales = np.abs(X).max(axis=tuple(range(X.ndim - 1)))
    used, m = np.flatnonzero(counts), X.shape[-1]
    rows = (X[used].T * np.sqrt(counts[used])).T.reshape(-1, m)
    rows = rows if prior is None else np.r_[rows, np.eye(m) / prior**0.5]
    root = np.linalg.inv(np.linalg.qr(rows / scales, mode="r")) / scales[:, None]
    named = {"A": np.eye(m), "I": X.reshape(-1, m) / len(X) ** 0.5}
    if isinstance(target, str) and target == "D":
        return np.prod(np.abs(root.diagonal()) ** (2 / m))
    return np.sum(((named[target] if isinstance(target, str) else target) @ root) ** 2)


@pytest.mark.parametrize("prior", [None, 1.0])
@pytest.mark.parametrize("target", ["A", "I", "D", np.arange(5.0)], ids=str)
@pytest.mark.parametrize("kind", ["sorted", "raw units", "late rows", "responses", "copies"])
def test_as_good_as_the_array_with_a_true_variance_and_an_honest_bound(kind, target, prior):
    X = pool_of(kind)
    options = {"target": target, "prior_cov": prior, "repeats": prior is None}
    design, whole = (qx.optimal_design(x, 14, **options) for x in (qx.stream(X), X))
    counts = design.counts.toarray()
    assert sparse.issparse(design.weights)
    assert design.indices.tolist() == np.repeat(np.arange(len(X)), counts).tolist()
    assert counts.sum() == 14
    assert options["repeats"] or counts.max() == 1
    assert design.variance == pytest.approx(plain_variance(X, counts, target, prior), rel=1e-6)
    assert design.variance <= 1.005 * whole.variance
    assert 0.85 * whole.efficiency < design.efficiency <= whole.variance / design.variance + 1e-9


def test_observed_runs_and_a_noise_for_each_response():
    X = pool_of("responses")
    first = qx.optimal_design(qx.stream(X), 3, noise_var=[1.0, 4.0], effort=0, prior_cov=1.0)
    design = qx.optimal_design(qx.stream(X), 4, noise_var=[1.0, 4.0], observed=first, prior_cov=1.0)
    counts, noise = (first.counts + design.counts).toarray(), np.array([[1.0, 4.0]])
    assert design.variance == pytest.approx(
        design_oracle.values(X, counts, "A", np.eye(5), noise)[0]
    )
    whole = qx.optimal_design(X, 4, noise_var=[1.0, 4.0], observed=X[first.indices], prior_cov=1.0)
    assert design.variance <= 1.005 * whole.variance


@pytest.mark.parametrize("target", ["A", "I"])
def test_dependent_columns(target):
    X = pool_of("plain")
    X[:, 4] = X[:, 0] + X[:, 1]
    prior = None if target == "I" else 2.0
    design = qx.optimal_design(qx.stream(X), 9, target=target, prior_cov=prior)
    assert design.variance == pytest.approx(
        qx.optimal_design(X, 9, target=target, prior_cov=prior).variance, rel=0.005
    )
    with pytest.raises(ValueError, match="column 4 is linearly dependent on 0, 1"):
        qx.optimal_design(qx.stream(X), 9, prior_cov=None)


@pytest.mark.parametrize("target", ["A", np.ones(40)], ids=["A", "c"])
def test_few_runs_of_many_parameters(target):
    X = np.random.default_rng(0).standard_normal((8000, 40))
    design, whole = (
        qx.optimal_design(x, 4, target=target, prior_cov=1.0) for x in (qx.stream(X), X)
    )
    assert design.variance <= 1.05 * whole.variance
    assert design.efficiency == pytest.approx(whole.efficiency, rel=0.06)


@pytest.mark.parametrize("target", "AID")
def test_a_proof_covers_the_whole_stream(target):
    X = pool_of("sorted")
    design, whole = (
        qx.optimal_design(x, 15, target=target, prove=True, prior_cov=1.0)
        for x in (qx.stream(X), X)
    )
    assert "proven optimal" in repr(design)
    assert design.variance == pytest.approx(whole.variance, rel=2e-6)


@pytest.mark.slow
def test_a_proof_of_the_pool_is_not_one_of_the_stream():
    X = np.random.default_rng(0).standard_normal((20_000, 10))
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    with pytest.warns(qx.ConvergenceWarning, match="than a pool holds"):
        design = qx.optimal_design(qx.stream(X), 2, target=np.ones(10), prior_cov=100.0, prove=True)
    assert "proven optimal" not in repr(design)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_blocks_of_each_library(lib, dtype):
    X = pool_of("late rows", 9000).astype(dtype)
    rows = qx.stream(lambda index: lib.array(X[index]), len(X))
    design = qx.optimal_design(rows, 12, target="I", prior_cov=None, effort=0.2)
    whole = qx.optimal_design(X, 12, target="I", prior_cov=None, effort=0.2)
    assert design.variance == pytest.approx(whole.variance, rel=0.005)
    assert design.efficiency > 0.9


@pytest.mark.parametrize("ticks", [0, 8])
def test_without_a_full_pass_nothing_is_proven(ticks, monkeypatch):
    monkeypatch.setattr(time, "monotonic", itertools.count().__next__)
    design = qx.optimal_design(qx.stream(pool_of("plain")), 9, time_limit=ticks, prior_cov=1.0)
    assert np.isnan(design.efficiency)
    assert "before one full pass" in repr(design)
    assert design.counts.sum() == 9


def test_progress_shows_the_pass_and_the_rows(capsys):
    def slowly(index):
        time.sleep(0.02)
        return np.sin(index[:, None] * np.arange(1.0, 4))

    qx.optimal_design(qx.stream(slowly, 30_000), 4, progress=True, prior_cov=1.0)
    shown = capsys.readouterr().err
    assert "pass 1" in shown
    assert "of 30,000 rows" in shown


def test_memory_does_not_grow_with_the_rows():
    def peak(size):
        rows = qx.stream(lambda index: np.sin(index[:, None] * [1.0, 2**0.5]), size)
        tracemalloc.start()
        qx.optimal_design(rows, 6, effort=0, prior_cov=1.0).to_frame()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(3 * 10**6) < 3 * 10**6 + peak(10**5)


@pytest.mark.parametrize("repeats", [True, False])
@pytest.mark.parametrize("prior", [None, 0.5])
@pytest.mark.parametrize("target", ["A", "I", "D", np.arange(5.0)], ids=str)
def test_approximate_designs(target, prior, repeats):
    X, options = pool_of("late rows"), {"target": target, "prior_cov": prior, "repeats": repeats}
    design = qx.approximate_design(qx.stream(X), 20.5, **options)
    counts = 20.5 * design.weights.toarray()
    assert design.converged
    assert design.variance == pytest.approx(plain_variance(X, counts, target, prior))
    assert design.variance == pytest.approx(qx.approximate_design(X, 20.5, **options).variance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(5,), (5, 3)])
@pytest.mark.parametrize("kind", ["sorted", "late rows", "responses", "copies"])
def test_solve_is_certified_against_every_candidate(kind, shape, dtype):
    X, target = pool_of(kind).astype(dtype), np.random.default_rng(1).standard_normal(shape)
    target, tol = target.astype(dtype), 1e-8 if dtype == np.float64 else 1e-4
    result = qx.solve(qx.stream(X).T, target, 0.05)
    rows, K = X.reshape(len(X), -1, 5).astype(float), target.reshape(5, -1).astype(float)
    coef, dual = result.coef.toarray().reshape(*rows.shape[:2], -1), result.dual.reshape(5, -1)
    residual = K - np.einsum("iqm,iqr->mr", rows, coef)
    primal = np.sum(residual**2) + 0.05 * np.linalg.norm(coef, axis=(1, 2)).sum() ** 2
    peak = np.sum((rows @ dual) ** 2, axis=(1, 2)).max()
    assert result.converged
    assert 1 - (np.vdot(dual, 2 * K - dual) - peak / 0.05) / primal <= tol
    assert result.eliminated is None
    assert result.support.tolist() == np.flatnonzero(result.weights.toarray()).tolist()
    assert f"of {len(X):,}" in repr(result)


def test_solve_reports_and_restarts():
    rows, seen = qx.stream(pool_of("plain")), []
    first = qx.solve(rows.T, np.ones(5), 0.1, callback=seen.append, method="homotopy")
    assert seen[-1].gap == first.gap
    assert qx.solve(rows.T, np.ones(5), 0.1, init=first).value == pytest.approx(first.value)
    with pytest.warns(qx.ConvergenceWarning, match="iteration limit"):
        assert not qx.solve(rows.T, np.ones(5), 1e-3, method="fista", max_iter=3).converged


@pytest.mark.parametrize("name", ["noise_var", "min_counts", "max_counts", "init", "constraints"])
def test_a_value_for_each_candidate_is_refused(name):
    ones = np.ones(50, int)
    value = qx.budget(ones, 9) if name == "constraints" else ones
    with pytest.raises(ValueError, match=f"{name} has a value for each candidate"):
        qx.optimal_design(qx.stream(pool_of("plain", 50)), 5, **{name: value})


def test_other_uses_are_told_what_a_stream_serves():
    rows = qx.stream(pool_of("plain", 50))
    with pytest.raises(ValueError, match=r"\.T"):
        qx.solve(rows, np.ones(5), 1.0)
    with pytest.raises(TypeError, match="never held as one array"):
        qx.solve_path(rows.T, np.ones(5))
    with pytest.raises(ValueError, match="more than the 50 candidates"):
        qx.optimal_design(rows, 51, repeats=False, prior_cov=1.0)


def rare_groups(kind):
    rng = np.random.default_rng(0)
    if kind == "groups":
        return np.eye(6).repeat([40042, 7905, 1658, 321, 61, 14], 0)
    if kind == "many groups":
        return np.eye(24).repeat(500, 0)
    X = np.tile(rng.standard_normal(5) * (kind == "equal"), (20_001, 1))
    X[rng.choice(len(X), 50, replace=False)] = rng.standard_normal((50, 5))
    return X


@pytest.mark.parametrize("shards", [1, 7])
@pytest.mark.parametrize("prior", [None, 1.0])
@pytest.mark.parametrize("target", "AID")
@pytest.mark.parametrize("kind", ["groups", "many groups", "equal", "zeros"])
def test_rare_rows_among_copies(kind, target, prior, shards):
    X = rare_groups(kind)
    options = {"target": target, "prior_cov": prior, "repeats": False}
    design = qx.optimal_design(qx.stream(np.array_split(X, shards)), 100, **options)
    assert design.variance <= 1.01 * qx.optimal_design(X, 100, **options).variance


@pytest.mark.parametrize("queries", [1, 300])
def test_a_batch_shares_four_passes(queries, monkeypatch):
    monkeypatch.setattr("qlasso_xp._tuning.batches.CHUNK", 2**20)
    monkeypatch.setattr("qlasso_xp._tuning.batches.LARGE_CHUNK", 2**20)
    rng, asked = np.random.default_rng(0), []
    X, Q = rng.standard_normal((20_000, 16)), rng.standard_normal((queries, 16))
    noise, caps = rng.uniform(1, 2, len(X)), rng.integers(2, size=(queries, len(X)))
    rows = qx.stream(lambda index: asked.append(len(index)) or X[index], len(X))
    found, whole = (qx.design_batch(x, 6, Q, noise_var=noise, max_counts=caps) for x in (rows, X))
    assert sum(asked) // len(X) == 4
    assert np.take_along_axis(caps, found.indices, 1).all()
    runs = X[found.indices] / np.sqrt(noise[found.indices, None])
    solved = np.linalg.solve(np.eye(16) + runs.mT @ runs, Q[..., None])[..., 0]
    np.testing.assert_allclose(found.variance, np.vecdot(Q, solved))
    assert np.mean(found.variance / whole.variance) < 1.03
    assert np.all(found.efficiency * found.variance <= whole.variance * (1 + 1e-9))


def test_a_batch_skips_what_an_observed_design_has_used():
    X = pool_of("plain")
    first = qx.optimal_design(qx.stream(X), 4, target=X[0], prior_cov=1.0, repeats=False)
    found = qx.design_batch(qx.stream(X), 4, X[:1], observed=first, repeats=False)
    assert set(found.indices[0]).isdisjoint(first.indices)
