"""Every kind of work on each library's GPU, checked, and timed beside NumPy and plain code.

It needs only the core dependencies. With --quick the problems are small, and a library without a
GPU runs on its CPU, which tries the command itself.
"""

import os
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import numpy as np

from qlasso_backends import backend_for, candidates_of
from qlasso_xp._cli.devices import LIBRARIES, Device, find_devices
from qlasso_xp._driver.sweeps import scores_of

from .gpu_cases import Case, cases
from .measure import header, row

# No call starts after so many seconds, which leaves the last ones time to end within eight minutes.
DEADLINE = 400
# A call is repeated for about so long, after one that may compile.
SPAN = 0.3
DTYPES = ("float32", "float64")
NUMPY = find_devices("numpy")[0]


def _devices(quick: bool) -> list[Device]:
    """Return the first GPU of each library, and print what is found."""
    found = []
    for library in LIBRARIES[1:]:
        try:
            device = find_devices(library)[0]
            is_used = quick or device.model().lower() != "cpu"
            found += [device] if is_used else []
            print(
                f"{device.name}: {device.model()}; {device.kernels()}"
                if is_used
                else f"{library}: no GPU"
            )
        except Exception as error:
            print(f"{library}: {error}")
    return found


def _timed(call: Callable[[], Any], device: Device) -> tuple[float, float, Any]:
    """Return the first call's time, the median of the later ones, and the answer."""
    seconds: list[float] = []
    while len(seconds) < 2 or sum(seconds[1:]) < SPAN:
        start = time.perf_counter()
        answer = call()
        device.wait(answer)
        seconds.append(time.perf_counter() - start)
    return seconds[0], median(seconds[1:]), answer


def _measured(
    function: Callable[..., Any], case: Case, dtype: str, device: Device
) -> tuple[float, float, Any]:
    arrays = [device.put(x.astype(dtype, copy=False)) for x in case.arrays]
    return _timed(partial(function, *arrays), device)


def _survives(labels: list[str], cells: Callable[[], list[Any]], end: float) -> bool:
    """Print a row, and say whether it is sound. One failure must not hide the other rows."""
    if time.monotonic() > end:
        row([*labels, "not run: out of time"])
        return True
    try:
        row([*labels, *cells(), "ok"])
    except Exception as error:
        row([*labels, f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:300]}"])
        return False
    return True


def _compare(case: Case, dtype: str, devices: list[Device], end: float) -> list[bool]:
    baseline: list[Any] = []

    def cells(device: Device) -> list[Any]:
        if not baseline:
            baseline.extend(_measured(case.prepared(NUMPY), case, dtype, NUMPY)[1:])
        first, seconds, answer = _measured(case.prepared(device), case, dtype, device)
        case.check(answer, baseline[1], dtype)
        plain = case.plain(device)
        beside = _measured(plain, case, dtype, device)[1] / seconds if plain else ""
        return [first, 1e3 * seconds, baseline[0] / seconds, beside]

    return [_survives([case.name, dtype, x.name], partial(cells, x), end) for x in devices]


def _bandwidths(device: Device, order: str, quick: bool) -> list[float]:
    """Return the gigabytes a second of a pass and of a copy, which both reads and writes."""
    shape = (10_000, 32) if quick else (2**21, 128)
    rows = np.random.default_rng(0).random(shape, np.float32)
    stored = device.put(rows if order == "rows" else np.ascontiguousarray(rows.T))
    A = stored.T if order == "rows" else stored
    dual, backend = device.put(np.ones((shape[1], 1), np.float32)), backend_for({"A": A})
    with backend.scope():
        _, reading, scores = _timed(partial(scores_of, candidates_of(backend, A), dual), device)
        _, copying, _ = _timed(partial(backend.xp.negative, stored), device)
        np.testing.assert_allclose(backend.to_host(scores)[:99], rows[:99].sum(axis=1), rtol=1e-4)
    speeds = rows.nbytes / reading / 1e9, 2 * rows.nbytes / copying / 1e9
    return [*speeds, speeds[0] / speeds[1]]


def run(args: Namespace) -> None:
    end = time.monotonic() + DEADLINE
    # Otherwise JAX would claim most of a card before the other libraries have had their turn.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if not (devices := _devices(args.quick)):
        print("No library finds a GPU, so nothing is measured.")
        return
    warnings.simplefilter("ignore")

    header("A pass beside a copy, in GB/s", "stored as", "device", "pass", "copy", "share", "check")
    passed = [
        _survives([order, x.name], partial(_bandwidths, x, order, args.quick), end)
        for order in ("rows", "columns")
        for x in devices
    ]
    columns = "first call (s)", "ms", "speed-up on NumPy", "on plain code", "check"
    header("Each kind of work", "case", "dtype", "device", *columns)
    for case in cases(args.quick):
        for dtype in DTYPES if case.in_both_dtypes else DTYPES[:1]:
            passed += _compare(case, dtype, devices, end)
    if not all(passed):
        raise SystemExit(f"{passed.count(False)} of {len(passed)} failed")
