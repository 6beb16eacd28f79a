"""The self-check's problems. Each gives numbers that must be the same on every device."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array, as_numpy

from .._api.batch import solve_batch
from .._api.evaluate import criterion
from .._api.options import METHODS
from .._api.solve import solve
from .._design.layer.approximate_design import approximate_design
from .._design.optimal_design import optimal_design
from .devices import Device

# 200 MB in float32, which is enough for passes over A to outweigh the calls.
LARGE_SHAPE = (100, 500_000)
# Enough problems, with an A of this shape, for a batch to stay on a device.
BATCH_SIZE, BATCH_SHAPE = 2048, (32, 256)
STACK_SIZE = 256
# A gradient is far more sensitive than a value, and is checked against differences of this step.
GRADIENT_ERROR, STEP = 0.02, 1e-5


class Case(NamedTuple):
    method: str
    kind: str
    arrays: tuple[Array, ...]
    run: Callable[..., Any]  # takes the device, a tolerance and the arrays
    # Takes that answer and NumPy's, and returns the relative error; infinite for a plain fault.
    error: Callable[[Any, Any], float]
    # What the error may be, if not the tolerance.
    allowed: float | None = None

    @property
    def is_a_gradient(self) -> bool:
        return self.method == "gradient"


def _apart(found: Any, expected: Any) -> float:
    return float(np.abs(as_numpy(found) / np.asarray(expected) - 1).max())


def _solved(method: str, kind: str, A: Array, target: Array, lam: float) -> Case:
    is_one = kind not in ("batch", "stack")
    function: Callable[..., Any] = (
        solve if is_one else partial(solve_batch, stacked=kind == "stack")
    )

    def error(result: Any, reference: Any) -> float:
        wrongly_screened = as_numpy(result.eliminated) & (reference.weights > 0)
        if wrongly_screened.any() or not np.all(as_numpy(result.converged)):
            return np.inf
        # The first member of a batch stands for all in the check of its weights.
        first = () if is_one else 0
        weights = as_numpy(result.weights)[first].astype(float)
        used = np.flatnonzero(weights)
        own = A[0] if kind == "stack" else A
        value = criterion(
            own[:, used].astype(float), target[first], lam, weights[used] / weights.sum()
        )
        return max(_apart(result.value, reference.value), _apart(value, reference.value[first]))

    def run(device: Device, tol: float, *arrays: Array) -> Any:
        return function(*arrays, lam, method=method, tol=tol)

    return Case(method, kind, (A, target), run, error)


def _layer(rows: Array, tol: float) -> Any:
    return approximate_design(rows, 10, repeats=False, tol=tol, stacked=True, prior_cov=1.0)


def _layer_error(designs: Any, reference: Any) -> float:
    is_sound = np.all(as_numpy(designs.converged))
    return _apart(designs.variance, reference.variance) if is_sound else np.inf


def _gradient(kind: str, answer: Callable[[Array, float], Any], values: Array) -> Case:
    """Without derivatives of its own, as in NumPy, a device gives the slope by differences."""
    change = np.random.default_rng(1).standard_normal(values.shape)

    def run(device: Device, tol: float, array: Array) -> Any:
        def loss(array: Array) -> Array:
            return (answer(array, tol).weights ** 2).sum()

        if device.gradient is not None:
            return np.sum(as_numpy(device.gradient(loss, array)) * change)
        return (loss(array + STEP * change) - loss(array - STEP * change)) / (2 * STEP)

    return Case("gradient", kind, (values,), run, _apart, GRADIENT_ERROR)


def cases() -> Iterator[Case]:
    rng = np.random.default_rng(0)
    normal = rng.standard_normal
    A = normal((12, 64))
    c = normal(12)
    K = normal((12, 3))
    yield from (_solved(method, "c", A, c, 0.5) for method in METHODS if method != "newton")
    yield _solved("auto", "L", A, K, 0.5)
    m, p = LARGE_SHAPE
    yield _solved("auto", "large", normal((p, m), np.float32).T, normal(m), 10.0)
    yield _solved("auto", "batch", normal(BATCH_SHAPE), normal((BATCH_SIZE, BATCH_SHAPE[0])), 10.0)
    yield _solved("auto", "stack", normal((STACK_SIZE, 10, 100)), normal((STACK_SIZE, 10)), 10.0)
    rows = normal((8, 70, 6))
    yield Case("design", "layer", (rows,), lambda _, tol, x: _layer(x, tol), _layer_error)
    yield Case(
        "design",
        "exact",
        (normal((2000, 6)),),
        lambda _, __, x: optimal_design(x, 12, target="D", effort=0.2, prior_cov=1.0),
        lambda design, reference: _apart(design.variance, reference.variance),
        # Rounding can send the search to another design.
        allowed=0.02,
    )
    yield _gradient("c", lambda x, tol: solve(x, c.tolist(), 0.5, tol=tol), A)
    yield _gradient("layer", _layer, rows)
