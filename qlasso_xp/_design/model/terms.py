"""Whether some settings can estimate every term of a model, and why not."""

import numpy as np

from qlasso_backends import Array, host_backend

from ..read.settings import Factor
from ..read.tables import Table
from .basis import find_basis
from .candidates import Candidates
from .estimability import explain_dependence

# Shares that were copied from a table sum to a constant within about this.
ROUNDED_SHARES = 1e-6


def check_every_term(table: Table, observed: Array, factors: list[Factor]) -> None:
    host = host_backend()
    candidates = Candidates(host, table.values.T, np.ones(()))
    basis, _ = find_basis(candidates, observed, observed[:0], host.eps)
    if not basis.null.size:
        return
    cause = explain_dependence(basis.null, table.column_names(), basis.resolution, noun="term")
    remedy = (
        "drop any column that is not a factor, add levels or candidates, choose a smaller model or "
        "a formula, or give a prior_cov"
    )
    if parts := _mixture_among(factors):
        cause = f"{', '.join(map(repr, parts))} have a constant sum, so they are a mixture"
        remedy = (
            f"that needs Scheffé's model: pass qx.region(ranges=..., mixture={parts}), or a "
            f"formula without an intercept, such as '0 + ({' + '.join(map(str, parts))})**2'"
        )
    raise ValueError(f"the settings cannot estimate every term of the model: {cause}; {remedy}")


def _mixture_among(factors: list[Factor]) -> list[str]:
    numbers = [x for x in factors if x.is_number and np.ptp(x.cells) > 0]
    if len(numbers) < 2:
        return []
    cells = np.column_stack([x.cells for x in numbers]).astype(float)
    shares = np.linalg.lstsq(cells, np.ones(len(cells)))[0]
    inside = shares > shares.max() / 2
    totals = cells[:, inside].sum(axis=1)
    if inside.sum() < 2 or np.ptp(totals) > ROUNDED_SHARES * abs(totals[0]):
        return []
    return [x.name for x, is_part in zip(numbers, inside, strict=True) if is_part]
