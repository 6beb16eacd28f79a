"""Derivative rules for PyTorch. A rule maps tangents linearly, and autograd transposes it."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import torch

from .generic.control import Control
from .shapes import Array
from .trees import Tree, arrays_in, map_arrays

NO_VMAP = (
    "torch.vmap cannot map over a solve; give the problems a leading axis, and pass stacked=True "
    "to solve_batch or approximate_design"
)


def _is_float(value: Any) -> bool:
    return isinstance(value, torch.Tensor) and value.is_floating_point()


def _refilled(tree: Tree, floats: Sequence[Array]) -> Tree:
    """Put other tensors in the places of a tree's floating ones."""
    others = iter(floats)
    return map_arrays(lambda x: next(others) if _is_float(x) else x, tree)


class _Call:
    """What autograd's tensors do not carry from a call to its derivative."""

    def __init__(
        self, control: Control, function: Callable[..., Tree], rule: Callable[..., Tree]
    ) -> None:
        self.scope = control.backend.scope
        self.function = function
        self.rule = rule
        self.shape: Any = None

    def changes(
        self, saved: Sequence[Array], tangents: Sequence[Array | None]
    ) -> list[Array | None]:
        """Return the change of each floating output."""
        known = [None if x is None else x.detach() for x in saved]
        inputs = known[: len(tangents)]
        output = _refilled(self.shape, known[len(tangents) :])
        pairs = zip(arrays_in(output), arrays_in(self.rule(inputs, output, tangents)), strict=True)
        return [change for value, change in pairs if _is_float(value)]


class _Final(torch.autograd.Function):  # type: ignore[misc]
    """Ties a derivative to what it depends on, so that differentiating it is an error, not zero."""

    generate_vmap_rule = True

    @staticmethod
    def forward(derivative: Array, *sources: Array) -> Array:
        return derivative.clone()

    @staticmethod
    def setup_context(*arguments: Any) -> None:
        pass

    @staticmethod
    def backward(*arguments: Any) -> Any:
        raise NotImplementedError("qlasso_xp has first derivatives only under PyTorch")

    jvp = backward


def _first_order(derivatives: Sequence[Array], sources: Sequence[Array]) -> tuple[Array, ...]:
    if not torch.is_grad_enabled():
        return tuple(derivatives)
    sources = [x for x in sources if x is not None and x.requires_grad]
    return tuple(_Final.apply(x, *sources) if sources else x for x in derivatives)


class _SymmetricSolve(torch.autograd.Function):  # type: ignore[misc]
    """A solve whose right side is known to be zero, so that only its transpose is work."""

    @staticmethod
    def forward(context: Any, solve: Callable[..., Sequence[Array]], *rhs: Array) -> Any:
        context.solve = solve
        return tuple(map(torch.zeros_like, rhs))

    @staticmethod
    def backward(context: Any, *cotangents: Array) -> tuple[Array | None, ...]:
        return None, *context.solve(cotangents)


_is_at_zero = ContextVar("is_at_zero", default=False)


def _slopes(linear: Callable[..., Array], zeros: Sequence[Array]) -> Sequence[Array]:
    """Return the gradient of a linear function."""
    # Plain autograd takes half the time, but does not work under a transformation or in a graph.
    if torch._C._are_functorch_transforms_active() or torch.is_grad_enabled():
        return torch.func.grad(linear, tuple(range(len(zeros))))(*zeros)
    token = _is_at_zero.set(True)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            total = linear(*(x.requires_grad_() for x in zeros))
    finally:
        _is_at_zero.reset(token)
    if not total.requires_grad:
        return [x.detach() for x in zeros]
    return torch.autograd.grad(total, zeros, materialize_grads=True)


class _ByRule(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(call: _Call, *inputs: Array) -> tuple[Array, ...]:
        output = call.function(*(None if x is None else x.detach() for x in inputs))
        # Holding the outputs themselves would keep the graph alive for good.
        call.shape = map_arrays(lambda x: x.new_empty(0) if _is_float(x) else x, output)
        return tuple(x.detach() for x in arrays_in(output) if _is_float(x))

    @staticmethod
    def setup_context(context: Any, inputs: Sequence[Any], outputs: Sequence[Array]) -> None:
        context.call = inputs[0]
        context.set_materialize_grads(False)
        context.save_for_backward(*inputs[1:], *outputs)
        context.save_for_forward(*inputs[1:], *outputs)

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Array) -> tuple[Array, ...]:
        saved = context.saved_tensors
        with context.call.scope():
            changes = context.call.changes(saved, tangents)
        pairs = zip(changes, saved[len(tangents) :], strict=True)
        found = [torch.zeros_like(value) if change is None else change for change, value in pairs]
        return _first_order(found, saved[: len(tangents)])

    @staticmethod
    def backward(context: Any, *cotangents: Array) -> tuple[Array | None, ...]:
        saved = context.saved_tensors
        wanted = context.needs_input_grad[1:]
        places = [k for k, is_wanted in enumerate(wanted) if is_wanted]

        def paired(*some: Array) -> Array:
            tangents = dict(zip(places, some, strict=True))
            changes = context.call.changes(saved, list(map(tangents.get, range(len(wanted)))))
            pairs = zip(changes, cotangents, strict=True)
            terms = [torch.sum(x * y) for x, y in pairs if x is not None and y is not None]
            return sum(terms, some[0].new_zeros(()))

        with context.call.scope():
            found = _slopes(paired, [torch.zeros_like(saved[k]) for k in places])
        found = _first_order(found, (*saved[: len(wanted)], *cotangents))
        return None, *map(dict(zip(places, found, strict=True)).get, range(len(wanted)))

    @staticmethod
    def vmap(*arguments: Any) -> Any:
        raise TypeError(NO_VMAP)


class TorchControl(Control):
    def records(self, *arrays: Any) -> bool:
        tensors = [x for x in arrays if isinstance(x, torch.Tensor)]
        if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
            return True
        return any(torch.autograd.forward_ad.unpack_dual(x).tangent is not None for x in tensors)

    def constant(self, array: Array) -> Array:
        return array.detach()

    def with_derivative(
        self, function: Callable[..., Tree], rule: Callable[..., Tree]
    ) -> Callable[..., Tree]:
        def differentiable(*inputs: Array) -> Tree:
            call = _Call(self, function, rule)
            floats = _ByRule.apply(call, *inputs)
            return _refilled(call.shape, floats)

        return differentiable

    def symmetric_solve(
        self, system: Callable[[Tree], Tree], solve: Callable[[Tree], Tree], rhs: Tree
    ) -> Tree:
        if not _is_at_zero.get():
            # The right side enters a solve linearly, so autograd can transpose its steps.
            return solve(rhs)

        def of_tensors(tensors: Sequence[Array]) -> list[Array]:
            return arrays_in(solve(_refilled(rhs, tensors)))

        return _refilled(rhs, _SymmetricSolve.apply(of_tensors, *arrays_in(rhs)))
