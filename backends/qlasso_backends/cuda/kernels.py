"""The CUDA kernels as functions of arrays. A library supplies the memory and the stream."""

import math
from abc import abstractmethod
from functools import cache
from typing import TYPE_CHECKING, Any

from ..generic.kernels import (
    WANTED,
    Blank,
    Designs,
    Kernels,
    Lassos,
    Moves,
    NewtonSettings,
    Proposal,
    Shortlists,
    Weighting,
)
from ..shapes import Array
from .arguments import MOST_OFFERED

if TYPE_CHECKING:
    from ..generic.backend import Backend

# As in `team/information.h`.
RUN_LENGTH = 64
# The teams of a launch, which are more than any card runs at once, and the doubles that all hold.
MOST_TEAMS, WORKSPACE = 4096, 2**26
# A launch has work for every multiprocessor from about so many blocks on.
BUSY_BLOCKS = 2048
# A row is cut among blocks only into parts of this length, and this many times what is wanted.
SHORTEST_PART, PART_PER_CHOICE = 2**13, 8
# The kernels count candidates in 32 bits.
MOST_CANDIDATES = 2**30


@cache
def obstacle(device: int) -> str | None:
    """Say why the kernels cannot run on a GPU, if they cannot. The first call compiles them."""
    if not WANTED:
        return "QLASSO_XP_KERNELS=0 turns them off"
    try:
        import cupy

        from . import launch

        with cupy.cuda.Device(device):
            for name in launch.SOURCES:
                launch.kernel(name).compile()
    # CuPy or NVRTC may be missing, or not suit the card or the driver. All else works without.
    except Exception as error:
        return f"CuPy cannot compile them ({type(error).__name__}: {error})"
    return None


def room_for(m: int, n: int, capacity: int) -> int:
    """Bound the doubles that `pivot.cu` reserves for one problem at a time."""
    slots = capacity + MOST_OFFERED
    vectors = 2 * m + n + 11 * slots
    factor = capacity * (capacity + 16)
    return vectors + factor + slots * (m + 2 * (MOST_OFFERED + 1))


def newton_room(n: int, q: int, m: int, r: int, settings: NewtonSettings) -> int:
    """Bound the doubles that `newton.cu` reserves for one problem at a time."""
    members = min(n, settings.capacity + 3 * settings.offers) + 16
    order = max(m, r) + 16
    information = m * q * (n + 16) + order * (8 * order + 3 * RUN_LENGTH)
    quadratic = members * (settings.capacity + 14 + q * (2 * m + order))
    return information + quadratic + 6 * (n + 8) + settings.offers


class CudaKernels(Kernels):
    def __init__(self, backend: "Backend") -> None:
        self.backend = backend
        self.xp = backend.xp

    @abstractmethod
    def run(
        self, name: str, given: dict[str, Array], blanks: dict[str, Blank], **settings: Any
    ) -> list[Array]:
        """Call a function of `launch.py` on the library's stream, and return the filled blanks.

        It must find every array in C order, but for "A", whose strides may be any whole entries.
        """

    def pivot(self, lassos: Lassos, capacity: int, tol: float) -> Proposal:
        xp = self.xp
        dtype = self.backend.dtype
        count = lassos.lams.shape[0]
        _, m, p = lassos.A.shape
        given = {name: x for name, x in lassos._asdict().items() if x is not None}
        given["allowed"] = xp.astype(lassos.allowed, xp.int32, copy=False)
        if lassos.pools is not None:
            given["pools"] = xp.astype(lassos.pools, xp.int32)
        room = room_for(m, p if lassos.pools is None else lassos.pools.shape[1], capacity)
        teams, workspace = self._teams(count, room)
        blanks = {
            "coef": Blank((count, p), dtype),
            "dual": Blank((count, m), dtype),
            "rounds": Blank((count,), xp.int32),
            "outcomes": Blank((count,), xp.int32),
            "workspace": workspace,
        }
        *found, _ = self.run("pivot", given, blanks, capacity=capacity, tol=tol, teams=teams)
        return Proposal(*found)

    def newton(self, designs: Designs, settings: NewtonSettings) -> Weighting:
        count = designs.size
        _, n, q, m = designs.rows.shape
        given = {name: x for name, x in designs._asdict().items() if x is not None}
        teams, workspace = self._teams(
            count, newton_room(n, q, m, designs.targets.shape[2], settings)
        )
        blanks = {
            "weights": Blank((count, n), self.backend.dtype),
            "rounds": Blank((count,), self.xp.int32),
            "outcomes": Blank((count,), self.xp.int32),
            "workspace": workspace,
        }
        *found, _ = self.run("newton", given, blanks, settings=settings, teams=teams)
        return Weighting(*found)

    def exchange(self, shortlists: Shortlists, moves: Moves) -> Array:
        xp = self.xp
        count, n, r = shortlists.correlations.shape
        given = {name: x for name, x in shortlists._asdict().items() if x is not None}
        given["labels"] = xp.astype(shortlists.labels, xp.int64, copy=False)
        if shortlists.starts is not None:
            given["starts"] = xp.astype(shortlists.starts, xp.int32)
        width = (moves.runs + n) * (1 if shortlists.moments is None else 2) + r
        teams, workspace = self._teams(count, (moves.runs + r + 7) * width)
        blanks = {"slots": Blank((count, moves.runs), xp.int32), "workspace": workspace}
        return self.run("exchange", given, blanks, moves=moves, teams=teams)[0]

    def _teams(self, count: int, room: int) -> tuple[int, Blank]:
        """Return how many teams to launch, and their doubles in a type that JAX always has."""
        teams = max(1, min(count, MOST_TEAMS, WORKSPACE // room))
        return teams, Blank((2 * (1 + teams * room),), self.xp.int32)

    def top_k(self, values: Array, k: int) -> Array:
        *batch, length = values.shape
        shortest = max(SHORTEST_PART, PART_PER_CHOICE * k)
        parts = max(1, min(BUSY_BLOCKS // math.prod(batch), length // shortest))
        blanks = {"index": Blank((*batch, parts * k), self.xp.int32)}
        (index,) = self.run("select_best", {"values": values}, blanks, parts=parts)
        index = self.xp.astype(index, self.backend.index_dtype)
        if parts == 1:
            return index
        return self.backend.pick(index, self.top_k(self.backend.pick(values, index), k))
