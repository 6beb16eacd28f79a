"""A solve under a trace: the program for each platform, and its derivative.

For "auto" the program is chosen once it is known where it runs, and on how many problems:

- on a CPU the direct driver for little work, and else the host's whole route, called from XLA;
- on a GPU the direct driver, and the traced one for what that leaves unproven;
- anywhere else, and for every other method, the traced driver alone.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from qlasso_backends import Array, Backend, Blank, Stack, backend_for, map_arrays

from .._core.arithmetic import compiled
from .._core.inputs import Inputs, is_valid_start, lasso
from .._core.result import Result, Status
from .._driver.direct import solve_directly, suits_direct
from .._driver.options import Options
from .._driver.stopping import RUNNING
from .._driver.traced import solve_traced
from .._tuning.pivoting import prior_dominates
from .._tuning.routes import depends_on_the_prior, pays_to_leave_xla
from .._tuning.sizes import traced_chunk
from .differentiable import each_alone, with_derivative
from .eager import solve_eagerly, takes_the_hosts_route


def solve_under_a_trace(data: Inputs, guess: Array | None, options: Options) -> Result:
    if options.method == "auto" and data.backend.control.can_call_out():
        return _by_platform(data, guess, options=options)
    return in_pure_xla(data, guess, options=options)


@compiled
def in_pure_xla(data: Inputs, guess: Array | None, *, options: Options) -> Result:
    def one(data: Inputs, guess: Array | None) -> Result:
        return with_derivative(partial(solve_traced, options=options), data, guess, options)

    return each_alone(one, data, guess) if data.lam.ndim else one(data, guess)


@compiled
def _by_platform(data: Inputs, guess: Array | None, *, options: Options) -> Result:
    def solution(data: Inputs, guess: Array | None) -> Result:
        backend = data.backend
        arrays = _as_batch(data, guess)
        program = _Program(backend, options)
        result = Result._make(backend.control.by_platform(program, arrays, _one_result(data)))
        return result if data.lam.ndim else map_arrays(lambda field: field[0], result)

    return with_derivative(solution, data, guess, options)


def _as_batch(data: Inputs, guess: Array | None) -> list[Array]:
    """Return A as (1 or b, m, p, ...), and the other arrays with a batch axis."""
    others = [x for x in (data.target, data.lam, guess) if x is not None]
    return [data.candidates.matrices(), *(x if data.lam.ndim else x[None] for x in others)]


def _from_batch(backend: Backend, matrices: Array, targets: Array, lams: Array) -> Inputs:
    if len(matrices) > 1:
        return Inputs(backend, Stack.viewing(backend, matrices), targets, lams)
    return Inputs(backend, backend.passes.adopt(matrices[0]), targets, lams)


def _one_result(data: Inputs) -> Result:
    dtype = data.backend.dtype
    p = data.A.shape[1]
    floats = (Blank(shape, dtype) for shape in (data.coef_shape, (p,), data.target_shape))
    figure = Blank((), dtype)
    count = Blank((), data.backend.index_dtype)
    return Result._make([*floats, *[figure] * 4, Blank((p,), np.bool), count, count])


@dataclass(frozen=True)
class _Program:
    backend: Backend
    options: Options

    def __call__(
        self, platform: str | None, matrices: Array, targets: Array, lams: Array, *guess: Array
    ) -> list[Array]:
        data = _from_batch(self.backend.on(platform), matrices, targets, lams)
        result = self._solved(data, guess[0] if guess else None)
        # A stack has no axis for one response, where a shared A may.
        coef = result.coef.reshape(len(lams), *matrices.shape[2:], *targets.shape[2:])
        return [coef, *result[1:]]

    def _solved(self, data: Inputs, guess: Array | None) -> Result:
        backend = data.backend
        options = self.options
        has_host = takes_the_hosts_route(backend, options)
        if not suits_direct(data, options):
            if not (has_host and pays_to_leave_xla(data)):
                return _by_xla(data, guess, options)
            if not depends_on_the_prior(data):
                return _by_the_host(data, guess, options)
            routes = [partial(route, data, guess, options) for route in (_by_the_host, _by_xla)]
            return backend.control.switch(prior_dominates(lasso(*data)).astype(int), routes)
        result = solve_directly(data, guess, options=options)
        if not has_host:
            return _finished_by_xla(data, guess, options, result)
        is_open = (result.status == RUNNING).any()
        branches = lambda: result, partial(_by_the_host, data, guess, options)
        return backend.control.switch(is_open.astype(int), branches)


def _by_xla(batch: Inputs, guess: Array | None, options: Options) -> Result:
    batch = batch._replace(backend=batch.backend.on(None))
    if batch.lam.shape[0] > 1:
        return each_alone(partial(solve_traced, options=options), batch, guess)
    # A vmap over one problem would turn its branches into selections.
    result = solve_traced(batch.members(0), None if guess is None else guess[0], options=options)
    return map_arrays(lambda field: field[None], result)


def _finished_by_xla(
    batch: Inputs, guess: Array | None, options: Options, result: Result
) -> Result:
    """Give the open problems to the traced driver, a chunk at a time."""
    backend = batch.backend
    width = min(batch.lam.shape[0], traced_chunk(batch))

    def finish_some(result: Result) -> Result:
        rows = backend.top_k(backend.asarray(result.status == RUNNING), width)
        found = _by_xla(batch.members(rows), None if guess is None else guess[rows], options)
        earlier = map_arrays(lambda field: field[rows], result)
        found = backend.control.select(earlier.status == RUNNING, found, earlier)
        return map_arrays(lambda field, new: backend.put(field, rows, new), result, found)

    return backend.control.while_loop(lambda x: (x.status == RUNNING).any(), finish_some, result)


def _by_the_host(batch: Inputs, guess: Array | None, options: Options) -> Result:
    blanks = [Blank((*batch.lam.shape, *shape), dtype) for shape, dtype in _one_result(batch)]
    name = f"solve {options.rule} {options.screen_every} {options.tol!r} {options.max_iter}"
    function = partial(_on_the_host, options)
    arrays = _as_batch(batch, guess)
    return Result._make(batch.backend.control.on_the_host(name, function, arrays, blanks))


def _on_the_host(
    options: Options, matrices: Array, targets: Array, lams: Array, guess: Array | None = None
) -> Result:
    """Solve as NumPy would, with a status and NaN in place of an error."""
    host = backend_for({"lams": lams})
    batch = _from_batch(host, matrices, targets, lams)
    with host.scope():
        is_valid = np.isfinite(targets).reshape(len(lams), -1).all(axis=1)
        is_valid &= (lams >= host.tiny) & (lams < np.inf)
        if guess is not None:
            is_valid &= is_valid_start(batch, guess)
        if is_valid.all():
            # A itself is checked by the solve's first pass, which is what raises this.
            try:
                return _without_checks(batch, guess, options)
            except ValueError:
                if (is_finite := _has_finite_norms(batch)).all():
                    raise
        else:
            is_finite = _has_finite_norms(batch)

        result = _invalid(batch)
        if not len(rows := np.flatnonzero(is_valid & is_finite)):
            return result
        own = matrices if len(matrices) == 1 else matrices[rows]
        found = _on_the_host(options, own, *host.members((targets, lams, guess), rows))
        found = found._replace(coef=found.coef.reshape(len(rows), *batch.coef_shape))
        return host.with_members(result, rows, found)


def _without_checks(batch: Inputs, guess: Array | None, options: Options) -> Result:
    if len(batch.lam) > 1:
        return solve_eagerly(batch, guess, options)[0]
    lone = batch._replace(target=batch.target[0], lam=batch.lam[0])
    result, _ = solve_eagerly(lone, None if guess is None else guess[0], options)
    return Result._make(np.asarray(field)[None] for field in result)


def _has_finite_norms(batch: Inputs) -> Array:
    return np.isfinite(batch.candidates.squared_norms()).all(axis=-1)


def _invalid(batch: Inputs) -> Result:
    fills = *[np.nan] * 7, False, 0, Status.INVALID_INPUT
    return Result._make(
        np.full((len(batch.lam), *shape), fill, dtype)
        for (shape, dtype), fill in zip(_one_result(batch), fills, strict=True)
    )
