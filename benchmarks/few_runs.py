"""Few runs of a large model, from rows, kernels and operators, beside greedy selection."""

import multiprocessing
import resource
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist, pdist

import qlasso_xp as qx

from .greedy import greedy_from_covariances
from .instances import Matrix, embeddings
from .measure import header, in_turns, once, require, row


class Case(NamedTuple):
    ours: Callable[..., Any]
    among: Callable[[Any, Any], Matrix]  # the covariances of two sets of candidates
    variances: Callable[[], Matrix]
    cross: Callable[[], Matrix]
    total: float
    noise: float
    n: int

    def greedy(self, sweeps: int) -> list[int]:
        def column(k: int) -> Matrix:
            return self.among(slice(None), [k])[:, 0]

        given = self.variances(), self.cross(), self.noise, self.n
        return greedy_from_covariances(column, *given, sweeps)

    def variance(self, runs: Any, cross: Matrix) -> float:
        system = self.among(runs, runs) + self.noise * np.eye(self.n)
        return self.total - np.vdot(cross[runs], np.linalg.solve(system, cross[runs]))


def of_rows(X: Matrix, target: Matrix, noise: float, n: int, name: Any = None) -> Case:
    options = {"prior_cov": 1.0, "noise_var": noise, "repeats": False}
    return Case(
        partial(qx.optimal_design, X, n, target=name or target, **options),
        lambda left, right: X[left] @ X[right].T,
        lambda: np.vecdot(X, X),
        lambda: X @ target.T,
        np.vdot(target, target),
        noise,
        n,
    )


def matern(left: Matrix, right: Matrix, theta: float) -> Matrix:
    scaled = theta * cdist(left, right)
    return (1 + scaled) * np.exp(-scaled)


def of_a_kernel(points: Matrix, tests: Matrix | None, theta: float, noise: float, n: int) -> Case:
    wanted = points if tests is None else tests
    return Case(
        partial(qx.imse_design, points, n, target=tests, theta=theta, noise_var=noise),
        lambda left, right: matern(points[left], points[right], theta),
        lambda: np.ones(len(points)),
        lambda: matern(points, wanted, theta) / len(wanted) ** 0.5,
        1.0,
        noise,
        n,
    )


def cases(rng: np.random.Generator) -> Iterator[tuple[str, Case]]:
    X = rng.standard_normal((1500, 6000))
    yield "25 of 1,500 × 6,000, 3 targets", of_rows(X, rng.standard_normal((3, 6000)), 1.0, 25)
    X = embeddings(256).astype(float)
    yield "30 of emb-256, 5 targets", of_rows(X, X[:5] + X[5:10], 0.01, 30)
    X = X[:20_000]
    root = np.linalg.cholesky(X.T @ X / len(X)).T
    yield "40 of 20,000 of it, I", of_rows(X, root, 0.1, 40, "I")
    X = (rng.standard_normal((100_000, 100)) + 3) * 10 ** rng.uniform(-1, 2.5, 100)
    yield "20 of 10⁵ × 100 in raw units, 4 targets", of_rows(X, 1.1 * X[:4] + 1, 1.0, 20)
    yield "10 of 500 points", of_a_kernel(rng.random((500, 3)), None, 6, 0.01, 10)
    yield "50 of 2,500 points", of_a_kernel(rng.random((2500, 2)), None, 10, 0.01, 50)


def _beside_greedy(args: Namespace) -> None:
    columns = "greedy (s)", "our time over it", "variance over its"
    header("effort=0, and the default beside two sweeps", "case", *columns, *columns, "efficiency")
    for name, case in cases(np.random.default_rng(args.variant)):
        cells, cross = [], case.cross()
        for effort, sweeps in ((0, 0), (1, 2)):
            calls = partial(case.greedy, sweeps), partial(case.ours, effort=effort)
            (plain, _), (_, ratio), (runs, design) = in_turns(calls, 2.0)
            require(abs(design.variance / case.variance(design.indices, cross) - 1) < 1e-6, name)
            cells += [plain, ratio, f"{design.variance / case.variance(runs, cross):.4f}"]
        row([name, *cells, design.efficiency])


def _large_kernels(args: Namespace) -> None:
    from sklearn.datasets import make_blobs

    header("Kernels", "case", "time (s)", "figure")
    points = make_blobs(1024, centers=10, random_state=args.variant)[0]
    theta = (2 / np.median(pdist(points, "sqeuclidean"))) ** 0.5
    call = partial(qx.imse_design, points, 25, target="mean", kernel="gaussian", theta=theta)
    seconds, rule = once(call)
    signed = np.bincount(rule.indices, rule.quadrature_weights, 1024) - 1 / 1024
    square = signed @ np.exp(-(theta**2) * cdist(points, points, "sqeuclidean") / 2) @ signed
    row(["25 of 1,024 points in blobs, for the mean", seconds, f"an MMD of {square**0.5:.2g}"])

    rng, p = np.random.default_rng(args.variant), 10**4 if args.quick else 10**5
    case = of_a_kernel(rng.random((p, 4)), 0.2 + 0.5 * rng.random((300, 4)), 8, 0.01, 200)
    (plain, runs), (seconds, design) = once(partial(case.greedy, 0)), once(case.ours)
    ratio = design.variance / case.variance(runs, case.cross())
    figure = f"{ratio:.3f} of greedy's variance, in {seconds / plain:.2f} of its time"
    row([f"200 of {p:,} points, for 300 others", seconds, figure])

    points, n = rng.random((p, 2)), p // 100
    seconds, design = once(partial(qx.imse_design, points, n, theta=30))
    drawn = np.bincount(rng.choice(p, n, replace=False), minlength=p)
    chance = qx.imse_design(points, n, theta=30, init=drawn, effort=0).variance
    row([f"{n:,} of {p:,} points", seconds, f"{design.variance / chance:.2f} of random's variance"])


class Heat(LinearOperator):
    """Readings at 30 × 30 sites of a square's temperature, from its values at the start."""

    def __init__(self, side: int, readings: int) -> None:
        super().__init__(float, (900 * readings, side**2))
        self.side, self.solves = side, 0
        squares = np.add.outer(*[(np.pi * np.arange(side)) ** 2] * 2)
        self.decays = np.exp(-np.linspace(1e-3, 8e-3, readings)[:, None, None] * squares)
        self.variances = side**2 / 10 / (1 + squares / 50) ** 2
        sites = ((np.arange(30) + 0.5) * side / 30).astype(int)
        self.cosines = fft.idct(np.eye(side), axis=0, norm="ortho")[sites]

    def modes(self, columns: Matrix) -> Matrix:
        return fft.dctn(columns.T.reshape(-1, self.side, self.side), axes=(1, 2), norm="ortho")

    def fields(self, modes: Matrix) -> Matrix:
        return fft.idctn(modes, axes=(1, 2), norm="ortho").reshape(len(modes), -1).T

    def _matmat(self, columns: Matrix) -> Matrix:
        self.solves += columns.shape[1]
        modes = self.modes(columns)
        readings = [self.cosines @ (modes * x) @ self.cosines.T for x in self.decays]
        return np.stack(readings, axis=-1).reshape(len(modes), -1).T

    def _rmatmat(self, columns: Matrix) -> Matrix:
        self.solves += columns.shape[1]
        readings = np.moveaxis(columns.T.reshape(columns.shape[1], 30, 30, -1), -1, 0).copy()
        pairs = zip(readings, self.decays, strict=True)
        return self.fields(sum(self.cosines.T @ x @ self.cosines * decay for x, decay in pairs))

    def prior(self) -> LinearOperator:
        def times(columns: Matrix) -> Matrix:
            return self.fields(self.modes(columns) * self.variances)

        return LinearOperator((self.side**2,) * 2, times, matmat=times, dtype=float)

    def goals(self) -> Matrix:
        x = np.linspace(0, 1, self.side)
        bumps = [np.exp(-((x - centre) ** 2) / 0.01) / self.side for centre in (0.2, 0.5, 0.7)]
        return np.array([np.kron(bumps[k], bumps[k - 1]) for k in range(3)])

    def greedy(self, target: Any, noise: float, n: int) -> tuple[list[int], Callable[[Any], float]]:
        """Return greedy selection with two sweeps, and the variance, on the modes that show."""
        first, second = np.nonzero(self.decays[0] > 1e-6)
        roots = np.sqrt(self.variances[first, second])
        shapes = (self.cosines[:, None, first] * self.cosines[:, second]).reshape(900, 1, -1)
        rows = shapes * self.decays[:, first, second] * roots / noise**0.5
        wanted, total = np.diag(roots), self.variances.sum()
        if not isinstance(target, str):
            modes = self.modes(target.T)
            wanted, total = modes[:, first, second] * roots, np.sum(modes**2 * self.variances)

        def after(runs: Any) -> tuple[Matrix, float]:
            made = rows[runs].reshape(-1, len(roots))
            half = np.linalg.solve(np.linalg.cholesky(np.eye(len(made)) + made @ made.T), made)
            return half, total - np.sum((half @ wanted.T) ** 2)

        chosen: list[int] = []
        flat, q = rows.reshape(-1, len(roots)), rows.shape[1]
        for _ in range(3 * n):
            chosen = chosen[len(chosen) == n :]
            half = after(chosen)[0]
            spread = flat - flat @ half.T @ half
            cross = spread * roots if isinstance(target, str) else spread @ wanted.T
            spread, cross = (x.reshape(900, q, -1) for x in (spread, cross))
            gains = np.linalg.trace(np.linalg.solve(np.eye(q) + spread @ rows.mT, cross @ cross.mT))
            gains[chosen] = 0
            chosen.append(int(gains.argmax()))
        return chosen, lambda runs: after(runs)[1]


def _sensors(side: int, readings: int, target: Any) -> list[object]:
    heat, noise = Heat(side, readings), 1e-3
    wanted = heat.goals() if target == "3 goals" else target
    options = {"prior_cov": heat.prior(), "noise_var": noise, "responses": readings}
    seconds, design = once(partial(qx.optimal_design, heat, 25, target=wanted, **options))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    runs, variance = heat.greedy(wanted, noise, 25)
    truth = variance(design.indices)
    require(abs(design.variance / truth - 1) < (0.01 if target == "A" else 1e-5), "the variance")
    figures = [heat.solves, seconds, megabytes, f"{truth / variance(runs):.4f}", design.efficiency]
    return [f"{side**2:,}", readings, target, *figures]


def _operators(args: Namespace) -> None:
    columns = "solves", "time (s)", "memory (MB)", "variance over greedy's, with two sweeps"
    header("25 of 900 sites", "unknowns", "readings", "target", *columns, "efficiency")
    sizes = [(158, 1, "3 goals"), (158, 8, "3 goals"), (158, 8, "A"), (1000, 1, "3 goals")]
    for size in sizes[: 1 if args.quick else 3 + args.huge]:
        # A fresh process has a peak of its own.
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            row(pool.apply(_sensors, size))


def run(args: Namespace) -> None:
    _beside_greedy(args)
    _large_kernels(args)
    _operators(args)
