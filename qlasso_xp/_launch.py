"""Start checked problems on the eager or the traced driver."""

from collections.abc import Sequence
from typing import Any

from qlasso_backends import Array

from ._checks import (
    Data,
    check_finite,
    check_norms,
    check_weights,
)
from ._derivatives import result_tangents
from ._driver.eager import Run, first_iterate, serve, survey
from ._driver.report import Reporter
from ._driver.traced import solve_traced
from ._homotopy import check_homotopy_applies, homotopy_iterate
from ._memory import require_memory
from ._options import Options
from ._problem import Problem, compiled
from ._result import Result
from ._scaling import problem_of, unit_target


def weights_in(init: Any) -> Any:
    return init.weights if isinstance(init, Result) else init


def guess_from(data: Data, init: Any, batch: tuple[int, ...]) -> Array | None:
    """Return the start as blocks (p, q, r) if it has coefficients that fit, and else as weights."""
    backend = data.backend
    if init is None:
        return None
    if isinstance(init, Result) and init.coef.shape == (*batch, *data.coef_shape):
        coef = backend.xp.reshape(backend.asarray(init.coef), (*batch, *data.block_shape))
        if not backend.is_tracing(coef):
            check_finite(backend, "init", coef)
        return coef
    return check_weights(backend, "init", weights_in(init), (*batch, data.A.shape[1]))


def is_traced(data: Data, options: Options, guess: Any, callback: Any, progress: bool) -> bool:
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
def solve_differentiably(data: Data, guess: Array | None, *, options: Options) -> Result:
    backend = data.backend

    def solution(A: Array, target: Array, lam: Array, guess: Array | None) -> Result:
        return solve_traced(Data(backend, A, target, lam), guess, options)

    def rule(inputs: Sequence[Array], result: Result, tangents: Sequence[Array | None]) -> Result:
        exact_zeros = options.solver.uses_working_set
        data = Data(backend, *inputs[:3])
        return result_tangents(data, result, tangents[:3], exact_zeros=exact_zeros)

    return backend.with_derivative(solution, rule)(data.A, data.target, data.lam, guess)


def solve_eagerly(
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
    batched = reporter.batched
    # Starts come first, so that the pass that measures A also gives their scores.
    starts = [
        first_iterate(Problem(backend, A, target, data.lam, norms), guess, options.solver, batched)
        for data, target, guess in zip(members, targets, guesses, strict=True)
    ]
    if norms is None:
        norms, first_scores = survey(backend, A, [start.dual for start in starts])
        check_norms(backend, A, norms)
    else:
        first_scores = [None] * len(members)

    runs = []
    for data, target, scale, guess, iterate, scores in zip(
        members, targets, scales, guesses, starts, first_scores, strict=True
    ):
        problem, n_iter = problem_of(data, target, norms), 0
        if options.method == "homotopy":
            iterate, n_iter, scores = homotopy_iterate(problem, options.max_iter, scores)
        started = Run(problem, options, iterate, reporter.note, batched, n_iter, guess is not None)
        runs.append(started.passes(scale, (data.coef_shape, data.target.shape), scores))
    return serve(backend, A, runs, reporter.after_round), norms
