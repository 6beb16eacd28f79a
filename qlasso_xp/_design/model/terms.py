"""Whether some settings can estimate every term of a model, and why not."""

import numpy as np

from qlasso_backends import Array

from ..._tables.arrays import Table, label_at
from ..._tables.settings import Factor, Settings
from .basis import basis_on_the_host
from .estimability import explain_dependence, split_directions

# Shares that were copied from a table sum to a constant within about this.
ROUNDED_SHARES = 1e-6
# Those of a blend that was made may have been noted to two digits, each with this error.
NOTED_SHARE = 0.006


def check_every_term(table: Table, observed: Array, factors: list[Factor], accuracy: float) -> None:
    p, m = table.values.shape
    some = table.values[np.random.default_rng(0).permutation(p)[: 2 * m]]
    if not split_directions(some, max(1e-9, 100 * accuracy))[1].size:
        return
    basis = basis_on_the_host(table.values, observed, accuracy)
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
    if fixed := [x for x in factors if x.is_number and np.ptp(x.cells) <= 1e-9 * abs(x.cells[0])]:
        name = fixed[0].name
        value = float(f"{fixed[0].cells[0]:.9g}")
        cause = f"{name!r} is {value:g} in every candidate"
        remedy = f"leave it out of the model; in a region, give it the range {(value, value)}"
    raise ValueError(f"the settings cannot estimate every term of the model: {cause}; {remedy}")


def check_totals(candidates: list[Factor], other: Settings) -> None:
    """Raise if the candidates are blends, and some other settings sum to something else."""
    names = _mixture_among(candidates)
    parts = [x for x in candidates if x.name in names]
    if not parts or not {x.name for x in parts} <= set(other.names()):
        return
    total = sum(float(x.cells[0]) for x in parts)
    totals = np.sum([other.factor(x.name, like=x).cells for x in parts], axis=0, dtype=float)
    if (is_off := np.abs(totals - total) > NOTED_SHARE * len(parts) * abs(total)).any():
        row = int(is_off.argmax())
        raise ValueError(
            f"{other.name}, row {label_at(other.rows, row)!r}: "
            f"{' + '.join(str(x.name) for x in parts)} is {totals[row]:g}, but in every candidate "
            f"it is {total:g}; convert percentages to the candidates' "
            "units, and drop any row of totals"
        )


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
