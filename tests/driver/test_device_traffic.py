"""How many calls and transfers a solve asks of a device."""

import importlib.util
import warnings
from functools import lru_cache

import numpy as np
import pytest

import oracle
import qlasso_xp as qx
from benchmarks.instances import SUITE, load
from benchmarks.traffic import on_stand_in, traffic_of
from libraries import on_host
from oracle import assert_certified, gaussian

cached_load = lru_cache(1)(load)


def counted(function, A, target, lam, **options):
    arrays = on_stand_in(A), on_stand_in(target)
    traffic = traffic_of(lambda: function(*arrays, lam, **options))
    return traffic._replace(answer=on_host(traffic.answer))


def test_the_counter_counts():
    x = on_stand_in(np.ones(10))
    assert traffic_of(lambda: np.from_dlpack((2 * x + x)[:5], device="cpu"))[1:] == (2, 1, 40)


@pytest.mark.slow
def test_the_speed_suite():
    has_mnist = importlib.util.find_spec("qlasso") is not None
    for name, lam, optimum in [row for row in SUITE if has_mnist or "mnist" not in row.instance]:
        A, target = cached_load(name)
        traffic = counted(qx.solve, A, target, lam)
        assert traffic.answer.value == pytest.approx(optimum, rel=1e-8)
        assert traffic.calls <= 1500, (name, lam)
        assert name != "gauss-1m" or traffic.bytes_read <= A.nbytes / 10
    cached_load.cache_clear()


@pytest.mark.parametrize("method", ["auto", "fista", "mwu"])
@pytest.mark.parametrize(
    ("shape", "r", "lam"), [((10, 200), (), 5.0), ((30, 2000), (), 15.0), ((12, 300, 2), (3,), 9.0)]
)
def test_a_batch_takes_few_more_calls_than_its_slowest_member(method, shape, r, lam):
    A, targets = gaussian(shape, (32, shape[0], *r))
    options = {"method": method, "tol": 1e-3 if method == "mwu" else 1e-6}
    batch = counted(qx.solve_batch, A, targets, lam, **options)
    alone = counted(qx.solve, A, targets[batch.answer.n_iter.argmax()], lam, **options)
    assert batch.calls <= 3 * alone.calls
    for target, *fields in zip(targets, *batch.answer, strict=True):
        member = qx.Result(*fields)
        assert_certified(A, target, lam, member, options["tol"])
        assert member.value == pytest.approx(oracle.phi(A, target, lam, member.weights))


@pytest.mark.parametrize("method", ["fista", "mwu"])
@pytest.mark.parametrize("rule", ["D1", "D2", None])
@pytest.mark.parametrize("shape", [(6, 80), (30, 9)])
def test_lock_step_keeps_each_problems_own_status_and_mask(
    lib, pools_on_device, method, rule, shape
):
    if lib.name == "jax" and (rule, shape) != ("D1", (6, 80)):
        pytest.skip("the others only compile more")
    A, targets = gaussian(shape, (5, shape[0]))
    targets[1], lams = 0, np.array([1e3, 1, 30, 1e-4, 100])
    options = {"method": method, "screening": rule, "tol": 1e-3, "max_iter": 150}
    with warnings.catch_warnings(action="ignore", category=qx.ConvergenceWarning):
        result = on_host(
            qx.solve_batch(lib.array(A), lib.array(targets), lib.array(lams), **options)
        )
    assert len(set(result.n_iter)) > 2
    for c, lam, *fields in zip(targets, lams, *result, strict=True):
        member = qx.Result(*fields)
        assert member.gap == pytest.approx(
            oracle.gap(A, c, lam, member.coef, member.dual), abs=1e-9
        )
        assert member.converged == (member.gap <= 1e-3)
        assert member.converged or member.n_iter == 150
        assert not member.eliminated[qx.solve(A, c, lam).support].any()


def test_a_fista_iteration_takes_at_most_60_calls():
    A, c = gaussian((30, 2000), (30,))
    traffic = counted(qx.solve, A, c, 1.0, method="fista", screening=None, tol=1e-4)
    assert 30 < traffic.calls / traffic.answer.n_iter <= 60
    assert traffic.bytes_read < A.nbytes / 10


def test_a_wide_pool_stays_on_the_device():
    A, _ = gaussian((200, 3000), 1)
    traffic = counted(qx.solve, A, np.eye(200), 2.0)
    assert_certified(A, np.eye(200), 2.0, traffic.answer)
    assert traffic.calls > 100 * (traffic.answer.n_iter - 20) > 0
