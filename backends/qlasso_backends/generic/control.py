"""Loops, branches and transformations."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..shapes import Array
from ..trees import Tree, arrays_in, map_arrays
from .kernels import Blank

if TYPE_CHECKING:
    from .backend import Backend

# Iterations of a data-dependent loop that run between two looks at its condition.
BURST = 8
# On arrays of up to so many numbers a device's time is that of its calls, so a part is no quicker.
SMALL_ARRAY = 2**18


def _is_small(tree: Any) -> bool:
    # A model's size is that of its candidates, which a stack keeps in its rows.
    parts = (getattr(part, "A", part) for part in arrays_in(tree))
    shapes = (getattr(getattr(part, "rows", part), "shape", ()) for part in parts)
    return max(map(math.prod, shapes)) <= SMALL_ARRAY


def widened(wide: "Backend", tree: Tree) -> Tree:
    """Convert the floats of nested tuples. The host's passes convert a large matrix as they go."""

    def convert(array: Array) -> Array:
        if "float" not in str(getattr(array, "dtype", "")):
            return array
        is_matrix = wide.on_host and array.ndim in (2, 3) and array.size > SMALL_ARRAY
        return wide.passes.adopt(array) if is_matrix else wide.asarray(array)

    return map_arrays(convert, tree)


class Control:
    def __init__(self, backend: "Backend") -> None:
        self.backend = backend
        self.xp = backend.xp

    def is_tracing(self, *arrays: Array) -> bool:
        """Say whether values are unknown, as inside jit, vmap or grad."""
        return False

    def records(self, *arrays: Any) -> bool:
        """Say whether derivatives may be asked of what is computed from some of these."""
        return False

    def constant(self, array: Array) -> Array:
        """Return an array's values, with no derivative."""
        return array

    def in_float64(self, function: Callable[..., Tree], *given: Any, held: Any = ()) -> Tree:
        """Return ``function(wide backend, *given, *held)``, with the arrays as wide as can be.

        It must return floats, which get the working dtype. A first derivative takes what is `held`
        for constant.
        """
        backend = self.backend
        held = map_arrays(lambda x: x if x is None else self.constant(x), held)
        wide = backend.in_float64() or backend
        return map_arrays(backend.asarray, function(wide, *widened(wide, (*given, *held))))

    def jit(self, function: Callable[..., Tree], static: tuple[str, ...]) -> Callable[..., Tree]:
        return function

    def repeat(self, count: Any, body: Callable[[Tree], Tree], state: Tree) -> Tree:
        """Apply `body` `count` times."""
        for _ in range(count):
            state = body(state)
        return state

    def while_loop(
        self, going: Callable[[Tree], Array], body: Callable[[Tree], Tree], state: Tree
    ) -> Tree:
        """Apply `body` while `going` holds, waiting for the device once per `BURST` iterations."""
        while True:
            for _ in range(BURST):
                state = self.select(going(state), body(state), state)
            if not self.backend.read(going(state))[0]:
                return state

    def while_each(
        self,
        going: Callable[[Tree], Array],
        body: Callable[[Any, Tree], Tree],
        given: Any,
        state: Tree,
    ) -> Tree:
        """Apply ``body(given, state)`` to each problem for as long as `going` holds for it.

        Every array in `given` and `state` has the batch's axis, if there is one. Problems that have
        ended leave the loop, on a device once they are half of it, unless it is small.
        """
        backend = self.backend
        moving = going(state)
        if moving.ndim == 0:
            return self.while_loop(going, partial(body, given), state)
        size = moving.shape[0]
        while len(rows := np.flatnonzero(backend.to_host(moving))):
            if len(rows) == size:
                state = body(given, state)
            elif not backend.on_host and (2 * len(rows) > size or _is_small((given, state))):
                state = self.select(moving, body(given, state), state)
            else:
                ended = self.while_each(going, body, *backend.members((given, state), rows))
                return backend.with_members(state, rows, ended)
            moving = going(state)
        return state

    def cond_each(
        self,
        condition: Array,
        if_true: Callable[..., Tree],
        if_false: Callable[..., Tree],
        given: Any,
    ) -> Tree:
        """Call one of two functions on `given` for each problem; the first is seldom wanted."""
        backend = self.backend
        if condition.ndim == 0:
            return self.select(condition, if_true(*given), if_false(*given))
        if not backend.on_host and _is_small(given):
            return self.select(condition, if_true(*given), if_false(*given))
        rows = np.flatnonzero(backend.to_host(condition))
        if len(rows) in (0, condition.shape[0]):
            return (if_true if len(rows) else if_false)(*given)
        return backend.with_members(if_false(*given), rows, if_true(*backend.members(given, rows)))

    def select(self, condition: Array, if_true: Tree, if_false: Tree) -> Tree:
        """Choose between two nested tuples of arrays, by one condition for each problem."""

        def choose(left: Array, right: Array) -> Array:
            if left is right:
                return left
            trailing = (None,) * (getattr(left, "ndim", condition.ndim) - condition.ndim)
            return self.xp.where(condition[(..., *trailing)], left, right)

        return map_arrays(choose, if_true, if_false)

    def one_at_a_time(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """Let a vmap of a function that factorises much be a loop, where that is no slower."""
        return function

    def at_size(self, counts: Array, sizes: Sequence[int], function: Callable[..., Tree]) -> Tree:
        """Call ``function(size=...)`` with room for each count, up to the last of `sizes`."""
        (most,) = self.backend.read(self.xp.max(counts))
        return function(size=max(1, min(int(most), sizes[-1])))

    def switch(self, index: Array, branches: Sequence[Callable[[], Tree]]) -> Tree:
        """Run one branch. A later one must serve too: under vmap all take the batch's last."""
        return branches[int(self.backend.read(index)[0])]()

    # Only a library that traces or differentiates has the rest.

    def map_batch(
        self, function: Callable[..., Tree], chunk: int, shared: Any, *batched: Any
    ) -> Tree:
        """Vectorise ``function(shared, ...)`` over the leading axis, `chunk` entries at a time."""
        raise TypeError(f"{self.xp.__name__} cannot trace")

    def splits_batches(self) -> bool:
        """Say whether `map_batch` shares its entries among several devices."""
        return False

    def gated(self, is_open: Array, tree: Tree) -> Tree:
        """Return nested tuples of arrays, which have a derivative only if one condition holds."""
        raise TypeError(f"{self.xp.__name__} cannot trace")

    def can_call_out(self) -> bool:
        """Say whether a traced program may call the kernels, and the next two methods work."""
        return False

    def by_platform(
        self, program: Callable[..., Any], arrays: Sequence[Array], each: Sequence[Blank]
    ) -> list[Array]:
        """Call ``program(platform, *arrays)`` for a batch, once the platform is known."""
        raise TypeError(f"{self.xp.__name__} cannot trace")

    def on_the_host(
        self,
        name: str,
        function: Callable[..., Sequence[Array]],
        arrays: Sequence[Array],
        blanks: Sequence[Blank],
    ) -> list[Array]:
        """Call a function of NumPy's arrays from a program for the CPU. `name` must identify it."""
        raise TypeError(f"{self.xp.__name__} cannot trace")

    def with_derivative(
        self, function: Callable[..., Tree], rule: Callable[..., Tree]
    ) -> Callable[..., Tree]:
        """Give `function` the derivative ``rule(inputs, output, input_tangents)``."""
        raise TypeError(f"{self.xp.__name__} cannot differentiate")

    def symmetric_solve(
        self, system: Callable[[Tree], Tree], solve: Callable[[Tree], Tree], rhs: Tree
    ) -> Tree:
        """Return ``solve(rhs)``, to be differentiated and transposed as the inverse of `system`."""
        raise TypeError(f"{self.xp.__name__} cannot differentiate")
