"""What the solvers need beyond the Array API standard, built from the standard alone.

The other backends override these methods where their library has something better. The candidate
matrix ``A`` has shape (m, p) or (m, p, q), and is reached only through the last group of methods.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar, TypeAlias, TypeVar

import array_api_extra as xpx
import numpy as np
import psutil

Array: TypeAlias = Any
State = TypeVar("State")

# Iterations of a data-dependent loop that run between two looks at its condition.
BURST = 8
# Elements in a block of A, where a computation needs a temporary of the block's size.
BLOCK_ELEMENTS = 2**21


def responses(A: Array) -> int:
    """Return q, the number of columns that each candidate owns."""
    return 1 if A.ndim == 2 else A.shape[2]


def column_ranges(p: int, width: int) -> list[slice]:
    """Cut p candidates into runs of at most `width`."""
    width = max(1, width)
    return [slice(start, min(start + width, p)) for start in range(0, p, width)]


def even_ranges(p: int, count: int) -> list[slice]:
    """Cut p candidates into `count` runs of nearly equal length."""
    return [slice(*edges) for edges in pairwise(p * k // count for k in range(count + 1))]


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
    # Whether a step may read values, because there is no device to wait for.
    reads_freely: ClassVar[bool] = False

    # Creation and transfer

    @property
    def eps(self) -> float:
        return float(self.xp.finfo(self.dtype).eps)

    @property
    def tiny(self) -> float:
        return float(self.xp.finfo(self.dtype).smallest_normal)

    @property
    def itemsize(self) -> int:
        return self.xp.finfo(self.dtype).bits // 8

    def narrowed(self) -> "Backend | None":
        """Return this backend in float32, if work done there would be cheaper."""
        if self.compiles or self.itemsize <= 4:
            return None
        return replace(self, dtype=self.xp.float32)

    def asarray(self, values: Any) -> Array:
        """Convert this library's array, or plain Python numbers, to the working dtype."""
        if hasattr(values, "dtype") and not isinstance(values, np.generic | np.ndarray):
            return self.xp.astype(values, self.dtype, copy=False)
        return self.xp.asarray(np.asarray(values, float), dtype=self.dtype, device=self.device)

    def integers(self, values: Any) -> Array:
        """Move host integers to the device."""
        dtype = xpx.default_dtype(self.xp, "indexing", device=self.device)
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, dtype=self.dtype, device=self.device)

    def scalar(self, value: float) -> Array:
        return self.xp.full((), value, dtype=self.dtype, device=self.device)

    def arange(self, size: int) -> Array:
        return self.xp.arange(size, device=self.device)

    def eye(self, size: int) -> Array:
        return self.xp.eye(size, dtype=self.dtype, device=self.device)

    def to_host(self, array: Array) -> Array:
        """Return the array on the host. This waits for the device."""
        return np.from_dlpack(array, device="cpu")

    def read(self, *scalars: Array) -> list[float]:
        """Fetch several 0-d arrays with a single transfer."""
        xp = self.xp
        floats = xp.__array_namespace_info__().dtypes(device=self.device, kind="real floating")
        widest = floats.get("float64", self.dtype)
        return self.to_host(xp.stack([xp.astype(x, widest) for x in scalars])).tolist()

    def memory(self) -> int:
        """Return the bytes of memory that the device has."""
        return psutil.virtual_memory().total

    # Control flow

    def scope(self) -> AbstractContextManager[Any]:
        """Return the context that a public call runs in."""
        # Libraries built on NumPy would warn about the unused side of a `where`.
        return np.errstate(all="ignore")

    def step_scope(self, multiplications: float, A: Array = None) -> AbstractContextManager[Any]:
        """Return the context for a solver step of about this size, between passes over A."""
        return nullcontext()

    def is_tracing(self, *arrays: Array) -> bool:
        """Say whether values are unknown, as inside jit, vmap or grad."""
        return False

    def jit(self, function: Callable[..., State], static: tuple[str, ...]) -> Callable[..., State]:
        return function

    def repeat(self, count: Any, body: Callable[[State], State], state: State) -> State:
        """Apply `body` `count` times."""
        for _ in range(count):
            state = body(state)
        return state

    def while_loop(
        self, going: Callable[[State], Array], body: Callable[[State], State], state: State
    ) -> State:
        """Apply `body` while `going` holds, waiting for the device once per `BURST` iterations."""
        while True:
            for _ in range(BURST):
                state = self.select(going(state), body(state), state)
            if not self.read(going(state))[0]:
                return state

    def select(self, condition: Array, if_true: State, if_false: State) -> State:
        """Choose between two arrays, or two nested tuples of arrays, by a 0-d condition."""
        if isinstance(if_true, tuple) and isinstance(if_false, tuple):
            parts = (self.select(condition, *pair) for pair in zip(if_true, if_false, strict=True))
            return getattr(type(if_true), "_make", tuple)(parts)  # type: ignore[return-value]
        return self.xp.where(condition, if_true, if_false)

    def cond(
        self, condition: Array, if_true: Callable[[], State], if_false: Callable[[], State]
    ) -> State:
        """Like `select`, but a backend that can see the condition computes one side only."""
        return self.select(condition, if_true(), if_false())

    # Transformations, which only a tracing library has

    def map_batch(self, function: Callable[..., State], chunk: int, *arrays: Any) -> State:
        """Vectorise over the leading axis, `chunk` entries at a time."""
        raise TypeError(f"{self.xp.__name__} cannot trace")

    def with_derivative(
        self, function: Callable[..., State], rule: Callable[..., State]
    ) -> Callable[..., State]:
        """Give `function` the derivative ``rule(inputs, output, input_tangents)``."""
        raise TypeError(f"{self.xp.__name__} cannot differentiate")

    def switch(self, index: Array, branches: Sequence[Callable[[], State]]) -> State:
        """Run one branch. A later one must serve too: under vmap all take the batch's last."""
        raise TypeError(f"{self.xp.__name__} cannot trace")

    def symmetric_solve(
        self, system: Callable[[State], State], solve: Callable[[State], State], rhs: State
    ) -> State:
        """Return ``solve(rhs)``, to be differentiated and transposed as the inverse of `system`."""
        raise TypeError(f"{self.xp.__name__} cannot differentiate")

    # Small dense linear algebra

    def cholesky(self, matrix: Array) -> Array:
        """Return the lower factor, with NaN in it if the matrix is not positive definite."""
        try:
            return self.xp.linalg.cholesky(matrix)
        # The standard leaves the exception open: NumPy's is a ValueError, PyTorch's a RuntimeError.
        except (ValueError, RuntimeError):
            return matrix * float("nan")

    def solve_lower(self, lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
        """Solve with a lower triangular matrix, or its transpose, for a matrix of right sides."""
        xp = self.xp
        usable = xp.all(xp.isfinite(lower))
        matrix = xp.where(usable, lower.T if transpose else lower, self.eye(lower.shape[0]))
        return xp.where(usable, xp.linalg.solve(matrix, rhs), float("nan"))

    def cholesky_solve(self, lower: Array, rhs: Array) -> Array:
        return self.solve_lower(lower, self.solve_lower(lower, rhs), transpose=True)

    def masked_solve(self, matrix: Array, rhs: Array, mask: Array) -> Array:
        """Solve the positive definite system of the masked rows and columns; the rest is zero."""
        xp = self.xp
        padded = xp.where(mask[:, None] & mask[None, :], matrix, self.eye(mask.shape[0]))
        return self.cholesky_solve(self.cholesky(padded), xp.where(mask, rhs, 0.0)[:, None])[:, 0]

    def eigh(self, symmetric: Array) -> tuple[Array, Array]:
        """Return rising eigenvalues and their vectors; NaN in gives NaN values and no error."""
        xp = self.xp
        finite = xp.all(xp.isfinite(symmetric))
        values, vectors = xp.linalg.eigh(xp.where(finite, symmetric, 0.0))
        return xp.where(finite, values, float("nan")), vectors

    def pseudo_inverse(self, symmetric: Array, rtol: float) -> Array:
        return self.xp.linalg.pinv(symmetric, rtol=rtol)

    def add_diagonal(self, matrix: Array, diagonal: Array) -> Array:
        """Return ``matrix + diag(diagonal)``. The matrix may be overwritten."""
        return matrix + self.eye(matrix.shape[0]) * diagonal

    def elementwise(self, function: Callable[..., Array], *vectors: Array) -> Array:
        """Apply a function that treats each entry alone, without long temporaries if possible."""
        return function(*vectors)

    def block_norms(self, blocks: Array) -> Array:
        """Return the Frobenius norm of each (q, r) block of an (n, q, r) array."""
        if blocks.shape[1:] == (1, 1):
            return self.xp.abs(blocks[:, 0, 0])
        return self.xp.sqrt(self.xp.sum(self.xp.sum(blocks * blocks, axis=2), axis=1))

    # Indexing. Every index array is sorted and has no repeats.

    def top_k(self, values: Array, k: int) -> Array:
        """Return the indices of the k largest values, which may be compared in float32."""
        return self.xp.sort(xpx.argpartition(-values, k - 1, xp=self.xp)[:k])

    def flagged(self, flags: Array, count: int) -> Array:
        """Return the indices of the set flags, which are at most `count`, padded to `count`."""
        return self.top_k(self.xp.astype(flags, self.dtype), count)

    def run_maxima(self, values: Array, runs: int) -> Array:
        """Cut a vector into equal runs, and return the index of each one's maximum."""
        width = values.shape[0] // runs
        grid = self.xp.reshape(values[: runs * width], (runs, width))
        return self.xp.argmax(grid, axis=1) + width * self.arange(runs)

    def take(self, array: Array, index: Array) -> Array:
        return self.xp.take(array, index, axis=0)

    def reindex(self, values: Array, index: Array, new_index: Array) -> Array:
        """Move rows that belong to `index` to their places in `new_index`; other rows are zero."""
        xp = self.xp
        place = xp.minimum(xp.searchsorted(index, new_index), index.shape[0] - 1)
        found = xp.take(index, place) == new_index
        moved = xp.take(values, place, axis=0)
        found = xp.reshape(found, (-1,) + (1,) * (values.ndim - 1))
        return xp.where(found, moved, xp.zeros_like(moved))

    def put(self, array: Array, index: Array, values: Array) -> Array:
        """Return the array, which may be overwritten, with `values` in the rows `index`."""
        xp, every = self.xp, self.arange(array.shape[0])
        chosen = self.reindex(xp.ones_like(values, dtype=xp.bool), index, every)
        return xp.where(chosen, self.reindex(values, index, every), array)

    def scatter(self, values: Array, index: Array, size: int) -> Array:
        """Return `size` rows of zeros, with `values` in the rows `index`."""
        empty = self.xp.zeros((size, *values.shape[1:]), dtype=values.dtype, device=self.device)
        return self.put(empty, index, values)

    # The candidate matrix

    def adopt(self, A: Any) -> Array:
        """Make the user's matrix ready for the methods below."""
        return self.asarray(A)

    def dense(self, A: Array) -> Array:
        """Return A as an ordinary (m, p·q) array."""
        return A if A.ndim == 2 else self.xp.reshape(A, (A.shape[0], -1))

    def columns(self, A: Array, index: Array) -> Array:
        """Gather some candidates."""
        return self.xp.take(A, index, axis=1)

    def copy_limit(self, A: Array) -> int:
        """Return how many candidates may be gathered merely to save time."""
        return A.shape[1] // 2

    def gather_cost(self, A: Array) -> int:
        """Return roughly how many times more it costs to copy a column than to multiply by it."""
        return 8

    def read_cost(self, A: Array) -> float:
        """Return what reading all of A costs, in entries of a dense array on the device."""
        return math.inf if self.distributed else math.prod(A.shape)

    def correlate(self, A: Array, dual: Array) -> Array:
        """Return AᵀY with shape (p, q, r)."""
        return self.xp.reshape(self.dense(A).T @ dual, (A.shape[1], responses(A), -1))

    def combine(self, A: Array, coef: Array) -> Array:
        """Return AX for X of shape (p, q, r)."""
        return self.dense(A) @ self.xp.reshape(coef, (-1, coef.shape[2]))

    def gram(self, A: Array) -> Array:
        """Return AᵀA."""
        return self.dense(A).T @ self.dense(A)

    def weighted_outer(self, A: Array, weights: Array) -> Array:
        """Return Σ wᵢ AᵢAᵢᵀ."""
        total = self.zeros(A.shape[0], A.shape[0])
        for run in self._runs(A):
            block = A[:, run, ...]
            scale = weights[run] if A.ndim == 2 else weights[run, None]
            total = total + self.dense(block * scale) @ self.dense(block).T
        return total

    def map_blocks(self, function: Callable[..., Array], A: Array, *vectors: Array) -> Array:
        """Join ``function(dense block, the vectors' parts)`` over runs of candidates."""
        return self.xp.concat(
            [
                function(self.dense(A[:, run, ...]), *(vector[run] for vector in vectors))
                for run in self._runs(A)
            ]
        )

    def scores(self, A: Array, duals: Sequence[Array]) -> Sequence[Array]:
        """Return the p norms ‖AᵢᵀY‖ for each Y, from one product with A."""
        xp, r = self.xp, duals[0].shape[1]
        products = self.correlate(A, xp.concat(list(duals), axis=1))
        return [self.block_norms(products[:, :, k * r : (k + 1) * r]) for k in range(len(duals))]

    def scores_at(self, A: Array, dual: Array, index: Array) -> Array:
        """Return the scores of some candidates."""
        return self.block_norms(self.correlate(self.columns(A, index), dual))

    def fill_scores(self, A: Array, dual: Array, runs: Sequence[slice], scores: Array) -> Array:
        """Return `scores`, which may be overwritten, with those of some runs of candidates."""
        for run in runs:
            scores = xpx.at(scores, run).set(self.scores(A[:, run, ...], [dual])[0], xp=self.xp)
        return scores

    def squared_norms(self, A: Array) -> Array:
        """Return the p squared Frobenius norms ‖Aᵢ‖²."""
        xp = self.xp
        per_column = self.map_blocks(lambda block: xp.sum(block * block, axis=0), A)
        return xp.sum(xp.reshape(per_column, (A.shape[1], -1)), axis=1)

    def survey(self, A: Array, duals: Sequence[Array]) -> tuple[Array, Sequence[Array]]:
        """Return `squared_norms` and `scores`, in one pass where the library allows."""
        return self.squared_norms(A), self.scores(A, duals)

    def _runs(self, A: Array) -> list[slice]:
        return column_ranges(A.shape[1], 8 * BLOCK_ELEMENTS // (A.shape[0] * responses(A)))
