"""The kernels as functions of NumPy's arrays."""

from collections.abc import Callable

import numpy as np

from ...generic.kernels import (
    Designs,
    Kernels,
    Lassos,
    Moves,
    NewtonSettings,
    Proposal,
    Shortlists,
    Weighting,
)
from ...shapes import Array
from ..threads import WORK_PER_THREAD, share
from . import compiled
from .pivots import Pivots, packed

# What a design counts for when threads are shared out: so many passes, and this much besides.
PASSES, DESIGN_WORK = 40, 2**17
# A thread returns to Python after about this much, so that Ctrl-C is heard.
WORK_PER_CALL = 2**32


class HostKernels(Kernels):
    def pivot(self, lassos: Lassos, capacity: int, tol: float) -> Proposal:
        _, m, p = lassos.A.shape
        return Pivots(m, p, capacity, None, lone=False).run(lassos, tol)

    def newton(self, designs: Designs, settings: NewtonSettings) -> Weighting:
        count = designs.size
        dtype = designs.targets.dtype
        _, n, q, m = designs.rows.shape
        given = [packed(x, dtype) for x in designs]
        found = Weighting(np.empty((count, n), dtype), *np.empty((2, count), np.intc))

        def solve(run: slice) -> None:
            compiled.solve_designs(run.start, run.stop, settings, *given, *found)

        _share(solve, count, DESIGN_WORK + min(PASSES, 4 * settings.rounds) * n * q * m * m)
        return found

    def exchange(self, shortlists: Shortlists, moves: Moves) -> Array:
        count, n, r = shortlists.correlations.shape
        floats = [packed(x, shortlists.gram.dtype) for x in shortlists[:3]]
        labels = packed(shortlists.labels, np.longlong)
        starts = packed(shortlists.starts, np.intc)
        moments = packed(shortlists.moments, shortlists.gram.dtype)
        given = *floats, labels, starts, moments
        slots = np.empty((count, moves.runs), np.intc)

        def search(run: slice) -> None:
            compiled.search_shortlists(run.start, run.stop, moves, *given, slots)

        _share(search, count, PASSES * n * (moves.runs + r) * (moves.runs + moves.steps))
        return slots


def _share(solve: Callable[[slice], None], count: int, each: int) -> None:
    if count == 1 or count * each < 2 * WORK_PER_THREAD:
        solve(slice(0, count))
    else:
        share(solve, count, min(-(-count // 8), WORK_PER_CALL // each), count * each)
