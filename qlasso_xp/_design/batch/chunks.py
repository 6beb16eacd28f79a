"""A batch in chunks of designs that fit in memory, from the user's arrays and back to them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from qlasso_backends import Array, Backend

from ..._core.arithmetic import clip, compiled, ratio
from ..._tuning import batches
from ..live.question import Known
from ..read.question import criterion_named
from .certificate import BatchCertificate, certificate_of
from .rounds import Batch, is_allowed, search, times
from .store import Store, in_parts
from .variance import covariance_root, variance_after
from .whole_greedy import greedy_round, no_worse_than_greedy


class Job(NamedTuple):
    """What is fixed when a batch is compiled."""

    letter: str
    runs: int
    effort: float


class Chunk(NamedTuple):
    store: Store
    known: Known
    targets: Array  # (b, r, m), in the user's coordinates
    batch: Batch
    unit: Array  # the root of the user's variance over the search's value


class Chosen(NamedTuple):
    indices: Array
    variance: Array  # NaN for bad input under a trace
    certificate: BatchCertificate
    unit: Array


@compiled
def in_chunks(
    backend: Backend,
    store: Store,
    known: Known,
    targets: Array | None,
    peaks: Array,
    *,
    stage: Callable[[Backend, Chunk, Job], Any],
    job: Job,
) -> Any:
    """Join what a stage returns for each chunk."""
    m = store.shape[2]
    count, r = (store.values.shape[0], m) if targets is None else targets.shape[:2]
    fixed = Known._make(x if x is None else backend.control.constant(x) for x in known)
    before = covariance_root(backend.in_float64() or backend, fixed, m, backend.eps)
    own = {name: getattr(store, name) for name in store.own_fields}
    if targets is not None:
        own["targets"] = targets
    if has_own_rows := "values" in own:
        own["peaks"] = peaks

    def solve(own: dict[str, Array]) -> Any:
        part = store._replace(**{name: own[name] for name in store.own_fields})
        given = own.get("targets"), own.get("peaks", peaks)
        return stage(backend, _chunk(backend, part, known, before, *given, job.letter), job)

    size = batches.chunk_size(backend, store.shape, r, job.runs, has_own_rows, store.is_slow)
    return in_parts(backend, solve, own, count, size)


def _chunk(
    backend: Backend,
    store: Store,
    known: Known,
    before: Any,
    targets: Array | None,
    peaks: Array,
    letter: str,
) -> Chunk:
    """Take the targets to the coordinates in which the covariance before the runs is I."""
    xp = backend.xp
    p, q, m = store.shape
    wide = backend.in_float64() or backend
    criterion = criterion_named(letter)
    if letter == "I":
        targets = xp.reshape(backend.asarray(store.values), (-1, p * q, m))
    elif targets is None:
        named = backend.eye(m) * float(criterion.has_target)
        targets = xp.broadcast_to(named, (store.values.shape[0], m, m))
    target = times(wide.asarray(backend.control.constant(targets)), before.matrix).mT
    peak = xp.max(xp.abs(target), axis=(-2, -1))
    peak = xp.where(peak > 0, peak, 1.0)
    target = target / peak[:, None, None]
    target = backend.asarray(wide.linalg.triangle(target.mT).mT if target.shape[-1] > m else target)
    batch = Batch(store.fixed(backend), backend.asarray(before.matrix), target, peaks)
    unit = peak if criterion.has_target else peak * xp.exp(before.log_volume)
    return Chunk(store, known, targets, batch, unit * _share(letter, p) ** 0.5)


def _share(letter: str, p: int) -> float:
    return 1 / p if letter == "I" else 1.0


def greedy_duals(backend: Backend, chunk: Chunk, job: Job) -> Array:
    """Return what scores the next run, after those of the job."""
    criterion = criterion_named(job.letter)
    batch = chunk.batch
    if not job.runs:
        return batch.in_user_terms(batch.first_dual(backend, criterion))
    return batch.in_user_terms(search(backend, criterion, batch, job.runs, job.effort).dual)


def choose(backend: Backend, chunk: Chunk, job: Job) -> Chosen:
    xp = backend.xp
    criterion = criterion_named(job.letter)
    store, known, targets, batch, unit = chunk
    can_select = criterion.is_linear and store.shape[1] == 1
    is_greedy = can_select and not (job.effort or batches.is_one_pool(store.shape[0], job.runs))
    if is_greedy:
        last = greedy_round(backend, batch, job.runs)
    else:
        last = search(backend, criterion, batch, job.runs, job.effort)
    chosen = last.chosen
    if can_select:
        chosen = no_worse_than_greedy(backend, batch, chosen, is_greedy=is_greedy)
    last = last._replace(chosen=chosen)
    chosen = xp.sort(chosen, axis=-1)

    # Under a trace, bad input can only show in the result.
    real = xp.maximum(chosen, 0)
    is_sound = is_allowed(backend, batch.store, chosen)
    is_sound &= xp.all(xp.isfinite(batch.peaks), axis=(-2, -1)) & xp.isfinite(unit)
    # Its NaN must not reach the derivative of what the designs share.
    rows, noise = store.rows_and_noise(backend, real)
    rows = xp.where(is_sound[:, None, None, None], rows, 0.0)
    targets = xp.where(is_sound[:, None, None], targets, 0.0)
    judge = partial(variance_after, criterion=criterion, eps=backend.eps)
    variance = backend.control.in_float64(judge, rows, noise, targets, known)
    variance = xp.where(is_sound, _share(job.letter, store.shape[0]) * variance, xp.nan)
    return Chosen(chosen, variance, certificate_of(backend, criterion, batch, last), unit)


def certified(backend: Backend, store: Store, chosen: Chosen) -> tuple[Array, Array, Array]:
    """Return the fields of a `DesignBatch`, with an efficiency against all of a store."""
    xp = backend.xp
    wide = backend.in_float64() or backend
    bound = chosen.certificate.bound(backend, store, chosen.indices.shape[1])
    least = wide.asarray(bound) * chosen.unit * chosen.unit
    found = wide.asarray(backend.control.constant(chosen.variance))
    efficiency = xp.where(found == 0, 1.0, clip(xp, ratio(xp, least, found), 0.0, 1.0))
    return chosen.indices, backend.asarray(chosen.variance), backend.asarray(efficiency)


def choose_and_certify(backend: Backend, chunk: Chunk, job: Job) -> tuple[Array, Array, Array]:
    return certified(backend, chunk.batch.store, choose(backend, chunk, job))
