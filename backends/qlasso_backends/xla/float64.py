"""A function that computes in float64 within a program of float32, with all its derivatives.

`jax.enable_x64` covers the tracing of a function, but not the transformations that JAX applies to
it later, which would then make float32 constants. So the function is one primitive, whose every
rule enters that context again.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from ..shapes import Array

Function = Callable[..., Sequence[Array]]

_widened = Primitive("qlasso_xp_float64")
_widened.multiple_results = True


@contextmanager
def _context() -> Iterator[None]:
    # Other devices have no float64.
    has_float64 = jax.default_backend() in ("cpu", "gpu")
    with jax.enable_x64(has_float64), jax.default_matmul_precision("highest"):
        yield


def call_in_float64(function: Function, *arrays: Array, held: int = 0) -> list[Array]:
    """The function must return float32 and close over no tracer.

    The last `held` arrays count as constants in a first derivative, though not in the next.
    """
    with _context():
        program = jax.make_jaxpr(function)(*arrays)
    return _widened.bind(*arrays, program=program, held=held)


def _run(*arrays: Array, program: Any, held: int) -> list[Array]:
    with _context():
        return jaxpr_as_fun(program)(*arrays)


def _lower(context: Any, *arrays: Any, **settings: Any) -> Any:
    with _context():
        return mlir.lower_fun(_run, multiple_results=True)(context, *arrays, **settings)


def _with(arrays: Sequence[Any], places: Sequence[int], others: Sequence[Array]) -> list[Array]:
    replaced = dict(zip(places, others, strict=True))
    return [replaced.get(k, x) for k, x in enumerate(arrays)]


def _jvp(arrays: Sequence[Array], tangents: Sequence[Any], *, program: Any, held: int) -> Any:
    found = _widened.bind(*arrays, program=program, held=held)
    count = len(arrays)
    moving = [k for k in range(count - held) if not isinstance(tangents[k], ad.Zero)]
    if not moving:
        return found, [ad.Zero(x.to_tangent_aval()) for x in program.out_avals]

    def changes(*given: Array) -> Sequence[Array]:
        def function(*some: Array) -> Sequence[Array]:
            return jaxpr_as_fun(program)(*_with(given[:count], moving, some))

        return jax.jvp(function, [given[k] for k in moving], list(given[count:]))[1]

    return found, call_in_float64(changes, *arrays, *(tangents[k] for k in moving))


def _transpose(cotangents: Sequence[Any], *arrays: Any, program: Any, held: int) -> list[Any]:
    linear = [k for k, x in enumerate(arrays) if ad.is_undefined_primal(x)]
    known = [k for k in range(len(arrays)) if k not in linear]

    def transposed(*given: Array) -> Sequence[Array]:
        fixed = _with(arrays, known, given[: len(known)])

        def function(*some: Array) -> Sequence[Array]:
            return jaxpr_as_fun(program)(*_with(fixed, linear, some))

        kinds = [arrays[k].aval for k in linear]
        return jax.linear_transpose(function, *kinds)(list(given[len(known) :]))

    given = *(arrays[k] for k in known), *map(ad.instantiate_zeros, cotangents)
    return _with([None] * len(arrays), linear, call_in_float64(transposed, *given))


def _map(arrays: Sequence[Array], axes: Sequence[int | None], *, program: Any, held: int) -> Any:
    mapped = jax.vmap(partial(_run, program=program, held=held), tuple(axes))
    found = call_in_float64(mapped, *arrays, held=held)
    return found, [0] * len(found)


_widened.def_abstract_eval(lambda *_, program, held: program.out_avals)
_widened.def_impl(_run)
mlir.register_lowering(_widened, _lower)
ad.primitive_jvps[_widened] = _jvp
ad.primitive_transposes[_widened] = _transpose
batching.primitive_batchers[_widened] = _map
