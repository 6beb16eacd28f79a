"""Every design function's variance, bound and proof, against decimal arithmetic and enumeration.

For a long run: python tests/design/test_true_variances.py FIRST COUNT, with tests on PYTHONPATH.
"""

import decimal
import itertools
import math
import re
import sys
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pytest

import qlasso_xp as qx
from exact_oracle import (
    DIGITS,
    exact,
    exact_criterion,
    exact_information,
    exact_moments,
    exact_variance,
    exact_variance_by_runs,
    swept,
)

pytestmark = pytest.mark.filterwarnings("ignore::qlasso_xp.ConvergenceWarning")

# The only refusals that a sound question may get.
REFUSALS = "without a prior|cannot estimate|cannot tell the parameters"
FUNCTIONS = ["exact"] * 5 + ["approximate", "batch", "stream", "factors", "model"]


class Case(NamedTuple):
    X: Any
    n: int
    target: Any
    prior: Any
    noise: float
    observed: Any
    repeats: bool


def candidates(rng):
    kind = rng.choice(
        ["plain", "dependent", "near", "powers", "bumps", "rare"],
        p=[0.3, 0.25, 0.25, 0.17, 0.02, 0.01],
    )
    p, m = int(rng.choice([4, 6, 7, 40])), int(rng.integers(1, 5))
    X = rng.standard_normal((p, m))
    if kind == "dependent":
        X = np.c_[rng.integers(-3, 4, (p, m)), np.ones(p)]
        X = np.c_[X, X @ rng.integers(-2, 3, m + 1)]
    elif kind == "near":
        X = np.c_[X, X[:, 0] + 10 ** rng.uniform(-13, -2) * rng.standard_normal(p)]
    elif kind == "powers":
        X = np.linspace(0, 1, p)[:, None] * 10 ** rng.uniform(0, 2) + rng.choice([0, 0, 2000])
        X = X ** np.arange(min(m + 1, 4))
    elif kind == "bumps":
        centres = np.linspace(0, 1, rng.choice([30, 30, 200]))
        X = np.exp(-((np.linspace(0, 1, 300)[:, None] - centres) ** 2) / 10 ** rng.uniform(-2, -1))
    elif kind == "rare":
        X = rng.standard_normal((50_000, 1)) * np.ones(m + 1)
        X[rng.integers(50_000), -1] += 10 ** rng.uniform(-3, 0)
    if rng.random() < 0.4:
        X = X * 2.0 ** rng.integers(-15, 16, X.shape[1])
    return X.astype(np.float32 if rng.random() < 0.25 else np.float64), kind


def prior_of(rng, m):
    root = rng.integers(-2, 3, (m, max(1, m - 1))).astype(float)
    diagonal = 10 ** rng.uniform(-3, 3, m)
    holed = np.where(np.arange(m) == rng.integers(m), rng.choice([0, 1e-30]), diagonal)
    priors = [None, None, 1.0, 10 ** rng.uniform(-4, 8), diagonal, holed, root @ root.T]
    prior = priors[rng.integers(len(priors))]
    return prior if prior is None or np.any(prior) else 1.0


def case_of(rng):
    X, kind = candidates(rng)
    (p, m), is_large = X.shape, kind in ("bumps", "rare")
    prior = 1.0 if kind == "bumps" else prior_of(rng, m)
    n = int(rng.integers(1, 4)) if prior is not None else m + int(rng.integers(2))
    targets = ["A", "I", "D", X[rng.integers(p)], rng.standard_normal((2, m)).astype(X.dtype)]
    target = targets[rng.choice([0, 2, 3, 4] if is_large else 5)]
    observed = X[rng.integers(p, size=rng.integers(1, 4))] if rng.random() < 0.3 else None
    return Case(
        X,
        n,
        target,
        prior,
        10.0 ** rng.choice([0, 0, -4, 2]),
        observed,
        n > p or rng.random() < 0.6,
    )


class Judge:
    def __init__(self, case):
        X, _, target, self.prior, self.noise, observed, _ = self.case = case
        self.is_wide = X.shape[1] > 20
        if self.is_wide:
            return
        self.moments = exact_moments(X, target)
        self.before = 0
        if observed is not None:
            self.before = exact_information(observed, np.ones(len(observed)), self.noise)

    def variance(self, counts, X=None):
        X = self.case.X if X is None else X
        if self.is_wide:
            observed = X[:0] if self.case.observed is None else self.case.observed
            counts = np.r_[counts, np.ones(len(observed))] / self.noise
            return exact_variance_by_runs(np.r_[X, observed], counts, self.case.target)
        with decimal.localcontext(DIGITS):
            information = exact_information(X, counts, self.noise) + self.before
        return exact_criterion(information, self.moments, self.prior)

    def best(self, counts):
        """Of all the designs if they are few, and otherwise of some that differ in one run."""
        (p, m), n, repeats = self.case.X.shape, self.case.n, self.case.repeats
        if math.comb(p + n - 1, n) <= 130:
            choose = itertools.combinations_with_replacement if repeats else itertools.combinations
            return min(self.variance(np.bincount(x, minlength=p)) for x in choose(range(p), n))
        X, runs, found = self.case.X.astype(float), np.repeat(np.arange(p), counts), []
        X /= np.abs(X).max(axis=0).clip(1e-300)
        odd = np.abs(X @ np.linalg.svd(X[:50])[2][-1])
        for other in [odd.argmax(), *np.linspace(0, p - 1, 6 * (m < 10)).astype(int)]:
            if repeats or other not in runs:
                found.append(self.variance(np.bincount([other, *runs[1:]], minlength=p)))
        return min(found, default=math.inf)

    def assert_variance(self, reported, counts, slack):
        true = self.variance(counts)
        if reported != pytest.approx(true, rel=slack, abs=0):
            # No figure can be more accurate than float64's last digit of the rows lets it be.
            signs = np.random.default_rng(0).choice([-1, 1], (4, *self.case.X.shape))
            moved = max(
                abs(self.variance(counts, self.case.X * (1 + 2.0**-51 * x)) - true) for x in signs
            )
            assert abs(reported - true) <= 10 * moved < math.inf, (reported, true)
        return true


def designed(function, case):
    """Return the counts, the variance, the efficiency, and whether it is called optimal."""
    X, n, target, prior, noise, observed, repeats = case
    options = {"prior_cov": prior, "noise_var": noise, "observed": observed, "repeats": repeats}
    if function == "approximate":
        found = qx.approximate_design(X, n, target=target, **options)
        return n * found.weights.astype(float), found.variance, found.efficiency, False
    if function == "batch":
        targets = target if isinstance(target, str) else np.atleast_2d(target)[None]
        found = qx.design_batch(X[None], n, targets, stacked=True, **options)
        counts = np.bincount(found.indices[0], minlength=len(X))
        return counts, found.variance[0], found.efficiency[0], False
    if function == "factors" and X.shape[1] < 10:
        formula = "0 + " + " + ".join(f"x{k}" for k in range(X.shape[1]))
        found = qx.factor_design(X, n, formula, target=target, **options)
    elif function == "model" and X.size < 1000:
        found = qx.model_design(
            lambda x, theta: x @ theta, X, n, params=np.ones(X.shape[1]), target=target, **options
        )
    else:
        found = qx.optimal_design(
            qx.stream(X) if function == "stream" else X, n, target=target, **options
        )
    counts = np.bincount(found.indices, minlength=len(X))
    return counts, found.variance, found.efficiency, "proven optimal" in repr(found)


def without_rounding(case):
    """Yield the case less the directions in which its columns differ by a few last digits."""
    scales = np.abs(case.X).max(axis=0).astype(float)
    _, values, directions = np.linalg.svd(case.X / scales, full_matrices=False)
    for rank in range(np.sum(values > 16 * np.finfo(case.X.dtype).eps * values[0]), len(scales)):
        kept, given = directions[:rank].T / scales[:, None], (case.X, case.target, case.observed)
        X, target, observed = (x @ kept if isinstance(x, np.ndarray) else x for x in given)
        yield case._replace(X=X, target=target, observed=observed)


def check(seed):
    rng = np.random.default_rng(seed)
    function, case = FUNCTIONS[seed % len(FUNCTIONS)], case_of(rng)
    if function == "batch" and case.prior is None:
        case = case._replace(prior=1.0)
    try:
        counts, variance, efficiency, is_proven = designed(function, case)
    except ValueError as error:
        if re.search(REFUSALS if case.prior is None else "as far as float32 can tell", str(error)):
            return "refused"
        raise
    judge = Judge(case)
    slack = 1e-4 if case.X.itemsize == 4 and function in ("approximate", "batch") else 1e-6
    if case.prior is None and variance != pytest.approx(judge.variance(counts), rel=slack):
        # As in least squares, such columns count as dependent.
        for reduced in map(Judge, without_rounding(case)):
            if variance == pytest.approx(reduced.variance(counts), rel=1e-2):
                judge, slack = reduced, 1e-2
    if function == "approximate":
        # One that warns of its precision limit is as accurate as it says.
        slack = max(slack, 1 - float(efficiency))
    true = judge.assert_variance(float(variance), counts, slack)
    if function == "approximate":
        counts = np.bincount(
            np.argsort(-counts)[np.arange(case.n) % len(counts)], minlength=len(counts)
        )
    best = judge.best(counts)
    assert 0 <= efficiency <= 1
    assert efficiency * true <= best * (1 + 10 * slack), (efficiency, true, best)
    assert not is_proven or true <= best * (1 + 1e-5), (true, best)
    return "proven" if is_proven else "answered"


@pytest.mark.parametrize("first", range(0, 400, 50))
def test_no_false_variance_bound_or_proof(first):
    outcomes = Counter(check(seed) for seed in range(first, first + 50))
    assert outcomes["refused"] < 15 < outcomes["proven"]


@pytest.mark.parametrize("seed", [2625, 3794, 13886, 15157, 15335, 17534])
def test_rare_cases_of_the_long_run(seed):
    assert check(seed) != "refused"


@pytest.mark.parametrize("read", [np.asarray, qx.stream])
def test_one_row_among_many_tells_two_columns_apart(read):
    X = np.random.default_rng(0).standard_normal((50_000, 1)) * [1, 1]
    X[-1] = 1, 1.1
    design = qx.optimal_design(read(X), 1, target=[1, 0.4], prior_cov=1)
    gains = (X @ [1, 0.4]) ** 2 / (1 + np.sum(X**2, axis=1))
    assert design.variance == pytest.approx(1.16 - gains[design.indices[0]])
    assert design.variance == pytest.approx(1.16 - gains.max())


def test_a_smooth_basis_of_hundreds_of_columns():
    X = np.exp(-((np.linspace(0, 1, 1000)[:, None] - np.linspace(0, 1, 200)) ** 2) / 0.01)
    design = qx.optimal_design(X, 10, target="I", prior_cov=1, noise_var=0.01, repeats=False)

    def left(rows):
        seen = X @ X[rows].T
        explained = np.sum(seen.T * np.linalg.solve(seen[rows] + 0.01 * np.eye(10), seen.T), axis=0)
        return np.mean(np.sum(X**2, axis=1) - explained)

    assert design.variance == pytest.approx(left(design.indices))
    assert design.variance <= left(np.arange(50, 1000, 100))


@pytest.mark.parametrize("none", [0, 1e-30])
def test_singular_priors(none):
    X = np.array([[1, a, 1 - a, x] for a in (0, 1) for x in (0, 1, 2)])
    assert qx.optimal_design(X, 4, prior_cov=[1, 1, 1, none]).variance == pytest.approx(
        1.476, abs=1e-3
    )
    X, prior = np.eye(4) + 1, [[2, 0, 1, -1], [0, 0, 0, 0], [1, 0, 1, -1], [-1, 0, -1, 1]]
    design = qx.optimal_design(X, 3, prior_cov=prior)
    assert design.variance == pytest.approx(exact_variance(X, design.counts, "A", np.array(prior)))
    known = {"prior_cov": [1, 1, 1, 0]}
    assert qx.optimal_design(X, 3, target="D", **known).variance == 0
    assert qx.approximate_design(X, 3, target="D", **known).variance == 0
    assert qx.design_batch(X[None], 3, "D", stacked=True, **known).variance == 0


def test_a_singular_prior_has_no_variance_outside_its_range():
    X = (1e4 * np.linspace(0, 1, 40)[:, None] + 1) * np.linspace(0, 1, 40)[:, None] ** np.arange(4)
    prior = np.array([[5.0, 2, 6, 2], [2, 8, 6, 2], [6, 6, 9, 3], [2, 2, 3, 2]])
    found = qx.approximate_design(X, 5, prior_cov=prior, noise_var=1e-8)
    true = exact_variance(X, 5 * found.weights, "A", prior, 1e-8)
    assert found.variance == pytest.approx(true, rel=1e-6, abs=0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["approximate_design", "design_batch"])
def test_a_traced_singular_prior_has_none_either(name, dtype):
    jax = pytest.importorskip("jax")
    rng = np.random.default_rng(0)
    X, root = rng.standard_normal((12, 4)).astype(dtype), rng.integers(-3, 4, (4, 2))
    prior, n, noise = (root @ root.T).astype(dtype), 4, {np.float32: 1e-2, np.float64: 1e-13}[dtype]

    def design(prior):
        options = {"prior_cov": prior, "noise_var": noise}
        if name == "design_batch":
            found = qx.design_batch(X[None], n, "A", stacked=True, **options)
            return found.variance[0], jax.numpy.bincount(found.indices[0], length=len(X))
        found = qx.approximate_design(X, n, **options)
        return found.variance, n * found.weights

    (variance, counts), slope = jax.jit(jax.value_and_grad(design, has_aux=True))(prior)
    counts = np.asarray(counts, float)
    true = exact_variance(X, counts, "A", prior, noise)
    assert variance == pytest.approx(true, rel=1e-5, abs=0)
    # Variance that is added outside the range raises the criterion at this rate.
    step = 2.0**-20 * noise
    with decimal.localcontext(DIGITS):
        information = exact_information(X, counts, noise)
        raised = exact(prior) + exact(step * np.eye(4))
        system = np.hstack([exact(np.eye(4)) + raised @ information, raised])
        swept(system, np.ones(4, int), exchanges=True)
        rate = (float(system[:, 4:].trace()) - true) / step
    assert np.trace(slope) == pytest.approx(rate, rel=1e-3)


@pytest.mark.parametrize("function", [qx.optimal_design, qx.approximate_design])
@pytest.mark.parametrize(
    ("dtype", "span", "degree"),
    [(np.float32, 2, 3), (np.float32, 12, 3), (np.float32, 1, 2), (np.float64, 10, 6)],
)
def test_raw_powers_that_sink_below_the_rounding_are_not_dependent(function, dtype, span, degree):
    X = (np.linspace(2000, 2000 + span, 40)[:, None] ** np.arange(degree + 1)).astype(dtype)
    with pytest.raises(ValueError, match=r"no clear rank|as far as float"):
        function(X, 8, target="I")


def test_an_exact_dependence_in_raw_units_is_clear():
    year = np.arange(2000, 2003)
    X = np.c_[np.ones(3), year, 2026 - year].astype(np.float32)
    design = qx.optimal_design(X, 4, target="I")
    assert design.variance == pytest.approx(exact_variance(X, design.counts, "I", None))


def test_by_default_a_design_suits_least_squares():
    X = np.linspace(0, 1, 21)[:, None] ** np.arange(3)
    design = qx.optimal_design(X, 12, target="I")
    assert design.indices.tolist() == [0] * 3 + [10] * 6 + [20] * 3
    assert design.variance == pytest.approx(exact_variance(X, design.counts, "I", None))
    assert qx.approximate_design(X, 12, target="I").variance == pytest.approx(
        design.variance, rel=0.01
    )
    with pytest.raises(ValueError, match=r"prior_cov=1\.0"):
        qx.optimal_design(X, 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", qx.ConvergenceWarning)
    first, count = map(int, sys.argv[1:])
    tally = Counter()
    for seed in range(first, first + count):
        try:
            tally[check(seed)] += 1
        except Exception as error:
            tally["failed"] += 1
            print(seed, FUNCTIONS[seed % len(FUNCTIONS)], repr(error)[:200], flush=True)
    print(dict(tally))
