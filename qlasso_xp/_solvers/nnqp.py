"""One descent of a quadratic over the non-negative orthant, by an active-set method.

Leading axes are a batch, whose problems leave each loop as they end.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, Backend

from .._core.box_qp import Quadratic, minimise
from .._tuning.sizes import FEW_COORDINATES, SMALLEST_GUESS

# Any outcome is a feasible descent, so a limit only defers work to the next Newton round.
MAX_SOLVES = 32
# Solves after which a dropped coordinate may still come back. Without a limit, that can cycle.
EXCHANGES = 5
# A projected step tries so many lengths, each half the last, and then the ratio step itself.
HALVINGS = 11
# A guess at the support needs the interior-point method only this far.
ROUGH = 1e-6


class _Program(NamedTuple):
    """Lower ΔᵀHΔ − 2 pullᵀΔ over Δ ≥ floor."""

    hessian: Array
    negative_gradient: Array
    floor: Array
    allowed: Array
    first_free: Array
    enough: Array  # the least decrease that counts


class _Search(NamedTuple):
    change: Array  # feasible, and no worse than no change
    free: Array
    done: Array
    careful: Array  # whether pivoting in bulk has failed
    solves: Array


def _copies(
    backend: Backend, hessian: Array, negative_gradient: Array, level: Array, start: Array
) -> Array:
    """Mark the zero coordinates that repeat a positive or an earlier one.

    They would share its weight for good, and swell the support beyond what a design needs.
    """
    xp = backend.xp
    slack = 16 * backend.eps
    unused = start == 0
    noise = slack * (xp.max(xp.abs(negative_gradient), axis=-1, keepdims=True) + level)
    if backend.on_host:
        # Copies tie in their gradient, which is quicker to see.
        ranked = np.sort(np.where(unused, negative_gradient, -np.inf))
        if not (ranked[..., 1:] - ranked[..., :-1] <= noise).any():
            return start < 0
    order = backend.arange(negative_gradient.shape[-1])
    halves = (1 - slack) / 2 * backend.linalg.diagonal(hessian)
    alike = hessian >= halves[..., None] + halves[..., None, :]
    # Neighbours on a fine grid are as close in the Hessian, but differ in their gradient.
    no_better = negative_gradient[..., None] <= (negative_gradient + noise)[..., None, :]
    first = ~unused[..., None, :] | (order < order[:, None])
    return unused & xp.any(alike & no_better & first, axis=-1)


def likely_positive(
    hessian: Array, negative_gradient: Array, start: Array, allowed: Array
) -> Array:
    """Guess which coordinates end up positive, on the host; the guess may be wrong.

    With more candidates than the rank and a small λ the QP is nearly a linear program. Active-set
    methods then gain one coordinate for each factorisation, and this needs about ten in all.
    """
    box = np.zeros(len(start)), np.where(allowed, np.inf, 0.0)
    return minimise(Quadratic(hessian, negative_gradient, start), box, close=ROUGH) > 0


def descend(
    backend: Backend,
    hessian: Array,
    slopes: Array,
    level: Array,
    start: Array,
    allowed: Array,
    damping: Array,
    *,
    singular: bool = False,
) -> Array:
    """Return Δ with ``start + Δ ≥ 0`` that lowers ΔᵀHΔ − 2 pullᵀΔ, or zero if none is found.

    The negative gradient is ``slopes − level``. Coordinates that are not `allowed` end at
    zero. The diagonal is raised by the share `damping`, in place.

    Solve on the free coordinates, drop all that turn negative, and repeat. That is fast but not
    monotone: if it ends too high, start again with projected steps, which are at least as good as
    Lawson and Hanson's ratio steps. Working in Δ keeps the error relative to the step, so that the
    caller's last rounds act as iterative refinement.

    On a `singular` Hessian the projected steps are slow, so the bulk method first gets a second try
    from a better guess, for one problem on the host.
    """
    xp = backend.xp
    control = backend.control
    level = level[..., None]
    negative_gradient = slopes - level
    allowed = allowed & ~_copies(backend, hessian, negative_gradient, level, start)
    diagonal = backend.linalg.diagonal(hessian)
    # Asking for half of what the best single coordinate would gain rules out idling.
    free = allowed & ((start > 0) | (negative_gradient > 0))
    rising = xp.where(free, xp.maximum(negative_gradient, 0.0), 0.0)
    enough = xp.max(rising * (rising / diagonal), axis=-1) / (2 + 2 * damping)
    hessian = backend.linalg.add_diagonal(hessian, damping[..., None] * diagonal)
    program = _Program(hessian, negative_gradient, -start, allowed, free, enough)
    count = xp.zeros_like(enough)
    first = _Search(xp.zeros_like(start), free, count > 0, count > 0, count)
    iterate = partial(_iterate, backend)

    def going(search: _Search) -> Array:
        return ~search.done & (search.solves < MAX_SOLVES)

    if singular and backend.on_host and start.ndim == 1 and len(start) >= SMALLEST_GUESS:
        tried = control.while_each(lambda x: going(x) & ~x.careful, iterate, program, first)
        if tried.done:
            return tried.change
        first = first._replace(free=likely_positive(hessian, negative_gradient, start, allowed))
    return control.while_each(going, iterate, program, first).change


def _iterate(backend: Backend, program: _Program, search: _Search) -> _Search:
    held = backend.xp.where(search.free, 0.0, program.floor)
    rhs = program.negative_gradient - backend.matvec(program.hessian, held)
    solved = backend.linalg.masked_solve(program.hessian, rhs, search.free) + held
    search = search._replace(solves=search.solves + 1)
    steps = partial(_project, backend), partial(_pivot, backend)
    return backend.control.cond_each(search.careful, *steps, (program, search, solved))


def _pivot(backend: Backend, program: _Program, search: _Search, solved: Array) -> _Search:
    """Drop every coordinate that falls below its floor, and end once none does."""
    select = backend.control.select
    negative = solved < program.floor
    solves = search.solves
    feasible = ~backend.xp.any(negative, axis=-1)
    slack = program.negative_gradient - backend.matvec(program.hessian, solved)
    lower = feasible & (backend.dot(solved, program.negative_gradient + slack) > program.enough)
    retry = ~lower & (feasible | (solves >= MAX_SOLVES // 2))
    returning = program.allowed & (slack > 0) & (solves <= EXCHANGES)[..., None]
    free = select(retry, program.first_free, (search.free | returning) ^ negative)
    return _Search(select(lower, solved, search.change), free, lower, retry, solves)


def _project(backend: Backend, program: _Program, search: _Search, solved: Array) -> _Search:
    """Take the ratio step, or with many coordinates the best of some projected steps."""
    xp = backend.xp
    floor = program.floor
    negative = solved < floor
    direction = solved - search.change
    room = xp.where(negative, (floor - search.change) / direction, 1.0)
    length = xp.min(room, axis=-1, keepdims=True)
    if floor.shape[-1] > FEW_COORDINATES:
        length = _best_length(backend, program, search.change, direction, length)
    stopped = negative & (room <= length)
    moved = xp.where(stopped, floor, xp.maximum(search.change + length * direction, floor))
    sound = xp.all(xp.isfinite(solved), axis=-1)
    change = backend.control.select(sound, moved, search.change)
    done = ~(sound & xp.any(negative, axis=-1))
    return _Search(change, search.free & ~stopped, done, search.careful, search.solves)


def _best_length(
    backend: Backend, program: _Program, change: Array, direction: Array, shortest: Array
) -> Array:
    def along(axis: Array) -> Array:
        return axis[..., None, :]

    xp = backend.xp
    hessian, negative_gradient, floor, *_ = program
    powers = xp.astype(backend.arange(HALVINGS + 1), backend.dtype)
    lengths = xp.maximum(xp.where(powers < HALVINGS, 0.5**powers, 0.0), shortest)
    trials = xp.maximum(along(change) + lengths[..., None] * along(direction), along(floor))
    values = backend.dot(trials, trials @ hessian - 2 * along(negative_gradient))
    return backend.pick(lengths, xp.argmin(values, axis=-1, keepdims=True))
