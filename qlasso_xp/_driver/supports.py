"""Values on a few candidates of each problem, in the books.

An index is sorted. In a batch its rows have one length, which the number p pads: that stands for no
candidate, and its value is zero.
"""

import numpy as np

from qlasso_backends import Array, Backend


def _for_values(flags: Array, values: Array) -> Array:
    return flags[(..., *(None,) * (values.ndim - flags.ndim))]


def values_at(books: Backend, index: Array, values: Array, wanted: Array, p: int) -> Array:
    """Return the values of the `wanted` candidates, which are zero for those not in the index."""
    xp, rest = books.xp, values.shape[index.ndim :]
    if not index.shape[-1]:
        return xp.zeros((*wanted.shape, *rest), dtype=values.dtype, device=books.device)
    keys, asked = books.flat_index(index, p + 1), books.flat_index(wanted, p + 1)
    places = xp.minimum(xp.searchsorted(keys, asked), keys.shape[0] - 1)
    found = books.take(xp.reshape(values, (-1, *rest)), places)
    found = found * xp.astype(_for_values(books.take(keys, places) == asked, found), values.dtype)
    return xp.reshape(found, (*wanted.shape, *rest))


def on_all(books: Backend, index: Array, values: Array, p: int) -> Array:
    """Lay values out over all p candidates."""
    if index.ndim == 1:
        return books.scatter(values, index, p)
    xp, size, rest = books.xp, index.shape[0], values.shape[2:]
    if not index.shape[1]:
        return xp.zeros((size, p, *rest), dtype=values.dtype, device=books.device)
    # The padding goes to one spare place at the end.
    places = xp.where(xp.reshape(index, (-1,)) < p, books.flat_index(index, p), size * p)
    order = xp.argsort(places)
    values = books.take(xp.reshape(values, (-1, *rest)), order)
    laid_out = books.scatter(values, books.take(places, order), size * p + 1)
    return xp.reshape(laid_out[:-1, ...], (size, p, *rest))


def largest(
    books: Backend, index: Array, values: Array, sizes: Array, count: int
) -> tuple[Array, Array]:
    """Keep the `count` candidates of largest size. One problem keeps none of size zero."""
    if index.ndim == 1 and len(kept := np.flatnonzero(sizes)) <= count:
        return index[kept], values[kept]
    if count >= index.shape[-1]:
        return index, values
    kept = books.top_k(sizes, max(count, 1))
    return books.pick(index, kept), books.take(values, kept)


def widened(books: Backend, index: Array, values: Array, width: int, p: int) -> tuple[Array, Array]:
    """Pad the rows of a batch to a length."""
    xp, (size, used) = books.xp, index.shape
    if used == width:
        return index, values
    nobody = xp.full((size, width - used), p, dtype=index.dtype, device=books.device)
    nothing = books.zeros(*nobody.shape, *values.shape[2:])
    return xp.concat([index, nobody], axis=1), xp.concat([values, nothing], axis=1)


def padded(index: Array, size: int) -> Array:
    """Add the first unused candidates to one problem's index on the host, up to a size."""
    if size == len(index):
        return index
    return np.union1d(index, np.setdiff1d(np.arange(size), index)[: size - len(index)])
