"""The variance of an approximate design that was found in float32, computed again in float64."""

from functools import partial
from typing import NamedTuple

from qlasso_backends import Array, Backend

from ..._core.capped import carried_by_bounds
from ..live.form import LiveBasis, in_basis, live_basis, stated, weight_bounds
from ..live.question import Counts, Known
from ..read.question import criterion_named

# Without a prior a design may be singular. A ridge of this power of the input's precision is far
# above the square of its rounding, and far below what matters.
RIDGE_POWER = 1.25


class AtOptimum(NamedTuple):
    """What a first derivative may hold fixed, as the variance is stationary in the free weights."""

    weights: Array
    side: Array
    makers: Array  # who makes up for weights that the bounds carry along, if those may move
    counts: Counts
    basis: LiveBasis


def true_variance(
    wide: Backend,
    rows: Array,
    known: Known,
    counts: Counts,
    at: AtOptimum,
    *,
    letter: str,
    eps: float,
) -> Array:
    xp = wide.xp
    criterion = criterion_named(letter)
    question = stated(wide, rows, known, counts.n, letter, eps)
    basis = at.basis
    own_basis = partial(live_basis, wide, question, at.counts, letter)
    if question.prior.change is not None:
        basis = own_basis()
    elif known.prior is not None:
        # A prior measures every direction, also those that float32 has lost.
        has_lost = xp.astype(xp.any(basis.is_null), xp.int32)
        basis = wide.control.switch(has_lost, (lambda: at.basis, own_basis))
    runs, target, information, log_unit = in_basis(wide, question, basis, letter)
    weights = at.weights
    if at.makers is not None:
        # These are zeros, whose derivatives are those of the bounds.
        pairs = zip(weight_bounds(wide, counts), weight_bounds(wide, at.counts), strict=True)
        weights = weights + carried_by_bounds(wide, at.side, at.makers, *(x - y for x, y in pairs))

    m = runs.shape[-1]
    rows = xp.reshape(runs, (*runs.shape[:-3], -1, m))
    information = information + xp.reshape(runs * weights[..., None, None], rows.shape).mT @ rows
    ridge = eps**RIDGE_POWER if known.prior is None else 8 * wide.eps
    root = wide.linalg.inverse_root(wide.linalg.cholesky(information + ridge * wide.eye(m)))
    value = criterion.value(wide, root, target)
    return value * xp.exp(log_unit)
