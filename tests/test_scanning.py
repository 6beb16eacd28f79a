"""A pass that breaks off early saves reading, and never stands in for a certificate."""

import numpy as np
import pytest
from scipy import sparse

import oracle
import qlasso_xp as qx
from libraries import library_named
from oracle import assert_certified, gaussian
from qlasso_backends import host_backend
from qlasso_xp._driver import eager, planning, scanning
from qlasso_xp._driver.steps import Iterate
from qlasso_xp._problem import Problem

LAM = 0.01


def crowded(p=12_000, m=40, r=()):
    """Near copies of the target fill the first pool, which so leaves many violators."""
    A, K = gaussian((m, p), (m, *r))
    A[:, ::6] = 3 * K.reshape(m, -1)[:, :1] + A[:, ::6] * np.geomspace(1, 1e-9, m)[:, None]
    return A, K


@pytest.fixture
def broke_off(monkeypatch):
    """Make a small matrix count as dear to read, and record how each scan ends."""
    ends = []

    def recorded(*args):
        scanned = scanning.scan(*args)
        ends.append(scanned.violators is not None)
        return scanned

    monkeypatch.setattr(planning, "LONG_PASS", 0)
    monkeypatch.setattr(planning, "DEAR_ROUND", np.inf)
    monkeypatch.setattr(scanning, "SHORTEST_RUN", 100)
    monkeypatch.setattr(eager, "scan", recorded)
    return ends


@pytest.mark.parametrize("name", ["numpy", "strict", "cupy"])
@pytest.mark.parametrize("r", [(), (2,)])
def test_the_answer_is_certified_against_every_candidate(broke_off, name, r):
    A, K = crowded(r=r)
    result = library_named(name).solve(A, K, LAM)
    assert any(broke_off)
    assert_certified(A, K, LAM, result)
    scores = np.linalg.norm(A.T @ result.dual.reshape(len(A), -1), axis=1)
    assert not result.eliminated[scores > (1 - 1e-7) * scores.max()].any()


def test_every_storage(broke_off, tmp_path):
    A, c = crowded()
    A[np.abs(A) < 0.5] = 0
    np.save(tmp_path / "A.npy", A)
    mapped = np.load(tmp_path / "A.npy", mmap_mode="r")
    for stored in (np.asfortranarray(A), sparse.csc_array(A), mapped):
        broke_off.clear()
        assert_certified(A, c, LAM, qx.solve(stored, c, LAM))
        assert any(broke_off)


def test_candidates_with_several_responses(broke_off):
    A, c = crowded()
    A = A.reshape(len(A), -1, 2)
    assert_certified(A, c, LAM, qx.solve(A, c, LAM))
    assert any(broke_off)


@pytest.mark.parametrize("max_iter", range(1, 16, 2))
def test_a_limit_gives_the_gap_over_all_candidates(broke_off, max_iter):
    A, c = crowded()
    with pytest.warns(qx.ConvergenceWarning):
        result = qx.solve(A, c, LAM, max_iter=max_iter, tol=0)
    assert result.gap == pytest.approx(oracle.gap(A, c, LAM, result.coef, result.dual), abs=1e-10)


def test_certificates_keep_coming_if_every_scan_breaks_off(broke_off, monkeypatch):
    monkeypatch.setattr(scanning, "CLEAR_SHARE", -0.9)
    A, c = crowded()
    counts = []
    result = qx.solve(A, c, LAM, callback=lambda _: counts.append(len(broke_off)))
    assert np.diff(counts).max() == scanning.PARTS
    assert_certified(A, c, LAM, result)


@pytest.mark.parametrize(("length", "violators"), [(1 + 1e-12, None), (1.1, 12_000)])
def test_copies_of_the_pool_are_not_violators(length, violators):
    A, dual = np.full((4, 12_000), length), np.ones((4, 1))
    problem, iterate = (
        Problem(host_backend(), A, dual, LAM),
        Iterate(np.arange(1), None, dual, None),
    )
    assert scanning.scan(problem, iterate, np.array([4.0]), 0, 10).violators == violators
