"""`solve_batch`."""

from collections.abc import Sequence
from typing import Any

from qlasso_backends import Array, Backend, shape_of

from ._checks import (
    Data,
    check_shapes,
    check_values,
    convert,
)
from ._driver.report import Callback, reporting
from ._launch import guess_from, is_traced, solve_differentiably, solve_eagerly, weights_in
from ._memory import require_memory
from ._options import Options, check_options
from ._problem import compiled
from ._result import Result
from ._screening import check_rule_applies
from ._sizes import batch_chunk
from ._warnings import warn_if_short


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
) -> Result:
    """Solve b problems that share A, with one matrix product per pass over A for all of them.

    Parameters
    ----------
    A : (m, p) or (m, p, q) array
    targets : (b, m) or (b, m, r) array
        For one target and many λ, pass shape (m,), (1, m) or (1, m, r).
    lam : float or (b,) array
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
    batch, size = _check_batch(A, targets, lam, init)
    backend, xp = batch.backend, batch.backend.xp
    options = check_options(backend, method, screening, screen_every, tol, max_iter, mwu_exponent)
    with backend.scope():
        first = _member(batch, 0)
        guesses = guess_from(first, init, (size,))
        p, q, r = first.block_shape
        remedy = "solve fewer problems at a time"
        require_memory(backend, 2 * size * p * (q * r + 1), f"the {size:,} results", remedy)
        if is_traced(first, options, guesses, callback, progress):
            check_rule_applies(options.rule, first)
            return _map_differentiably(batch, guesses, options=options)

        check_values(batch)

    chunk, norms = batch_chunk(first, traced=False), None
    parts: list[Result] = []
    outcomes: list[Result] = []
    with reporting(callback, progress, size) as reporter, backend.scope():
        for start in range(0, size, chunk):
            run = range(start, min(start + chunk, size))
            members = [_member(batch, k) for k in run]
            for member in members:
                check_rule_applies(options.rule, member)
            starts = [None if guesses is None else guesses[k, ...] for k in run]
            results, norms = solve_eagerly(members, starts, options, reporter, norms)
            parts.append(_stacked(backend, results))
            outcomes += [r._replace(coef=None, weights=None, eliminated=None) for r in results]
        warn_if_short(backend, outcomes, options)
        return parts[0] if len(parts) == 1 else Result(*map(xp.concat, zip(*parts, strict=True)))


def _check_batch(A: Any, targets: Any, lam: Any, init: Any) -> tuple[Data, int]:
    """Return the data with a batch axis on the targets and on λ, and its length."""
    shape, lams = shape_of("targets", targets), shape_of("lam", lam)
    if len(shape) not in (1, 2, 3):
        raise ValueError(f"targets must have shape (b, m) or (b, m, r), got {shape}")
    if len(shape) == 1:
        shape = (1, *shape)
    matrix = shape_of("A", A)
    if matrix and shape[1] != matrix[0] == shape[0]:
        raise ValueError(
            f"targets must have the batch axis first, as (b, {matrix[0]}) or (b, {matrix[0]}, r), "
            f"got {shape}; for one matrix target and many lam, pass target[None]"
        )
    check_shapes(matrix, shape[1:], "each target")
    size = lams[0] if lams and shape[0] == 1 else shape[0]
    if size == 0 or lams not in ((), (1,), (size,)):
        raise ValueError(
            f"lam must be one number or one per target, for at least one target; "
            f"got shape {lams} for {shape[0]} targets"
        )
    data = convert(A, targets, lam, init=weights_in(init))
    xp = data.backend.xp
    targets = xp.broadcast_to(xp.reshape(data.target, shape), (size, *shape[1:]))
    return data._replace(target=targets, lam=xp.broadcast_to(data.lam, (size,))), size


def _member(batch: Data, k: int) -> Data:
    return batch._replace(target=batch.target[k, ...], lam=batch.lam[k])


@compiled
def _map_differentiably(batch: Data, guesses: Array | None, *, options: Options) -> Result:
    def one(target: Array, lam: Array, guess: Array | None) -> Result:
        return solve_differentiably(batch._replace(target=target, lam=lam), guess, options=options)

    chunk = min(batch_chunk(_member(batch, 0), traced=True), batch.lam.shape[0])
    return batch.backend.map_batch(one, chunk, batch.target, batch.lam, guesses)


def _stacked(backend: Backend, results: Sequence[Result]) -> Result:
    *arrays, n_iter, status = zip(*results, strict=True)
    counters = (backend.integers([int(x) for x in field]) for field in (n_iter, status))
    return Result(*map(backend.xp.stack, arrays), *counters)
