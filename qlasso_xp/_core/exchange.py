"""What one run more, or one exchanged for another, does to a criterion.

Candidates are blocks Rᵢ of q rows. Under a covariance C and a tangent target T, two of them have
the leverage RᵢCRⱼᵀ and the relevance RᵢCTTᵀCRⱼᵀ. Leading axes are any draws, and then a batch.
"""

from typing import NamedTuple

from qlasso_backends import Array, Backend

from .criteria import Criterion


class Side(NamedTuple):
    """Blocks of q × q for candidates to add, for runs to remove, or between the two."""

    pivot: Array  # I + RCRᵀ to add, I − RCRᵀ to remove, and RᵢCRⱼᵀ between
    relevance: Array  # None without a tangent target


def row_products(backend: Backend, left: Array, right: Array) -> Array:
    """Return LᵢRᵢᵀ for blocks (..., q, k)."""
    return backend.dot(left[..., :, None, :], right[..., None, :, :])


def addition_gains(backend: Backend, criterion: Criterion, added: Side) -> Array:
    """Return the gain from one more run of each candidate; blocks are (..., N, q, q)."""
    linalg = backend.xp.linalg
    if added.pivot.shape[-1] == 1:
        growth = added.pivot[..., 0, 0]
        return criterion.gain(backend, growth, lambda: added.relevance[..., 0, 0] / growth)
    return criterion.gain(
        backend, linalg.det(added.pivot), lambda: linalg.trace(linalg.solve(*added))
    )


def exchange_gains(
    backend: Backend, criterion: Criterion, removed: Side, added: Side, between: Side
) -> Array:
    """Return the gain from replacing each of s runs by each of N candidates, as (..., s, N).

    Blocks are (..., s, q, q), (..., N, q, q) and (..., s, N, q, q); `between` is overwritten. By
    Woodbury's identity, with signs S = diag(I, −I) and the pair's leverages G and relevances H,
    det M grows by the factor |det(S + G)|, and tr TᵀCT falls by tr (S + G)⁻¹H.
    """
    xp = backend.xp
    q = added.pivot.shape[-1]
    if q > 1:
        pivots = _pairs(backend, added.pivot, between.pivot, -removed.pivot)
        growth = (-1) ** q * xp.linalg.det(pivots)

        def block_drop() -> Array:
            regular = xp.where((growth > 0)[..., None, None], pivots, backend.eye(2 * q))
            relevances = _pairs(backend, added.relevance, between.relevance, removed.relevance)
            drops = xp.linalg.trace(xp.linalg.solve(regular, relevances))
            return xp.where(growth > 0, drops, -xp.inf)

        return criterion.gain(backend, growth, block_drop)

    # A run's leverage is below its noise, and rounding must not make it seem otherwise.
    kept = xp.maximum(removed.pivot[..., 0], backend.eps**2)
    grown = added.pivot[..., None, :, 0, 0]
    cross = between.pivot[..., 0, 0]
    growth = kept * grown

    def drop() -> Array:
        total = between.relevance[..., 0, 0]
        total *= cross
        total *= 2
        factors = xp.concat([kept, -removed.relevance[..., 0]], axis=-1)
        total += factors @ xp.concat([added.relevance[..., None, :, 0, 0], grown], axis=-2)
        total /= growth
        return total

    growth += cross * cross
    return criterion.gain(backend, growth, drop)


def best_exchange(backend: Backend, gains: Array) -> tuple[Array, Array, Array]:
    """Return the run, the candidate and the gain of the best of (b, s, N) exchanges."""
    xp = backend.xp
    count, _, size = gains.shape
    flat = xp.reshape(gains, (count, -1))
    best = xp.argmax(flat, axis=-1, keepdims=True)
    return best[:, 0] // size, best[:, 0] % size, backend.pick(flat, best)[:, 0]


def _pairs(backend: Backend, added: Array, between: Array, removed: Array) -> Array:
    xp = backend.xp
    added, between, removed = xp.broadcast_arrays(
        added[..., None, :, :, :], between, removed[..., None, :, :]
    )
    halves = xp.concat([added, between.mT], axis=-1), xp.concat([between, removed], axis=-1)
    return xp.concat(halves, axis=-2)
