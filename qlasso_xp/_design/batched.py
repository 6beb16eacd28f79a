"""`design_batch`: exact designs for many targets, or for many sets of candidates."""

from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, column_ranges, map_arrays, never_traced_by_torch

from .._api.checks import check_count, check_number
from .._core.arithmetic import clip, compiled, ratio
from .._core.memory import require_factor
from .._streams.reader import Reader
from .._tuning import batches
from .batch.rounds import Batch, search, times
from .batch.store import Store
from .batch.variance import covariance_root, variance_after
from .read.batch_question import read_batch, refuse_cells
from .read.live import Known
from .read.question import criterion_named
from .report.observed import read_earlier


class DesignBatch(NamedTuple):
    """Exact designs, in the arguments' library and on their device.

    Read the fields by name: later versions may append more.

    Attributes
    ----------
    indices
        (b, n), the row number of each run, in rising order.
    variance
        (b,), the criterion's value under those runs.
    efficiency
        (b,), a proven lower bound on the best exact design's variance divided by `variance`.
    """

    indices: Array
    variance: Array
    efficiency: Array


@never_traced_by_torch
def design_batch(
    candidates: Any,
    n: int,
    targets: Any,
    *,
    prior_cov: Any = 1.0,
    noise_var: Any = 1.0,
    observed: Any = None,
    observed_noise_var: Any = None,
    repeats: bool = True,
    max_counts: Any = None,
    effort: float = 1.0,
    stacked: bool = False,
) -> DesignBatch:
    """Choose n runs for each of b targets, all in lock step on the arguments' device.

    It works under JAX's transformations for a fixed `n` and `effort`. `variance` is differentiable
    in JAX and PyTorch, with the choice held fixed.

    Parameters
    ----------
    candidates : (p, m) or (p, q, m) array, or Stream
        One store for all the targets, in any real dtype, which is never copied whole. With
        `stacked` it has a leading batch axis.
    n : int
    targets : (b, m) or (b, r, m) array
        The rows whose predictions each design is for. With `stacked`, also "A", "I" or "D".
    prior_cov : None, float, (m,) or (m, m) array
        None needs observed rows that determine the model.
    max_counts : int, (p,) or (b, p) array, optional
        A zero bars a row, such as a query's own.
    effort : float
        A multiple of the default amount of search. 0 is greedy selection.
    stacked : bool
        Whether each design has candidates of its own.

    The other parameters are those of `optimal_design`, and all the designs share them.

    Returns
    -------
    DesignBatch

    Examples
    --------
    >>> import qlasso_xp as qx
    >>> rows = [[1, 0, 0], [0, 1, 0], [0, 0, 1], [0.9, 0.1, 0]]
    >>> qx.design_batch(rows, 2, [[1, 0, 1], [0, 1, 1]], repeats=False).indices
    array([[0, 2],
           [1, 2]])
    """
    runs, effort = check_count("n", n), check_number("effort", effort, allow_zero=True)
    earlier = read_earlier(observed, observed_noise_var, noise_var)
    backend, values, targets, letter, caps, known = read_batch(
        candidates,
        runs,
        targets,
        repeats,
        max_counts,
        stacked,
        earlier.used(repeats),
        prior_cov=prior_cov,
        noise_var=noise_var,
        observed=earlier.runs,
        observed_noise_var=earlier.noise,
    )
    store = Store(values, known.noise, caps)
    order = max(store.shape[2], runs * store.shape[1])
    require_factor(backend, order, "design_batch", "use fewer runs, or optimal_design")
    # A stream's passes need the host, so they cannot be compiled.
    with (
        backend.scope(),
        backend.control.uncompiled() if isinstance(values, Reader) else nullcontext(),
    ):
        peaks = _peaks(backend, store)
        if not (
            backend.control.is_tracing(peaks) or np.isfinite(backend.to_host(peaks) ** 2).all()
        ):
            refuse_cells(backend, values)
            raise ValueError(
                f"a candidate's squared length overflows float{8 * backend.itemsize}; divide the "
                "candidates by a constant s and noise_var by s²"
            )
        found = _designs(
            backend, store, known, targets, peaks, letter=letter, runs=runs, effort=effort
        )
        is_known = not backend.control.is_tracing(*found)
        if (
            is_known
            and not np.isfinite(backend.to_host(backend.control.constant(found.variance))).all()
        ):
            raise ValueError(
                f"a variance overflows float{8 * backend.itemsize}; bring the candidates, the "
                "targets, prior_cov and noise_var closer to one"
            )
    return found


@compiled
def _peaks(backend: Backend, store: Store) -> Array:
    return store.fixed(backend).peaks(backend)


@compiled
def _designs(
    backend: Backend,
    store: Store,
    known: Known,
    targets: Array,
    peaks: Array,
    *,
    letter: str,
    runs: int,
    effort: float,
) -> DesignBatch:
    xp, m = backend.xp, store.shape[2]
    count = store.values.shape[0] if targets is None else targets.shape[0]
    wide = backend.in_float64() or backend
    fixed = Known._make(x if x is None else backend.control.constant(x) for x in known)
    before = covariance_root(wide, fixed, m, backend.eps)
    root, log_volume = before.matrix, before.log_volume
    own = {"targets": targets, "values": store.values, "peaks": peaks, "caps": store.caps}
    is_own = targets is not None, store.is_stacked, store.is_stacked, store.caps.shape[0] > 1
    own = {name: x for (name, x), flag in zip(own.items(), is_own, strict=True) if flag}

    def solve(own: dict[str, Array]) -> DesignBatch:
        part = store._replace(
            values=own.get("values", store.values), caps=own.get("caps", store.caps)
        )
        given = own.get("targets"), own.get("peaks", peaks)
        return _chunk(backend, part, known, root, log_volume, *given, letter, runs, effort)

    r = m if targets is None else targets.shape[1]
    is_slow = isinstance(store.values, Reader | np.memmap)
    chunk = batches.chunk_size(backend, store.shape, r, runs, store.is_stacked, is_slow)
    if backend.compiles and count > chunk and not is_slow:

        def one(_: None, own: dict[str, Array]) -> DesignBatch:
            return map_arrays(lambda x: x[0], solve({name: x[None] for name, x in own.items()}))

        return backend.control.map_batch(one, chunk, None, own)
    parts = [
        solve({name: x[run, ...] for name, x in own.items()}) for run in column_ranges(count, chunk)
    ]
    return DesignBatch._make(map(xp.concat, zip(*parts, strict=True)))


def _chunk(
    backend: Backend,
    store: Store,
    known: Known,
    root: Array,
    log_volume: Array,
    targets: Array | None,
    peaks: Array,
    letter: str,
    runs: int,
    effort: float,
) -> DesignBatch:
    xp, constant, (p, q, m) = backend.xp, backend.control.constant, store.shape
    wide, criterion = backend.in_float64() or backend, criterion_named(letter)
    if letter == "I":
        targets = xp.reshape(backend.asarray(store.values), (-1, p * q, m))
    elif targets is None:
        named = backend.eye(m) * float(criterion.has_target)
        targets = xp.broadcast_to(named, (store.values.shape[0], m, m))
    share = 1 / p if letter == "I" else 1.0
    target = times(wide.asarray(constant(targets)), root).mT
    peak = xp.max(xp.abs(target), axis=(-2, -1), keepdims=True)
    peak = xp.where(peak > 0, peak, 1.0)
    target = target / peak
    target = backend.asarray(wide.linalg.triangle(target.mT).mT if target.shape[-1] > m else target)
    fixed = store.fixed(backend)
    batch = Batch(fixed, backend.asarray(root), target, peaks)
    chosen, bound = search(backend, criterion, batch, runs, effort)
    chosen = xp.sort(chosen, axis=-1)

    # Under a trace, bad input can only show in the result.
    real = xp.maximum(chosen, 0)
    copies = xp.sum(xp.astype(chosen[..., None] == chosen[:, None, :], backend.dtype), axis=-1)
    is_sound = xp.all((chosen >= 0) & (copies <= fixed.caps_at(backend, real)), axis=-1)
    is_sound &= xp.all(xp.isfinite(peaks), axis=(-2, -1)) & xp.isfinite(peak[:, 0, 0])
    # Its NaN must not reach the derivative of what the designs share.
    rows, noise = store.rows_and_noise(backend, real)
    rows = xp.where(is_sound[:, None, None, None], rows, 0.0)
    targets = xp.where(is_sound[:, None, None], targets, 0.0)
    judge = partial(variance_after, criterion=criterion, eps=backend.eps)
    variance = share * backend.control.in_float64(judge, rows, noise, targets, known)

    unit = peak[:, 0, 0] if criterion.has_target else xp.exp(log_volume)
    least, found = share * wide.asarray(bound) * unit * unit, wide.asarray(constant(variance))
    efficiency = xp.where(found == 0, 1.0, clip(xp, ratio(xp, least, found), 0.0, 1.0))
    figures = (backend.asarray(xp.where(is_sound, x, xp.nan)) for x in (variance, efficiency))
    return DesignBatch(chosen, *figures)
