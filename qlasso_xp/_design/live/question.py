"""A question whose arrays stay in their library, where they may be traced or have derivatives.

The checks are those of `optimal_design`, made on the values, or under a trace on their shapes.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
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

from ..._core.arguments import check_choice, check_number
from ..._tables.arrays import Table, candidates_shape, read_small, read_table, refuse_shards
from ..._tables.frames import columns_of, is_series
from ..read.allowed_counts import read_bounds, read_cap
from ..read.question import Asked, Question, read_question
from ..read.used import Used

# The arguments that may have a stack's axis.
STACKABLE = ("candidates", "n", *Asked._fields, "min_counts", "max_counts")


class Known(NamedTuple):
    """The model's matrices. One that differs between a stack's problems has a leading axis."""

    target: Array | None  # rows, unless the criterion is named
    prior: Array | None  # a covariance matrix, or (1, 1) for a multiple of the identity
    noise: Array  # variances that broadcast to (p, q)
    observed: Array  # (k, m)
    observed_noise: Array  # (k, 1)
    # Of a singular prior whose values are known: an exact (m, m) root, with columns of zeros.
    prior_root: Array | None = None


class Counts(NamedTuple):
    """The number of runs and their limits as rows, each after any axis of a stack."""

    n: Array  # (1, 1)
    lower: Array  # (1, p)
    upper: Array


class LiveQuestion(NamedTuple):
    backend: Backend
    rows: Array  # (p, q, m), after the axis of a stack
    letter: str
    known: Known
    counts: Counts
    labels: Table  # of the candidates' rows and columns
    stacked: tuple[str, ...]


def is_live(value: Any) -> bool:
    if not is_array(value) or isinstance(value, np.ndarray) or sparse.issparse(value):
        return False
    return backend_for({"value": value}).control.records(value)


def _concrete(name: str, value: Any) -> Any:
    """Return what the checks are to see: the values, or under a trace harmless ones."""
    if not is_live(value):
        return value
    shape = shape_of(name, value)
    control = backend_for({name: value}).control
    if not control.is_tracing(value):
        return control.constant(value)
    if name == "prior_cov" and len(shape) == 2:
        return np.eye(*shape)
    return np.broadcast_to({"min_counts": 0.0, "max_counts": math.inf}.get(name, 1.0), shape)


def read_stack(values: Any) -> Table | None:
    """Read a list of frames, in the order of the first one's columns; None for anything else."""
    if not (isinstance(values, list | tuple) and values and columns_of(values[0]) is not None):
        return None
    first = read_table("candidates[0]", values[0])
    parts = [read_small(f"candidates[{k}]", x, first.columns) for k, x in enumerate(values)]
    if len({x.shape for x in parts}) > 1:
        raise ValueError("candidates is not rectangular")
    return first._replace(values=np.stack(parts).astype(first.values.dtype))


def _read_candidates(values: Any, stacked: Any) -> Table:
    if stacked and (table := read_stack(values)) is not None:
        return table
    try:
        return read_table("candidates", values)
    except ValueError:
        # A bad cell is to be named by its problem, and then by its row and column.
        for k in range(values.shape[0] if stacked and is_array(values) and values.ndim > 2 else 0):
            read_table(f"candidates[{k}]", values[k, ...])
        raise


def _refuse_pooling(count: int, axes: int, given: dict[str, Any]) -> None:
    """Raise for an argument that may have the stack's axis, or may be shared."""
    for name, least in {"target": 2, "observed": axes}.items():
        value = given[name]
        shape = value.shape if hasattr(value, "shape") else np.shape(value)
        if len(shape) >= least and shape[0] == count > 1:
            raise ValueError(
                f"{name} has {count} entries along its first axis, as the stack has. For one in "
                f"each problem, pass stacked=('candidates', {name!r}); for all of them in every "
                "problem, pass stacked=('candidates',)"
            )


def _read_stacked(stacked: Any, given: dict[str, Any]) -> tuple[tuple[str, ...], int]:
    """Return the names of the arguments with a stack's axis, and its length."""
    if isinstance(stacked, bool | np.bool_):
        return ("candidates",) * bool(stacked), 0
    if not isinstance(stacked, tuple | list | set | frozenset):
        raise TypeError(
            f"stacked must be True, False or a tuple of arguments' names, got {stacked!r}"
        )
    sizes = {}
    for name in stacked:
        check_choice("name in stacked", name, STACKABLE)
        value = given[name]
        if value is None or isinstance(value, str) or not (shape := shape_of(name, value)):
            raise ValueError(
                f"{name} is in stacked, so it needs a leading batch axis; got {value!r}"
            )
        sizes[name] = shape[0]
    if len(set(sizes.values())) > 1 or 0 in sizes.values():
        found = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(f"the stacked arguments need one length, which is not zero; {found}")
    return tuple(sizes), max(sizes.values(), default=0)


def _by_label(name: str, stack: Any, table: Table) -> Array:
    """Make an array of a stacked argument, whose frames are matched to the candidates."""
    labels = table.columns if name in ("target", "prior_cov", "observed") else table.rows
    labels = None if name == "observed_noise_var" else labels
    if is_array(stack):
        return stack
    if columns_of(stack) is not None:
        return read_small(name, stack, None if is_series(stack) else labels)
    if columns_of(stack[0]) is None:
        return np.asarray(stack, float)
    axes = {"prior_cov": (0, -1), "target": (-1,), "observed": (-1,)}.get(name, (0,))
    return np.stack([read_small(f"{name}[{k}]", x, labels, axes) for k, x in enumerate(stack)])


def _for_the_checks(given: dict[str, Any], stacked: tuple[str, ...]) -> dict[str, Any]:
    """Of a stack they see the first problem. The solver marks any other that is unsound."""
    return {name: _concrete(name, x[0, ...] if name in stacked else x) for name, x in given.items()}


def read_known(
    backend: Backend, table: Table, given: dict[str, Any], stacked: tuple[str, ...] = ()
) -> tuple[Known, Question]:
    concrete = _for_the_checks(given, stacked)
    xp = backend.xp
    p, *q, m = table.values.shape
    question = read_question(table, *(concrete[name] for name in Asked._fields))
    if question.is_custom:
        raise TypeError("a criterion of your own serves the exact designs only")
    own = {name for name, x in given.items() if is_live(x) or name in stacked}

    def chosen(name: str, checked: Array, *shape: int) -> Array:
        values = backend.asarray(given[name] if name in own else checked)
        return xp.reshape(values, (*values.shape[: int(name in stacked)], *shape))

    def noise_of(name: str, checked: Array, count: int, width: int) -> Array:
        """A vector has a value for each of `count` candidates, or else for each response."""
        shape = tuple(np.shape(concrete[name]) if name in own else checked.shape)
        return chosen(
            name, checked, *((count, 1) if shape == (count,) else (-1, width) if shape else (1, 1))
        )

    noise = noise_of("noise_var", question.deviations**2, p, math.prod(q))
    observed_noise = backend.asarray(question.observed_deviations**2)
    rows = len(question.observed)
    name = "noise_var" if given["observed_noise_var"] is None else "observed_noise_var"
    if rows and name in own:
        count = np.shape(concrete["observed"])[0] if np.ndim(concrete["observed"]) > 1 else 1
        if name == "noise_var" and np.ndim(concrete["observed"]) == 2 and noise.shape[-1] > 1:
            # These rows are the responses of one run.
            count = 1
        found = noise if name == "noise_var" else noise_of(name, None, count, rows // count)
        if name == "noise_var" and found.shape[-2] > 1:
            raise ValueError("noise_var differs between candidates, so give observed_noise_var")
        found = xp.broadcast_to(found, (*found.shape[:-2], count, rows // count))
        observed_noise = xp.reshape(found, (*found.shape[:-2], -1, 1))
    root = question.prior.root
    prior = None
    if question.prior.exists:
        axes = np.ndim(concrete["prior_cov"]) if "prior_cov" in own else root.ndim
        shape = [(1, 1), (1, m), (m, m)][axes]
        prior = chosen("prior_cov", root @ root.T if root.ndim else root**2, *shape)
        prior = prior * backend.eye(m) if axes == 1 else prior
    target = None if isinstance(question.target, str) else chosen("target", question.target, -1, m)
    observed = chosen("observed", question.observed, rows, m)
    exact = None
    if question.prior.exists and question.prior.is_singular and "prior_cov" not in own:
        exact = backend.asarray(np.pad(root, [(0, 0), (0, m - root.shape[1])]))
    return Known(target, prior, noise, observed, observed_noise, exact), question


def read_live(
    candidates: Any, stacked: Any, repeats: Any, used: Used, **given: Any
) -> LiveQuestion:
    if stacked is False:
        refuse_shards(candidates)
    candidates = joined_arrays("candidates", candidates)
    given = {name: joined_arrays(name, x) for name, x in given.items()}
    names, count = _read_stacked(stacked, {"candidates": candidates, **given})
    live = {name: x for name, x in given.items() if is_live(x)}
    is_stack = "candidates" in names
    table = _read_candidates(_concrete("candidates", candidates), is_stack)
    given |= {name: _by_label(name, given[name], table) for name in names if name in given}
    values = candidates if is_live(candidates) else table.values
    values = values.toarray() if sparse.issparse(values) else values
    shape = candidates_shape(values, is_stack)
    on_devices = {
        name: given[name] for name in given if name in names and is_on_a_device(given[name])
    }
    backend = backend_for({"candidates": values}, live | on_devices)
    is_traced = backend.control.is_tracing(values, *live.values())
    p, *q, m = shape[int(is_stack) :]

    # An observed row's noise cannot be looked up among candidates that vary, or are unknown.
    is_opaque = names or is_traced or live.keys() & {"noise_var", "observed"}
    one = Table(np.broadcast_to(math.nan, (p, *q, m)), *table[1:]) if is_opaque else table
    with backend.scope():
        with in_problem(0 if set(names) - {"candidates"} else None):
            known, question = read_known(backend, one, given, names)
            is_open = True if is_stack else used.open_rows(table._replace(values=values))
            cap = np.where(is_open, np.full(p, read_cap(repeats)), 0.0)
            counts = _read_counts(backend, one, given, names, cap)
        if not count and names:
            _refuse_pooling(shape[0], len(shape), given)
        rows = backend.xp.reshape(backend.asarray(values), (*shape[: int(is_stack)], p, -1, m))
        if names and not is_stack:
            rows = backend.xp.broadcast_to(rows, (count, *rows.shape))
    return LiveQuestion(backend, rows, question.letter, known, counts, table, names)


@contextmanager
def in_problem(member: int | None) -> Iterator[None]:
    """Say in an error which problem of a stack it is about."""
    try:
        yield
    except ValueError as error:
        if member is None:
            raise
        raise ValueError(f"in problem {member} of the stack, {error}") from None


def _read_counts(
    backend: Backend, table: Table, given: dict[str, Any], stacked: tuple[str, ...], cap: Array
) -> Counts:
    given = {name: given[name] for name in ("n", "min_counts", "max_counts")}
    xp = backend.xp
    concrete = _for_the_checks(given, stacked)
    p = len(cap)
    n = check_number("n", concrete["n"])
    bounds = read_bounds(table, cap, concrete["min_counts"], concrete["max_counts"], whole=False)
    if not any(is_live(x) and backend.control.is_tracing(x) for x in given.values()):
        bounds.check_total(n, slack=8 * backend.eps)

    def chosen(name: str, checked: Array, size: int) -> Array:
        is_own = is_live(given[name]) or name in stacked
        values = backend.asarray(given[name] if is_own else _one_if_equal(checked))
        batch = values.shape[: int(name in stacked)]
        return xp.broadcast_to(xp.reshape(values, (*batch, 1, -1)), (*batch, 1, size))

    upper = xp.minimum(chosen("max_counts", bounds.upper, p), backend.asarray(_one_if_equal(cap)))
    return Counts(chosen("n", n, 1), chosen("min_counts", bounds.lower, p), upper)


def _one_if_equal(values: Array) -> Array:
    """A single number is no transfer, for which the host would wait."""
    return np.min(values) if np.min(values) == np.max(values) else values
