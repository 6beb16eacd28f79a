"""`solve` and `solve_batch`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from qlasso_backends import Array, Backend, shape_of

from ._checks import (
    Data,
    check_data,
    check_finite,
    check_norms,
    check_shapes,
    check_values,
    check_weights,
    convert,
)
from ._derivatives import result_tangents
from ._driver import steps
from ._driver.eager import Run, serve, survey, warm_iterate
from ._driver.report import Callback, Reporter, reporting
from ._driver.traced import solve_traced
from ._homotopy import check_homotopy_applies, homotopy_iterate
from ._memory import require_memory
from ._options import Options, check_options
from ._problem import compiled
from ._result import Result
from ._scaling import problem_of, unit_target
from ._screening import check_rule_applies
from ._sizes import batch_chunk
from ._warnings import warn_if_short


def solve(
    A: Any,
    target: Any,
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
    """Find the weights w that minimise φ(w) = tr Kᵀ(A diag(w) Aᵀ + λI)⁻¹K, and certify them.

    Parameters
    ----------
    A : (m, p) or (m, p, q) array
        One column per candidate, or q columns for candidates with q responses. An array of any
        supported library, a SciPy sparse matrix or a `numpy.memmap`.
    target : (m,) or (m, r) array
        c for c-optimality, K for L-optimality, the identity for A-optimality.
    lam : float
        λ > 0: the noise variance divided by the number of runs, for a standard normal prior.
    method : {"auto", "newton", "fista", "mwu", "cd", "fw", "homotopy"}
    screening : {"auto", None, "D1", "D1-refined", "D2", "B1", "B2", "B3", "B4"}
        The rule that discards candidates; "auto" is "D1".
    screen_every : int
        Iterations between two applications of the rule.
    tol : float, optional
        The bound on `Result.gap`: by default 1e-8 in float64 and 1e-4 in float32.
    max_iter : int, optional
        By default 10,000 for "auto" and "newton", and 100,000 for the other methods.
    init : Result or (p,) array, optional
        An earlier result, or weights, to start from.
    callback : callable, optional
        Called with a `Progress` at each certificate.
    progress : bool
        Whether to show a progress bar.
    mwu_exponent : float
        For "mwu", the power of the gradient in the update, in (0, 1]. Only ½ is sure to converge.

    Returns
    -------
    Result

    Warns
    -----
    ConvergenceWarning
        If the gap was not brought to `tol`. Under a JAX trace, only `Result.status` says so.

    Examples
    --------
    >>> import qlasso_xp as qx
    >>> result = qx.solve([[2, 0, 1], [0, 2, 0.5]], [3, 3], 1.0)
    >>> result.weights.round(6), result.converged
    (array([0.5, 0.5, 0. ]), True)
    """
    data = check_data(A, target, lam, init=_weights_in(init))
    backend = data.backend
    options = check_options(backend, method, screening, screen_every, tol, max_iter, mwu_exponent)
    with backend.scope():
        guess = _guess(data, init, ())
        if _is_traced(data, options, guess, callback, progress):
            check_rule_applies(options.rule, data)
            return _solve_differentiably(data, guess, options=options)
        check_values(data)
        check_rule_applies(options.rule, data)
    with reporting(callback, progress, None) as reporter, backend.scope():
        (result,), _ = _solve_eagerly([data], [guess], options, reporter, None)
        warn_if_short(backend, [result], options)
    return result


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
        guesses = _guess(first, init, (size,))
        p, q, r = first.block_shape
        remedy = "solve fewer problems at a time"
        require_memory(backend, 2 * size * p * (q * r + 1), f"the {size:,} results", remedy)
        if _is_traced(first, options, guesses, callback, progress):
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
            results, norms = _solve_eagerly(members, starts, options, reporter, norms)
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
    data = convert(A, targets, lam, init=_weights_in(init))
    xp = data.backend.xp
    targets = xp.broadcast_to(xp.reshape(data.target, shape), (size, *shape[1:]))
    return data._replace(target=targets, lam=xp.broadcast_to(data.lam, (size,))), size


def _member(batch: Data, k: int) -> Data:
    return batch._replace(target=batch.target[k, ...], lam=batch.lam[k])


def _weights_in(init: Any) -> Any:
    return init.weights if isinstance(init, Result) else init


def _guess(data: Data, init: Any, batch: tuple[int, ...]) -> Array | None:
    """Return the start as blocks (p, q, r) if it has coefficients that fit, and else as weights."""
    backend = data.backend
    if init is None:
        return None
    if isinstance(init, Result) and init.coef.shape == (*batch, *data.coef_shape):
        coef = backend.xp.reshape(backend.asarray(init.coef), (*batch, *data.block_shape))
        if not backend.is_tracing(coef):
            check_finite(backend, "init", coef)
        return coef
    return check_weights(backend, "init", _weights_in(init), (*batch, data.A.shape[1]))


def _is_traced(data: Data, options: Options, guess: Any, callback: Any, progress: bool) -> bool:
    """Say whether the call is under a trace, after refusing what that or the homotopy rules out."""
    if options.method == "homotopy":
        check_homotopy_applies(data)
        if guess is not None:
            raise ValueError("the homotopy always starts from λ = ∞, so it takes no init")
    traced = data.backend.is_tracing(data.A, data.target, data.lam, guess)
    if traced and (callback is not None or progress):
        raise ValueError("callback and progress need the host, so they do not work under a trace")
    return traced


@compiled
def _solve_differentiably(data: Data, guess: Array | None, *, options: Options) -> Result:
    backend = data.backend

    def solution(A: Array, target: Array, lam: Array, guess: Array | None) -> Result:
        return solve_traced(Data(backend, A, target, lam), guess, options)

    def rule(inputs: Sequence[Array], result: Result, tangents: Sequence[Array | None]) -> Result:
        exact_zeros = options.solver.uses_working_set
        data = Data(backend, *inputs[:3])
        return result_tangents(data, result, tangents[:3], exact_zeros=exact_zeros)

    return backend.with_derivative(solution, rule)(data.A, data.target, data.lam, guess)


@compiled
def _map_differentiably(batch: Data, guesses: Array | None, *, options: Options) -> Result:
    def one(target: Array, lam: Array, guess: Array | None) -> Result:
        return _solve_differentiably(batch._replace(target=target, lam=lam), guess, options=options)

    chunk = min(batch_chunk(_member(batch, 0), traced=True), batch.lam.shape[0])
    return batch.backend.map_batch(one, chunk, batch.target, batch.lam, guesses)


def _solve_eagerly(
    members: Sequence[Data],
    guesses: Sequence[Array | None],
    options: Options,
    reporter: Reporter,
    norms: Array | None,
) -> tuple[list[Result], Array]:
    """Solve problems that share A. Also return its squared norms, for the next call to reuse."""
    backend, A = members[0].backend, members[0].A
    p, q, r = members[0].block_shape
    require_memory(backend, p * q * r, f"coef, of shape {(p, q, r)},", "use fewer targets")
    targets, scales = zip(*map(unit_target, members), strict=True)
    if norms is None:
        norms, cold_scores = survey(backend, A, targets)
        check_norms(backend, A, norms)
    else:
        cold_scores = [None] * len(members)

    runs = []
    batched = reporter.batched
    for data, target, scale, guess, scores in zip(
        members, targets, scales, guesses, cold_scores, strict=True
    ):
        problem = problem_of(data, target, norms)
        run = partial(Run, problem, options, report=reporter.note, batched=batched)
        if options.method == "homotopy":
            iterate, n_iter, scores = homotopy_iterate(problem, options.max_iter, scores)
            started = run(iterate, n_iter=n_iter)
        elif guess is None:
            started = run(steps.cold_start(problem))
        else:
            started, scores = run(warm_iterate(problem, guess, options.solver, batched)), None
        runs.append(started.passes(scale, (data.coef_shape, data.target.shape), scores))
    return serve(backend, A, runs, reporter.after_round), norms


def _stacked(backend: Backend, results: Sequence[Result]) -> Result:
    *arrays, n_iter, status = zip(*results, strict=True)
    counters = (backend.integers([int(x) for x in field]) for field in (n_iter, status))
    return Result(*map(backend.xp.stack, arrays), *counters)
