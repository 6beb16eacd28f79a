"""NumPy arrays. Values are at hand here, so loops and branches are Python's own."""

import math
import mmap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ..generic.backend import Backend, RowFigures
from ..generic.control import Control
from ..generic.kernels import Kernels
from ..shapes import Array
from ..trees import Tree, map_arrays
from . import storage
from .kernels import compiled
from .kernels.calls import HostKernels
from .linalg import HostLinalg
from .passes import HostPasses
from .threads import share

# A partition takes far longer than a maximum. So to pick k of many values, they are first dealt
# into this many combs for each of the k.
COMBS, FEWEST_COMBED = 3, 2**15
# The rows of a batch are worth a call each from this length on.
LONG_ROW = 2**13
# A few temporaries of this size stay in the cache, and need no fresh pages from the system.
CACHED_VECTOR = 2**16
# An array of this size always comes fresh from the system, and not from memory freed earlier.
FRESH_BYTES = 2**25
# So many short rows are reduced as one long one.
FOLDED_ROWS = 64


class HostControl(Control):
    def while_loop(
        self, going: Callable[[Tree], Array], body: Callable[[Tree], Tree], state: Tree
    ) -> Tree:
        while going(state):
            state = body(state)
        return state

    def cond_each(
        self,
        condition: Array,
        if_true: Callable[..., Tree],
        if_false: Callable[..., Tree],
        given: Any,
    ) -> Tree:
        if condition.ndim:
            return super().cond_each(condition, if_true, if_false, given)
        return (if_true if condition else if_false)(*given)

    def select(self, condition: Array, if_true: Tree, if_false: Tree) -> Tree:
        if getattr(condition, "ndim", 0):
            return super().select(condition, if_true, if_false)
        return if_true if condition else if_false


@dataclass(frozen=True)
class NumpyBackend(Backend):
    on_host: ClassVar[bool] = True

    @property
    def kernels(self) -> Kernels | None:
        return None if compiled is None else HostKernels()

    @cached_property
    def control(self) -> HostControl:
        return HostControl(self)

    @cached_property
    def linalg(self) -> HostLinalg:
        return HostLinalg(self)

    @cached_property
    def passes(self) -> HostPasses:
        return HostPasses(self)

    def in_float64(self) -> Self:
        return type(self)(self.xp, np.dtype(np.float64))

    def asarray(self, values: Any) -> Array:
        if isinstance(values, np.generic) and values.dtype == self.dtype:
            return values
        return np.asarray(storage.to_dense(values), dtype=self.dtype)[()]

    def arange(self, size: int) -> Array:
        return np.arange(size)

    def integers(self, values: Any) -> Array:
        return np.asarray(values, dtype=np.intp)[()]

    def flags(self, values: Any) -> Array:
        return np.asarray(values, dtype=bool)[()]

    def full(self, shape: tuple[int, ...], value: float) -> Array:
        return np.full(shape, value, self.dtype) if shape else self.dtype.type(value)

    def to_host(self, array: Array) -> Array:
        return array

    def fetch(self, tree: Tree) -> Tree:
        return tree

    def dot(self, left: Array, right: Array) -> Array:
        return left @ right if left.ndim == right.ndim == 1 else np.vecdot(left, right)

    def squared_products(self, rows: Array, matrix: Array) -> Array:
        # NumPy's loops are slow over a short last axis.
        products = matrix.T @ rows.T
        return np.einsum("ij,ij->j", products, products)

    def column_peaks(self, rows: Array) -> Array:
        *batch, count, m = rows.shape
        if rows.flags.c_contiguous and count > FOLDED_ROWS:
            whole = count - count % FOLDED_ROWS
            folded = rows[..., :whole, :].reshape(*batch, -1, FOLDED_ROWS * m)
            extremes = [x.reshape(*batch, -1, m) for x in (folded.max(-2), folded.min(-2))]
            rows = np.concatenate([*extremes, rows[..., whole:, :]], axis=-2)
        return super().column_peaks(rows)

    def measure_rows(
        self, rows: Array, matrix: Array, weights: Array, *, sizes: bool
    ) -> RowFigures:
        is_readable = rows.dtype in (np.float32, np.float64) and rows.flags.aligned
        is_short = compiled is not None and matrix.size and len(matrix) <= compiled.short_row
        if is_short and is_readable and self.itemsize == 8:
            squares = np.empty(len(rows))
            sums, peaks = np.zeros((2, len(matrix)))
            out = squares, sums, peaks if sizes else None
            return RowFigures(*out, compiled.measure_rows(rows, matrix, weights, *out))
        return super().measure_rows(rows, matrix, weights, sizes=sizes)

    def power_of_two(self, values: Array) -> Array:
        return np.ldexp(self.dtype.type(0.5), np.frexp(values)[1])

    def count(self, flags: Array) -> Array:
        # With an axis, NumPy sums the flags, which is several times slower.
        if flags.ndim == 1:
            return np.intp(np.count_nonzero(flags))
        if flags.shape[-1] >= LONG_ROW:
            return np.array([self.count(row) for row in flags])
        ones = flags.astype(bool, copy=False).view(np.uint8)
        return np.add.reduce(ones, axis=-1, dtype=np.uint16).astype(np.intp)

    def block_norms(self, blocks: Array) -> Array:
        if blocks.shape[-2:] == (1, 1):
            return np.abs(blocks[..., 0, 0])
        return np.sqrt(np.einsum("...qr,...qr->...", blocks, blocks))

    def elementwise(
        self, function: Callable[..., Array], vectors: Sequence[Array], *scalars: Array
    ) -> Array:
        *batch, size = vectors[-1].shape
        columns = [x[..., None] for x in scalars] if batch else scalars
        width = max(CACHED_VECTOR // math.prod(batch), CACHED_VECTOR // 16)
        if size <= width:
            return function(*vectors, *columns)
        kind = function(*(vector[..., :1] for vector in vectors), *columns).dtype
        joined = np.empty((*batch, size), kind)

        def visit(run: slice) -> None:
            joined[..., run] = function(*(vector[..., run] for vector in vectors), *columns)

        share(visit, size, width, joined.size)
        return joined

    def in_threads(
        self, task: Callable[[slice], None], count: int, width: int, multiplications: float
    ) -> None:
        """Call `task` on runs of `range(count)`, shared among threads if there is work enough."""
        share(task, count, width, multiplications)

    def column_dots(self, left: Array, right: Array) -> Array:
        return np.einsum("...ti,...ti->...i", left, right)

    def top_k(self, values: Array, k: int) -> Array:
        size = values.shape[-1]
        if size >= 2 * COMBS * k and values.size >= FEWEST_COMBED:
            grid = values.reshape(-1, size)
            combs = COMBS * k
            # k values reach the k-th largest of the maxima of some combs, and few others do.
            peaks = grid[:, : size - size % combs].reshape(len(grid), -1, combs).max(axis=1)
            level = np.partition(peaks, combs - k)[:, combs - k, None]
            reached = grid >= np.maximum(level, lowest := np.finfo(values.dtype).min)
            reached[:, :k] |= level == -np.inf
            above = np.flatnonzero(reached)
            ends = above.searchsorted(size * np.arange(len(grid) + 1))
            counts = ends[1:] - ends[:-1]
            if counts.min() >= k and 2 * counts.max() <= size:
                places = ends[:-1, None] + np.arange(counts.max())
                found = np.where(
                    places < ends[1:, None],
                    np.maximum(grid.take(above), lowest).take(places, mode="clip"),
                    -np.inf,
                )
                return (above[ends[:-1, None] + self.top_k(found, k)] % size).reshape(
                    *values.shape[:-1], k
                )
        return np.sort(values.argpartition(size - k)[..., size - k :])

    def raise_run_maxima(self, values: Array, runs: int) -> Array:
        size = values.shape[-1]
        width = -(-size // runs)
        whole = size - size % width
        grid = values.reshape(-1, size)
        rows = np.arange(len(grid))[:, None]
        starts = np.arange(0, whole, width)
        grid[rows, grid[:, :whole].reshape(len(grid), -1, width).argmax(2) + starts] += 1
        if whole < size:
            grid[rows, whole + grid[:, whole:].argmax(1, keepdims=True)] += 1
        return grid.reshape(values.shape)

    def take(self, array: Array, index: Array) -> Array:
        return array[index] if index.ndim == 1 else array[np.arange(len(index))[:, None], index]

    def pick(self, values: Array, index: Array) -> Array:
        if index.ndim == 1 or values.ndim == 1:
            return values.take(index, axis=-1)
        return self.take(values, index)

    def blocks_at(self, blocks: Array, slots: Array) -> Array:
        if blocks.shape[-4] > 1:
            return super().blocks_at(blocks, slots)
        # NumPy's `take` would first copy blocks that are not in C order.
        return blocks[..., 0, :, :, :][..., slots, :, :]

    def with_members(self, tree: Tree, rows: Array, others: Tree) -> Tree:
        return map_arrays(lambda array, other: self.put(array.copy(), rows, other), tree, others)

    def put(self, array: Array, index: Array, values: Array) -> Array:
        array[index] = values
        return array

    def scatter(self, values: Array, index: Array, size: int) -> Array:
        if index.ndim > 1:
            return super().scatter(values, index, size)
        shape = (size, *values.shape[1:])
        length = math.prod(shape) * values.itemsize
        if length >= FRESH_BYTES and len(index) * 16 * mmap.PAGESIZE < length:
            # NumPy asks for huge pages, of which a few entries would claim and clear them all.
            zeros = np.frombuffer(mmap.mmap(-1, length, access=mmap.ACCESS_COPY), values.dtype)
            return self.put(zeros.reshape(shape), index, values)
        return self.put(np.zeros(shape, values.dtype), index, values)
