"""Block coordinate descent on the quadratic lasso, greedy in its choice of block."""

from dataclasses import dataclass
from typing import ClassVar

from qlasso_backends import Array

from .._core.arithmetic import ratio
from .._core.information import gram_of
from .._core.operands import Point, point_at
from .._core.problem import Problem
from .._tuning.costs import Method
from .base import Solver

# A step shortlists this many candidates, and makes as many updates among them.
SHORTLIST = 64


@dataclass(frozen=True)
class CoordinateDescent(Solver):
    """Each update minimises L over the one block Xᵢ that gains most (Gauss–Southwell).

    A cyclic sweep would spend nearly all its sequential updates on blocks that stay zero. Here one
    product with A ranks all the blocks, and the updates need only the shortlist's Gram matrix.
    """

    method: ClassVar[Method] = Method.CD

    def init(self, problem: Problem, point: Point) -> Point:
        return point

    def point(self, problem: Problem, state: Point) -> Point:
        return state

    def step(self, problem: Problem, state: Point) -> Point:
        backend = problem.backend
        xp = problem.xp
        point = state
        size = min(SHORTLIST, problem.p)
        batch = problem.lam.shape
        q = problem.q

        def total(coef: Array) -> Array:
            return xp.sum(backend.block_norms(coef), axis=-1, keepdims=True)

        _, gains = _block_minima(problem, point.coef, point.correlations, total(point.coef))
        index = backend.top_k(ratio(xp, gains, xp.max(gains, axis=-1, keepdims=True)), size)

        short = problem.restrict(index)
        gram = xp.reshape(gram_of(short), (*batch, size, q, size * q))
        start = backend.take(point.coef, index)
        others = total(point.coef) - total(start)
        places = backend.arange(size)

        def update(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            coef, correlations = carry
            minima, gains = _block_minima(short, coef, correlations, others + total(coef))
            best = xp.argmax(gains, axis=-1, keepdims=True)
            change, coupling = (backend.take(x, best)[..., 0, :, :] for x in (minima - coef, gram))
            response = xp.reshape(coupling.mT @ change, coef.shape)
            chosen = (places == best)[..., None, None]
            return xp.where(chosen, minima, coef), correlations - response

        coef, _ = backend.control.repeat(
            size, update, (start, backend.take(point.correlations, index))
        )
        # Subtracting the old blocks first leaves the new ones exact.
        old, new = (backend.scatter(x, index, problem.p) for x in (start, coef))
        return point_at(problem, point.coef - old + new, point.dual - short.combine(coef - start))


def _block_minima(
    problem: Problem, coef: Array, correlations: Array, total: Array
) -> tuple[Array, Array]:
    """Return each block's minimiser with the others fixed, and the root of its least gain.

    With G = Vᵢ + ‖Aᵢ‖²Xᵢ the minimiser points along G, with norm
    (‖G‖ − λ Σⱼ≠ᵢ‖Xⱼ‖)₊ / (‖Aᵢ‖² + λ). For q > 1 that minimises an upper bound on L which is tight
    at Xᵢ, since AᵢᵀAᵢ ≤ ‖Aᵢ‖² I.
    """
    backend = problem.backend
    xp = problem.xp
    norms = problem.squared_norms
    lam = problem.lam[..., None]
    negative_gradient = correlations + norms[..., None, None] * coef
    strength = backend.block_norms(negative_gradient)
    rest = lam * (total - backend.block_norms(coef))
    size = xp.where(problem.alive, xp.maximum(strength - rest, 0.0), 0.0) / (norms + lam)
    minima = negative_gradient * ratio(xp, size, strength)[..., None, None]
    return minima, backend.block_norms(minima - coef) * xp.sqrt(norms + lam)
