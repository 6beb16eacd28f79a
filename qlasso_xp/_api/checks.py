"""Checks of a solver's arrays, with errors that name the cause."""

import math
from typing import Any

import numpy as np

from qlasso_backends import (
    Array,
    Backend,
    Candidates,
    Stack,
    backend_for,
    host_backend,
    joined_arrays,
    shape_of,
)

from .._core.arithmetic import compiled
from .._core.inputs import Inputs
from .._core.memory import require_factor
from .._screening import SPECTRAL_RULES
from .._tables.labels import check_candidates_order, in_the_order_of


def check_shapes(A: tuple[int, ...], target: tuple[int, ...], name: str = "target") -> None:
    if len(A) not in (2, 3):
        raise ValueError(f"A must have shape (m, p) or (m, p, q), got {A}")
    if len(target) not in (1, 2):
        raise ValueError(f"{name} must have shape (m,) or (m, r), got {target}")
    if 0 in A or 0 in target:
        raise ValueError(f"A and {name} must not be empty, got shapes {A} and {target}")
    if A[0] != target[0]:
        hint = ""
        if A[1] == target[0]:
            hint = "; A needs one column per candidate, so it may be transposed: try A.T"
        elif target[-1] == A[0]:
            hint = f"; {name} may be transposed"
        raise ValueError(
            f"A has {A[0]} rows but {name} has {target[0]} (shapes {A}, {target}){hint}"
        )


def convert(
    A: Any,
    target: Any,
    lam: Any,
    target_name: str = "target",
    *,
    stacked: bool = False,
    **others: Any,
) -> Inputs:
    """Bring the arguments to one backend. `others` need only be from the same library."""
    check_candidates_order(A, **others)
    backend = backend_for(
        {"the stack A" if stacked else "A": A, target_name: target}, {"lam": lam, **others}
    )
    with backend.conversion_scope():
        A = Stack.viewing(backend, A) if stacked else backend.passes.adopt(A)
        return Inputs(backend, A, backend.asarray(target), backend.asarray(lam))


def check_data(A: Any, target: Any, lam: Any, **others: Any) -> Inputs:
    """Check one problem's shapes and types, and convert it. No value is looked at."""
    A, target, lam = map(joined_arrays, ("A", "target", "lam"), (A, target, lam))
    if isinstance(target, str):
        raise TypeError(
            f"target must be an array here, got {target!r}: pass the identity for A-optimality; "
            "criteria by name, such as 'D', belong to optimal_design and approximate_design"
        )
    check_shapes(shape_of("A", A), shape_of("target", target))
    if (shape := shape_of("lam", lam)) != ():
        raise ValueError(f"lam must be one number, got shape {shape}; solve_batch takes several")
    return convert(A, in_the_order_of(A, "target", target), lam, **others)


@compiled
def _extremes(backend: Backend, *arrays: Array) -> list[Array]:
    return [y for x in arrays for y in (backend.xp.min(x), backend.largest(x))]


def check_finite(backend: Backend, name: str, array: Array) -> tuple[float, float]:
    """Return the least and the largest entry, which must be finite."""
    low, high = backend.read(*_extremes(backend, array))
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError(f"{name} contains NaN or infinity")
    return low, high


def check_values(data: Inputs, state_backend: Backend | None = None) -> tuple[Array, Array]:
    """Return the target and λ on the state backend, by default the host.

    A is checked by `check_norms`, which saves a pass.
    """
    backend = data.backend
    target = data.target
    lam = data.lam
    if state_backend is None or state_backend.on_host:
        state_backend = host_backend(backend)
        target, lam = backend.fetch((target, lam))
    low, high, least, most = state_backend.read(*_extremes(state_backend, target, lam))
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError("target contains NaN or infinity")
    if not (least >= backend.tiny and most < math.inf):
        found = most if least > 0 and most == math.inf else least
        raise ValueError(
            f"lam must be positive and finite in float{8 * backend.itemsize}, got {found:g}"
        )
    return target, lam


def check_norms(
    candidates: Candidates, squared_norms: Array, largest: Array, first: int = 0
) -> None:
    """Raise if A is not finite, which shows in its column norms. A stack starts at `first`."""
    backend = candidates.backend
    if math.isfinite(backend.read(largest)[0]):
        return
    place = int(np.isfinite(backend.to_host(squared_norms)).argmin())
    p = candidates.A.shape[1]
    name = candidates.label(first + place // p)
    A = candidates.side_by_side()
    column = backend.passes.dense(backend.passes.columns(A, backend.integers([place])))
    if np.isfinite(backend.to_host(column)).all():
        raise ValueError(
            f"the squared norm of column {place % p} of {name} overflows "
            f"float{8 * backend.itemsize}; divide A by a constant s and lam by s², which leaves "
            "the design as it is"
        )
    raise ValueError(f"{name} contains NaN or infinity, first in column {place % p}")


def check_rule_applies(rule: str | None, data: Inputs) -> None:
    backend = data.backend
    shape = data.target_shape
    m = shape[0]
    r = data.block_shape[2]
    if rule in SPECTRAL_RULES:
        require_factor(backend, m, f"the rule {rule!r}", "the rule 'D1' works without them")
    if rule != "B4":
        return
    if m != r:
        raise ValueError(f"the rule 'B4' needs a square target of full rank, got shape {shape}")
    # Under a trace a singular target is still safe: the rule then eliminates nothing.
    if backend.control.is_tracing(data.target):
        return
    with backend.scope():
        targets = check_values(data)[0].reshape(-1, m, m)
    if np.linalg.matrix_rank(targets).min() < m:
        raise ValueError("the rule 'B4' needs a square target of full rank, but it is singular")


def check_weights(backend: Backend, name: str, weights: Any, shape: tuple[int, ...]) -> Array:
    """Convert weights, which must be non-negative where their values can be seen."""
    weights = joined_arrays(name, weights)
    if (found := shape_of(name, weights)) != shape:
        raise ValueError(f"{name} must have shape {shape}, one weight per candidate, got {found}")
    weights = backend.asarray(weights)
    if (
        not backend.control.is_tracing(weights)
        and (low := check_finite(backend, name, weights)[0]) < 0
    ):
        raise ValueError(f"{name} must be non-negative, but contains {low:g}")
    return weights
