"""`design_batch`: exact designs for many targets, or for many sets of candidates."""

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, map_arrays, never_traced_by_torch

from ..._core.arguments import check_count, check_number
from ..._core.arithmetic import compiled
from ..._core.memory import require_factor
from ..._tables.arrays import refuse_cells
from ..._tuning import batches
from ..live.question import Known
from ..read.used import Used
from ..report.observed import read_earlier
from .chunks import Job, certified, choose, choose_and_certify, greedy_duals, in_chunks
from .question import check_room, read_batch
from .reservoir import Reservoir
from .store import Store, StreamedStore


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

    The parameters that are not listed here are those of `optimal_design`, and all the designs share
    them.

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
    runs = check_count("n", n)
    effort = check_number("effort", effort, allow_zero=True)
    earlier = read_earlier(observed, observed_noise_var, noise_var)
    used = earlier.used(repeats)
    backend, store, targets, letter, known = read_batch(
        candidates,
        runs,
        targets,
        repeats,
        max_counts,
        stacked,
        used,
        prior_cov=prior_cov,
        noise_var=noise_var,
        observed=earlier.runs,
        observed_noise_var=earlier.noise,
    )
    order = max(store.shape[2], runs * store.shape[1])
    require_factor(backend, order, "design_batch", "use fewer runs, or optimal_design")
    with backend.scope():
        found = DesignBatch(
            *_designs(store, backend, known, targets, Job(letter, runs, effort), used)
        )
        if not _is_finite(backend, found.variance):
            raise ValueError(
                f"a variance overflows float{8 * backend.itemsize}; bring the candidates, the "
                "targets, prior_cov and noise_var closer to one"
            )
    return found


def _is_finite(backend: Backend, values: Array, power: int = 1) -> bool:
    """Traced values pass."""
    if backend.control.is_tracing(values):
        return True
    return bool(np.isfinite(backend.to_host(backend.control.constant(values)) ** power).all())


def _refuse_lengths(backend: Backend) -> None:
    raise ValueError(
        f"a candidate's squared length overflows float{8 * backend.itemsize}; divide the "
        "candidates by a constant s and noise_var by s²"
    )


@compiled
def _peaks(backend: Backend, store: Store) -> Array:
    return store.fixed(backend).peaks(backend)


@singledispatch
def _designs(
    store: Store, backend: Backend, known: Known, targets: Any, job: Job, used: Used
) -> Any:
    peaks = _peaks(backend, store)
    if not _is_finite(backend, peaks, 2):
        refuse_cells(backend, store.values)
        _refuse_lengths(backend)
    wide = backend.in_float64() or backend
    if wide.itemsize == backend.itemsize or not _needs_float64(backend, known, peaks, targets):
        return in_chunks(backend, store, known, targets, peaks, stage=choose_and_certify, job=job)
    noise, caps, known, targets, peaks = map_arrays(
        lambda x: x if x is None else wide.asarray(x), (*store[1:], known, targets, peaks)
    )
    store = store._replace(noise=noise, caps=caps)
    indices, *figures = in_chunks(
        wide, store, known, targets, peaks, stage=choose_and_certify, job=job
    )
    return indices, *map(backend.asarray, figures)


def _needs_float64(backend: Backend, known: Known, peaks: Array, targets: Any) -> bool:
    """Say whether runs may outweigh the prior by more than a search in float32 can see."""
    if known.prior is None or backend.control.is_tracing(peaks, targets, *known):
        return False
    given = map(backend.control.constant, (peaks, known.prior, known.noise))
    peaks, prior, noise = (x.astype(float) for x in backend.fetch(tuple(given)))
    strength = np.max(peaks**2 @ np.broadcast_to(prior.diagonal(), peaks.shape[-1])) / noise.min()
    # A row's entries are far below their columns' peaks.
    return bool(strength > batches.PEAKS_OVER_A_ROW * batches.STRONGEST[4])


@_designs.register(StreamedStore)
def _on_a_stream(
    stream: Store, backend: Backend, known: Known, targets: Any, job: Job, used: Used
) -> Any:
    """Each pass keeps what the next of the greedy steps would want, and the last one certifies."""
    p, _, m = stream.shape
    stream = stream._replace(noise=backend.control.constant(stream.noise))
    reservoir = Reservoir(backend, stream, used)
    peaks = backend.zeros(1, m)
    width = min(p, batches.reservoir_width(stream.shape, targets.shape[0], job.runs) + used.runs)
    stages = np.unique(np.arange(batches.GREEDY_PASSES) * job.runs // batches.GREEDY_PASSES)
    for runs in stages.tolist() if width < p else [0]:
        greedy = job._replace(runs=runs, effort=0.0)
        store = reservoir.store(known.noise)
        duals = in_chunks(backend, store, known, targets, peaks, stage=greedy_duals, job=greedy)
        del store
        reservoir.fill(duals, width)
        peaks = backend.asarray(stream.values.peaks[None])
        if not _is_finite(backend, peaks, 2):
            _refuse_lengths(backend)
    store = reservoir.store(known.noise)
    if used.designs:
        check_room(backend, store.caps, store.shape[0], job.runs)
    chosen = in_chunks(backend, store, known, targets, peaks, stage=choose, job=job)
    indices = backend.pick(backend.integers(reservoir.index), chosen.indices)
    return certified(
        backend, stream if width < p else store.fixed(backend), chosen._replace(indices=indices)
    )
