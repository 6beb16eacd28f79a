"""`design_batch`, judged by plain formulas, enumeration and the single search."""

import tracemalloc

import jax
import jax.numpy as jnp
import ml_dtypes
import numpy as np
import pytest
from sklearn.datasets import load_wine

import design_oracle
import qlasso_xp as qx
from benchmarks.greedy import greedy_from_covariances
from benchmarks.traffic import on_stand_in, traffic_of
from libraries import host


def embeddings(p=1500, m=48, b=6, seed=0):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((p + b, m)) * np.linspace(2, 0.2, m)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return rows[:p], rows[p:]


def plain_variances(X, indices, targets, noise=1.0, known=None):
    runs = X[indices].astype(float).reshape(len(indices), -1, X.shape[-1])
    precision = runs.mT @ runs / noise + (np.eye(X.shape[-1]) if known is None else known)
    targets = targets.astype(float).reshape(len(indices), -1, X.shape[-1])
    return np.linalg.trace(targets @ np.linalg.solve(precision, targets.mT))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("m", [4, 48])
def test_on_each_library(lib, dtype, m):
    X, Q = (x.astype(dtype) for x in embeddings(m=m))
    found = qx.design_batch(lib.array(X), 7, lib.array(Q), noise_var=0.1, repeats=False)
    indices, variance, efficiency = map(host, found)
    best = np.array(
        [
            qx.optimal_design(
                X, 7, target=x, noise_var=0.1, repeats=False, effort=0.1, prior_cov=1.0
            ).variance
            for x in Q
        ]
    )
    assert type(found.variance) is type(lib.array(Q))
    assert variance.dtype == dtype
    assert np.all(np.diff(indices) > 0)
    np.testing.assert_allclose(variance, plain_variances(X, indices, Q, 0.1), rtol=1e-5)
    assert np.mean(variance / best) < (1.03 if m < 7 else 1.2)
    assert np.all((efficiency > 0.2) & (efficiency <= best / variance * (1 + 1e-6)))


@pytest.mark.parametrize("seed", range(24))
def test_agrees_with_enumeration(seed):
    rng, m, n = np.random.default_rng(seed), [3, 6][seed % 2], 4
    X = rng.standard_normal((5, 9, 2, m) if seed % 5 == 0 else (5, 9, m)) * 10 ** rng.uniform(
        -1, 1, m
    )
    targets = ["A", "I", "D", rng.standard_normal((5, 2, m))][seed // 2 % 4]
    root, observed, noise = (
        rng.standard_normal((m, m)),
        rng.standard_normal((m, m)),
        1 + rng.random(9),
    )
    prior = [2.0, root @ root.T + np.eye(m), None][seed // 8]
    known = observed.T @ observed / 3 + (
        0 if prior is None else np.linalg.inv(prior * np.eye(m) if seed < 8 else prior)
    )
    caps = rng.integers(0, 3, (5, 9)) + np.eye(5, 9, dtype=int) * 4
    found = qx.design_batch(
        X,
        n,
        targets,
        prior_cov=prior,
        noise_var=noise,
        observed=observed,
        observed_noise_var=3.0,
        max_counts=caps,
        stacked=True,
    )
    designs = design_oracle.every_design(9, n)
    for k, counts in enumerate(np.bincount(x, minlength=9) for x in found.indices):
        target = targets if isinstance(targets, str) else targets[k]
        best = design_oracle.values(
            X[k], designs[np.all(designs <= caps[k], axis=1)], target, known, noise
        ).min()
        assert np.all(counts <= caps[k])
        assert found.variance[k] == pytest.approx(
            design_oracle.values(X[k], counts, target, known, noise)[0]
        )
        assert (
            found.efficiency[k] * found.variance[k]
            <= best * (1 + 1e-9)
            <= found.variance[k] * (1 + 2e-9)
        )
        assert found.variance[k] <= 1.01 * best


@pytest.mark.parametrize("target", "AID")
def test_stacks_are_close_to_the_single_search(lib, target):
    X = np.random.default_rng(0).standard_normal((6, 50, 5)).astype(np.float32)
    found = qx.design_batch(lib.array(X), 8, target, stacked=True)
    best = [qx.optimal_design(x, 8, target=target, prior_cov=1.0).variance for x in X]
    assert np.mean(host(found.variance) / best) < 1.01
    assert host(found.efficiency).mean() > 0.9


def test_no_effort_is_greedy_and_more_effort_is_better():
    X, Q = embeddings(150)
    greedy = np.zeros((len(Q), 0), int)
    for _ in range(6):
        trials = [
            plain_variances(X, np.c_[greedy, np.full(len(Q), k)], Q, 0.01) for k in range(150)
        ]
        greedy = np.c_[greedy, np.argmin(trials, axis=0)]
    np.testing.assert_array_equal(
        qx.design_batch(X, 6, Q, noise_var=0.01, effort=0).indices, np.sort(greedy)
    )
    X, Q = embeddings(3000, b=24)
    means = [qx.design_batch(X, 12, Q, noise_var=0.01, effort=x).variance.mean() for x in (0, 1, 8)]
    assert means[0] > means[1] > means[2]


def test_a_query_can_bar_its_own_row(lib):
    X = embeddings()[0]
    found = qx.design_batch(
        lib.array(X), 5, lib.array(X[:8]), max_counts=lib.array(~np.eye(8, len(X), dtype=bool))
    )
    assert not np.any(host(found.indices) == np.arange(8)[:, None])
    assert np.all(np.diff(host(found.indices)) > 0)


@pytest.mark.parametrize("m", [5, 48])
@pytest.mark.parametrize("wide", [False, True])
def test_copies_zero_targets_and_tiny_noise_in_float32(m, wide):
    X, Q = (x.astype(np.float32) for x in embeddings(400, m))
    X, Q = np.tile(X, (3, 1)), np.r_[Q, 0 * Q[:1], X[:1]]
    with jax.enable_x64(wide):
        indices, variance, efficiency = map(
            host, qx.design_batch(jnp.asarray(X), 8, jnp.asarray(Q), noise_var=1e-8)
        )
    np.testing.assert_allclose(variance, plain_variances(X, indices, Q, 1e-8), rtol=2e-3)
    in_float64 = qx.design_batch(X.astype(float), 8, Q, noise_var=1e-8).variance
    assert np.mean(variance[:6] / in_float64[:6]) < 1.1
    assert (variance[6], efficiency[6]) == (0, 1)
    assert variance[7] < 1e-8
    assert np.all(efficiency * variance <= in_float64 * 1.002)


@pytest.mark.parametrize("kind", ["float16", "bfloat16", "int8", "mapped", "stream", "function"])
def test_a_store_is_never_copied_whole(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("qlasso_xp._tuning.batches.BLOCK", 2**16)
    monkeypatch.setattr("qlasso_xp._tuning.batches.DEVICE_BLOCK", 2**16)
    monkeypatch.setattr("qlasso_xp._tuning.streaming.HOST_BLOCK", 2**16)
    X, Q = embeddings(40_000, 64, 3)
    store = X = (200 * X).astype(
        {"bfloat16": ml_dtypes.bfloat16, "float16": "f2", "int8": "i1"}.get(kind, "f4")
    )
    np.save(tmp_path / "rows.npy", X)
    if kind in ("mapped", "stream"):
        store = (
            np.load(tmp_path / "rows.npy", mmap_mode="r")
            if kind == "mapped"
            else qx.stream(tmp_path)
        )
    store = qx.stream(X.__getitem__, len(X)) if kind == "function" else store
    tracemalloc.start()
    found = qx.design_batch(store, 6, Q.astype(np.float32), noise_var=400.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * X.size
    plain = qx.design_batch(X.astype(np.float32), 6, Q, noise_var=400.0)
    if isinstance(store, qx.Stream):
        assert found.variance.mean() <= 1.02 * plain.variance.mean()
    else:
        np.testing.assert_array_equal(found.indices, plain.indices)
    np.testing.assert_allclose(
        found.variance, plain_variances(X, found.indices, Q, 400.0), rtol=1e-5
    )


def test_a_stream_serves_the_targets_device(lib):
    X, Q = embeddings(400, 8)
    found = qx.design_batch(qx.stream([X[:200], X[200:]]), 3, lib.array(Q), effort=0)
    assert type(found.indices) is type(lib.array(Q))
    np.testing.assert_array_equal(host(found.indices), qx.design_batch(X, 3, Q, effort=0).indices)


@pytest.mark.parametrize("library", [np.asarray, jnp.asarray])
def test_chunks_change_nothing(library, monkeypatch):
    X, Q = embeddings(701, b=7)
    caps = np.random.default_rng(0).integers(0, 2, (7, 701))
    whole = qx.design_batch(X, 4, Q, max_counts=caps)
    monkeypatch.setattr("qlasso_xp._tuning.batches.CHUNK", 50_000)
    monkeypatch.setattr("qlasso_xp._tuning.batches.LARGE_CHUNK", 50_000)
    monkeypatch.setattr("qlasso_xp._tuning.batches.BLOCK", 15_000)
    monkeypatch.setattr("qlasso_xp._tuning.batches.DEVICE_BLOCK", 15_000)
    found = qx.design_batch(library(X), 4, library(Q), max_counts=caps)
    np.testing.assert_array_equal(found.indices, whole.indices)


def test_a_devices_calls_do_not_grow_with_the_batch():
    X, Q = map(on_stand_in, embeddings(b=40))
    few, many = (traffic_of(lambda b=b: qx.design_batch(X, 6, Q[:b, :])) for b in (2, 40))
    assert (many.calls, many.reads) == (few.calls, few.reads)
    assert few.reads <= 5


def test_inside_jit_vmap_and_scan():
    X, Q = embeddings(500, 16)
    eager, groups = qx.design_batch(X, 4, Q), jnp.asarray(Q.reshape(2, 3, -1))

    def design(Q):
        return qx.design_batch(X, 4, Q, max_counts=np.full(500, 4))

    for found in (
        jax.jit(jax.vmap(design))(groups),
        jax.lax.scan(lambda _, x: (0, design(x)), 0, groups)[1],
    ):
        np.testing.assert_array_equal(found.indices.reshape(6, 4), eager.indices)
        np.testing.assert_allclose(found.variance.ravel(), eager.variance)
    spoilt = jax.jit(lambda X, caps: qx.design_batch(X, 4, Q, max_counts=caps, effort=0).variance)
    assert np.isnan(spoilt(X, 1.0 * (np.arange(500) < 3))).all()
    assert np.isnan(spoilt(np.r_[X[1:], np.nan * X[:1]], np.ones(500))).all()


@pytest.mark.parametrize("library", ["jax", "torch"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("m", "letter"), [(3, None), (12, None), (3, "D"), (3, "I")])
def test_the_variance_has_its_derivatives(library, dtype, m, letter):
    def call(X, Q, prior, noise, observed):
        options = {"prior_cov": prior, "noise_var": noise, "observed": observed, "effort": 0}
        return qx.design_batch(X, 5, letter or Q, stacked=True, **options)

    def plain(indices, X, Q, prior, noise, observed):
        known = np.diag(1 / prior) + observed.T @ observed / noise
        counts = [np.bincount(x, minlength=20) for x in indices]
        return sum(
            design_oracle.values(X[k], counts[k], letter or Q[k], known, noise)[0] for k in range(8)
        )

    rng = np.random.default_rng(m)
    shapes = (8, 20, m), (8, m), (m,), (), (2, m)
    given = [
        np.asarray(rng.uniform(0.5, 1.5, x) if len(x) < 2 else rng.standard_normal(x), dtype)
        for x in shapes
    ]
    if library == "jax":
        slopes, found = jax.grad(lambda x: ((y := call(*x)).variance.sum(), y), has_aux=True)(given)
    else:
        tensors = [pytest.importorskip("torch").tensor(x, requires_grad=True) for x in given]
        (found := call(*tensors)).variance.sum().backward()
        slopes = [0 * x if x.grad is None else x.grad for x in tensors]
    for k, slope in enumerate(slopes):
        change = rng.standard_normal(shapes[k])
        ahead, behind = (
            plain(
                host(found.indices),
                *(
                    x.astype(float) + (j == k) * step * (change if j == k else 0)
                    for j, x in enumerate(given)
                ),
            )
            for step in (1e-6, -1e-6)
        )
        assert np.vdot(host(slope), change) == pytest.approx(
            (ahead - behind) / 2e-6, rel=2e-3, abs=1e-6
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prior_cov": None}, "use optimal_design"),
        ({"prior_cov": None, "observed": np.ones((4, 3))}, "use optimal_design"),
        ({"targets": "A"}, "pass stacked=True"),
        ({"targets": np.ones(3)}, r"targets must have shape \(b, 3\)"),
        ({"targets": [[1, 2, 3], [1, np.nan, 3]]}, "targets, row 1, column 1"),
        ({"targets": np.array([[1, 2, 3], [1, np.inf, 3]])}, "targets, row 1, column 1"),
        ({"candidates": np.r_[np.eye(3), [[0, 0, np.nan]]]}, "candidates, row 3, column 2"),
        ({"n": 4, "repeats": False}, "more than the 3 runs"),
        ({"max_counts": [[1, 1, 1], [1, 0, 0]]}, "allow for design 1"),
        ({"max_counts": [1, 1.5, 1]}, "whole numbers"),
        ({"max_counts": [1, 1]}, "max_counts must be one number"),
        ({"noise_var": 0}, "noise_var must be positive"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        qx.design_batch(**{"candidates": np.eye(3), "n": 2, "targets": np.ones((2, 3))} | arguments)


@pytest.mark.parametrize("seed", range(8))
def test_a_singular_prior_in_float32(seed):
    X, Q = embeddings(30, 4, seed=seed)
    root = np.random.default_rng(seed).standard_normal((4, 1 + seed % 3))
    found = qx.design_batch(X.astype(np.float32), 2, Q, prior_cov=root @ root.T)
    plain = plain_variances(X @ root, found.indices, Q @ root)
    np.testing.assert_allclose(found.variance, plain, rtol=1e-3, atol=1e-5)


def test_an_overflow_is_an_error():
    with pytest.raises(ValueError, match="overflows float32"):
        qx.design_batch(np.eye(3, dtype=np.float32), 1, np.ones((2, 3)), prior_cov=1e40)


def uneven_store(kind, rng):
    if kind == "wine":
        return load_wine().data
    if kind == "walk":
        return rng.permutation(100 + 0.1 * rng.standard_normal((2000, 32)).cumsum(axis=0))
    if kind == "codes":
        return rng.integers(256, size=(2000, 32)).astype(float)
    return rng.standard_normal((2000, 32)) * np.exp(rng.standard_normal((2000, 1)))


@pytest.mark.parametrize("effort", [0, 1])
@pytest.mark.parametrize("kind", ["wine", "walk", "codes", "lengths"])
def test_no_worse_than_greedy_on_rows_that_are_not_centred_or_alike(kind, effort, lib):
    Q, X = np.split(uneven_store(kind, np.random.default_rng(0)).astype(np.float32), [12])
    found = qx.design_batch(lib.array(X), 10, lib.array(Q), repeats=False, effort=effort)
    X, greedy = X.astype(float), []
    for query in Q.astype(float):
        given = np.vecdot(X, X), X @ query[:, None], 1.0, 10
        runs = X[greedy_from_covariances(lambda k: X @ X[k], *given)]
        greedy.append(query @ np.linalg.solve(np.eye(len(query)) + runs.T @ runs, query))
    assert np.mean(host(found.variance)) <= 1.001 * np.mean(greedy)


def test_a_compiled_batch_loops_over_a_large_store():
    jax = pytest.importorskip("jax")
    shapes = (jax.ShapeDtypeStruct((count, 16), np.float32) for count in (10**6, 8192))
    program = jax.jit(lambda X, Q: qx.design_batch(X, 10, Q)).lower(*shapes)
    assert program.as_text().count("top_k") < 40
    assert program.compile().memory_analysis().temp_size_in_bytes < 2**31
