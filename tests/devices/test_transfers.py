"""What a call asks of a device, as the stand-ins count it."""

import numpy as np
import pytest

import qlasso_xp as qx
import stand_ins
from libraries import host, on_host
from oracle import assert_certified, gaussian
from qlasso_xp._driver import steps
from stand_ins import counted

pytestmark = pytest.mark.parametrize("lib", ["cupy", "torch-device"], indirect=True)


@pytest.fixture(autouse=True)
def only_on_a_stand_in(lib):
    if obstacle := stand_ins.obstacles[lib.name]:
        pytest.skip(obstacle)


def test_a_stack_of_designs_stays_on_the_device_with_few_uploads(lib):
    stack = lib.array(gaussian((64, 70, 6), 1)[0])
    with counted() as traffic:
        designs = qx.approximate_design(stack, 10, repeats=False, stacked=True, prior_cov=1.0)
    assert host(designs.converged).all()
    assert traffic["upload"] <= 25
    assert traffic["launch"] > 200


def test_one_small_design_is_solved_on_the_host(lib):
    rows = lib.array(gaussian((70, 6), 1)[0])
    with counted() as traffic:
        assert qx.approximate_design(rows, 10, repeats=False, prior_cov=1.0).converged
    assert 0 < traffic["launch"] <= 300


def test_a_stack_of_solves_without_the_kernels(lib, monkeypatch):
    monkeypatch.setattr("qlasso_xp._api.eager.suits_direct", lambda *_: False)
    stack, targets = (
        x / np.linalg.norm(x, axis=1, keepdims=True) for x in gaussian((256, 10, 100), (256, 10))
    )
    given = lib.array(stack), lib.array(targets)
    with counted() as traffic:
        result = qx.solve_batch(*given, 0.1, stacked=True)
    for k, fields in enumerate(zip(*on_host(result), strict=True)):
        assert_certified(stack[k], targets[k], 0.1, qx.Result(*fields))
    assert traffic["upload"] + traffic["download"] <= 225
    assert 1000 < traffic["launch"] <= 12_700


@pytest.mark.parametrize("method", ["fista", "mwu"])
def test_no_transfer_between_checkpoints(lib, method, monkeypatch):
    chunks, advance = [], steps.advance

    def watched(*given):
        with counted() as traffic:
            found = advance(*given)
        chunks.append(traffic)
        return found

    monkeypatch.setattr(steps, "advance", watched)
    assert lib.solve(*gaussian((20, 300), (20,)), 1.0, method=method, tol=1e-2).converged
    assert chunks[0]["launch"] > 200
    assert not any(traffic["upload"] + traffic["download"] for traffic in chunks)


@pytest.mark.parametrize("stacked", [False, True])
def test_a_batch_of_designs_makes_no_call_for_each(lib, stacked):
    def traffic_for(count):
        rows, targets = gaussian((count, 40, 4) if stacked else (900, 24), (count, 24))
        given = lib.array(rows), 6, "D" if stacked else lib.array(targets)
        with counted() as traffic:
            qx.design_batch(*given, stacked=stacked, effort=0.3)
        return traffic

    # Both are large enough to try greedy selection on a few designs first.
    traffic_for(17)
    few, many = traffic_for(17), traffic_for(80)
    assert many["launch"] <= 1.02 * few["launch"]
    assert many["upload"] + many["download"] <= few["upload"] + few["download"] <= 20
