"""What turns settings into the rows of a linear model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array

from ..._tables.settings import Factor, Settings
from ..._tuning.effort import MOST_PARAMETERS

MODELS = ("linear", "interactions", "quadratic")
# Where no change of coordinates is needed, the model's matrix may have this many entries.
MOST_CELLS = 2**29
# A column with more labels than this is blamed for a model that is too large.
MANY_LEVELS = 30


class Coding(NamedTuple):
    """What is learnt from the candidates, and then applied alike to other settings."""

    factors: list[Factor]
    names: list[str]  # of the terms
    matrix: Callable[[list[Factor]], Array]  # a row for each row of the factors' cells
    # The rows' mean outer product, from independent factors' values and their shares.
    moments: Callable[[list[tuple[Factor, Array]]], Array] | None = None

    def rows(self, settings: Settings) -> Array:
        factors = [settings.factor(own.name, like=own) for own in self.factors]
        for own, other in zip(self.factors, factors, strict=True):
            if not own.is_number and (unknown := set(other.cells) - set(own.cells)):
                raise ValueError(
                    f"{settings.name}, column {own.name!r}: no candidate has the level "
                    f"{levels_of(list(unknown))[0]!r}; to allow no runs at a level, keep its rows "
                    "in the settings and give them a max_counts of 0"
                )
        return self.rows_of(factors, len(settings))

    def rows_of(self, factors: list[Factor], count: int) -> Array:
        """A formula of the intercept alone has no factor to give the `count`."""
        return self.matrix(factors) if factors else np.repeat(self.matrix(factors), count, axis=0)


def check_size(terms: int, sizes: dict[Any, int], most: int) -> None:
    """Refuse a model that is too large before it is built; `sizes` are the columns' levels."""
    if terms <= most:
        return
    name = max(sizes, key=sizes.__getitem__, default=None)
    if name is not None and sizes[name] > MANY_LEVELS:
        raise ValueError(
            f"settings, column {name!r}: it has {sizes[name]:,} distinct labels, which give the "
            f"model {terms:,} terms where at most {most:,} can be estimated; if it holds "
            "identifiers, drop it or make it the index"
        )
    if terms > max(most, MOST_PARAMETERS):
        raise ValueError(
            f"the model has {terms:,} terms, and at most {MOST_PARAMETERS:,} are supported; "
            "choose a smaller model, or fewer factors or levels"
        )


def levels_of(cells: Any) -> list[Any]:
    levels = {cell.item() if isinstance(cell, np.generic) else cell for cell in set(cells)}
    return sorted(levels, key=lambda level: (isinstance(level, str), str(level)))
