"""The problem and its points, in the one shape that c-, L- and multi-response designs share."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

from qlasso_backends import Array, Backend, responses

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Run a pure function as one compiled call, where its library compiles.

    The first argument is a backend or has one. Keyword-only arguments are compile-time constants.
    """
    static = tuple(inspect.getfullargspec(function).kwonlyargs)

    @wraps(function)
    def wrapper(first: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(first, "backend", first).jit(function, static)(first, *args, **kwargs)

    return cast(Function, wrapper)


class Problem(NamedTuple):
    """Minimise ‖AX − K‖² + λ (Σ‖Xᵢ‖)² over blocks Xᵢ of shape (q, r)."""

    backend: Backend
    A: Array  # (m, p) or (m, p, q), in whatever storage the backend can read
    target: Array  # K, (m, r)
    lam: Array
    # These two are None where nothing is certified or screened.
    squared_norms: Array = None  # (p,), ‖Aᵢ‖²
    alive: Array = None  # (p,), False once a candidate is proven inessential

    @property
    def xp(self) -> Any:
        return self.backend.xp

    @property
    def m(self) -> int:
        return self.A.shape[0]

    @property
    def p(self) -> int:
        return self.A.shape[1]

    @property
    def q(self) -> int:
        return responses(self.A)

    @property
    def r(self) -> int:
        return self.target.shape[1]

    def correlate(self, dual: Array) -> Array:
        """V = AᵀY."""
        return self.backend.correlate(self.A, dual)

    def combine(self, coef: Array) -> Array:
        """AX."""
        return self.backend.combine(self.A, coef)

    def restrict(self, index: Array) -> "Problem":
        """Keep some of the candidates, given by a sorted index without repeats."""
        if index.shape[0] == self.p:
            return self
        norms, alive = (
            None if vector is None else self.backend.take(vector, index)
            for vector in (self.squared_norms, self.alive)
        )
        return self._replace(
            A=self.backend.columns(self.A, index), squared_norms=norms, alive=alive
        )


class Point(NamedTuple):
    """A primal and a dual point.

    Any Y gives a valid certificate. The solvers update Y alongside X instead of recomputing
    K − AX, which for small λ would lose Y's leading digits to cancellation.
    """

    coef: Array  # X, (p, q, r)
    dual: Array  # Y, (m, r)
    correlations: Array  # V = AᵀY, (p, q, r)


def point_at(problem: Problem, coef: Array, dual: Array | None = None) -> Point:
    """Complete X to a point; the dual defaults to the paper's Y₁ = K − AX."""
    if dual is None:
        dual = problem.target - problem.combine(coef)
    return Point(coef, dual, problem.correlate(dual))


def inner(xp: Any, left: Array, right: Array) -> Array:
    """⟨left, right⟩, summed by rows first so that rounding grows with m + r and not with m·r."""
    return xp.sum(left * right if left.shape[-1] == 1 else xp.vecdot(left, right))


def ratio(xp: Any, numerator: Array, denominator: Array) -> Array:
    """Divide by a non-negative denominator, and give zero where it is zero."""
    zero = denominator == 0
    return xp.where(zero, 0.0, numerator / xp.where(zero, 1.0, denominator))


def sign(xp: Any, values: Array) -> Array:
    """Like `xp.sign`, whose CuPy wrapper waits for the device."""
    return xp.astype(values > 0, values.dtype) - xp.astype(values < 0, values.dtype)


def normalised(xp: Any, sizes: Array) -> Array:
    """Scale non-negative numbers to sum to one; all zeros become uniform."""
    total = xp.sum(sizes)
    empty = xp.astype(total == 0, sizes.dtype)
    return (sizes + empty) / (total + empty * sizes.shape[0])


def weights_of(backend: Backend, coef: Array) -> Array:
    """ŵ(X) = ‖Xᵢ‖ / Σ‖Xⱼ‖."""
    return normalised(backend.xp, backend.block_norms(coef))


def per_column(problem: Problem, values: Array) -> Array:
    """Repeat a value of each candidate for each of its q columns."""
    if problem.q == 1:
        return values
    xp = problem.xp
    return xp.reshape(xp.broadcast_to(values[:, None], (problem.p, problem.q)), (-1,))


def largest_support(m: int, p: int, r: int) -> int:
    """Return a number of points that is enough for some optimal design (Carathéodory)."""
    return min(p, m * r, m * (m + 1) // 2)
