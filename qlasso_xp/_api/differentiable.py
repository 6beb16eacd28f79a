"""Solves with their implicit derivative, under a trace or under PyTorch's autograd."""

from collections.abc import Callable, Sequence

from qlasso_backends import Array, Stack

from .._core.arithmetic import compiled
from .._core.derivatives import result_tangents
from .._core.inputs import Inputs
from .._core.result import Result
from .._driver.options import Options
from .._driver.traced import solve_traced
from .._tuning.costs import Method
from .._tuning.sizes import derivative_capacities

Solution = Callable[[Inputs, Array | None], Result]


def with_derivative(
    solution: Solution, data: Inputs, guess: Array | None, options: Options
) -> Result:
    """Return ``solution(data, guess)``, whose derivative is the implicit one if any is recorded."""
    backend, control, is_stack = data.backend, data.backend.control, isinstance(data.A, Stack)
    arrays = data.A.rows if is_stack else data.A, data.target, data.lam
    if not control.records(*arrays):
        return solution(data, None if guess is None else control.constant(guess))

    def stored(A: Array) -> Array:
        return Stack(A) if is_stack and A is not None else A

    def function(A: Array, target: Array, lam: Array, guess: Array | None) -> Result:
        return solution(Inputs(backend, stored(A), target, lam), guess)

    def rule(inputs: Sequence[Array], result: Result, tangents: Sequence[Array | None]) -> Result:
        exact_zeros = options.solver.method is Method.NEWTON
        data = Inputs(backend, stored(inputs[0]), *inputs[1:3])
        changes = (stored(tangents[0]), *tangents[1:3])
        limits = derivative_capacities(data, exact_zeros=exact_zeros)
        return result_tangents(data, result, changes, limits, exact_zeros=exact_zeros)

    result = control.with_derivative(function, rule)(*arrays, guess)
    return result._replace(
        gap=control.constant(result.gap), efficiency=control.constant(result.efficiency)
    )


@compiled
def solve_differentiably(data: Inputs, guess: Array | None, *, options: Options) -> Result:
    return with_derivative(
        lambda *given: solve_traced(*given, options=options), data, guess, options
    )
