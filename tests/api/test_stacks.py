"""`stacked=True`: each problem has its own A."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import oracle
import qlasso_xp as qx
from libraries import DEVICES, on_host
from oracle import METHODS, assert_certified, gaussian

solve_stack = partial(qx.solve_batch, stacked=True)


def assert_each_certified(A, targets, lams, result, tol=1e-8):
    for *problem, fields in zip(A, targets, lams, zip(*on_host(result), strict=True), strict=True):
        member = qx.Result(*fields)
        assert_certified(*problem, member, tol)
        assert member.value == pytest.approx(oracle.phi(*problem, member.weights))
        assert not member.eliminated[qx.solve(*problem).support].any()


@pytest.mark.parametrize("kind", oracle.SHAPES)
def test_every_shape(lib, place, kind):
    A, targets = gaussian(*((4, *shape) for shape in oracle.SHAPES[kind]))
    lams = np.geomspace(0.05, 30, 4)
    result = solve_stack(*map(lib.array, (A, targets, lams)))
    assert result.coef.shape == (4, *A.shape[2:], *targets.shape[2:])
    assert_each_certified(A, targets, lams, result)


@pytest.mark.parametrize("lib", ["numpy", "strict", "torch", *DEVICES], indirect=True)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("p", [30, 700])
def test_every_method(lib, place, method, p):
    A, targets = gaussian((3, 5, p), (3, 5))
    result = solve_stack(lib.array(A), lib.array(targets), 9.0, method=method, tol=1e-5)
    assert_each_certified(A, targets, [9.0] * 3, result, 1e-5)


@pytest.mark.parametrize("size", [1, 5])
def test_a_shared_target_a_rule_a_callback_and_a_warm_start(lib, size):
    A, c = gaussian((size, 5, 40), (5,))
    history, arguments = [], (lib.array(A), lib.array(c), 0.7)
    result = solve_stack(*arguments, screening="D2", callback=history.append)
    assert_each_certified(A, [c] * size, [0.7] * size, result)
    assert history[-1].gap <= 1e-8 < history[0].gap
    for init in (result, result.weights):
        again = solve_stack(*arguments, init=init, callback=history.append)
        assert not on_host(again).n_iter.any()


def test_jit_and_grad():
    A, targets = gaussian((3, 5, 40), (3, 5))
    assert_each_certified(A, targets, [0.7] * 3, jax.jit(solve_stack)(A, targets, 0.7))

    def loss(A):
        result = solve_stack(A, targets, 0.7)
        return (result.weights**2).sum() + result.value.sum()

    step = 1e-6 * gaussian(A.shape, 1, seed=1)[0]
    change = (loss(A + step) - loss(A - step)) / 2
    assert np.vdot(jax.jit(jax.grad(loss))(A), step) == pytest.approx(change, rel=1e-5)


def test_a_stack_is_split_over_devices():
    A, targets = gaussian((8, 5, 40), (8, 5))
    split = NamedSharding(jax.make_mesh((4,), ("x",)), P("x"))
    result = solve_stack(jax.device_put(A, split), jax.device_put(targets, split), 0.7)
    assert result.weights.addressable_shards[0].data.shape == (2, 40)
    assert_each_certified(A, targets, [0.7] * 8, result)


def test_a_bad_entry_is_named_with_its_problem(lib, monkeypatch):
    monkeypatch.setattr("qlasso_xp._tuning.grouping.CHUNK_ELEMENTS", 2000)
    A, targets = gaussian((9, 5, 40), (9, 5))
    A[7, 2, 31] = np.nan
    with pytest.raises(ValueError, match=r"A\[7\] contains NaN or infinity, first in column 31"):
        solve_stack(lib.array(A), lib.array(targets), 0.7)


@pytest.mark.parametrize(
    ("A", "targets", "stacked", "message"),
    [
        ((7, 5, 40), (7, 5), False, "stacked=True"),
        ((7, 5, 40), (5,), False, "stacked=True"),
        ((7, 5, 40, 2), (7, 5, 3), False, "stacked=True"),
        ((7, 5, 40), (7, 6), False, r"target\[None\]$"),
        ((5, 40), (7, 5), True, r"must have shape \(b, m, p\)"),
        ((7, 5, 40), (6, 5), True, "a stack of 7 problems, but there are 6 targets"),
        ((7, 40, 5), (7, 5), True, "transposed"),
    ],
)
def test_bad_shapes(A, targets, stacked, message):
    with pytest.raises(ValueError, match=message):
        qx.solve_batch(np.ones(A), np.ones(targets), 1.0, stacked=stacked)
