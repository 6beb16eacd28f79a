"""A solve whose values are at hand: where it runs, and who takes over what is left unproven."""

import numpy as np

from qlasso_backends import Array, Backend, column_ranges, host_backend, map_arrays

from .._core.inputs import Inputs
from .._core.result import Result, Status
from .._driver.direct import solve_directly, suits_direct
from .._driver.options import Options
from .._driver.report import UNHEARD, Reporter
from .._driver.sweeps import survey
from .._tuning.grouping import chunk_size
from .checks import check_norms, check_values
from .launch import EagerSolve
from .shortfall import Shortfall

# After so many problems have fallen short on their own too, the fault is not the batch's.
FAILED_SECOND_TRIES = 32


def takes_the_hosts_route(backend: Backend, options: Options) -> bool:
    has_kernels = host_backend().kernels is not None
    return backend.shares_host_memory and options.method == "auto" and has_kernels


def solve_eagerly(
    data: Inputs, guess: Array | None, options: Options, reporter: Reporter = UNHEARD
) -> tuple[Result, Shortfall | None]:
    """Solve one problem or a batch, within its backend's scope. Also say how each ended."""
    backend = data.backend
    if takes_the_hosts_route(backend, options):
        guess = None if guess is None else backend.to_host(guess)
        result, shortfall = solve_eagerly(_on_the_host(data), guess, options, reporter)
        if data.lam.ndim:
            return backend.from_host(result), shortfall
        return Result(*backend.from_host(result[:-2]), *result[-2:]), shortfall
    # On the host, the eager driver makes more of a guess.
    is_warm = guess is not None and backend.on_host
    if not (reporter.is_heard or is_warm) and suits_direct(data, options):
        return _directly(data, guess, options)
    return _in_rounds(data, guess, options, reporter)


def _on_the_host(data: Inputs) -> Inputs:
    backend = data.backend
    host = host_backend(data.backend)
    A = data.candidates.on_host()
    return Inputs(host, A, backend.to_host(data.target), backend.to_host(data.lam)[()])


def _directly(
    data: Inputs, guess: Array | None, options: Options
) -> tuple[Result, Shortfall | None]:
    backend = data.backend
    if not data.lam.ndim:
        result = solve_directly(data, guess, options=options)
        n_iter, status = backend.fetch((result.n_iter, result.status))
        if status != Status.CONVERGED:
            return _in_rounds(data, guess, options, UNHEARD)
        return result._replace(n_iter=int(n_iter), status=Status.CONVERGED), None

    result = _directly_in_chunks(data, guess, options)
    status = backend.to_host(result.status)
    if not len(rows := np.flatnonzero(status != Status.CONVERGED)):
        return result, None
    # An error must name a problem by its place in the whole batch.
    check_values(data)
    check_norms(data.candidates, *survey(data.candidates)[:2])
    guess = None if guess is None else backend.members(guess, rows)
    others, short = _in_rounds(data.members(backend.integers(rows)), guess, options, UNHEARD)
    proven = Shortfall._make(np.zeros((len(Shortfall._fields), len(status))))
    shortfall = host_backend().with_members(proven, rows, short)
    return backend.with_members(result, rows, others), shortfall


def _directly_in_chunks(data: Inputs, guess: Array | None, options: Options) -> Result:
    backend = data.backend
    runs = column_ranges(data.lam.shape[0], chunk_size(data.shapes()))
    # The host leaves a stack in its own dtype until its turn comes.
    if len(runs) == 1 and not backend.on_host:
        return solve_directly(data, guess, options=options)
    parts = []
    for run in runs:
        A = data.candidates.run_of(run)
        chunk = Inputs(backend, A, data.target[run, ...], data.lam[run])
        start = None if guess is None else guess[run, ...]
        parts.append(solve_directly(chunk, start, options=options))
    return parts[0] if len(parts) == 1 else map_arrays(lambda *x: backend.xp.concat(x), *parts)


def _in_rounds(
    data: Inputs, guess: Array | None, options: Options, reporter: Reporter
) -> tuple[Result, Shortfall]:
    found = EagerSolve(data, options).solve(guess, reporter)
    return with_second_tries(data, guess, options, *found) if data.lam.ndim else found


def with_second_tries(
    batch: Inputs, guesses: Array | None, options: Options, result: Result, shortfall: Shortfall
) -> tuple[Result, Shortfall]:
    """Solve alone what Newton's method left unfinished in lock step, whose steps are smaller."""
    backend = batch.backend
    xp = batch.backend.xp
    mended = {}
    failures = 0
    if options.method not in ("auto", "newton") or backend.control.splits_batches():
        return result, shortfall
    for row in np.flatnonzero(shortfall.status != Status.CONVERGED).tolist():
        guess = None if guesses is None else guesses[row, ...]
        alone = EagerSolve(batch.members(row), options).solve(guess, UNHEARD)
        if alone[0].converged:
            mended[row] = alone
        elif (failures := failures + 1) == FAILED_SECOND_TRIES:
            break
    if not mended:
        return result, shortfall
    rows = np.array(list(mended))
    results, shortfalls = zip(*mended.values(), strict=True)
    *arrays, n_iter, status = zip(*results, strict=True)
    others = Result._make([*map(xp.stack, arrays), *map(backend.integers, (n_iter, status))])
    figures = Shortfall._make(np.concatenate(shortfalls, axis=1))
    return backend.with_members(result, rows, others), host_backend().with_members(
        shortfall, rows, figures
    )
