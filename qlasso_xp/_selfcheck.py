"""Run every solver on every library and device that is present, and compare with NumPy."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from qlasso_backends import Array, backend_for

from ._devices import LIBRARIES, Device, UnavailableError, find_devices
from ._evaluate import criterion
from ._options import METHODS
from ._solve import solve

LAM = 0.5
TOLERANCES = {"float64": 1e-7, "float32": 1e-4}


def _cases() -> Iterator[tuple[str, str, Array, Array]]:
    rng = np.random.default_rng(0)
    # No more than the smallest bucket of candidates, so that JAX compiles each method once.
    A, c, K = rng.standard_normal((12, 64)), rng.standard_normal(12), rng.standard_normal((12, 3))
    for method in METHODS:
        if method != "newton":
            yield method, "c", A, c
    yield "auto", "L", A, K


def _check(device: Device, dtype: str, method: str, A: Array, target: Array) -> tuple[str, bool]:
    """Return the error, gap and time of one solve as text, and whether it passed."""
    reference = solve(A, target, LAM, tol=1e-12)
    inputs = [device.put(x.astype(dtype)) for x in (A, target)]
    result: Any = None
    # The first call compiles; the second is timed.
    for _ in range(2):
        start = time.perf_counter()
        result = solve(*inputs, LAM, method=method, tol=TOLERANCES[dtype])
        device.wait(result)
    seconds = time.perf_counter() - start

    weights = backend_for({"weights": result.weights}).to_host(result.weights).astype(float)
    values = float(result.value), criterion(A, target, LAM, weights / weights.sum())
    error = max(abs(value / reference.value - 1) for value in values)
    wrongly_screened = bool(
        np.any(
            backend_for({"x": result.eliminated}).to_host(result.eliminated)
            & (reference.weights > 0)
        )
    )
    passed = result.converged and error <= TOLERANCES[dtype] and not wrongly_screened
    return f"{error:8.1e} {float(result.gap):8.1e} {1000 * seconds:9.1f}", passed


def self_check() -> bool:
    """Print a table, and return whether everything that could run passed."""
    print(
        f"{'device':<14} {'dtype':<8} {'method':<9} {'kind':<4} {'error':>8} {'gap':>8} {'time (ms)':>9}"
    )
    failures, notes = 0, []
    for library in LIBRARIES:
        try:
            devices = find_devices(library)
        except UnavailableError as error:
            notes.append(f"{library}: {error}")
            continue
        for device, dtype in ((device, dtype) for device in devices for dtype in TOLERANCES):
            # Without x64, JAX would turn float64 into float32.
            if dtype not in str(device.put(np.zeros(1, dtype)).dtype):
                notes.append(f"{device.name}: {dtype} is off; set JAX_ENABLE_X64=1 to check it")
                continue
            for method, kind, A, target in _cases():
                try:
                    with warnings.catch_warnings(action="ignore"):
                        figures, passed = _check(device, dtype, method, A, target)
                # One broken kernel should not hide the rest of the table.
                except Exception as error:
                    figures, passed = f"{type(error).__name__}: {error}", False
                failures += not passed
                verdict = "ok" if passed else "FAILED"
                print(
                    f"{device.name:<14} {dtype:<8} {method:<9} {kind:<4} {figures}  {verdict}",
                    flush=True,
                )
    print(
        "", *notes, f"{failures} failed." if failures else "Everything that ran passed.", sep="\n"
    )
    return not failures
