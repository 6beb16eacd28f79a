"""Where the linear system of a design's derivative is solved.

A compiled program must hold room for the most free weights that there could be. The host takes just
those that there are, so on a CPU a stack goes there.
"""

from dataclasses import dataclass
from functools import partial

from qlasso_backends import Array, Backend, Blank, backend_for

from .._core.capped import Imbalance, response_to
from .._core.criteria import Criterion
from .._tuning.sizes import XLA_RESPONSE, free_capacity


def response(backend: Backend, criterion: Criterion, imbalance: Imbalance) -> Array:
    if not backend.control.can_call_out():
        return response_to(backend, criterion, imbalance, _capacity(imbalance))
    each = [Blank(imbalance.shares.shape, backend.dtype)]
    stack = [x[None] for x in imbalance]
    return backend.control.by_platform(_Program(backend, criterion), stack, each)[0][0]


def _capacity(imbalance: Imbalance) -> int:
    p, q, m = imbalance.rows.shape[-3:]
    return free_capacity(m, p, q, imbalance.target.shape[-1])


@dataclass(frozen=True)
class _Program:
    backend: Backend
    criterion: Criterion

    def __call__(self, platform: str | None, rows: Array, *others: Array) -> list[Array]:
        backend = self.backend
        count = len(others[0])
        stack = Imbalance(backend.xp.broadcast_to(rows, (count, *rows.shape[1:])), *others)
        capacity = _capacity(stack)
        if not backend.on(platform).shares_host_memory or count * capacity**2 <= XLA_RESPONSE:
            return [response_to(backend, self.criterion, stack, capacity)]
        name = f"response {type(self.criterion).__name__}"
        blanks = [Blank(stack.shares.shape, backend.dtype)]
        return backend.control.on_the_host(
            name, partial(_on_the_host, self.criterion), stack, blanks
        )


def _on_the_host(criterion: Criterion, *arrays: Array) -> list[Array]:
    stack = Imbalance(*arrays)
    host = backend_for({"shares": stack.shares})
    with host.scope():
        return [response_to(host, criterion, stack, _capacity(stack))]
