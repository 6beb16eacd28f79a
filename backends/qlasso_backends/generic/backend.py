"""Making, moving and indexing arrays. Leading axes are a batch wherever they are allowed."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import array_api_compat as compat
import array_api_extra as xpx
import numpy as np
import psutil

from ..host.blas_threads import scipy_blas
from ..shapes import Array
from ..trees import Tree, arrays_in, map_arrays
from .control import Control
from .kernels import Kernels
from .linalg import Linalg
from .passes import Passes

# Where the two versions of Linux's control groups state a container's limit.
MEMORY_QUOTAS = (
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)
# Arrays up to this size share one transfer to the host.
SHARED_TRANSFER = 2**14


class RowFigures(NamedTuple):
    squares: Array  # the `squared_products` with a matrix
    sums: Array  # of the rows, under some weights
    peaks: Array  # the `column_peaks`
    longest: Array  # the largest squared length of a row


@dataclass(frozen=True)
class Backend:
    """An array library, with the floating dtype and the device of one computation."""

    xp: Any
    dtype: Any
    device: Any = None

    # Whether each new shape costs a compilation, so that sizes should be rounded up to few values.
    compiles: ClassVar[bool] = False
    # Whether A is spread over several devices, so that only a small part may be gathered.
    distributed: ClassVar[bool] = False
    # Whether arrays are NumPy's, so that a call is cheap and a value can be read at once.
    on_host: ClassVar[bool] = False

    @property
    def kernels(self) -> Kernels | None:
        """The compiled kernels that can work on its arrays, if there are any."""
        return None

    @property
    def shares_host_memory(self) -> bool:
        """Whether `to_host` and `from_host` copy nothing, though the arrays are not NumPy's."""
        return False

    @cached_property
    def control(self) -> Control:
        return Control(self)

    @cached_property
    def linalg(self) -> Linalg:
        return Linalg(self)

    @cached_property
    def passes(self) -> Passes:
        return Passes(self)

    @cached_property
    def eps(self) -> float:
        return float(self.xp.finfo(self.dtype).eps)

    @cached_property
    def tiny(self) -> float:
        return float(self.xp.finfo(self.dtype).smallest_normal)

    @cached_property
    def itemsize(self) -> int:
        return self.xp.finfo(self.dtype).bits // 8

    @cached_property
    def index_dtype(self) -> Any:
        return xpx.default_dtype(self.xp, "indexing", device=self.device)

    def on(self, platform: str | None) -> Self:
        """Return this backend for a traced program that runs on a platform, or on any."""
        return self

    def in_float64(self) -> Self | None:
        """Return this backend in float64, if the device has that."""
        floats = self.xp.__array_namespace_info__().dtypes(device=self.device, kind="real floating")
        return replace(self, dtype=floats["float64"]) if "float64" in floats else None

    def own_memory(self) -> int:
        """Return the bytes that a device has apart from the host's."""
        return 0

    def memory(self) -> int:
        """Return the bytes of memory that its arrays have, within any container's quota."""
        if own := self.own_memory():
            return own
        quotas = [path.read_text().strip() for path in MEMORY_QUOTAS if path.exists()]
        return min([psutil.virtual_memory().total, *(int(x) for x in quotas if x.isdigit())])

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Give a public call its context. Part of its work is on the host, whatever the library."""
        # NumPy would warn about the unused side of a `where`.
        with np.errstate(all="ignore"), scipy_blas.one_thread():
            yield

    def conversion_scope(self) -> AbstractContextManager[Any]:
        """Return as much of that context as converting the arguments needs."""
        return np.errstate(all="ignore") if self.on_host else self.scope()

    # Creation and transfer

    def asarray(self, values: Any) -> Array:
        """Convert this library's array, or numbers on the host, to the working dtype."""
        if compat.is_array_api_obj(values) and not isinstance(values, np.generic | np.ndarray):
            return self.xp.astype(values, self.dtype, copy=False)
        values = np.asarray(values, f"f{self.itemsize}")
        # Filling an array is no transfer, for which the host would wait.
        return self._from_host(values, self.dtype) if values.ndim else self.scalar(float(values))

    def integers(self, values: Any) -> Array:
        """Move host integers to the device."""
        return self._from_host(np.asarray(values), self.index_dtype)

    def flags(self, values: Any) -> Array:
        """Move host booleans to the device."""
        values = np.asarray(values)
        if values.size and not self.compiles and values.all() == values.any():
            # Filling an array is no transfer, for which the host would wait.
            return self.xp.full(
                values.shape, bool(values.all()), dtype=self.xp.bool, device=self.device
            )
        return self._from_host(values, self.xp.bool)

    def from_host(self, tree: Tree) -> Tree:
        """Move nested tuples of floats, integers and booleans to the device."""
        dtypes = {"f": self.dtype, "i": self.index_dtype, "b": self.xp.bool}
        return map_arrays(lambda x: self._from_host(np.asarray(x), dtypes[x.dtype.kind]), tree)

    def _from_host(self, values: Array, dtype: Any) -> Array:
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, dtype=self.dtype, device=self.device)

    def full(self, shape: tuple[int, ...], value: float) -> Array:
        return self.xp.full(shape, value, dtype=self.dtype, device=self.device)

    def all_true(self, shape: tuple[int, ...]) -> Array:
        return self.xp.ones(shape, dtype=self.xp.bool, device=self.device)

    def scalar(self, value: float) -> Array:
        return self.full((), value)

    def arange(self, size: int) -> Array:
        return self.xp.arange(size, device=self.device)

    def eye(self, size: int) -> Array:
        return self.xp.eye(size, dtype=self.dtype, device=self.device)

    def to_host(self, array: Array) -> Array:
        """Return the array on the host. This waits for the device."""
        return np.from_dlpack(array, device="cpu")

    def fetch(self, tree: Tree) -> Tree:
        """Bring nested tuples of arrays to the host, the small ones of a dtype in one transfer."""
        xp = self.xp
        arrays = arrays_in(tree)
        on_host = np.ndarray | np.generic | float | int | None
        found = {id(x): x for x in arrays if isinstance(x, on_host)}
        groups: dict[Any, list[Array]] = {}
        for x in arrays:
            if id(x) not in found:
                small = math.prod(x.shape) <= SHARED_TRANSFER
                groups.setdefault(x.dtype if small else id(x), []).append(x)
        for group in groups.values():
            if len(group) == 1:
                found[id(group[0])] = self.to_host(group[0])[()]
                continue
            joined = self.to_host(xp.concat([xp.reshape(x, (-1,)) for x in group]))
            ends = np.cumsum([math.prod(x.shape) for x in group[:-1]])
            for x, part in zip(group, np.split(joined, ends), strict=True):
                found[id(x)] = part.reshape(x.shape)[()]
        return map_arrays(lambda x: found[id(x)], tree)

    def read(self, *scalars: Array) -> list[float]:
        """Fetch several 0-d arrays."""
        return [float(x) for x in self.fetch(scalars)]

    # Vectors and blocks

    def dot(self, left: Array, right: Array) -> Array:
        """Sum the products along the last axis."""
        # `vecdot` would become one tiny matrix product for each row.
        return left @ right if left.ndim == right.ndim == 1 else self.xp.sum(left * right, axis=-1)

    def column_dots(self, left: Array, right: Array) -> Array:
        """Sum the products along the last axis but one."""
        return self.xp.sum(left * right, axis=-2)

    def squared_products(self, rows: Array, matrix: Array) -> Array:
        """Return the squared length of each row of rows · matrix."""
        products = rows @ matrix
        return self.dot(products, products)

    def column_peaks(self, rows: Array) -> Array:
        """Return the largest magnitude in each column of (..., n, m); NaN if it has one."""
        return self.largest(self.xp.abs(rows), axis=-2)

    def measure_rows(
        self, rows: Array, matrix: Array, weights: Array, *, sizes: bool
    ) -> RowFigures:
        """Read rows (n, m) of any real dtype. Without `sizes`, the last two fields may be None."""
        rows = self.asarray(rows)
        found = RowFigures(self.squared_products(rows, matrix), weights @ rows, None, None)
        if not sizes:
            return found
        longest = self.xp.max(self.dot(rows, rows))
        return found._replace(peaks=self.column_peaks(rows), longest=longest)

    def matmul(self, left: Array, right: Array) -> Array:
        """Multiply matrices that may be tiny."""
        return left @ right

    def matvec(self, matrix: Array, vector: Array) -> Array:
        return matrix @ vector if vector.ndim == 1 else (matrix @ vector[..., None])[..., 0]

    def power_of_two(self, values: Array) -> Array:
        """Return a power of two within a factor of two of each positive normal number."""
        # A GPU's `pow` need not be exact, but the step to the next float is.
        xp = self.xp
        values = self.control.constant(values)
        small = values < 1
        normal = xp.where(small, values / self.eps, values * self.eps)
        step = xp.nextafter(normal, 2 * normal) - normal
        return xp.where(small, step, step / self.eps**2)

    def largest(self, values: Array, axis: int | None = None) -> Array:
        """Return the maximum, which is NaN if any value is."""
        return self.xp.max(values, axis=axis)

    def count(self, flags: Array) -> Array:
        """Count the set flags along the last axis."""
        return self.xp.count_nonzero(flags, axis=-1)

    def block_norms(self, blocks: Array) -> Array:
        """Return the Frobenius norm of each (q, r) block of an (..., n, q, r) array."""
        xp = self.xp
        if blocks.shape[-2:] == (1, 1):
            return xp.abs(blocks[..., 0, 0])
        rows = xp.sum(blocks * blocks, axis=-1)
        return xp.sqrt(rows[..., 0] if blocks.shape[-2] == 1 else xp.sum(rows, axis=-1))

    def elementwise(
        self, function: Callable[..., Array], vectors: Sequence[Array], *scalars: Array
    ) -> Array:
        """Return ``function(*vectors, *scalars)``, which treats each entry of the last axis alone.

        The last of `vectors` has the batch axis if any has, and `scalars` are one for each row.
        Long temporaries are avoided if possible.
        """
        return function(*vectors, *(x[..., None] for x in scalars))

    # Indexing. An index of candidates is sorted and has no repeats. It has a row for each problem
    # of a batch.

    def top_k(self, values: Array, k: int) -> Array:
        """Return the indices of the k largest values, which may be rounded to float32."""
        size = values.shape[-1]
        return self.xp.sort(xpx.argpartition(values, size - k, xp=self.xp)[..., size - k :])

    def raise_run_maxima(self, values: Array, runs: int) -> Array:
        """Cut the last axis into at most `runs` runs, and add 1 to each one's maximum, in place."""
        xp = self.xp
        *batch, size = values.shape
        width = -(-size // runs)
        if size % width:
            values = xp.concat([values, self.full((*batch, -size % width), -math.inf)], axis=-1)
        grid = xp.reshape(values, (*batch, -1, width))
        best = xp.argmax(grid, axis=-1, keepdims=True) == self.arange(width)
        return xp.reshape(xp.where(best, grid + 1, grid), (*batch, -1))[..., :size]

    def flat_index(self, index: Array, size: int) -> Array:
        """Turn an index into each problem's `size` entries into one into all of them, in a row."""
        if index.ndim == 1:
            return index
        starts = self.xp.arange(0, index.shape[0] * size, size, device=self.device)
        return self.xp.reshape(index + starts[:, None], (-1,))

    def take(self, array: Array, index: Array) -> Array:
        """Select along the axis that follows the batch's."""
        xp = self.xp
        if index.ndim == 1:
            return xp.take(array, index, axis=0)
        _, size, *rest = array.shape
        taken = self.take(xp.reshape(array, (-1, *rest)), self.flat_index(index, size))
        return xp.reshape(taken, (*index.shape, *rest))

    def pick(self, values: Array, index: Array) -> Array:
        """Select along the last axis. Either the values or the index may be shared by a batch."""
        xp = self.xp
        if index.ndim == 1:
            return xp.take(values, index, axis=values.ndim - 1)
        if values.ndim == 1:
            return xp.reshape(xp.take(values, xp.reshape(index, (-1,))), index.shape)
        return xp.take_along_axis(values, index, axis=-1)

    def put(self, array: Array, index: Array, values: Array) -> Array:
        """Return the array, which may be overwritten, with `values` in the rows `index`."""
        xp = self.xp
        every = self.arange(array.shape[0])
        place = xp.minimum(xp.searchsorted(index, every), index.shape[0] - 1)
        chosen = xp.reshape(xp.take(index, place) == every, (-1,) + (1,) * (values.ndim - 1))
        return xp.where(chosen, xp.take(values, place, axis=0), array)

    def window(self, array: Array, start: Any, size: int, axis: int = 0) -> Array:
        """Slice along an axis, from a start that may be traced."""
        return array[(*[slice(None)] * axis, slice(start, start + size), ...)]

    def with_window(self, array: Array, start: Any, values: Array) -> Array:
        """Return the array (b, n), which may be overwritten, with some columns from a start on."""
        array[:, start : start + values.shape[1]] = values
        return array

    def blocks_at(self, blocks: Array, slots: Array) -> Array:
        """Select from blocks (..., b or 1, N, k, l) by slots (b, s), which may repeat."""
        xp = self.xp
        *draws, count, size, height, width = blocks.shape
        index = self.flat_index(slots, size) if count > 1 else xp.reshape(slots, (-1,))
        flat = xp.reshape(blocks, (*draws, count * size, height, width))
        found = xp.take(flat, index, axis=len(draws))
        return xp.reshape(found, (*draws, *slots.shape, height, width))

    def scatter(self, values: Array, index: Array, size: int) -> Array:
        """Undo `take` into `size` entries, of which the others are zero."""
        xp = self.xp
        rest = values.shape[index.ndim :]
        if index.ndim == 1:
            empty = xp.zeros((size, *rest), dtype=values.dtype, device=self.device)
            return self.put(empty, index, values)
        values = xp.reshape(values, (-1, *rest))
        flat = self.flat_index(index, size)
        return xp.reshape(self.scatter(values, flat, index.shape[0] * size), (-1, size, *rest))

    def members(self, tree: Tree, rows: Array) -> Tree:
        """Select problems from nested tuples of arrays, here or on the host, by rows on the host.

        An integer selects one problem, and drops the batch axis.
        """
        lone = np.ndim(rows) == 0
        index = rows if lone or self.on_host else self.integers(rows)

        def select(array: Array) -> Array:
            if isinstance(array, np.ndarray):
                return array[rows]
            if hasattr(array, "members"):
                return array.members(index)
            if array is None:
                return None
            return array[int(rows), ...] if lone else self.xp.take(array, index, axis=0)

        return map_arrays(select, tree)

    def with_members(self, tree: Tree, rows: Array, others: Tree) -> Tree:
        """Return a copy in which the problems `rows` are replaced by `others`."""
        order = np.arange(size := arrays_in(tree)[0].shape[0])
        order[rows] = size + np.arange(len(rows))
        return self.members(map_arrays(lambda *parts: self.xp.concat(parts), tree, others), order)
