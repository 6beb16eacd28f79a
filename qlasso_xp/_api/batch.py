"""`solve_batch`."""

from typing import Any

import numpy as np

from qlasso_backends import (
    Array,
    Backend,
    Stack,
    host_backend,
    joined_arrays,
    never_traced_by_torch,
    shape_of,
)

from .._core.arithmetic import compiled
from .._core.inputs import Inputs, lasso
from .._core.memory import require_memory
from .._core.result import Result, Status
from .._driver.options import Options
from .._driver.report import Callback, Reporter, reporting
from .._driver.sweeps import survey
from .._tuning.sizes import traced_chunk
from .checks import check_norms, check_rule_applies, check_shapes, check_values, convert
from .differentiable import solve_differentiably, with_derivative
from .launch import (
    EagerSolve,
    guess_from,
    is_traced,
    keeps_state_on_device,
    weights_in,
)
from .options import check_options
from .shortfall import Shortfall, warn_if_short

Shape = tuple[int, ...]

# After so many problems have fallen short on their own too, the fault is not the batch's.
FAILED_SECOND_TRIES = 32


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

    The other parameters are those of `solve`.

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
    backend, size = batch.backend, batch.lam.shape[0]
    options = check_options(backend, method, screening, screen_every, tol, max_iter, mwu_exponent)
    with backend.scope():
        guesses = guess_from(batch, init)
        p, q, r = batch.block_shape
        remedy = "solve fewer problems at a time"
        require_memory(backend, 2 * size * p * (q * r + 1), f"the {size:,} results", remedy)
        traced = is_traced(batch, options, guesses, callback, progress)
        check_rule_applies(options.rule, batch)
        if traced:
            return _map_differentiably(batch, guesses, options=options)
        # A callback and the homotopy need the host, which then leads the whole batch.
        needs_host = callback is not None or progress or method == "homotopy"
        compiles = backend.compiles and (stacked or keeps_state_on_device(batch, options))
        if (compiles or backend.control.splits_batches()) and not needs_host:
            return _compiled_eagerly(batch, guesses, options)

    def eagerly(batch: Inputs, guesses: Array | None) -> Result:
        with backend.scope():
            eager = EagerSolve(batch, options)
        with reporting(callback, progress, size) as reporter, backend.scope():
            result, shortfall = _with_second_tries(
                batch, guesses, options, *eager.solve(guesses, reporter)
            )
        warn_if_short(backend, shortfall, options)
        return result

    return with_derivative(eagerly, batch, guesses, options)


def _with_second_tries(
    batch: Inputs, guesses: Array | None, options: Options, result: Result, shortfall: Shortfall
) -> tuple[Result, Shortfall]:
    """Solve alone what Newton's method left unfinished in lock step, whose steps are smaller."""
    backend, xp, mended, failures = batch.backend, batch.backend.xp, {}, 0
    if options.method not in ("auto", "newton") or backend.control.splits_batches():
        return result, shortfall
    for row in np.flatnonzero(shortfall.status != Status.CONVERGED).tolist():
        one = lasso(*batch).members(row)
        eager = EagerSolve(Inputs(backend, one.A, one.target, one.lam), options)
        alone = eager.solve(
            None if guesses is None else guesses[row, ...], Reporter(None, None, False)
        )
        if alone[0].converged:
            mended[row] = alone
        elif (failures := failures + 1) == FAILED_SECOND_TRIES:
            break
    if not mended:
        return result, shortfall
    rows, (results, shortfalls) = np.array(list(mended)), zip(*mended.values(), strict=True)
    *arrays, n_iter, status = zip(*results, strict=True)
    others = Result._make([*map(xp.stack, arrays), *map(backend.integers, (n_iter, status))])
    figures = Shortfall._make(np.concatenate(shortfalls, axis=1))
    return backend.with_members(result, rows, others), host_backend().with_members(
        shortfall, rows, figures
    )


def _check_shapes(matrix: Shape, shape: Shape, lams: Shape, stacked: bool) -> Shape:
    """Return the shape of the targets with a batch axis of full length."""
    if len(shape) not in (1, 2, 3):
        raise ValueError(f"targets must have shape (b, m) or (b, m, r), got {shape}")
    shape, size = (1, *shape) if len(shape) == 1 else shape, 1
    if stacked:
        if len(matrix) not in (3, 4):
            raise ValueError(
                f"with stacked=True, A must have shape (b, m, p) or (b, m, p, q), got {matrix}"
            )
        size, matrix = matrix[0], matrix[1:]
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


@compiled
def _map_differentiably(batch: Inputs, guesses: Array | None, *, options: Options) -> Result:
    backend = batch.backend

    def one(A: Array, own: Array, target: Array, lam: Array, guess: Array | None) -> Result:
        if A is None:
            A = backend.stacks.side_by_side(Stack(own[None]))
        return solve_differentiably(Inputs(backend, A, target, lam), guess, options=options)

    chunk = traced_chunk(batch)
    A = (None, batch.A.rows) if isinstance(batch.A, Stack) else (batch.A, None)
    return backend.control.map_batch(one, chunk, *A, batch.target, batch.lam, guesses)


def _compiled_eagerly(batch: Inputs, guesses: Array | None, options: Options) -> Result:
    """Solve a batch by one compiled call, with the errors and warnings of an eager one."""
    backend = batch.backend
    check_values(batch)
    result = _map_differentiably(batch, guesses, options=options)
    shortfall = Shortfall(
        *backend.fetch((result.status, result.gap, result.value, result.objective))
    )
    if (shortfall.status == Status.INVALID_INPUT).any():
        check_norms(backend, batch.A, *survey(backend, batch.A)[:2])
    result, shortfall = _with_second_tries(batch, guesses, options, result, shortfall)
    warn_if_short(backend, shortfall, options)
    return result
