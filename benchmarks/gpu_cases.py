"""The problems of the GPU benchmark, each with a check that takes nothing from the library."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import qlasso_xp as qx
from qlasso_xp._cli.devices import Device

from .gpu_baselines import greedy_picks, unrolled_weights, updated_weights
from .instances import Matrix, unit_batch, unit_stack
from .measure import duality_gap, host

TOLERANCES = {"float32": 1e-4, "float64": 1e-8}
# So many members of a batch are judged, besides the statuses of all.
JUDGED = 32
STEP = 1e-6
# Multiplicative updates weight a copy of A for each problem, and get at most so many numbers.
MOST_WEIGHTED = 2**28


class Case(NamedTuple):
    name: str
    arrays: tuple[Matrix, ...]
    prepared: Callable[[Device], Callable[..., Any]]  # gives the function of the arrays
    check: Callable[[Any, Any, str], None]  # takes the answer, NumPy's and the dtype
    plain: Callable[[Device], Callable[..., Any] | None] = lambda _: None  # what a user would write
    in_both_dtypes: bool = False


def _solved(name: str, A: Matrix, targets: Matrix, lam: float, **options: Any) -> Case:
    function = partial(qx.solve, lam=lam, **options)
    if targets.ndim > 1:
        function = partial(qx.solve_batch, lam=lam, stacked=A.ndim == 3)

    def check(result: Any, _: Any, dtype: str) -> None:
        np.testing.assert_array_equal(host(result.converged), True)
        coefs, duals, each = np.atleast_2d(host(result.coef), host(result.dual), targets)
        for k in np.unique(np.linspace(0, len(each) - 1, JUDGED).astype(int)):
            given = A[k] if A.ndim == 3 else A, each[k], coefs[k], duals[k]
            own, target, coef, dual = (x.astype(dtype).astype(float) for x in given)
            gap = duality_gap(own, target, float(np.asarray(lam, dtype)), coef, dual)
            np.testing.assert_array_less(gap, options.get("tol", TOLERANCES[dtype]))

    def plain(device: Device) -> Callable[..., Any] | None:
        fits = len(np.atleast_2d(targets)) * A.shape[-2] * A.shape[-1] <= MOST_WEIGHTED
        return device.compiled(partial(updated_weights, lam=lam)) if fits and not options else None

    return Case(name, (A, targets), lambda _: function, check, plain, targets.ndim > 1)


def _covariances(runs: Matrix, noise: float = 1.0) -> Matrix:
    runs = runs.astype(float)
    return np.linalg.inv(np.eye(runs.shape[-1]) + runs.mT @ runs / noise)


def _layer(rows: Matrix) -> Iterator[Case]:
    def designs(rows: Any) -> Any:
        return qx.approximate_design(rows, 10, prior_cov=1.0, repeats=False, stacked=True)

    def check(found: Any, expected: Any, _: str) -> None:
        covariances = _covariances(np.sqrt(10 * host(found.weights))[..., None] * rows)
        np.testing.assert_allclose(host(found.variance), np.linalg.trace(covariances), 1e-3)
        np.testing.assert_allclose(host(found.variance), expected.variance, 1e-3)

    change = np.random.default_rng(1).standard_normal(rows.shape)

    def loss(rows: Any) -> Any:
        return (designs(rows).weights ** 2).sum()

    def gradient(device: Device) -> Callable[..., Any]:
        """Without derivatives of its own, a library gives one slope by differences, in float64."""
        if device.gradient is not None:
            return device.compiled(partial(device.gradient, loss))
        step = device.put(STEP * change)
        return lambda rows: (loss(rows + step) - loss(rows - step)) / (2 * STEP)

    def check_slopes(found: Any, expected: Any, _: str) -> None:
        slope = np.sum(host(found) * change) if found.ndim else host(found)
        np.testing.assert_allclose(slope, expected, 0.02)

    def unrolled(device: Device) -> Callable[..., Any]:
        return device.compiled(partial(unrolled_weights, n=10))

    def unrolled_gradient(device: Device) -> Callable[..., Any] | None:
        return device.gradient and device.compiled(
            partial(device.gradient, lambda x: (unrolled_weights(x, 10) ** 2).sum())
        )

    name = f"{len(rows):,} of {rows.shape[1]} × {rows.shape[2]}"
    yield Case(f"the layer, {name}", (rows,), lambda x: x.compiled(designs), check, unrolled)
    yield Case("and its weights' gradient", (rows,), gradient, check_slopes, unrolled_gradient)


def _picks(store: Matrix, queries: Matrix, n: int) -> Case:
    """One query goes to `optimal_design`."""
    options = {"prior_cov": 1.0, "noise_var": 0.1, "repeats": False}
    is_one = len(queries) == 1

    def function(store: Any, queries: Any) -> Any:
        if is_one:
            return qx.optimal_design(store, n, target=queries[0], **options)
        return qx.design_batch(store, n, queries, **options)

    def check(found: Any, expected: Any, _: str) -> None:
        covariances = _covariances(store[np.atleast_2d(host(found.indices))], 0.1)
        variances = np.einsum("bi,bij,bj->b", queries, covariances, queries)
        np.testing.assert_allclose(host(found.variance), variances, 1e-3)
        np.testing.assert_array_less(variances.mean(), 1.02 * np.mean(expected.variance))

    def greedy(device: Device) -> Callable[..., Any]:
        return device.compiled(partial(greedy_picks, n=n, noise=0.1))

    name = "optimal_design, " if is_one else f"design_batch, {len(queries):,} × "
    name += f"{n} of {len(store):,} × {store.shape[1]}"
    return Case(name, (store, queries), lambda _: function, check, greedy)


def _sensors(points: Matrix, tests: Matrix, n: int) -> Case:
    def kernel(left: Any, right: Any) -> Any:
        return 1 / (1 + 30 * ((left[:, None] - right) ** 2).sum(-1))

    def function(points: Any, tests: Any) -> Any:
        return qx.imse_design(points, n, target=tests, kernel=kernel, noise_var=0.01)

    def check(found: Any, expected: Any, _: str) -> None:
        sensors = points[host(found.indices)]
        cross = kernel(sensors, tests)
        explained = cross * np.linalg.solve(kernel(sensors, sensors) + 0.01 * np.eye(n), cross)
        np.testing.assert_allclose(found.variance, 1 - explained.sum(axis=0).mean(), 1e-3)
        np.testing.assert_array_less(found.variance, 1.03 * expected.variance)

    name = f"imse_design, {n} of {len(points):,} points"
    return Case(name, (points, tests), lambda _: function, check)


def _streamed(block: Matrix, blocks: int) -> Case:
    """Each block of the stream is the same rows on the device, at a scale of its own."""
    size = len(block) * blocks

    def function(device: Device, block: Any) -> Any:
        def rows(index: Matrix) -> Any:
            scales = device.put(np.float32(1 + index // len(block) / blocks)[:, None])
            return block[device.put(index % len(block))] * scales

        return qx.optimal_design(qx.stream(rows, size), 40, target="D", prior_cov=1.0, effort=0.2)

    def check(found: Any, expected: Any, _: str) -> None:
        scales, places = np.divmod(found.indices, len(block))
        covariance = _covariances(block[places] * (1 + scales / blocks)[:, None])
        variance = np.linalg.det(covariance) ** (1 / block.shape[1])
        np.testing.assert_allclose(found.variance, variance, 1e-3)
        np.testing.assert_array_less(variance, 1.02 * expected.variance)

    name = f"a stream of {size:,} × {block.shape[1]}"
    return Case(name, (block,), lambda device: partial(function, device), check)


def cases(quick: bool) -> Iterator[Case]:
    """The most wanted come first, as the time may run out."""
    rng, shrink = np.random.default_rng(0), 64 if quick else 1
    for m, p, size in (64, 256, 8192), (10, 200, 8192), (30, 2000, 2048), (256, 20_000, 1024):
        p, size = p // (8 if quick and p > 2000 else 1), size // shrink
        yield _solved(f"{size:,} of {m} × {p:,}", *unit_batch(m, p, size), 0.1)
    size = 4096 // shrink
    yield _solved(f"a stack of {size:,} of 10 × 100", *unit_stack(10, 100, size), 0.1)
    size = 2048 // shrink
    stack, targets = unit_stack(10, 90, size)[0], rng.standard_normal((size, 10, 3))
    yield _solved(f"a stack of {size:,} of 10 × 90, with three targets", stack, targets, 0.1)
    A, (target,) = unit_batch(100, 10**6 // shrink, 1)
    yield _solved(f"one of 100 × {A.shape[1]:,}", A, target, 0.01)
    A, (target,) = unit_batch(100, 50_000 // shrink, 1)
    for method in "fista", "mwu":
        yield _solved(f"{method}, 100 × {A.shape[1]:,}", A, target, 1.0, method=method, tol=1e-2)
    yield from _layer(rng.standard_normal((2048 // shrink, 100, 8)))
    yield from _layer(rng.standard_normal((128 // shrink, 500, 16)))
    store, queries = unit_batch(128, 100_000 // shrink, 256 // shrink)
    yield _picks(np.ascontiguousarray(store.T), queries, 10)
    store, queries = unit_batch(128, 10**6 // shrink, 1)
    yield _picks(np.ascontiguousarray(store.T), queries, 30)
    yield _sensors(rng.random((20_000 // shrink, 3)), rng.random((300, 3)), 30)
    yield _streamed(rng.standard_normal((2**18 // shrink, 16)), 16)
