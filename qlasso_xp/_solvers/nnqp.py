"""One descent of a quadratic over the non-negative orthant, by an active-set method."""

from typing import NamedTuple

from qlasso_backends import Array, Backend

# Any outcome is a feasible descent, so a limit only defers work to the next Newton round.
MAX_SOLVES = 32


class _Search(NamedTuple):
    change: Array  # feasible, and no worse than no change
    free: Array
    careful: Array  # whether dropping in bulk has failed
    done: Array
    solves: Array


def descend(backend: Backend, hessian: Array, pull: Array, start: Array, free: Array) -> Array:
    """Return Δ with ``start + Δ ≥ 0`` that lowers ½ΔᵀHΔ − pullᵀΔ, or zero if none is found.

    Solve on the free coordinates, drop all that turn negative, and repeat. That is fast but not
    monotone: if it ends no lower, start again with Lawson–Hanson ratio steps, which are. Nothing
    dropped comes back; the caller's next round does that. Working in Δ keeps the error relative to
    the step, so that the last rounds act as iterative refinement.
    """
    xp = backend.xp
    no = backend.scalar(0) > 0

    def iterate(search: _Search) -> _Search:
        dropped = xp.where(search.free, 0.0, start)
        solved = backend.masked_solve(hessian, pull + hessian @ dropped, search.free) - dropped
        negative = search.free & (start + solved < 0)
        blocked = xp.any(negative)
        search = search._replace(solves=search.solves + 1)

        def drop_all() -> _Search:
            lower = ~blocked & (xp.vecdot(solved, hessian @ solved - 2 * pull) < 0)
            retry = ~lower & (~blocked | (search.solves >= MAX_SOLVES // 2))
            return search._replace(
                change=backend.select(lower, solved, search.change),
                free=backend.select(retry, free, search.free & ~negative),
                careful=retry,
                done=lower,
            )

        def ratio_step() -> _Search:
            direction = solved - search.change
            room = xp.where(negative, (start + search.change) / -direction, 1.0)
            length = xp.min(room)
            stopped = negative & (room <= length)
            moved = xp.where(stopped, -start, search.change + length * direction)
            failed = ~xp.all(xp.isfinite(solved))
            return search._replace(
                change=backend.select(failed, search.change, xp.maximum(moved, -start)),
                free=search.free & ~stopped,
                done=failed | ~blocked,
            )

        return backend.cond(search.careful, ratio_step, drop_all)

    first = _Search(xp.zeros_like(start), free, no, no, backend.scalar(0))
    return backend.while_loop(lambda s: ~s.done & (s.solves < MAX_SOLVES), iterate, first).change
