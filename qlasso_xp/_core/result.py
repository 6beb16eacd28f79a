"""What a solve returns."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qlasso_backends import Array, backend_for, is_array, on_its_device


class ConvergenceWarning(UserWarning):
    """An answer is less accurate than was asked for."""


class Status(IntEnum):
    """Why a solve stopped. Batched and traced results hold these codes in an integer array."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    PRECISION_LIMIT = 2
    INVALID_INPUT = 3

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


class Progress(NamedTuple):
    """What a `callback` receives."""

    iteration: int
    gap: float
    candidates_left: int


class Certificate(NamedTuple):
    """How good a design is.

    Attributes
    ----------
    value
        φ(weights).
    gap
        The relative duality gap.
    efficiency
        A proven lower bound on φ* / `value`.
    """

    value: Array
    gap: Array
    efficiency: Array

    def __repr__(self) -> str:
        def text(field: Any) -> str:
            try:
                return f"{field.item() if hasattr(field, 'item') else float(field):.10g}"
            # Tracers, placeholders and batches.
            except (TypeError, ValueError, RuntimeError):
                return repr(field)

        fields = (f"{name}={text(field)}" for name, field in self._asdict().items())
        return f"Certificate({', '.join(fields)})"


class Result(NamedTuple):
    """A design with its certificate, in the input's array library, device and floating dtype.

    Read the fields by name: later versions may append more. After `solve_batch`, each has a
    leading batch axis. For a stream, `coef` and `weights` are sparse, and `eliminated` is None.

    Attributes
    ----------
    coef
        X: (p,) for a vector target and (p, r) for a matrix. A q axis follows p if A has one.
    weights
        (p,), ‖Xᵢ‖ / Σ‖Xⱼ‖; uniform when AᵀK = 0.
    dual
        Y, shaped as the target.
    value, objective
        φ(weights) and L(coef).
    gap
        1 − D(dual) / L(coef), with the maximum in D over all p candidates.
    efficiency
        A proven lower bound on φ* / `value`.
    eliminated
        (p,), True where a candidate was proven unable to support any optimal design.
    n_iter
        The number of the method's iterations.
    status
        A `Status`.
    """

    coef: Array
    weights: Array
    dual: Array
    value: Array
    objective: Array
    gap: Array
    efficiency: Array
    eliminated: Array
    n_iter: Any
    status: Any

    @property
    def converged(self) -> Any:
        """Whether `gap` is at most the tolerance, with room for rounding."""
        with on_its_device(self.status):
            return self.status == int(Status.CONVERGED)

    @property
    def support(self) -> Array:
        """The indices of the positive weights; a list of them for a batch. Not under a trace."""
        if sparse.issparse(self.weights):
            return self.weights.indices.astype(int)
        backend = backend_for({"weights": self.weights})
        if backend.control.is_tracing(self.weights):
            raise TypeError("support has no fixed shape under a trace; use `weights > 0`")
        used = backend.to_host(self.weights) > 0
        if used.ndim == 1:
            return backend.integers(np.flatnonzero(used))
        return [backend.integers(np.flatnonzero(row)) for row in used]

    def __repr__(self) -> str:
        return summary_text(self, self._table)

    def _table(self) -> dict[str, str]:
        rows = {
            "status": tally(self.status),
            "value": span(self.value, ".10g"),
            "gap": span(self.gap, ".1e"),
            "efficiency": span(self.efficiency, ".10f"),
            "iterations": span(self.n_iter, ","),
        }
        # Counting across processes needs all of them to take part, which printing must not.
        if getattr(self.weights, "is_fully_addressable", True):
            rows["support"] = support_text(self.weights)
            if self.eliminated is not None:
                rows["eliminated"] = span(_host(self.eliminated).sum(axis=-1), ",")
        return rows


def summary_text(record: Any, table: Callable[[], dict[str, str]]) -> str:
    try:
        rows = table()
    # JAX also fills a pytree with tracers, axes or placeholders.
    except (TypeError, ValueError, AttributeError):
        rows = {name: repr(field) for name, field in record._asdict().items()}
    lines = (f"  {name:<11} {text}" for name, text in rows.items())
    return "\n".join([type(record).__name__, *lines])


def _host(field: Any) -> Array:
    return np.asarray(backend_for({"field": field}).to_host(field) if is_array(field) else field)


def span(field: Any, form: str) -> str:
    values = _host(field)
    return " to ".join(dict.fromkeys(format(x, form) for x in (values.min(), values.max())))


def tally(status: Any) -> str:
    codes, counts = np.unique(status := _host(status), return_counts=True)
    if not status.ndim:
        return str(Status(codes[0]))
    return ", ".join(f"{n} {Status(code)}" for code, n in zip(codes, counts, strict=True))


def support_text(weights: Any) -> str:
    used = weights.nnz if sparse.issparse(weights) else (_host(weights) > 0).sum(axis=-1)
    return f"{span(used, ',')} of {weights.shape[-1]:,}"
