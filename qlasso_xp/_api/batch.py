"""`solve_batch`."""

from typing import Any

import numpy as np

from qlasso_backends import (
    Array,
    Backend,
    joined_arrays,
    never_traced_by_torch,
    shape_of,
)

from .._core.arithmetic import compiled
from .._core.inputs import Inputs
from .._core.memory import require_memory
from .._core.result import Result, Status
from .._driver.direct import suits_direct
from .._driver.options import Options
from .._driver.report import Callback, reporting
from .._driver.sweeps import survey
from .._tables.labels import in_the_order_of
from .._tuning.routes import pays_to_leave_xla
from .checks import check_norms, check_rule_applies, check_shapes, check_values, convert
from .differentiable import with_derivative
from .eager import solve_eagerly, takes_the_hosts_route, with_second_tries
from .launch import (
    guess_from,
    is_traced,
    keeps_state_on_device,
    weights_in,
)
from .options import check_options
from .shortfall import shortfall_of, warn_if_short
from .traced import in_pure_xla, solve_under_a_trace

Shape = tuple[int, ...]


@never_traced_by_torch
def solve_batch(
    A: Any,
    targets: Any,
    lam: Any,
    *,
    method: str = "auto",
    screening: str | None = "auto",
    screen_every: int = 10,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Any = None,
    callback: Callback | None = None,
    progress: bool = False,
    mwu_exponent: float = 0.5,
    stacked: bool = False,
) -> Result:
    """Solve b problems at once, as one array program.

    The parameters that are not listed here are those of `solve`.

    Parameters
    ----------
    A : (m, p) or (m, p, q) array
        The problems share it. With `stacked` it has a leading axis of length b.
    targets : (b, m) or (b, m, r) array
        For one target and many λ, pass shape (m,), (1, m) or (1, m, r).
    lam : float or (b,) array
    stacked : bool
        Whether each problem has its own A.
    init : Result or (b, p) array, optional
    callback : callable, optional
        Called after each shared pass, with the largest of each field of `Progress`.

    Returns
    -------
    Result
        Each field has a leading axis of length b.

    Examples
    --------
    >>> import qlasso_xp as qx
    >>> qx.solve_batch([[1, 0], [0, 1]], [2, 1], [0.1, 10.0]).weights.round(2)
    array([[0.7, 0.3],
           [1. , 0. ]])
    """
    batch = _check_batch(A, targets, lam, init, stacked)
    backend = batch.backend
    size = batch.lam.shape[0]
    options = check_options(backend, method, screening, screen_every, tol, max_iter, mwu_exponent)
    with backend.scope():
        guesses = guess_from(batch, init)
        p, q, r = batch.block_shape
        remedy = "solve fewer problems at a time"
        require_memory(backend, 2 * size * p * (q * r + 1), f"the {size:,} results", remedy)
        traced = is_traced(batch, options, guesses, callback, progress)
        check_rule_applies(options.rule, batch)
        if traced:
            return solve_under_a_trace(batch, guesses, options)
        # A callback and the homotopy need the host, which then leads the whole batch.
        needs_host = callback is not None or progress or method == "homotopy"
        if not needs_host and _is_compiled_whole(batch, options):
            return _compiled_eagerly(batch, guesses, options)

    def eagerly(batch: Inputs, guesses: Array | None) -> Result:
        with reporting(callback, progress, size) as reporter, backend.scope():
            result, shortfall = solve_eagerly(batch, guesses, options, reporter)
        warn_if_short(backend, shortfall, options)
        return result

    return with_derivative(eagerly, batch, guesses, options)


def _check_shapes(matrix: Shape, shape: Shape, lams: Shape, stacked: bool) -> Shape:
    """Return the shape of the targets with a batch axis of full length."""
    if len(shape) not in (1, 2, 3):
        raise ValueError(f"targets must have shape (b, m) or (b, m, r), got {shape}")
    shape = (1, *shape) if len(shape) == 1 else shape
    size = 1
    if stacked:
        if len(matrix) not in (3, 4):
            raise ValueError(
                f"with stacked=True, A must have shape (b, m, p) or (b, m, p, q), got {matrix}"
            )
        size = matrix[0]
        matrix = matrix[1:]
    if matrix and shape[1] != matrix[0] == shape[0] and not (stacked and shape[0] == size):
        raise ValueError(
            f"targets must have the batch axis first, as (b, {matrix[0]}) or (b, {matrix[0]}, r), "
            f"got {shape}; for one matrix target and many lam, pass target[None]"
        )
    check_shapes(matrix, shape[1:], "each target")
    if stacked and (shape[0] not in (1, size) or not size):
        raise ValueError(f"A is a stack of {size} problems, but there are {shape[0]} targets")
    size = size if stacked else lams[0] if lams and shape[0] == 1 else shape[0]
    if size == 0 or lams not in ((), (1,), (size,)):
        raise ValueError(
            f"lam must be one number or one per target, for at least one target; "
            f"got shape {lams} for {size if stacked else shape[0]} targets"
        )
    return size, *shape[1:]


def _check_batch(A: Any, targets: Any, lam: Any, init: Any, stacked: Any) -> Inputs:
    """Return the data with a batch axis on the targets and on λ."""
    if not isinstance(stacked, bool | np.bool_):
        raise TypeError(f"stacked must be True or False, got {stacked!r}")
    A, targets, lam = map(joined_arrays, ("A", "targets", "lam"), (A, targets, lam))
    shapes = shape_of("A", A), shape_of("targets", targets), shape_of("lam", lam)
    try:
        full = _check_shapes(*shapes, bool(stacked))
    except ValueError as error:
        try:
            _check_shapes(*shapes, stacked=True)
        except ValueError:
            raise error from None
        raise ValueError(f"{error}. If each problem has its own A, pass stacked=True") from None
    targets = in_the_order_of(A, "targets", targets, -1)
    data = convert(A, targets, lam, "targets", stacked=bool(stacked), init=weights_in(init))
    backend = data.backend
    if tuple(data.target.shape) == full and shapes[2] == full[:1]:
        return data
    with backend.scope():
        targets, lams = _broadcast(backend, data.target, data.lam, shape=full)
    return data._replace(target=targets, lam=lams)


@compiled
def _broadcast(
    backend: Backend, targets: Array, lam: Array, *, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    xp = backend.xp
    targets = targets[None, :] if targets.ndim == 1 else targets
    return xp.broadcast_to(targets, shape), xp.broadcast_to(lam, shape[:1])


def _is_compiled_whole(batch: Inputs, options: Options) -> bool:
    """Say whether an eager batch is one program of XLA, and not led by the host or a kernel."""
    backend = batch.backend
    if backend.control.splits_batches():
        return True
    if not backend.compiles:
        return False
    if takes_the_hosts_route(backend, options) and pays_to_leave_xla(batch):
        return False
    is_large = keeps_state_on_device(batch, options)
    return is_large and not suits_direct(batch, options)


def _compiled_eagerly(batch: Inputs, guesses: Array | None, options: Options) -> Result:
    """Solve a batch by one compiled call, with the errors and warnings of an eager one."""
    backend = batch.backend
    check_values(batch)
    result = in_pure_xla(batch, guesses, options=options)
    shortfall = shortfall_of(backend, result)
    if (shortfall.status == Status.INVALID_INPUT).any():
        check_norms(batch.candidates, *survey(batch.candidates)[:2])
    result, shortfall = with_second_tries(batch, guesses, options, result, shortfall)
    warn_if_short(backend, shortfall, options)
    return result
