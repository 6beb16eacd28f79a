"""Solves with their implicit derivative, under a trace or under PyTorch's autograd."""

from collections.abc import Callable, Sequence
from typing import Any

from qlasso_backends import Array, candidates_of

from .._core.derivatives import result_tangents
from .._core.inputs import Inputs
from .._core.result import Result, Status
from .._driver.options import Options
from .._tuning.costs import Method
from .._tuning.sizes import derivative_capacities, traced_chunk

Solution = Callable[[Inputs, Array | None], Result]


def with_derivative(
    solution: Solution, data: Inputs, guess: Array | None, options: Options
) -> Result:
    """Return ``solution(data, guess)``, whose derivative is the implicit one if any is recorded."""
    backend = data.backend
    control = data.backend.control
    candidates = data.candidates
    arrays = candidates.array, data.target, data.lam
    if not control.records(*arrays):
        return solution(data, None if guess is None else control.constant(guess))

    def stored(A: Array) -> Array:
        return None if A is None else candidates.stored(A)

    def function(A: Array, target: Array, lam: Array, guess: Array | None) -> Result:
        return solution(Inputs(backend, stored(A), target, lam), guess)

    def rule(inputs: Sequence[Array], result: Result, tangents: Sequence[Array | None]) -> Result:
        data = Inputs(backend, stored(inputs[0]), *inputs[1:3])
        changes = stored(tangents[0]), *tangents[1:3]
        if data.lam.ndim and backend.compiles:
            return _changes_of_each(data, result, changes, options)
        return _changes(data, result, changes, options)

    result = control.with_derivative(function, rule)(*arrays, guess)
    return result._replace(
        gap=control.constant(result.gap), efficiency=control.constant(result.efficiency)
    )


def _changes(data: Inputs, result: Result, changes: Sequence[Array], options: Options) -> Result:
    if data.backend.compiles:
        data, result, changes = _without_nan(data, result, changes)
    exact_zeros = options.solver.method is Method.NEWTON
    limits = derivative_capacities(data, exact_zeros=exact_zeros)
    return result_tangents(data, result, changes, limits, exact_zeros=exact_zeros)


def _without_nan(
    data: Inputs, result: Result, changes: Sequence[Array]
) -> tuple[Inputs, Result, Sequence[Array]]:
    """An invalid problem must not pass its NaN to the derivative of what it shares with others."""
    xp = data.backend.xp
    is_valid = result.status != int(Status.INVALID_INPUT)

    def valid_or(other: float, array: Array) -> Array:
        return None if array is None else xp.where(is_valid, array, other)

    data = data._replace(target=valid_or(0.0, data.target), lam=valid_or(1.0, data.lam))
    names = "coef", "weights", "dual", "value"
    result = result._replace(**{name: valid_or(0.0, getattr(result, name)) for name in names})
    return data, result, (changes[0], *(valid_or(0.0, x) for x in changes[1:]))


def _changes_of_each(
    batch: Inputs, results: Result, changes: Sequence[Array], options: Options
) -> Result:
    """A compiled program reserves room for the widest support, so it takes a chunk at a time."""

    dA, *others = changes
    common, own = (None, None) if dA is None else candidates_of(batch.backend, dA).split()

    def one(data: Inputs, result: Result, dK: Array, dlam: Array, own: Any) -> Result:
        own_dA = None if dA is None else batch.candidates.of_one(common, own)
        return _changes(data, result, (own_dA, dK, dlam), options)

    return each_alone(one, batch, results, *others, own)


def each_alone(function: Callable[..., Result], batch: Inputs, *others: Any) -> Result:
    """Vectorise ``function(one problem, its part of the others)`` under a trace."""
    backend = batch.backend
    candidates = batch.candidates

    def one(common: Any, own: Any, target: Array, lam: Array, *others: Any) -> Result:
        return function(Inputs(backend, candidates.of_one(common, own), target, lam), *others)

    A = candidates.split()
    return backend.control.map_batch(one, traced_chunk(batch), *A, *batch[2:], *others)
