"""Values on a few candidates of each problem, on the state backend.

An index is sorted. In a batch its rows have one length, which the number p pads: that stands for no
candidate, and its value is zero.
"""

import numpy as np

from qlasso_backends import Array, Backend


def _for_values(flags: Array, values: Array) -> Array:
    return flags[(..., *(None,) * (values.ndim - flags.ndim))]


def values_at(state_backend: Backend, index: Array, values: Array, wanted: Array, p: int) -> Array:
    """Return the values of the `wanted` candidates, which are zero for those not in the index."""
    xp = state_backend.xp
    rest = values.shape[index.ndim :]
    if not index.shape[-1]:
        return xp.zeros((*wanted.shape, *rest), dtype=values.dtype, device=state_backend.device)
    keys = state_backend.flat_index(index, p + 1)
    asked = state_backend.flat_index(wanted, p + 1)
    places = xp.minimum(xp.searchsorted(keys, asked), keys.shape[0] - 1)
    found = state_backend.take(xp.reshape(values, (-1, *rest)), places)
    found = found * xp.astype(
        _for_values(state_backend.take(keys, places) == asked, found), values.dtype
    )
    return xp.reshape(found, (*wanted.shape, *rest))


def on_all(state_backend: Backend, index: Array, p: int, *arrays: Array) -> list[Array]:
    """Lay the values of each array out over all p candidates."""
    if index.ndim == 1:
        return [state_backend.scatter(values, index, p) for values in arrays]
    xp = state_backend.xp
    size = index.shape[0]
    device = state_backend.device
    if not index.shape[1]:
        return [xp.zeros((size, p, *x.shape[2:]), dtype=x.dtype, device=device) for x in arrays]
    # The padding goes to one spare place at the end.
    places = xp.where(xp.reshape(index, (-1,)) < p, state_backend.flat_index(index, p), size * p)
    order = xp.argsort(places, stable=True)
    places = state_backend.take(places, order)

    def laid_out(values: Array) -> Array:
        rest = values.shape[2:]
        values = state_backend.take(xp.reshape(values, (-1, *rest)), order)
        values = state_backend.scatter(values, places, size * p + 1)
        return xp.reshape(values[:-1, ...], (size, p, *rest))

    return list(map(laid_out, arrays))


def largest(
    state_backend: Backend, index: Array, values: Array, sizes: Array, count: int
) -> tuple[Array, Array]:
    """Keep the `count` candidates of largest size. One problem keeps none of size zero."""
    if index.ndim == 1 and len(kept := np.flatnonzero(sizes)) <= count:
        return index[kept], values[kept]
    if count >= index.shape[-1]:
        return index, values
    kept = state_backend.top_k(sizes, max(count, 1))
    return state_backend.pick(index, kept), state_backend.take(values, kept)


def widened(
    state_backend: Backend, index: Array, values: Array, width: int, p: int
) -> tuple[Array, Array]:
    """Pad the rows of a batch to a length."""
    xp = state_backend.xp
    size, used = index.shape
    if used == width:
        return index, values
    nobody = xp.full((size, width - used), p, dtype=index.dtype, device=state_backend.device)
    nothing = state_backend.zeros(*nobody.shape, *values.shape[2:])
    return xp.concat([index, nobody], axis=1), xp.concat([values, nothing], axis=1)


def padded(index: Array, size: int) -> Array:
    """Add the first unused candidates to one problem's index on the host, up to a size."""
    if size == len(index):
        return index
    return np.union1d(index, np.setdiff1d(np.arange(size), index)[: size - len(index)])
