"""Run every kind of problem on every library and device that is present, and compare with NumPy."""

import itertools
import os
import platform
import time
import warnings
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from qlasso_backends import as_numpy

from .cases import Case, cases
from .devices import LIBRARIES, Device, UnavailableError, find_devices

LABELS, FIGURES = "{:<14} {:<8} {:<9} {:<6}", "{:>8} {:>8} {:>9} "
TOLERANCES = {"float64": 1e-7, "float32": 1e-4}
PACKAGES = ("qlasso-xp", "numpy", "scipy", "jax", "jaxlib", "torch", "cupy-cuda12x", "cupy-cuda13x")
NUMPY = find_devices("numpy")[0]


def _timed(device: Device, dtype: str, case: Case) -> tuple[Any, float]:
    arrays = [device.put(x.astype(dtype, copy=False)) for x in case.arrays]
    # The first call compiles; the second is timed.
    for _ in range(2):
        start = time.perf_counter()
        answer = case.run(device, TOLERANCES[dtype], *arrays)
        device.wait(answer)
    return answer, 1e3 * (time.perf_counter() - start)


def _described(error: Exception) -> str:
    hint = "; a CUDA library is missing: install the wheel's extra 'ctk'"
    text = " ".join(str(error).split())
    return f"{type(error).__name__}: {text}{hint * isinstance(error, ImportError)}"


def _check_case(case: Case, devices: list[tuple[Device, str]]) -> int:
    """Print a row for each device and dtype, and return how many failed."""
    reference = case.run(NUMPY, 1e-12, *case.arrays)
    failures = 0
    plain = {
        x: "" if case.is_a_gradient else f"{_timed(NUMPY, x, case)[1]:.1f}" for x in TOLERANCES
    }
    for device, dtype in devices:
        if case.is_a_gradient and device.gradient is None:
            continue
        try:
            answer, milliseconds = _timed(device, dtype, case)
            error = case.error(answer, reference)
            figures = FIGURES.format(f"{error:.1e}", f"{milliseconds:.1f}", plain[dtype])
            passed = error <= (case.allowed or TOLERANCES[dtype])
        # One broken kernel should not hide the rest of the table.
        except Exception as failure:
            figures = _described(failure)
            passed = False
        failures += not passed
        labels = LABELS.format(device.name, dtype, case.method, case.kind)
        print(labels, figures, "ok" if passed else "FAILED", flush=True)
    return failures


def _print_the_machine() -> None:
    versions = []
    for package in PACKAGES:
        with suppress(PackageNotFoundError):
            versions.append(f"{package} {version(package)}")
    print(f"Python {platform.python_version()} on {platform.platform()}, {os.cpu_count()} cores")
    print(", ".join(versions))


def _usable_devices() -> tuple[list[tuple[Device, str]], int]:
    """Print what is found. Return each device with its dtypes, and how many could not start."""
    usable: list[tuple[Device, str]] = []
    broken = 0
    for library in LIBRARIES:
        try:
            devices = find_devices(library)
        except Exception as error:
            is_absent = isinstance(error, UnavailableError)
            print(f"{library}: {error if is_absent else _described(error) + ' FAILED'}")
            broken += not is_absent
            continue
        for device in devices:
            try:
                as_numpy(device.put(np.zeros(1, np.float32)))
                model = device.model()
            except Exception as error:
                print(f"{device.name}: cannot start ({_described(error)}) FAILED")
                broken += 1
                continue
            dtypes = list(TOLERANCES) if _has_float64(device) else ["float32"]
            hint = (
                "; set JAX_ENABLE_X64=1 to check float64"
                if library == "jax" and len(dtypes) < 2
                else ""
            )
            print(f"{device.name}: {model}, {' and '.join(dtypes)}, {device.kernels()}{hint}")
            usable += itertools.product([device], dtypes)
    return usable, broken


def _has_float64(device: Device) -> bool:
    # Without x64 JAX turns it into float32, and MPS refuses it.
    try:
        return "float64" in str(device.put(np.zeros(1)).dtype)
    except TypeError:
        return False


def self_check() -> bool:
    """Print a report, and return whether everything that could run passed."""
    # Otherwise JAX would claim most of a card before the other libraries have had their turn.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    _print_the_machine()
    usable, failures = _usable_devices()
    print()
    print(
        LABELS.format("device", "dtype", "method", "kind"),
        FIGURES.format("error", "ms", "NumPy ms"),
    )
    with warnings.catch_warnings(action="ignore"):
        failures += sum(_check_case(case, usable) for case in cases())
    print("", f"{failures} failed." if failures else "All that ran passed.", sep="\n")
    return not failures
