"""A batch is one array program: its calls hardly grow with its size."""

import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import qlasso_xp as qx
from benchmarks.instances import unit_batch
from benchmarks.traffic import on_stand_in, traffic_of
from libraries import DEVICES, on_host, one_device_environment
from oracle import ITERATIVE, assert_certified, gaussian
from qlasso_xp._solvers import newton


def assert_all_certified(A, targets, lams, result, tol=1e-8):
    lams = np.broadcast_to(lams, len(targets))
    for target, lam, *fields in zip(targets, lams, *on_host(result), strict=True):
        assert_certified(A, target, lam, qx.Result(*fields), tol)


def test_a_large_batch_stays_on_the_device():
    A, targets = unit_batch(64, 256, 1024)
    arrays = on_stand_in(A), on_stand_in(targets)
    traffic = traffic_of(lambda: qx.solve_batch(*arrays, 0.1))
    assert_all_certified(A, targets, 0.1, traffic.answer)
    assert traffic.calls <= 4000
    assert traffic.bytes_read <= 500 * 1024


def test_numpy_makes_few_calls_for_each_problem():
    A, targets = unit_batch(64, 256, 1024)
    events = []
    sys.setprofile(lambda frame, event, _: events.append(event))
    try:
        # A callback keeps all the work on this thread.
        qx.solve_batch(A, targets, 0.1, callback=lambda _: None)
    finally:
        sys.setprofile(None)
    assert 1024 < events.count("call") + events.count("c_call") <= 60 * 1024


@pytest.fixture
def working_sets(monkeypatch):
    """The number of problems and of candidates in each of Newton's steps."""
    shapes, step = [], newton._step

    def recorded(part, *others):
        shapes.append((int(np.prod(part.lam.shape)), part.p))
        return step(part, *others)

    monkeypatch.setattr(newton, "_step", recorded)
    return shapes


def test_a_wide_member_neither_pads_nor_holds_up_the_rest(working_sets):
    A, targets = unit_batch(200, 1500, 200)
    lams = np.r_[1e-4, [3.0] * 199]
    result = qx.solve_batch(A, targets, lams, method="newton")
    assert_all_certified(A, targets, lams, result)
    assert len(result.support[0]) > 150
    assert max(size for count, size in working_sets if count > 1) < 50
    assert sum(count for count, _ in working_sets) == result.n_iter.sum() < 4 * 200


def test_chunks_and_groups_bound_the_memory(working_sets, monkeypatch):
    monkeypatch.setattr("qlasso_xp._tuning.grouping.GROUP_ELEMENTS", 20_000)
    A, targets = unit_batch(40, 300, 100)
    assert_all_certified(A, targets, 0.1, qx.solve_batch(A, targets, 0.1, method="newton"))
    assert 2000 < max(count * size * (40 + size) for count, size in working_sets) <= 20_000


@pytest.mark.parametrize("lib", ["numpy", "strict", *DEVICES], indirect=True)
@pytest.mark.parametrize("shapes", [((6, 500), (6, 2)), ((6, 60, 2), (6, 2)), ((30, 8), (30,))])
@pytest.mark.parametrize("method", ITERATIVE)
def test_every_method_moves_in_lock_step(lib, place, method, shapes):
    A, targets = gaussian(shapes[0], (4, *shapes[1]))
    result = qx.solve_batch(lib.array(A), lib.array(targets), 20.0, method=method, tol=1e-4)
    assert_all_certified(A, targets, 20.0, result, 1e-4)


@pytest.mark.parametrize("lib", ["numpy", "strict", *DEVICES], indirect=True)
def test_only_the_wide_members_are_handed_to_the_gradient_method(lib, place):
    A, _ = gaussian((60, 1500), 1)
    targets, lams = np.array([np.eye(60)] * 4), np.array([0.5, 0.6, 3e3, 4e3])
    result = qx.solve_batch(*map(lib.array, (A, targets, lams)))
    assert_all_certified(A, targets, lams, result)
    assert (on_host(result).n_iter > 30).tolist() == [True, True, False, False]


def test_a_callback_runs_on_the_callers_thread_and_can_stop_the_batch():
    A, targets = unit_batch(8, 2000, 600)
    threads = set()
    qx.solve_batch(A, targets, 0.1, callback=lambda _: threads.add(threading.current_thread()))
    assert threads == {threading.current_thread()}
    with pytest.raises(ZeroDivisionError):
        qx.solve_batch(A, targets, 0.1, callback=lambda _: 1 / 0)


def test_a_compiled_batch_whose_last_chunk_is_short(monkeypatch):
    monkeypatch.setattr("qlasso_xp._tuning.sizes.CHUNK_PROBLEMS", 3)
    A, targets = gaussian((4, 33), (7, 4))
    assert_all_certified(A, targets, 0.5, jax.jit(qx.solve_batch)(A, targets, 0.5))


@pytest.mark.parametrize("method", ["auto", "fw"])
def test_no_lapack_call_is_batched_on_a_cpu(method):
    """Two of those at once can deadlock."""

    def loss(A, targets):
        result = qx.solve_batch(A, targets, 0.1, method=method)
        values = jax.vmap(qx.criterion, (None, 0, None, 0))(A, targets, 0.1, result.weights)
        return (result.weights**2).sum() + values.sum()

    text = jax.jit(jax.grad(loss)).lower(*gaussian((6, 40), (17, 6, 2))).as_text()
    calls = [line for line in text.splitlines() if "@lapack_" in line]
    assert len(calls) > 3
    assert not [line for line in calls if "tensor<17x" in line]


@pytest.mark.slow
def test_the_gradient_of_a_large_batch_returns():
    program = """
import jax, numpy as np, qlasso_xp as qx
jax.config.update("jax_enable_x64", True)
A, C = (np.random.default_rng(0).standard_normal(shape) / 8 for shape in ((64, 256), (256, 64)))
gradient = jax.jit(jax.grad(lambda A, C: (qx.solve_batch(A, C, 0.1).weights ** 2).sum()))
assert all(np.isfinite(gradient(A, C)).all() for _ in range(5))
"""
    subprocess.run(
        [sys.executable, "-c", program], env=one_device_environment(), timeout=300, check=True
    )
