"""Read the arguments of `design_batch`, which stay in their library and dtype."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qlasso_backends import (
    Array,
    Backend,
    backend_for,
    is_array,
    is_on_a_device,
    joined_arrays,
    shape_of,
)

from ..._core.arguments import check_choice
from ..._tables.arrays import Table, on_host, read_small, refuse_cells
from ..._tables.frames import columns_of
from ..live.question import Known, is_live, read_known
from ..read.allowed_counts import read_cap, read_counts
from ..read.used import Used
from .store import Store, kind_of

NEEDS_A_PRIOR = (
    "design_batch needs a prior_cov, or observed rows that determine every parameter; for a design "
    "with neither, use optimal_design"
)


class BatchQuestion(NamedTuple):
    backend: Backend
    store: Store
    targets: Array | None  # (b, r, m)
    letter: str
    known: Known


def read_batch(
    candidates: Any,
    n: int,
    targets: Any,
    repeats: Any,
    max_counts: Any,
    stacked: Any,
    used: Used,
    **given: Any,
) -> BatchQuestion:
    if not isinstance(stacked, bool | np.bool_):
        raise TypeError(f"stacked must be True or False, got {stacked!r}")
    targets = joined_arrays("targets", targets)
    candidates = joined_arrays("candidates", candidates)
    kind = kind_of(candidates, stacked=bool(stacked), has_device_targets=is_on_a_device(targets))
    table = kind.read(candidates)
    values = table.values
    one = kind.one_set(table)
    p, *_, m = one.values.shape
    letter, targets = _read_targets(targets, table, kind.designs(table))
    count = values.shape[0] if targets is None else targets.shape[0]
    given = {name: joined_arrays(name, x) for name, x in given.items()}
    live = {name: x for name, x in {**given, "max_counts": max_counts}.items() if is_live(x)}
    arrays = kind.arrays_in(values)
    # Host targets suit any store, and a store of floats decides the dtype.
    if is_on_a_device(targets) or not is_on_a_device(values):
        (live if "float" in str(getattr(values, "dtype", "")) else arrays)["targets"] = targets
    backend = backend_for(arrays, live)
    is_traced = backend.control.is_tracing(*arrays.values(), *live.values())
    if is_traced:
        kind.check_traceable()

    with backend.scope():
        known, question = read_known(backend, one, {**given, "target": np.ones(m)})
        if known.prior is None and (
            len(question.observed) < m
            or (
                not (is_traced and "observed" in live)
                and not _has_full_rank(question.observed, backend)
            )
        ):
            raise ValueError(NEEDS_A_PRIOR)
        if targets is not None:
            targets = backend.xp.reshape(backend.asarray(targets), (count, -1, m))
            if not backend.control.is_tracing(targets):
                refuse_cells(
                    backend, targets[:, 0, :] if targets.shape[1] == 1 else targets, "targets"
                )
        cap = np.where(kind.open_rows(table, used), read_cap(repeats), 0.0)
        caps = _read_caps(backend, max_counts, one, (count, p), n, cap)
        store = kind.holding(backend, values, known.noise, caps)
    return BatchQuestion(backend, store, targets, letter, known)


def _read_targets(targets: Any, table: Table, count: int | None) -> tuple[str, Array | None]:
    """`count` is the number of designs, if the candidates say what it is."""
    m = table.values.shape[-1]
    if isinstance(targets, str):
        if count is None:
            raise ValueError(
                f"targets={targets!r} would be one design: use optimal_design, or for a batch of "
                "candidate sets pass stacked=True"
            )
        check_choice("targets", targets, ("A", "I", "D"))
        return targets, None
    if not is_array(targets) or sparse.issparse(targets) or columns_of(targets) is not None:
        targets = read_small("targets", targets, table.columns)
    shape = shape_of("targets", targets)
    if len(shape) not in (2, 3) or shape[-1] != m or 0 in shape or count not in (None, shape[0]):
        b = count or "b"
        raise ValueError(
            f"targets must have shape ({b}, {m}) or ({b}, r, {m}), not empty; got {shape}"
        )
    return "L", targets


def _has_full_rank(rows: Array, backend: Backend) -> bool:
    scales = np.abs(rows).max(axis=0)
    values = np.linalg.svdvals(rows / np.where(scales > 0, scales, 1.0))
    return bool(values[-1] > 8 * len(values) * backend.eps * values[0])


def _read_caps(
    backend: Backend, max_counts: Any, table: Table, shape: tuple[int, int], n: int, cap: Array
) -> Array:
    xp = backend.xp
    given = n if max_counts is None else joined_arrays("max_counts", max_counts)
    if not is_on_a_device(given) and np.ndim(given) < 2:
        # One number stays one, as a stream has no room for a value for each candidate.
        like = table if np.ndim(given) else Table(np.zeros(1))
        given = read_counts("max_counts", given, like, open_ended=True).reshape(np.shape(given))
    elif columns_of(given) is not None:
        given = read_small("max_counts", given, table.rows)
    if (found := shape_of("max_counts", given)) not in ((), shape[1:], shape):
        raise ValueError(
            f"max_counts must be one number or have shape {shape[1:]} or {shape}, got {found}"
        )
    is_traced = is_on_a_device(given) and backend.control.is_tracing(given)
    # Values that are known are checked where they are, even under a trace.
    own = (
        backend if is_on_a_device(given) and not backend.control.is_tracing(xp.zeros(())) else None
    )
    place = backend if is_traced else own or backend_for({})
    given = given if place is backend or not is_on_a_device(given) else on_host(given)
    caps = place.xp.reshape(place.asarray(given), (1,) * (2 - len(found)) + found)
    caps = place.xp.minimum(caps, place.asarray(np.minimum(cap, n)))
    if not is_traced:
        if not place.read(place.xp.all((caps >= 0) & (caps == place.xp.floor(caps))))[0]:
            raise ValueError("max_counts must hold whole numbers of runs that are not negative")
        check_room(place, caps, shape[1], n)
    return backend.asarray(caps)


def check_room(backend: Backend, caps: Array, p: int, n: int) -> None:
    totals = backend.to_host(backend.xp.sum(caps, axis=1)) * (p // caps.shape[1])
    if totals.min() < n:
        which = f" for design {totals.argmin()}" if len(totals) > 1 else ""
        raise ValueError(
            f"n={n} is more than the {totals.min():g} runs that repeats and max_counts allow{which}"
        )
