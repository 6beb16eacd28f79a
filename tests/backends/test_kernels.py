"""The compiled kernels on seeded hard problems, judged in long double."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import nnls

import qlasso_xp as qx
from oracle import assert_certified, gaussian
from qlasso_backends import CoarseCopy, Lassos, Pivots, Supports, backend_for, host_backend
from qlasso_xp._solvers import newton

pytestmark = pytest.mark.skipif(not host_backend().kernels, reason="the kernels are off")

WIDE = np.longdouble


def hard(kind, m, p, seed):
    rng = np.random.default_rng(seed)
    A, c = rng.standard_normal((m, p)), rng.standard_normal(m)
    if kind == "graded rows":
        # The target lies in the entries that 8 bits round to zero.
        scales = np.logspace(0, -6, m)
        A, c = A * scales[:, None], c * (scales < 1e-3)
    elif kind == "graded entries":
        A *= 10.0 ** rng.uniform(-6, 0, A.shape)
    elif kind == "graded columns":
        A *= 10.0 ** rng.uniform(-8, 0, p)
    elif kind == "copies":
        A = A[:, rng.integers(p // 8, size=p)] * rng.choice([-1, 0, 1], p)
    elif kind == "low rank":
        A = A[:, :3] @ rng.standard_normal((3, p))
    elif kind == "ties":
        A, c = np.sign(A), np.round(c)
    elif kind == "fine grid":
        A = np.exp(-30 * (np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, p)) ** 2)
    elif kind == "common offset":
        A += 100
    return A, c


KINDS = [
    "plain",
    "graded rows",
    "graded entries",
    "graded columns",
    "copies",
    "low rank",
    "ties",
    "fine grid",
    "common offset",
]


def judged(A, c, lam, result):
    """Return the true gap."""
    A, c, x, y, lam = (np.asarray(v, WIDE) for v in (A, c, result.coef, result.dual, lam))
    used, scores = np.flatnonzero(x), np.abs(y @ A)
    primal = np.sum((c - A[:, used] @ x[used]) ** 2) + lam * np.abs(x).sum() ** 2
    return float(max(1 - (y @ (2 * c - y) - scores.max() ** 2 / lam) / primal, 0))


@pytest.mark.filterwarnings("ignore::qlasso_xp.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(7, 90), (51, 5300), (10, 27_000)])
@pytest.mark.parametrize("kind", KINDS)
def test_no_false_certificate_and_no_unsafe_elimination(kind, shape, dtype, monkeypatch):
    tol = 1e-8 if dtype is np.float64 else 1e-4
    for seed, lam in enumerate(dtype([3, 0.05, 1e-3])):
        # The last has pools of an 8-bit copy, which takes a far larger matrix otherwise.
        if seed == 2:
            monkeypatch.setattr("qlasso_xp._tuning.pivoting.CACHED_CODES", 0)
            monkeypatch.setattr("qlasso_xp._tuning.pivoting.POOL_CODES", 0)
        A, c = (np.asarray(x, dtype, "CF"[seed % 2]) for x in hard(kind, *shape, seed))
        result = qx.solve(A, c, lam)
        gap = judged(A, c, lam, result)
        # Only where Newton's method falls short too may the precision be the limit.
        assert result.converged or not qx.solve(A, c, lam, method="newton").converged
        assert gap <= tol or not result.converged
        assert result.gap == pytest.approx(gap, abs=tol, rel=0.5)
        # A candidate that can support an optimum scores the most at an exact dual.
        exact = qx.solve(A.astype(float), c.astype(float), float(lam), method="homotopy")
        scores = np.abs(np.asarray(exact.dual, WIDE) @ A.astype(WIDE))
        assert not result.eliminated[scores >= (1 - 1e-12) * scores.max()].any()
        assert not result.eliminated[exact.support].any()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("dtype", "scale"), [("f4", 1), ("f4", 1e-36), ("f8", 1), ("f8", 1e140), ("f8", 1e-305)]
)
@pytest.mark.parametrize("kind", KINDS)
def test_the_copy_bounds_every_score(kind, dtype, scale, order):
    for m in (1, 3, 67, 700):
        A, c = hard(kind, m, 300, m)
        A = np.asarray(scale * A, dtype, order)
        copy = CoarseCopy(A, c.astype(dtype))
        # Along a column's own rounding errors, the bound is attained.
        steps = (
            np.maximum(np.abs(A[:, :20]).max(axis=0), 1e-30 * scale + np.finfo(dtype).tiny) / 127
        )
        vectors = np.r_[[c, np.ones(m), 0 * c], (A[:, :20] / steps - np.round(A[:, :20] / steps)).T]
        true = np.abs(vectors.astype(WIDE) @ A.astype(WIDE))
        bounds, reached = copy.bounds(vectors)
        assert np.all(bounds + np.finfo(dtype).tiny >= true)
        assert reached <= true.max()
        if scale == 1:
            norms = np.linalg.norm(A, axis=0)
            assert np.all(bounds[0] - true[0] <= 0.25 * norms * np.linalg.norm(c) + 1e-30)
            np.testing.assert_allclose(copy.squared_norms, norms**2, rtol=1e-4)
            assert np.all(np.abs(copy.take_scores() - true[0]) <= 1e-4 * norms * np.linalg.norm(c))


@pytest.mark.parametrize("shape", [(1, 5), (5, 1), (9, 200), (60, 40), (140, 600)])
@pytest.mark.parametrize("lam", [10, 1e-3])
def test_pivoting_agrees_with_scipys_nnls(shape, lam):
    (m, p), (A, targets) = shape, gaussian(shape, (3, shape[0]))
    start = Supports(np.zeros((3, 0), int), np.zeros((3, 0)))
    pivots, lams = Pivots(m, p, min(m + 1, p), None, lone=False), np.full(3, float(lam))
    ends, found = pivots.improve(Lassos(A[None], targets, lams, np.full(3, 10_000)), start, 1e-11)
    matrix = np.r_[np.c_[A, -A], np.full((1, 2 * p), lam**0.5)]
    for c, index, coef, dual in zip(targets, ends, found.coef, found.dual, strict=True):
        halves = nnls(matrix, np.r_[c, 0], maxiter=10**5)[0]
        x = np.bincount(index, coef, p + 1)[:p]
        np.testing.assert_allclose(x, halves[:p] - halves[p:], atol=1e-8)
        np.testing.assert_allclose(dual, c - A @ x, atol=1e-11)


@pytest.fixture
def newton_steps(monkeypatch):
    steps, step = [], newton._step
    monkeypatch.setattr(newton, "_step", lambda *given: steps.append(1) or step(*given))
    return steps


@pytest.mark.parametrize("store", [np.asarray, np.asfortranarray, sparse.csc_array])
@pytest.mark.parametrize("shape", [(12, 300), (64, 5000), (10, 40_000)])
def test_auto_needs_no_newton_step(shape, store, newton_steps):
    A, targets = gaussian(shape, (70, shape[0]))
    lams = np.logspace(-1, 2, 70)
    batch = qx.solve_batch(store(A), targets, lams)
    warm = qx.solve_batch(store(A), targets, 2 * lams, init=batch)
    for k in (0, 33, 69):
        assert_certified(A, targets[k], lams[k], qx.Result(*(x[k] for x in batch)))
        assert_certified(A, targets[k], 2 * lams[k], qx.Result(*(x[k] for x in warm)))
    assert not newton_steps
    assert_certified(
        A, targets[0], 0.3, qx.solve(store(A), targets[0], 0.3, init=np.ones(shape[1]))
    )


@pytest.mark.parametrize("p", [50, 30_000])
def test_stacks_and_a_devices_pools_are_pivoted_on(lib, p, newton_steps):
    stack, targets = gaussian((3, 10, p), (3, 10))
    one = lib.solve(stack[0], targets[0], 0.1)
    assert_certified(stack[0], targets[0], 0.1, one)
    for k, fields in enumerate(
        zip(*qx.solve_batch(stack, targets, 0.1, stacked=True), strict=True)
    ):
        assert_certified(stack[k], targets[k], 0.1, qx.Result(*fields))
    assert not newton_steps


def test_newton_takes_over_at_the_capacity(monkeypatch, newton_steps):
    monkeypatch.setattr("qlasso_xp._tuning.pivoting.WIDEST_SUPPORT", 6)
    A, targets = gaussian((20, 200), (2, 20))
    lams = np.array([0.01, 500])
    for k, fields in enumerate(zip(*qx.solve_batch(A, targets, lams), strict=True)):
        assert_certified(A, targets[k], lams[k], qx.Result(*fields))
    assert newton_steps


@pytest.mark.parametrize("shape", [(40, 300), (64, 5000)])
def test_limits_callbacks_and_bad_cells(shape):
    A, c = gaussian(shape, shape[:1])
    with pytest.warns(qx.ConvergenceWarning, match="iteration limit"):
        short = qx.solve(A, c, 1e-3, max_iter=2)
    assert short.n_iter == 2
    assert short.gap == pytest.approx(judged(A, c, 1e-3, short))
    heard = []
    result = qx.solve(A, c, 1e-3, callback=heard.append)
    assert (heard[0].iteration, heard[-1].iteration) == (0, result.n_iter)
    for bad, order in ((np.nan, "C"), (np.inf, "F")):
        A[3, 77] = bad
        for call in (qx.solve, qx.solve_batch):
            with pytest.raises(ValueError, match="first in column 77"):
                call(np.asarray(A, order=order), c, 0.1)


def test_threads_solve_side_by_side():
    problems = [gaussian((64, 5000), (64,), seed) for seed in range(4)]
    results = {}

    def solve(k):
        results[k] = qx.solve(*problems[k], 0.1)

    threads = [threading.Thread(target=solve, args=(k,)) for k in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for k, problem in enumerate(problems):
        assert_certified(*problem, 0.1, results[k])


def test_the_path_of_a_large_matrix_is_optimal_at_every_breakpoint():
    A, c = hard("graded entries", 60, 6000, 0)
    path = qx.solve_path(A, c, 1e-4)
    assert len(path.lams) > 50
    for lam, x in zip(path.lams[1:], path.coefs[1:], strict=True):
        assert np.abs((c - A @ x) @ A).max() <= lam * np.abs(x).sum() * (1 + 1e-8)


def test_the_variable_turns_them_off():
    code = "import qlasso_xp as qx, sys; print(qx.solve([[1, 2]], [1], 1).converged, *sys.modules)"
    environment = {**os.environ, "QLASSO_XP_KERNELS": "0"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed.startswith("True")
    assert "kernels.compiled" not in printed


@pytest.mark.filterwarnings("ignore::qlasso_xp.ConvergenceWarning")
@pytest.mark.parametrize(("dtype", "lam"), [(np.float32, 0.01), (np.float64, 1e-6)])
@pytest.mark.parametrize("seed", range(12))
def test_a_poor_start_on_graded_columns_ends_where_a_cold_one_does(seed, dtype, lam):
    rng = np.random.default_rng(seed)
    A, c = (
        dtype(rng.standard_normal((49, 2000)) * 10 ** rng.uniform(-4, 4, 2000)),
        dtype(rng.standard_normal(49)),
    )
    weights = dtype(rng.random(2000) < 52 / 2000)
    cold = qx.solve(A, c, lam)
    for warm in (
        qx.solve(A, c, lam, init=weights),
        qx.solve_batch(A, c[None], lam, init=weights[None]),
    ):
        assert warm.objective == pytest.approx(
            cold.objective, rel=1e-2 if dtype is np.float32 else 1e-8
        )


def test_some_features_of_a_memory_map(tmp_path, newton_steps):
    np.save(tmp_path / "rows.npy", gaussian((300, 20), 1)[0])
    A, c = np.load(tmp_path / "rows.npy", mmap_mode="r")[:, 3:12].T, np.ones(9)
    assert_certified(A, c, 0.1, qx.solve(A, c, 0.1))
    assert not newton_steps


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 1), (3, 2, 9, 9), (5, 40, 40)])
def test_small_triangles_are_inverted(shape, dtype):
    rows = np.random.default_rng(0).standard_normal(shape)
    matrices = rows @ rows.mT + np.eye(shape[-1])
    lower = np.linalg.cholesky(matrices).astype(dtype)
    root = host_backend().linalg.inverse_root(lower)
    assert root.dtype == dtype
    assert not np.tril(root, -1).any()
    assert np.allclose(root @ root.mT, np.linalg.inv(matrices), 0, 300 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(1, 40_000), (7, 5001), (67, 700), (40_000, 1), (9000, 5)])
def test_the_survey_measures_and_scores(shape, order, dtype):
    A, c = (np.asarray(x, dtype, order) for x in hard("graded columns", *shape, 0))
    squares, scores = host_backend(backend_for({"A": A})).passes.survey(A, c[:, None])
    A, c, slack = A.astype(WIDE), c.astype(WIDE), len(A) * np.finfo(dtype).eps
    np.testing.assert_allclose(squares, (A * A).sum(axis=0), rtol=slack)
    assert np.all(np.abs(scores - np.abs(c @ A)) <= slack * (np.abs(c) @ np.abs(A)))


@pytest.mark.parametrize("size", [None, 5])
@pytest.mark.parametrize("p", [20_000, 140_000])
@pytest.mark.parametrize("kind", ["plain", "graded rows", "low rank", "fine grid"])
def test_a_copy_that_is_too_coarse_is_given_up(kind, p, size, monkeypatch):
    (A, c), improve, is_coded = hard(kind, 64, p, 0), Pivots.improve, []

    def noted(self, *arguments):
        is_coded.append(self._coarse is not None)
        return improve(self, *arguments)

    monkeypatch.setattr(Pivots, "improve", noted)
    if size is None:
        targets, results = [c], [qx.solve(A, c, 1e-2)]
    else:
        targets = c * np.random.default_rng(0).uniform(0.5, 1.5, (size, 64))
        batch = qx.solve_batch(A, targets, 1e-2)
        results = [qx.Result(*(x[k] for x in batch)) for k in range(size)]
    for target, result in zip(targets, results, strict=True):
        assert judged(A, target, 1e-2, result) <= 1e-8
    assert is_coded[0]
    assert is_coded[-1] == (kind == "plain")


@pytest.mark.parametrize("noise", [1e-7, 1e-9])
@pytest.mark.parametrize(("m", "p"), [(20, 2000), (65, 4240), (130, 9000)])
def test_near_ties_take_no_more_newton_steps_than_newton_alone(m, p, noise, newton_steps):
    others, c = gaussian((m, p), (m,))
    c /= np.linalg.norm(c)
    A = np.outer(c, 1 + noise * others[0]) + 0.1 * (others - np.outer(c, c @ others))[:, ::-1]
    assert judged(A, c, 1e-3, qx.solve(A, c, 1e-3)) <= 1e-8
    steps = len(newton_steps)
    assert steps <= (0 if m == 20 else 1.5 * qx.solve(A, c, 1e-3, method="newton").n_iter)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, lambda x: x[::-2, ::-1]])
@pytest.mark.parametrize(("count", "m", "r"), [(1, 1, 1), (7, 14, 17), (1001, 32, 3), (200, 33, 2)])
def test_short_rows_are_measured(count, m, r, layout, dtype):
    rng = np.random.default_rng(0)
    rows = layout(rng.standard_normal((count, m)).astype(dtype))
    matrix, weights, wide = rng.standard_normal((m, r)), rng.random(len(rows)), rows.astype(float)
    expected = (
        np.sum((wide @ matrix) ** 2, axis=1),
        weights @ wide,
        np.abs(wide).max(axis=0),
        np.sum(wide**2, axis=1).max(),
    )
    found = host_backend().measure_rows(rows, matrix, weights, sizes=True)
    for own, plain in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, plain, rtol=1e-10)
