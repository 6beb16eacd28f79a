"""The CUDA kernels, as each library reaches them: on a GPU, or on the stand-ins."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest

import oracle
import qlasso_xp as qx
import stand_ins
from hard_batches import KINDS, hard_batch, judged
from libraries import WITH_CUDA, host, library_named, on_host
from nonsense import NONSENSE
from oracle import assert_certified, gaussian
from qlasso_backends import Proposal, backend_for
from qlasso_backends.cuda.kernels import CudaKernels
from qlasso_xp._api import eager
from stand_ins import as_cuda, counted

each_library = pytest.mark.parametrize("lib", WITH_CUDA, indirect=True)
on_cupy = pytest.mark.parametrize("lib", ["cupy"], indirect=True)
TOLERANCES = {np.float32: 1e-4, np.float64: 1e-8}


@pytest.fixture(autouse=True)
def forgets_its_programs():
    yield
    jax.clear_caches()


@pytest.fixture
def left_over(monkeypatch):
    """Record how many problems go to the general solver."""
    sizes, solve = [], eager._in_rounds

    def noted(data, *others):
        sizes.append(int(np.prod(data.lam.shape)))
        return solve(data, *others)

    monkeypatch.setattr(eager, "_in_rounds", noted)
    return sizes


def assert_all_certified(A, targets, lam, batch, tol=1e-8):
    matrices = np.broadcast_to(A, (len(targets), *A.shape[-2:]))
    for own, c, *fields in zip(matrices, targets, *on_host(batch), strict=True):
        member = qx.Result(*fields)
        assert_certified(own, c, lam, member, tol)
        used = member.weights > 0
        value = oracle.phi(own[:, used].astype(float), c, lam, member.weights[used].astype(float))
        assert member.value == pytest.approx(value, rel=tol)


@pytest.mark.parametrize("lib", WITH_CUDA[:2], indirect=True)
@pytest.mark.parametrize("shape", [(10, 200), (256, 10, 100)])
def test_256_small_problems_take_few_launches_and_waits(lib, shape, left_over):
    if obstacle := stand_ins.obstacles["cupy"]:
        pytest.skip(obstacle)
    A, targets = gaussian(shape, (256, 10))
    given = lib.array(A), lib.array(targets)
    with counted() as traffic:
        result = qx.solve_batch(*given, 1.0, stacked=A.ndim == 3)
    assert_all_certified(A, targets, 1.0, result)
    # PyTorch's stand-in also counts an allocation as a launch.
    assert 0 < traffic["launch"] <= (200 if lib.name == "cupy" else 220)
    assert 0 < traffic["upload"] + traffic["download"] <= 5
    assert not left_over
    if lib.name == "torch":
        assert as_cuda.TORCH_STREAM in stand_ins.streams


@each_library
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize(
    ("shape", "order"),
    [
        ((1, 5), "C"),
        ((33, 1), "C"),
        ((70, 150), "F"),
        ((70, 150), "C"),
        ((12, 37, 90), "C"),
        ((40, 7000), "F"),
        ((9, 30_001), "C"),
        ((12, 16, 17_000), "C"),
    ],
)
def test_the_kernel_itself_solves_ordinary_problems(lib, shape, order, dtype, left_over):
    A, targets = (np.asarray(x, dtype, order) for x in gaussian(shape, (12, shape[-2])))
    result = qx.solve_batch(lib.array(A), lib.array(targets), 2.0, stacked=A.ndim == 3)
    assert_all_certified(A, targets, 2.0, result, TOLERANCES[dtype])
    assert host(result.eliminated).sum() >= 0.4 * 12 * (shape[-1] - shape[-2] - 5)
    assert not left_over


@on_cupy
@pytest.mark.parametrize("warps", [2, 4, 8])
def test_teams_of_several_warps(lib, warps, monkeypatch, left_over):
    for name, value in ("WIDEST_TEAM", warps), ("ENTRIES_PER_WARP", 1), ("CROWDING", 1000):
        monkeypatch.setattr(f"qlasso_backends.cuda.launch.{name}", value)
    A, targets = gaussian((67, 300), (9, 67))
    result = qx.solve_batch(lib.array(np.asfortranarray(A)), lib.array(targets), 20.0)
    assert_all_certified(A, targets, 20.0, result)
    A, targets = gaussian((5, 300, 2), (9, 5, 3))
    result = on_host(qx.solve_batch(lib.array(A), lib.array(targets), 2.0))
    for target, *fields in zip(targets, *result, strict=True):
        assert_certified(A, target, 2.0, qx.Result(*fields))
    assert not left_over
    store, queries = gaussian((200, 12), (2, 12))
    found, plain = (qx.design_batch(x, 4, queries) for x in (lib.array(store), store))
    np.testing.assert_allclose(host(found.variance), plain.variance)


@on_cupy
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_no_false_certificate_and_no_unsafe_elimination(lib, kind, stacked, dtype, left_over):
    A, targets, lams = (x.astype(dtype) for x in hard_batch(kind, 0, 1, stacked))
    with warnings.catch_warnings(action="ignore", category=qx.ConvergenceWarning):
        given = map(lib.array, (A if stacked else A[0], targets, lams))
        batch = on_host(qx.solve_batch(*given, stacked=stacked))
        assert sum(left_over) <= 2
        for *problem, fields in zip(A, targets, lams, zip(*batch, strict=True), strict=True):
            member = qx.Result(*fields)
            gap, margins = judged(*problem, member)
            assert member.converged or not qx.solve(*problem).converged
            assert not member.converged or gap <= TOLERANCES[dtype]
            best = qx.solve(*(x.astype(float) for x in problem), tol=1e-13)
            assert np.all(np.maximum(margins, judged(*problem, best)[1])[member.eliminated] > 0)


@each_library
@pytest.mark.parametrize("p", [60, 30_000])
@pytest.mark.parametrize(
    "kind", [kind for kind in NONSENSE if kind not in ("noise", "another's point")]
)
def test_answers_stay_right_with_a_kernel_that_returns_nonsense(
    lib, kind, p, monkeypatch, left_over
):
    pivot = CudaKernels.pivot
    monkeypatch.setattr(CudaKernels, "pivot", lambda *x: Proposal(*NONSENSE[kind](*pivot(*x))))
    A, targets = gaussian((9, p), (10, 9))
    assert_all_certified(A, targets, 2.0, qx.solve_batch(lib.array(A), lib.array(targets), 2.0))
    assert left_over == [10]


@each_library
def test_a_support_beyond_the_capacity_goes_to_the_general_solver(lib, monkeypatch, left_over):
    monkeypatch.setattr("qlasso_xp._tuning.routes.BLOCK_SUPPORT", 6)
    A, targets = gaussian((20, 200), (10, 20))
    lams = np.where(np.arange(10) % 3, 2000, 0.1)
    programs = [qx.solve_batch, *[jax.jit(qx.solve_batch)] * (lib.name == "jax")]
    for program in programs:
        batch = on_host(program(*map(lib.array, (A, targets, lams))))
        for c, lam, *fields in zip(targets, lams, *batch, strict=True):
            assert_certified(A, c, lam, qx.Result(*fields))
    assert left_over == [4]


@each_library
def test_errors_limits_and_warm_starts(lib):
    stack, targets = gaussian((10, 8, 50), (10, 8))
    solve = partial(qx.solve_batch, targets=lib.array(targets), lam=0.5, stacked=True)
    cold = solve(lib.array(stack))
    assert not host(solve(lib.array(stack), init=cold).n_iter).any()
    assert_all_certified(stack, targets, 0.5, solve(lib.array(stack), init=cold.weights))
    with pytest.warns(qx.ConvergenceWarning, match="iteration limit for .* of 10 problems"):
        assert host(solve(lib.array(stack), max_iter=1).n_iter).max() == 1
    stack[7, 2, 31] = np.nan
    with pytest.raises(ValueError, match=r"A\[7\] contains NaN or infinity, first in column 31"):
        solve(lib.array(stack))


@each_library
def test_the_readmes_first_example_and_its_batch(lib, left_over):
    A, queries = (np.float32(x) for x in gaussian((20, 10_000), (10, 20)))
    assert_certified(A, queries[0], 0.5, lib.solve(A, queries[0], 0.5), 1e-4)
    assert_all_certified(A, queries, 0.5, qx.solve_batch(*map(lib.array, (A, queries)), 0.5), 1e-4)
    assert not left_over


@pytest.mark.parametrize("lib", ["jax-cuda"], indirect=True)
@pytest.mark.parametrize("p", [70, 30_000])
def test_under_jit_vmap_and_grad_without_x64(lib, p, monkeypatch):
    pivot, calls = CudaKernels.pivot, []
    monkeypatch.setattr(CudaKernels, "pivot", lambda *x: calls.append(1) or pivot(*x))
    A, targets = (np.float32(x) for x in gaussian((9, p), (10, 9)))

    def loss(A, targets):
        result = jax.vmap(qx.solve, (None, 0, None))(A, targets, 1.0)
        return jax.numpy.nansum(result.value), result

    targets[4, 0] = np.nan
    with jax.enable_x64(False):
        slopes, result = jax.jit(jax.grad(loss, 1, has_aux=True))(lib.array(A), lib.array(targets))
    result, valid = on_host(result), np.arange(10) != 4
    assert result.status[4] == qx.Status.INVALID_INPUT
    assert_all_certified(A, targets[valid], 1.0, qx.Result(*(x[valid] for x in result)), 1e-4)
    np.testing.assert_allclose(host(slopes)[valid], 2 * result.dual[valid], atol=1e-5)
    assert calls == [1]


@on_cupy
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("steps", [(-1, 1, 1), (1, -1, 3), (2, 3, -1), (-1, -1, -1)])
def test_odd_and_negative_strides(lib, steps, dtype, left_over):
    whole, targets = (np.asarray(x, dtype) for x in gaussian((5, 35, 67), (5, 35)))
    view = tuple(slice(None, None, step) for step in steps)
    for turn in (lambda x: x), (lambda x: x.mT):
        stack, given = turn(turn(whole).copy())[view], turn(lib.array(turn(whole).copy()))[view]
        own = view[0], slice(stack.shape[1])
        result = qx.solve_batch(given, lib.array(targets)[own], 2.0, stacked=True)
        assert_all_certified(stack, targets[own], 2.0, result, TOLERANCES[dtype])
    assert not left_over


@each_library
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize(
    ("shape", "k"), [((1,), 1), ((3, 257), 256), ((2, 3, 1000), 7), ((2, 40_001), 300)]
)
def test_the_best_of_each_row(lib, shape, k, dtype):
    rng = np.random.default_rng(0)
    plain = rng.standard_normal(shape)
    specials = rng.choice([-np.inf, np.inf, np.nan, 0, 1], shape)
    for values in plain, np.round(plain) + 0.0, 1 + 1e-6 * plain, specials, -np.abs(plain) * 1e30:
        values = values.astype(dtype)
        given = lib.array(values)
        with (backend := backend_for({"values": given})).scope():
            index = host(backend.kernels.top_k(given, k))
        assert np.all(np.diff(index) > 0)
        best = np.sort(np.take_along_axis(values, index, -1))
        np.testing.assert_array_equal(best, np.sort(values)[..., -k:])


@pytest.mark.parametrize("lib", ["jax-cuda"], indirect=True)
def test_jax_selects_a_batchs_pools_by_the_kernel(lib, monkeypatch):
    top_k, calls = CudaKernels.top_k, []
    monkeypatch.setattr(CudaKernels, "top_k", lambda *x: calls.append(1) or top_k(*x))
    monkeypatch.setattr("qlasso_backends.xla.backend.SELECTED_ENTRIES", 1000)
    monkeypatch.setattr("qlasso_xp._tuning.batches.chunk_size", lambda *_: 2)
    store, queries = gaussian((2000, 12), (4, 12))
    found = qx.design_batch(lib.array(store), 3, queries)
    for query, rows, variance in zip(queries, store[host(found.indices)], found[1], strict=True):
        assert variance == pytest.approx(query @ np.linalg.solve(np.eye(12) + rows.T @ rows, query))
    assert host(found.variance).mean() <= 1.02 * qx.design_batch(store, 3, queries).variance.mean()
    assert calls


def test_without_a_working_compiler_the_general_solver_serves(monkeypatch, left_over):
    lib = library_named("cupy")
    from qlasso_backends.cuda import kernels, launch

    monkeypatch.setattr(launch, "kernel", lambda name: 1 / 0)
    kernels.obstacle.cache_clear()
    A, targets = gaussian((5, 40), (10, 5))
    try:
        assert_all_certified(A, targets, 1.0, qx.solve_batch(*map(lib.array, (A, targets)), 1.0))
        assert "ZeroDivisionError" in kernels.obstacle(0)
    finally:
        kernels.obstacle.cache_clear()
    assert left_over == [10]
