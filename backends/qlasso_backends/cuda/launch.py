"""Compile the CUDA sources with NVRTC, and launch them on CuPy's current device and stream."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import cupy
import numpy as np

from ..generic.kernels import Designs, Moves, NewtonSettings, Shortlists, Weighting
from .arguments import MOST_OFFERED, Buffer

SOURCES = {
    "pivot": (
        "cuda/block.cuh",
        "team/team.h",
        "team/batch.h",
        "cuda/scoring.cuh",
        "team/factor.h",
        "team/active_set.h",
        "team/offers.h",
        "team/pivoting.h",
        "cuda/pivot.cu",
    ),
    "newton": (
        "cuda/block.cuh",
        "team/team.h",
        "team/designs.h",
        "cuda/multiply.cuh",
        "team/information.h",
        "team/quadratic.h",
        "team/weights.h",
        "team/newton.h",
        "cuda/newton.cu",
    ),
    "exchange": (
        "cuda/block.cuh",
        "team/team.h",
        "team/shortlists.h",
        "team/exchange.h",
        "cuda/exchange.cu",
    ),
    "select_best": ("cuda/select.cu",),
}
OPTIONS = ("--std=c++17",)
WARP, SELECTING_THREADS = 32, 256
# Asking for no more warps on a multiprocessor leaves each enough registers not to spill.
RESIDENT_WARPS = {"pivot": 12, "newton": 8, "exchange": 8}
# A team has at most so many warps, and so many entries of its problem for each.
WIDEST_TEAM, ENTRIES_PER_WARP = 8, 1024
# A wider team pays even if this many times the warps are launched that can run at once.
CROWDING = 1.1


def source_of(name: str) -> str:
    """Join the files, since CuPy's cache would not notice a change in an included one."""
    package = files(__name__.partition(".")[0])
    text = "\n".join(package.joinpath(part).read_text(encoding="utf-8") for part in SOURCES[name])
    # Only comments are not ASCII, and CuPy writes the source in the locale's encoding.
    text = f"#define RESIDENT_WARPS {RESIDENT_WARPS.get(name)}\n{text}"
    return text.encode("ascii", "replace").decode()


@cache
def kernel(name: str) -> Any:
    return cupy.RawKernel(source_of(name), name, OPTIONS)


class _ForeignStream(NamedTuple):
    handle: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.handle


@contextmanager
def on_stream(device: int, stream: int) -> Iterator[None]:
    """Launch in the order of another library's work, so that neither waits for the other."""
    with cupy.cuda.Device(device), cupy.cuda.Stream.from_external(_ForeignStream(stream)):
        yield


def _addresses(*buffers: Buffer | None) -> list[Any]:
    return [np.uint64(0 if buffer is None else buffer.address) for buffer in buffers]


def pivot(buffers: dict[str, Buffer], *, capacity: int, tol: float, teams: int) -> None:
    A, workspace = buffers["A"], buffers["workspace"]
    matrices, m, p = A.shape
    (count,) = buffers["lams"].shape
    n = buffers["pools"].shape[1] if "pools" in buffers else p
    problem_stride = A.strides[0] if matrices > 1 else 0
    given = map(buffers.get, ("targets", "lams", "allowed", "start", "pools"))
    found = map(buffers.get, ("coef", "dual", "rounds", "outcomes"))
    arguments = (
        *_addresses(A),
        *map(np.int64, (problem_stride, *A.strides[1:])),
        *_addresses(*given, *found, workspace),
        np.int64((workspace.shape[0] // 2 - 1) // teams),
        np.float64(tol),
        *map(np.int32, (A.itemsize == 4, count, m, p, n, capacity, MOST_OFFERED)),
    )
    _in_teams("pivot", teams, m * n, workspace, arguments)


def newton(buffers: dict[str, Buffer], *, settings: NewtonSettings, teams: int) -> None:
    rows, workspace = buffers["rows"], buffers["workspace"]
    given = list(map(buffers.get, Designs._fields))
    steps = [0 if x is None or x.shape[0] == 1 else math.prod(x.shape[1:]) for x in given]
    sizes = buffers["weights"].shape[0], *rows.shape[1:], buffers["targets"].shape[2]
    arguments = (
        *_addresses(*given, *map(buffers.get, Weighting._fields), workspace),
        *map(np.int64, ((workspace.shape[0] // 2 - 1) // teams, *steps)),
        np.float64(settings.tol),
        *map(np.int32, (*settings[1:], rows.itemsize == 4, *sizes)),
    )
    _in_teams("newton", teams, math.prod(rows.shape[1:]), workspace, arguments)


def exchange(buffers: dict[str, Buffer], *, moves: Moves, teams: int) -> None:
    correlations, workspace = buffers["correlations"], buffers["workspace"]
    arguments = (
        *_addresses(*map(buffers.get, (*Shortlists._fields, "slots")), workspace),
        np.int64((workspace.shape[0] // 2 - 1) // teams),
        *map(np.int32, (correlations.itemsize == 4, *correlations.shape, *moves)),
    )
    _in_teams("exchange", teams, correlations.shape[1] * moves.runs, workspace, arguments)


def _in_teams(
    name: str, teams: int, entries: int, workspace: Buffer, arguments: tuple[Any, ...]
) -> None:
    """Warps that other problems leave idle join the teams."""
    resident = RESIDENT_WARPS[name] * _multiprocessors(cupy.cuda.runtime.getDevice())
    most = max(1, min(CROWDING * resident / teams, entries / ENTRIES_PER_WARP, WIDEST_TEAM))
    cupy.cuda.runtime.memsetAsync(workspace.address, 0, 8, cupy.cuda.get_current_stream().ptr)
    kernel(name)((teams,), (WARP * 2 ** int(math.log2(most)),), arguments)


@cache
def _multiprocessors(device: int) -> int:
    return cupy.cuda.Device(device).attributes["MultiProcessorCount"]


def select_best(buffers: dict[str, Buffer], *, parts: int) -> None:
    values, index = buffers["values"], buffers["index"]
    arguments = (
        *_addresses(values, index),
        np.int64(values.shape[-1]),
        *map(np.int32, (values.itemsize == 4, parts, index.shape[-1] // parts)),
    )
    blocks = math.prod(values.shape[:-1]) * parts
    kernel("select_best")((blocks,), (SELECTING_THREADS,), arguments)
