"""The exchange kernel beside the array steps that define it, and that nothing rests on it."""

from functools import partial
from itertools import combinations

import numpy as np
import pytest

import qlasso_xp as qx
from libraries import on_host
from nonsense import WRONG_WEIGHTS, spoil_newton
from qlasso_backends import Moves, Shortlists, as_numpy, backend_for, host_backend
from qlasso_backends.cuda.kernels import CudaKernels
from qlasso_backends.host.kernels.calls import HostKernels
from qlasso_xp._design.batch import rounds
from stand_ins import counted, obstacles

pytestmark = pytest.mark.skipif(host_backend().kernels is None, reason="the kernels are not built")
with_kernels = pytest.mark.parametrize(
    "lib", ["numpy", "torch", "cupy", "torch-cuda"], indirect=True
)


def unit_rows(*shape):
    rows = np.random.default_rng(shape).standard_normal(shape)
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def variances(store, targets, indices, noise):
    runs = store[indices].astype(float)
    covariance = np.linalg.inv(np.eye(store.shape[1]) + runs.mT @ runs / noise)
    targets = targets.reshape(len(targets), -1, store.shape[1])
    return np.linalg.trace(targets @ covariance @ targets.mT)


@with_kernels
@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize(("p", "n", "r"), [(40, 1, 1), (60, 5, 3), (900, 7, 1), (900, 34, 2)])
def test_it_makes_the_moves_of_the_array_steps(lib, p, n, r, repeats, monkeypatch):
    store, targets = unit_rows(p, 40), unit_rows(3, r, 40)
    options = {"noise_var": 0.3, "repeats": repeats}
    with monkeypatch.context() as patch:
        patch.setattr(rounds, "_by_array_steps", None)
        found = on_host(qx.design_batch(lib.array(store), n, lib.array(targets), **options))
    monkeypatch.setattr(rounds, "has_kernels", lambda _: False)
    expected = qx.design_batch(store, n, targets, **options)
    np.testing.assert_array_equal(found.indices, expected.indices)
    np.testing.assert_allclose(found.variance, variances(store, targets, found.indices, 0.3))


@with_kernels
@pytest.mark.parametrize("wrong", [lambda x: 0 * x, lambda x: x - 2**20, lambda x: 0 * x + 2**20])
@pytest.mark.parametrize("kind", list(WRONG_WEIGHTS)[:3])
def test_a_batch_stays_true_with_nonsense(lib, wrong, kind, monkeypatch):
    store, targets = unit_rows(500, 12), unit_rows(4, 12)
    best = qx.design_batch(store, 4, targets, repeats=False).variance
    spoil_newton(monkeypatch, kind)
    for kernels in HostKernels, CudaKernels:
        monkeypatch.setattr(kernels, "exchange", lambda *x, f=kernels.exchange: wrong(f(*x)))
    found = on_host(qx.design_batch(lib.array(store), 4, lib.array(targets), repeats=False))
    assert np.all(np.diff(found.indices) > 0)
    np.testing.assert_allclose(found.variance, variances(store, targets, found.indices, 1))
    np.testing.assert_allclose(found.variance, best)
    assert np.all((found.efficiency >= 0) & (found.efficiency * found.variance <= best))


def criterion_of(gram, cross, runs):
    system = np.eye(len(runs)) + gram[np.ix_(runs, runs)]
    if cross is None:
        return -np.linalg.slogdet(system)[1]
    return -np.vdot(cross[runs], np.linalg.solve(system, cross[runs]))


def walked(lib, gram, cross, starts, moves, form):
    n = len(gram)
    correlations = cross if form == "correlations" else np.zeros((n, 0))
    moments = cross @ cross.T if form == "moments" else None
    room = 1.0 - np.bincount(starts, minlength=n)
    given = gram, correlations, room, np.arange(n), starts, moments
    shortlists = Shortlists(*(x if x is None else lib.array(x[None]) for x in given))
    backend = backend_for({"gram": shortlists.gram})
    with backend.scope():
        return as_numpy(backend.kernels.exchange(shortlists, moves))[0]


@pytest.mark.parametrize("lib", ["numpy", "cupy"], indirect=True)
@pytest.mark.parametrize("form", ["correlations", "moments", "information"])
def test_from_any_start_it_makes_the_best_moves_and_keeps_the_fixed_runs(lib, form):
    rows, starts = 3 * unit_rows(45, 12), np.array([44, 7, 30, 2, 19])
    gram, cross = rows @ rows.T, None if form == "information" else rows @ unit_rows(12, 9)
    others = np.setdiff1d(np.arange(45), starts)
    rated = partial(criterion_of, gram, cross)
    grown = min((np.r_[starts, new] for new in others), key=rated)
    swaps = (np.where(starts == old, new, starts) for old in starts[2:] for new in others)
    assert list(walked(lib, gram, cross, starts, Moves(6, 5, 1, 0, 0), form)) == list(grown)
    first = walked(lib, gram, cross, starts, Moves(5, 5, 0, 1, 0, 2), form)
    assert list(first) == list(min(swaps, key=rated))

    end = walked(lib, gram, cross, starts, Moves(5, 5, 0, 300, 3, 2), form)
    free = np.setdiff1d(np.arange(45), starts[:2])
    best = min(rated(np.r_[starts[:2], rest]) for rest in combinations(free, 3))
    assert list(end[:2]) == [44, 7]
    assert rated(end) == pytest.approx(best)


@pytest.mark.parametrize("wrong", [lambda x: 0 * x, lambda x: x - 2**20, lambda x: x + 1])
def test_sensors_stay_valid_and_no_worse_than_greedy_with_nonsense(wrong, monkeypatch):
    points, exchange, calls = np.random.default_rng(0).random((200, 2)), HostKernels.exchange, []
    monkeypatch.setattr(HostKernels, "exchange", lambda *x: calls.append(1) or wrong(exchange(*x)))
    design = qx.imse_design(points, 7, min_counts=np.arange(200) == 5)
    assert calls
    assert (design.counts.sum(), design.counts.max(), design.counts[5]) == (7, 1, 1)
    greedy = qx.imse_design(points, 7, min_counts=np.arange(200) == 5, effort=0)
    assert design.variance <= greedy.variance


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e300, 0])
@pytest.mark.parametrize("field", range(3))
def test_no_number_makes_it_stray(field, value):
    rows = unit_rows(2, 30, 8)
    given = [rows @ rows.mT, rows[..., :2].copy(), np.ones((2, 30)), np.tile(np.arange(30), (2, 1))]
    given[field][0] = value
    by_moments = Shortlists(*given, np.array([[-1, 30], [2**30, 3]]), given[0])
    for lists in Shortlists(*given), by_moments._replace(correlations=rows[..., :0]):
        slots = host_backend().kernels.exchange(lists, Moves(5, 2, 3, 9, 0))
        assert np.all((slots >= 0) & (slots < 30))


@pytest.mark.parametrize("lib", ["cupy"], indirect=True)
def test_64_queries_take_at_most_1000_launches(lib):
    if obstacle := obstacles["cupy"]:
        pytest.skip(obstacle)
    store, queries = np.float32(unit_rows(3000, 64)), np.float32(unit_rows(64, 64))
    given = lib.array(store), 10, lib.array(queries)
    with counted() as traffic:
        found = qx.design_batch(*given, noise_var=0.1, repeats=False)
    found = on_host(found)
    np.testing.assert_allclose(found.variance, variances(store, queries, found.indices, 0.1), 1e-5)
    assert 0 < traffic["launch"] <= 1000


@pytest.mark.parametrize("lib", ["cupy"], indirect=True)
@pytest.mark.parametrize(("r", "noise"), [(9, 0.1), (1, 1e-16)])
def test_a_batch_calls_no_factorisation_that_a_gpu_loops_over(lib, r, noise, monkeypatch):
    import cupy

    store, targets = unit_rows(200, 6), unit_rows(10, r, 6)
    store[:, 0] = store[:, 1]
    expected = qx.design_batch(store, 7, targets, noise_var=noise)
    for name in "qr", "svd", "eigh":
        monkeypatch.setattr(cupy.linalg, name, None)
    found = on_host(qx.design_batch(lib.array(store), 7, lib.array(targets), noise_var=noise))
    np.testing.assert_allclose(found.variance, expected.variance, rtol=1e-6)
