"""From the supports that the host's kernel proposes to iterates, with nothing taken on trust."""

import numpy as np

from qlasso_backends import Array, Backend, Lassos, Proposal, column_ranges

from .._core.certificate import Iterate, summarise
from .._core.inputs import lasso
from .members import Task

# A copy of so many numbers from A is still in the cache when it is multiplied.
GATHERED_ELEMENTS = 2**17


def judged(
    host: Backend, lassos: Lassos, index: Array, found: Proposal, task: Task, p: int
) -> Iterate | None:
    """Summarise the points from A's own columns. Return None unless all are points of their pools.

    The kernel's arrays have a batch axis, and the result has one if the task has.
    """
    is_used = found.coef != 0
    places = _places(lassos, index, is_used, p)
    if places is None:
        return None
    fit, scores, squared_norms = _products(lassos.A, places, found)
    parts = index, found.coef[..., None, None], found.dual[..., None], scores, fit[..., None]
    if not task.lam.ndim:
        parts = tuple(part[0] for part in parts)
        squared_norms = squared_norms[0]
    index, coef, dual, scores, fit = parts
    on_supports = lasso(host, lassos.A[0], *task).surveyed(squared_norms, None)
    summary = summarise(on_supports, coef, dual, scores, fit)
    # No later step need recover from a point that is far worse than zero.
    is_sound = summary.objective <= 2 * summary.target_square
    return Iterate(index, coef, dual, summary) if is_sound.all() else None


def _places(lassos: Lassos, index: Array, is_used: Array, p: int) -> Array | None:
    """Return where each candidate is in the kernel's A, if every index is as it must be."""
    is_named = (index >= 0) & (index < p)
    is_sorted = (index[:, 1:] > index[:, :-1]) | (index[:, 1:] == p)
    if not (is_sorted.all() and np.where(is_used, is_named, is_named | (index == p)).all()):
        return None
    if lassos.A.shape[2] == p:
        return np.where(is_used, index, 0)
    # Each row's candidates are numbered on from the last row's, so that one search finds all.
    rows = np.arange(len(index))[:, None]
    keys = (lassos.pools + p * rows).ravel()
    wanted = index + p * rows
    places = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    if (is_used & (keys[places] != wanted)).any():
        return None
    return np.where(is_used, places - lassos.pools.shape[1] * rows, 0)


def _products(A: Array, places: Array, found: Proposal) -> tuple[Array, Array, Array]:
    """Return AX, and the support's scores and squared norms."""
    count, width = places.shape
    dtype = found.coef.dtype
    fit = np.empty(found.dual.shape, dtype)
    scores, squared_norms = np.empty((2, count, width), dtype)
    for run in column_ranges(count, GATHERED_ELEMENTS // (A.shape[1] * max(width, 1))):
        if len(A) == 1:
            rows = A[0].T[places[run]]
        else:
            rows = A.mT[np.arange(run.start, run.stop)[:, None], places[run]]
        rows = np.asarray(rows, dtype)
        np.matmul(found.coef[run, None], rows, out=fit[run, None])
        np.matmul(rows, found.dual[run, :, None], out=scores[run, :, None])
        np.einsum("bsm,bsm->bs", rows, rows, out=squared_norms[run])
    return fit, np.abs(scores), squared_norms
