"""The kernels' part in a batch: the moves on each pool, and the relaxation behind its bound.

A library that compiles fuses those steps itself. PyTorch's CPU tensors go to the host's kernels.
"""

import math
from collections.abc import Callable

from qlasso_backends import Array, Backend, Moves, Shortlists, Stack, host_backend, map_arrays

from ..._core.arithmetic import clip
from ..._core.criteria import Criterion
from ..._core.feasible import SIMPLEX
from ..._core.gram_posterior import GramShortlist
from ..._core.problem import Model
from ..._solvers.newton_kernel import kernel_weights
from ..._tuning import batches
from ..._tuning.newton_kernel import BOUND_TOL, Sizes, kernel_settings, suits_kernel
from .moves import PoolIndex
from .pools import Pool


def _place(backend: Backend) -> Backend:
    return host_backend(backend) if backend.shares_host_memory else backend


def has_kernels(backend: Backend) -> bool:
    return not backend.compiles and _place(backend).kernels is not None


def _in_place(backend: Backend, function: Callable[..., Array], *arrays: Array) -> Array:
    if not backend.shares_host_memory:
        return function(backend, *arrays)
    return backend.from_host(function(_place(backend), *map_arrays(backend.to_host, arrays)))


def moved(backend: Backend, pool: GramShortlist, members: PoolIndex, moves: Moves) -> Array:
    """Return the places of each design's runs, which are within the pool but not checked."""
    xp = backend.xp

    def proposed(place: Backend, *shortlists: Array) -> Array:
        assert place.kernels is not None
        return place.kernels.exchange(Shortlists(*shortlists), moves)

    slots = _in_place(backend, proposed, pool.gram, pool.correlations, members.room, members.index)
    return clip(xp, xp.astype(slots, backend.index_dtype), 0, members.index.shape[1] - 1)


def relaxed_counts(
    backend: Backend, criterion: Criterion, pool: Pool, counts: Array, upper: Array, runs: int
) -> Array | None:
    """Return better fractional counts, or None where the kernel does not serve."""
    xp = backend.xp
    rows, target = pool.operands()
    _, size, q, m = rows.shape
    sizes = Sizes(size, q, min(m, size * q) if criterion.is_linear else m, target.shape[-1])
    if not has_kernels(backend) or sizes.m > batches.kernel_rows(_place(backend)):
        return None
    if not suits_kernel(_place(backend), criterion, sizes):
        return None

    def proposed(place: Backend, rows: Array, target: Array, start: Array, upper: Array) -> Array:
        model = Model(
            place, Stack(rows), target, place.full(start.shape[:1], 1), criterion, SIMPLEX
        )
        settings = kernel_settings(place, criterion, sizes, BOUND_TOL)
        settings = settings._replace(rounds=batches.KERNEL_ROUNDS)
        return kernel_weights(model, start[..., None, None], settings, upper).weights

    found = runs * _in_place(
        backend, proposed, rows * math.sqrt(runs), target, counts / runs, upper / runs
    )
    even = upper * (runs / xp.sum(upper, axis=-1, keepdims=True))
    found = xp.where(xp.isfinite(found), found, counts)
    return found + batches.EVEN_SHARE * (even - found)
