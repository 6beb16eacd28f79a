"""The homotopy's updates, beside a least-squares solution from scratch."""

import numpy as np
import pytest

from qlasso_xp._homotopy.active_set import ActiveSet


def assert_solves_afresh(active, A, c, scale):
    start, slope, (outside, direction) = active.segment()
    columns = A[:, active.members]
    fitted = np.linalg.lstsq(columns, c)[0]
    equiangular = np.linalg.lstsq(columns.T, active.signs)[0]
    for found, wanted in (
        (start * scale, fitted),
        (outside, c - columns @ fitted),
        (direction * scale, equiangular),
        (slope * scale * scale, np.linalg.lstsq(columns, equiangular)[0]),
    ):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-11 * np.abs(wanted).max())


@pytest.mark.parametrize("scale", [1e-140, 1.0, 1e140])
def test_columns_come_and_go(scale):
    rng = np.random.default_rng(0)
    A, c = rng.standard_normal((90, 150)), rng.standard_normal(90)
    active = ActiveSet(c)
    for member in range(150):
        assert active.add(member, rng.choice([-1.0, 1.0]), scale * A[:, member])
        assert_solves_afresh(active, A, c, scale)
        if member % 2:
            active.remove(rng.integers(len(active.members)))
            assert_solves_afresh(active, A, c, scale)


@pytest.mark.parametrize("sign", [-1.0, 1.0])
def test_a_near_copy_that_leaves_takes_its_rounding_along(sign):
    rng = np.random.default_rng(0)
    A, c = rng.standard_normal((20, 6)), rng.standard_normal(20)
    A[:, 3] = A[:, 1] + 1e-9 * A[:, 3]
    active = ActiveSet(c)
    for member in range(6):
        assert active.add(member, sign if member == 3 else 1.0, A[:, member])
    active.segment()
    active.remove(3)
    assert_solves_afresh(active, A, c, 1.0)
