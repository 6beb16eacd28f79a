"""A guess at which coordinates of a non-negative QP end up positive, by an interior-point method.

With more candidates than the rank and a small λ the QP is nearly a linear program. Active-set
methods then gain one coordinate for each factorisation, while Mehrotra's predictor-corrector
method needs about ten in all.
"""

from typing import NamedTuple

from qlasso_backends import Array, Backend

MAX_STEPS = 30
# A step goes this share of the way to the boundary.
STEP_SHARE = 0.99
# The search ends when the mean of value × slack is this share of its natural size.
CLOSE = 1e-6
# The first point is the start, lifted off the boundary by this share of a typical value.
LIFT = 0.1


class _Pair(NamedTuple):
    values: Array
    slacks: Array
    steps: Array


def likely_positive(
    backend: Backend, hessian: Array, pull: Array, start: Array, allowed: Array
) -> Array:
    """Guess where ``start + Δ > 0`` at the least ΔᵀHΔ − 2 pullᵀΔ; the guess may be wrong."""
    xp = backend.xp
    # The others get a problem of their own, whose answer is zero.
    pull = xp.where(allowed, pull + hessian @ xp.where(allowed, 0.0, start), -xp.max(xp.abs(pull)))
    start, diagonal = xp.where(allowed, start, 0.0), xp.linalg.diagonal(hessian)
    hessian = xp.where(allowed[:, None] & allowed, hessian, 0.0)
    hessian = backend.add_diagonal(hessian, xp.where(allowed, 0.0, diagonal))
    slack_scale = xp.mean(xp.abs(pull))
    value_scale = xp.mean(start) + xp.max(xp.abs(pull) / diagonal) / start.shape[0]

    def step(pair: _Pair) -> _Pair:
        values, slacks, steps = pair
        gradient = hessian @ (values - start) - pull
        lower = backend.cholesky(backend.add_diagonal(1.0 * hessian, slacks / values))

        def towards(products: Array) -> tuple[Array, Array, Array]:
            """Return the Newton step for value × slack = `products`, and a length that is safe."""
            change = backend.cholesky_solve(lower, (products / values - gradient)[:, None])[:, 0]
            slack_change = (products - slacks * change) / values - slacks
            steepest = xp.max(xp.maximum(-change / values, -slack_change / slacks))
            length = STEP_SHARE / xp.maximum(steepest, STEP_SHARE)
            return change, slack_change, length

        change, slack_change, length = towards(xp.zeros_like(values))
        mean = xp.mean(values * slacks)
        predicted = xp.mean((values + length * change) * (slacks + length * slack_change))
        change, slack_change, length = towards(
            mean * (predicted / mean) ** 3 - change * slack_change
        )
        moved = _Pair(values + length * change, slacks + length * slack_change, steps + 1)
        return backend.select(xp.isfinite(length), moved, pair._replace(steps=steps + MAX_STEPS))

    def going(pair: _Pair) -> Array:
        apart = xp.mean(pair.values * pair.slacks) > CLOSE * value_scale * slack_scale
        return apart & (pair.steps < MAX_STEPS)

    first = _Pair(start + LIFT * value_scale, slack_scale * xp.ones_like(start), backend.scalar(0))
    values, slacks, _ = backend.while_loop(going, step, first)
    return allowed & (values * slack_scale > slacks * value_scale)
