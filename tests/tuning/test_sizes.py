"""Tuning constants affect speed and never an answer."""

import pytest

import qlasso_xp as qx
from oracle import assert_certified, gaussian
from qlasso_xp._tuning import costs, grouping, handover, planning, sizes

CHANGES = [
    (sizes, "NEW_CANDIDATES", 2),
    (sizes, "POOL_MINIMUM", 12),
    (sizes, "POOL_PER_SUPPORT", 100),
    (sizes, "LOCK_STEP_NEW", 1),
    (grouping, "GROUP_ELEMENTS", 1),
    (grouping, "CHUNK_ELEMENTS", 1),
    (planning, "POOL_READS", 0),
    (planning, "DEAR_ROUND", 0),
    (planning, "CROWDED", 0),
    (handover, "ROUNDS", 10**6),
    (costs, "DEVICE_CALL", 1e4),
]


@pytest.mark.parametrize("lib", ["numpy", "strict"], indirect=True)
@pytest.mark.parametrize("change", CHANGES, ids=lambda change: change[1])
@pytest.mark.parametrize("r", [(), (20,)])
def test_an_odd_value_gives_the_same_optimum(lib, monkeypatch, change, r):
    A, targets = gaussian((20, 1500), (2, 20, *r))
    expected = qx.solve(A, targets[0], 0.3).value
    monkeypatch.setattr(*change)
    result = lib.solve(A, targets[0], 0.3)
    assert_certified(A, targets[0], 0.3, result)
    batch = lib.call(qx.solve_batch, A, targets, 0.3)
    assert [result.value, float(batch.value[0])] == pytest.approx([expected] * 2, rel=1e-8)
