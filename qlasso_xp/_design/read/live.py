"""A question whose arrays stay in their library, where they may be traced or have derivatives.

The checks are those of `optimal_design`, made on the values, or under a trace on their shapes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qlasso_backends import Array, Backend, backend_for, is_array, joined_arrays, shape_of

from ..._api.checks import check_number
from ..._api.shortfall import warn
from .allowed_counts import check_room, read_counts
from .options import cap_for
from .question import read_question
from .tables import Table, read_table, warn_of_shards


class Shared(NamedTuple):
    """What every problem of a stack has in common."""

    n: Array
    target: Array | None  # rows, unless the criterion is named
    prior: Array | None  # a variance, one for each parameter, or a covariance matrix
    noise: Array  # variances that broadcast to (p, q)
    observed: Array  # (k, m)
    observed_noise: Array  # (k, 1)
    lower: Array
    upper: Array


class LiveQuestion(NamedTuple):
    backend: Backend
    rows: Array  # (p, q, m), after the axis of a stack
    letter: str
    shared: Shared
    labels: Table  # of the candidates' rows and columns


def _is_live(value: Any) -> bool:
    if not is_array(value) or isinstance(value, np.ndarray) or sparse.issparse(value):
        return False
    return backend_for({"value": value}).control.records(value)


def _seen(name: str, value: Any) -> Any:
    """Return what the checks are to see: the values, or under a trace harmless ones."""
    if not _is_live(value):
        return value
    shape, control = shape_of(name, value), backend_for({name: value}).control
    if not control.is_tracing(value):
        return control.constant(value)
    if name == "prior_cov" and len(shape) == 2:
        return np.eye(*shape)
    return np.broadcast_to({"min_counts": 0.0, "max_counts": math.inf}.get(name, 1.0), shape)


def _read_candidates(values: Any, stacked: Any) -> Table:
    try:
        return read_table("candidates", values)
    except ValueError:
        # A bad cell is to be named by its problem, and then by its row and column.
        for k in range(values.shape[0] if stacked and is_array(values) and values.ndim > 2 else 0):
            read_table(f"candidates[{k}]", values[k, ...])
        raise


def _warn_of_pooling(count: int, axes: int, given: dict[str, Any]) -> None:
    """Warn of an argument that seems to have the stack's axis, and is shared all the same."""
    for name, least in {"target": 2, "observed": axes}.items():
        value = given[name]
        shape = value.shape if hasattr(value, "shape") else np.shape(value)
        if len(shape) >= least and shape[0] == count > 1:
            warn(
                f"{name} has {count} entries along its first axis, as the stack has, but every "
                "problem gets all of them; for one each, use jax.vmap or a call for each problem. "
                "If they are meant to be shared, reshape them to (1, -1, m) to silence this"
            )


def read_live(candidates: Any, stacked: Any, repeats: Any, **given: Any) -> LiveQuestion:
    if not isinstance(stacked, bool | np.bool_):
        raise TypeError(f"stacked must be True or False, got {stacked!r}")
    if not stacked:
        warn_of_shards(candidates)
    candidates = joined_arrays("candidates", candidates)
    given = {name: joined_arrays(name, x) for name, x in given.items()}
    live = {name: x for name, x in given.items() if _is_live(x)}
    seen = {name: _seen(name, x) for name, x in given.items()}
    table = _read_candidates(_seen("candidates", candidates), stacked)
    values = candidates if _is_live(candidates) else table.values
    values = values.toarray() if sparse.issparse(values) else values
    shape = tuple(values.shape)
    if len(shape) - stacked not in (2, 3) or 0 in shape:
        wanted = "(b, p, m) or (b, p, q, m)" if stacked else "(p, m) or (p, q, m)"
        hint = "; for a batch of them, pass stacked=True" * (len(shape) == 4 and not stacked)
        raise ValueError(f"candidates must have shape {wanted}, not empty; got {shape}{hint}")
    backend, (p, *q, m) = backend_for({"candidates": values}, live), shape[int(stacked) :]
    is_traced = backend.control.is_tracing(values, *live.values())

    # An observed row's noise cannot be looked up among candidates that vary, or are unknown.
    is_opaque = stacked or is_traced or bool(live.keys() & {"noise_var", "observed"})
    one = Table(np.broadcast_to(math.nan, (p, *q, m)), *table[1:]) if is_opaque else table
    names = "target", "prior_cov", "noise_var", "observed", "observed_noise_var"
    question = read_question(one, *(seen[name] for name in names))
    if stacked:
        _warn_of_pooling(shape[0], len(shape), seen)
    n = check_number("n", seen["n"])
    lower, upper = np.zeros(p), cap_for(p, repeats)
    if given["min_counts"] is not None:
        lower = read_counts("min_counts", seen["min_counts"], one, whole=False)
    if given["max_counts"] is not None:
        most = read_counts("max_counts", seen["max_counts"], one, open_ended=True, whole=False)
        upper = np.minimum(upper, most)
    if not (is_traced and live.keys() & {"n", "min_counts", "max_counts"}):
        check_room(one, n, lower, upper, cap_for(p, repeats), slack=8 * backend.eps)

    with backend.scope():
        xp, own = backend.xp, {name: backend.asarray(x) for name, x in live.items()}

        def chosen(name: str, checked: Array) -> Array:
            return own[name] if name in own else backend.asarray(checked)

        def by_rows(noise: Array, count: int, width: int) -> Array:
            """A vector has a value for each of `count` candidates, or else for each response."""
            return xp.reshape(
                noise,
                (count, 1)
                if tuple(noise.shape) == (count,)
                else (-1, width)
                if noise.ndim
                else (1, 1),
            )

        root, width = question.prior.root, math.prod(q)
        noise = by_rows(chosen("noise_var", question.deviations**2), p, width)
        observed = xp.reshape(chosen("observed", question.observed), question.observed.shape)
        observed_noise = backend.asarray(question.observed_deviations**2)
        if (
            len(question.observed)
            and (
                name := "noise_var" if given["observed_noise_var"] is None else "observed_noise_var"
            )
            in own
        ):
            count = np.shape(seen["observed"])[0] if np.ndim(seen["observed"]) > 1 else 1
            each = len(question.observed) // count
            found = noise if name == "noise_var" else by_rows(own[name], count, each)
            if name == "noise_var" and found.shape[0] > 1:
                raise ValueError("noise_var differs between candidates, so give observed_noise_var")
            observed_noise = xp.reshape(xp.broadcast_to(found, (count, each)), (-1, 1))
        is_named = isinstance(question.target, str)
        shared = Shared(
            chosen("n", n),
            None if is_named else xp.reshape(chosen("target", question.target), (-1, m)),
            chosen("prior_cov", root @ root.T if root.ndim else root**2)
            if question.prior.exists
            else None,
            noise,
            observed,
            observed_noise,
            xp.broadcast_to(chosen("min_counts", lower), (p,)),
            xp.minimum(chosen("max_counts", upper), backend.asarray(cap_for(p, repeats))),
        )
        rows = xp.reshape(backend.asarray(values), (*shape[: int(stacked)], p, width, m))
    return LiveQuestion(backend, rows, question.letter, shared, table)
