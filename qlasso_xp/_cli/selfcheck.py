"""Run every solver on every library and device that is present, and compare with NumPy."""

import itertools
import os
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array, backend_for, host_backend

from .._api.batch import solve_batch
from .._api.evaluate import criterion
from .._api.options import METHODS
from .._api.solve import solve
from .._core.result import Result
from .devices import LIBRARIES, Device, UnavailableError, find_devices

LABELS, FIGURES = "{:<14} {:<8} {:<9} {:<6}", "{:>8} {:>8} {:>8} {:>9} "
TOLERANCES = {"float64": 1e-7, "float32": 1e-4}
# 200 MB in float32, which is enough for passes over A to outweigh the calls.
LARGE_SHAPE = (100, 500_000)
# Enough problems, with an A of this shape, for a batch to stay on a device.
BATCH_SIZE, BATCH_SHAPE = 2048, (32, 256)


class _Case(NamedTuple):
    method: str
    kind: str
    A: Array
    target: Array
    lam: float

    def solved(self, A: Array, target: Array, **options: Any) -> Result:
        return (solve_batch if self.kind == "batch" else solve)(A, target, self.lam, **options)


def _cases() -> Iterator[_Case]:
    rng = np.random.default_rng(0)
    A, c, K = rng.standard_normal((12, 64)), rng.standard_normal(12), rng.standard_normal((12, 3))
    yield from (_Case(method, "c", A, c, 0.5) for method in METHODS if method != "newton")
    yield _Case("auto", "L", A, K, 0.5)
    m, p = LARGE_SHAPE
    yield _Case(
        "auto", "large", rng.standard_normal((p, m), np.float32).T, rng.standard_normal(m), 10.0
    )
    A, targets = rng.standard_normal(BATCH_SHAPE), rng.standard_normal((BATCH_SIZE, BATCH_SHAPE[0]))
    yield _Case("auto", "batch", A, targets, 10.0)


def _timed(device: Device, dtype: str, case: _Case) -> tuple[Result, float]:
    A, target = (device.put(x.astype(dtype, copy=False)) for x in (case.A, case.target))
    # The first call compiles; the second is timed.
    for _ in range(2):
        start = time.perf_counter()
        result = case.solved(A, target, method=case.method, tol=TOLERANCES[dtype])
        device.wait(result)
    return result, time.perf_counter() - start


def _check(
    device: Device, dtype: str, case: _Case, reference: Result, plain: float
) -> tuple[str, bool]:
    """Return the error, gap and time of one solve as text, and whether it passed."""
    result, seconds = _timed(device, dtype, case)
    result = Result._make(backend_for({"weights": result.weights}).fetch(tuple(result)))
    # The first member of a batch stands for all in the check of its weights.
    first = 0 if case.kind == "batch" else ()
    weights = result.weights[first].astype(float)
    used = np.flatnonzero(weights)
    design = (
        case.A[:, used].astype(float),
        case.target[first],
        case.lam,
        weights[used] / weights.sum(),
    )
    errors = result.value / reference.value - 1, criterion(*design) / reference.value[first] - 1
    error = max(np.abs(x).max() for x in errors)
    wrongly_screened = (result.eliminated & (reference.weights > 0)).any()
    passed = np.all(result.converged) and error <= TOLERANCES[dtype] and not wrongly_screened
    figures = (
        f"{error:.1e}",
        f"{np.max(result.gap):.1e}",
        f"{1e3 * seconds:.1f}",
        f"{1e3 * plain:.1f}",
    )
    return FIGURES.format(*figures), bool(passed)


def _check_case(case: _Case, devices: list[tuple[Device, str]]) -> int:
    """Print a row for each device and dtype, and return how many failed."""
    reference, failures = case.solved(case.A, case.target, tol=1e-12), 0
    numpy = Device("numpy", np.asarray, lambda result: None)
    plain = {dtype: _timed(numpy, dtype, case)[1] for dtype in TOLERANCES}
    for device, dtype in devices:
        try:
            figures, passed = _check(device, dtype, case, reference, plain[dtype])
        # One broken kernel should not hide the rest of the table.
        except Exception as error:
            figures, passed = f"{type(error).__name__}: {error}", False
            if isinstance(error, ImportError):
                figures += "; a CUDA library is missing: install the wheel's extra 'ctk'"
        failures += not passed
        labels = LABELS.format(device.name, dtype, case.method, case.kind)
        print(labels, figures, "ok" if passed else "FAILED", flush=True)
    return failures


def _kernels() -> str:
    if host_backend().has_kernels:
        return "compiled"
    if os.environ.get("QLASSO_XP_KERNELS") == "0":
        return "turned off by QLASSO_XP_KERNELS=0"
    return "not built; everything works, and is quicker if you install again with a C compiler"


def self_check() -> bool:
    """Print a table, and return whether everything that could run passed."""
    print(
        LABELS.format("device", "dtype", "method", "kind"),
        FIGURES.format("error", "gap", "ms", "NumPy ms"),
    )
    usable, notes = [], [f"kernels: {_kernels()}"]
    for library in LIBRARIES:
        try:
            devices = find_devices(library)
        except UnavailableError as error:
            notes.append(f"{library}: {error}")
            continue
        for device, dtype in itertools.product(devices, TOLERANCES):
            # Without x64, JAX would turn float64 into float32.
            if dtype in str(device.put(np.zeros(1, dtype)).dtype):
                usable.append((device, dtype))
            else:
                notes.append(f"{device.name}: {dtype} is off; set JAX_ENABLE_X64=1 to check it")
    with warnings.catch_warnings(action="ignore"):
        failures = sum(_check_case(case, usable) for case in _cases())
    sizes = *LARGE_SHAPE, BATCH_SIZE, *BATCH_SHAPE
    notes.append("The large problem is {:,} × {:,}, and the batch {:,} of {} × {}.".format(*sizes))
    print("", *notes, f"{failures} failed." if failures else "All that ran passed.", sep="\n")
    return not failures
