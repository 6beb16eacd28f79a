"""A design under bounds: the Newton kernel proposes it, and the general driver does the rest.

The routes are those of a lasso. On a CPU every library's arrays go to the host, under a trace by
a call from XLA. A program is chosen once it is known where it runs, and on how many problems.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from qlasso_backends import Array, Backend, Blank, Designs, backend_for, host_backend, map_arrays

from .._core.arithmetic import clip
from .._core.capped import (
    Arrays,
    Optimum,
    above_underflow,
    capped,
    evaluate,
    exact_bound,
    gain_level,
    optimum_tangents,
    ridge,
)
from .._core.criteria import Criterion
from .._solvers.crossover import SUM_ROUNDING, gain_accuracy
from .._tuning.costs import capped_goes_to_the_host
from .._tuning.newton_kernel import XLA_PRODUCTS, Sizes, kernel_settings, suits_kernel
from .._tuning.sizes import capped_chunk
from .capped_pools import solve_in_pools
from .capped_response import response


def solve_capped(backend: Backend, criterion: Criterion, arrays: Arrays, tol: float) -> Optimum:
    """Its weights and its value have their implicit derivatives.

    A tracing library passes one problem, and any other a stack.
    """
    route = _under_a_trace if backend.compiles else _eagerly

    def solution(*parts: Array) -> Optimum:
        return route(backend, criterion, Arrays(*parts), tol)

    if not backend.control.records(*arrays):
        return solution(*arrays)
    rule = partial(optimum_tangents, backend, criterion, partial(response, backend, criterion))
    return backend.control.with_derivative(solution, rule)(*arrays)


def _sizes(arrays: Arrays) -> Sizes:
    return Sizes._make((*arrays.rows.shape[-3:], arrays.target.shape[-1]))


def _proposed(
    backend: Backend, criterion: Criterion, stack: Arrays, tol: float
) -> tuple[Optimum, Array]:
    """Return the kernel's designs, and which of them are proven to be exact."""
    xp = backend.xp
    sizes = _sizes(stack)
    rows, target, known, lower, upper = stack = above_underflow(backend, stack)
    designs = Designs(rows, target, known + ridge(backend) * backend.eye(sizes.m), lower, upper)
    accuracy = gain_accuracy(backend, tol)
    settings = kernel_settings(backend, criterion, sizes, accuracy, spreads_ties=True)
    assert backend.kernels is not None
    weights = clip(xp, backend.kernels.newton(designs, settings).weights, lower, upper)

    problem = capped(backend, criterion, stack)
    now = evaluate(problem, weights)
    level = gain_level(problem, weights, now.gains)
    bound, is_exact = exact_bound(problem, now, level, tol)
    rounding = 2 * SUM_ROUNDING * backend.eps + math.sqrt(sizes.n) * math.ulp(1)
    is_exact &= xp.abs(xp.sum(weights, axis=-1) - 1) <= rounding
    is_exact &= bound >= now.value * (1 - tol / 2)
    # Where the two bounds agree, the one that binds is told by the gain.
    is_high = (now.gains > level[..., None]) | (lower < upper)
    side = xp.where((weights == upper) & is_high, 1.0, -xp.astype(weights == lower, backend.dtype))
    return Optimum(weights, now.value, bound, side), is_exact


def _eagerly(backend: Backend, criterion: Criterion, stack: Arrays, tol: float) -> Optimum:
    sizes = _sizes(stack)
    host = host_backend(backend)
    shares_kernel = backend.shares_host_memory and suits_kernel(host, criterion, sizes)
    if shares_kernel or capped_goes_to_the_host(backend, stack.rows.shape, sizes.r):
        on_host = map_arrays(backend.to_host, stack) if shares_kernel else backend.fetch(stack)
        return backend.from_host(_eagerly(host, criterion, on_host, tol))
    if not suits_kernel(backend, criterion, sizes):
        return solve_in_pools(backend, criterion, stack, tol)
    found, is_exact = _proposed(backend, criterion, stack, tol)
    if not len(rows := np.flatnonzero(~backend.to_host(is_exact))):
        return found
    others = solve_in_pools(backend, criterion, backend.members(stack, rows), tol)
    return backend.with_members(found, rows, others)


def _under_a_trace(backend: Backend, criterion: Criterion, arrays: Arrays, tol: float) -> Optimum:
    control = backend.control
    if not control.can_call_out():
        return control.one_at_a_time(partial(solve_in_pools, backend, criterion, tol=tol))(arrays)
    program = _Program(backend, criterion, tol)
    found = control.by_platform(program, [x[None] for x in arrays], _blanks(backend, arrays))
    return Optimum._make(x[0] for x in found)


def _blanks(backend: Backend, arrays: Arrays) -> list[Blank]:
    each = arrays.lower.shape
    return [Blank(shape, backend.dtype) for shape in (each, each[:-1], each[:-1], each)]


@dataclass(frozen=True)
class _Program:
    backend: Backend
    criterion: Criterion
    tol: float

    def __call__(self, platform: str | None, rows: Array, *others: Array) -> Optimum:
        backend = self.backend.on(platform)
        count = len(others[0])
        stack = Arrays(backend.xp.broadcast_to(rows, (count, *rows.shape[1:])), *others)
        sizes = _sizes(stack)
        if not suits_kernel(backend, self.criterion, sizes):
            return self._by_xla(stack)
        general = self._by_the_host if backend.shares_host_memory else self._by_xla
        if backend.shares_host_memory and count * sizes.products > XLA_PRODUCTS:
            return general(stack)
        found, is_exact = _proposed(backend, self.criterion, stack, self.tol)
        select = partial(backend.control.select, is_exact, found)
        branches = lambda: found, lambda: select(general(stack))
        return backend.control.switch((~is_exact).any().astype(int), branches)

    def _by_xla(self, stack: Arrays) -> Optimum:
        control = self.backend.control
        solve = control.one_at_a_time(
            partial(solve_in_pools, self.backend, self.criterion, tol=self.tol)
        )
        if len(stack.rows) == 1:
            return map_arrays(lambda x: x[None], solve(map_arrays(lambda x: x[0], stack)))
        chunk = capped_chunk(self.backend, *stack.rows.shape[1:])
        return control.map_batch(lambda _, arrays: solve(arrays), chunk, None, stack)

    def _by_the_host(self, stack: Arrays) -> Optimum:
        name = f"design {type(self.criterion).__name__} {self.tol!r}"
        function = partial(_on_the_host, self.criterion, self.tol)
        blanks = _blanks(self.backend, stack)
        return Optimum._make(self.backend.control.on_the_host(name, function, stack, blanks))


def _on_the_host(criterion: Criterion, tol: float, *stack: Array) -> Optimum:
    host = backend_for({"upper": stack[-1]})
    with host.scope():
        return _eagerly(host, criterion, Arrays(*stack), tol)
