"""From settings to the rows of a linear model: a named one, or a formula."""

import itertools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import helmert

from qlasso_backends import Array

from ..read.settings import Factor, Settings

MODELS = ("linear", "interactions", "quadratic")

Terms = list[tuple[str, Array]]


class Coding(NamedTuple):
    """What is learnt from the candidates, and then applied alike to other settings."""

    factors: list[Factor]
    terms: Callable[[list[Factor]], Terms]

    def rows(self, settings: Settings) -> Array:
        factors = [settings.factor(own.name, like=own) for own in self.factors]
        for own, other in zip(self.factors, factors, strict=True):
            if not own.is_number and (unknown := set(other.cells) - set(own.cells)):
                raise ValueError(
                    f"{settings.name}, column {own.name!r}: no candidate has the level "
                    f"{_levels(list(unknown))[0]!r}; to allow no runs at a level, keep its rows "
                    "in the settings and give them a max_counts of 0"
                )
        return matrix_of(self.terms(factors), len(settings))


def matrix_of(terms: Terms, count: int) -> Array:
    return np.column_stack([np.broadcast_to(values, count) for _, values in terms]).astype(float)


def coding_for(model: Any, settings: Settings) -> Coding:
    if not isinstance(model, str):
        raise TypeError(
            f"model must be one of {', '.join(map(repr, MODELS))}, or a formula; got {model!r}"
        )
    if model not in MODELS:
        return _formula_coding(model, settings)
    factors = [settings.factor(name) for name in settings.names()]
    for factor in factors:
        if len(set(factor.cells.tolist())) == 1:
            raise ValueError(
                f"settings, column {factor.name!r}: it has one level only, so its effect "
                "cannot be estimated; drop it"
            )
    return Coding(factors, lambda given: _named_terms(model, factors, given))


def _levels(cells: Any) -> list[Any]:
    levels = {cell.item() if isinstance(cell, np.generic) else cell for cell in cells}
    return sorted(levels, key=lambda level: (isinstance(level, str), str(level)))


def _main_effect(own: Factor, given: Factor) -> Terms:
    if own.is_number:
        low, high = float(own.cells.min()), float(own.cells.max())
        return [
            (
                str(own.name),
                (given.cells.astype(float) - (low / 2 + high / 2)) / (high / 2 - low / 2),
            )
        ]
    # Orthogonal contrasts with a mean square of one: two levels are ±1, and no level is special.
    levels = _levels(own.cells)
    places = {level: k for k, level in enumerate(levels)}
    codes = (-math.sqrt(len(levels)) * helmert(len(levels)))[
        :, [places[cell] for cell in given.cells]
    ]
    return [(f"{own.name}[{level}]", code) for level, code in zip(levels[1:], codes, strict=True)]


def _named_terms(model: str, own: list[Factor], given: list[Factor]) -> Terms:
    mains = list(map(_main_effect, own, given))
    terms = [("Intercept", np.ones(1)), *itertools.chain(*mains)]
    if model != "linear":
        for first, second in itertools.combinations(mains, 2):
            terms += [(f"{left}:{right}", x * y) for left, x in first for right, y in second]
    if model == "quadratic":
        terms += [
            (f"{main[0][0]}^2", main[0][1] ** 2)
            for main, factor in zip(mains, own, strict=True)
            if factor.is_number
        ]
    return terms


def _formula_coding(formula: str, settings: Settings) -> Coding:
    names = {str(name): name for name in settings.names()}
    if formula.isidentifier() and formula not in names:
        raise ValueError(
            f"unknown model {formula!r}; choose from {', '.join(map(repr, MODELS))}, or "
            "give a formula"
        )
    try:
        import formulaic
        import pandas
    except ImportError:
        raise ImportError(
            "a formula needs formulaic, from the extra 'formula': pip install formulaic"
        ) from None

    def frame(factors: list[Factor], own: list[Factor], count: int) -> Any:
        columns = {
            str(x.name): x.cells.astype(float)
            if x.is_number
            else pandas.Categorical(x.cells.tolist(), _levels(like.cells))
            for x, like in zip(factors, own, strict=True)
        }
        return pandas.DataFrame(columns, index=range(count))

    try:
        parsed: Any = formulaic.Formula(
            formula, _context={"__formulaic_variables_available__": list(names)}
        )
        # The response plays no part in a design.
        parsed = getattr(parsed, "rhs", parsed)
        used = _used_columns(parsed, list(names))
        factors = [settings.factor(names[name]) for name in used]
        data = frame(factors, factors, len(settings))
        spec = parsed.get_model_matrix(
            data, context={}, na_action="raise", output="numpy"
        ).model_spec
    except formulaic.errors.FormulaicError as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        raise ValueError(
            f"the formula {formula!r} does not fit the columns {', '.join(map(repr, names))} (put "
            f"a name that is not one word in `backticks`): {cause}"
        ) from None

    def terms(given: list[Factor]) -> Terms:
        matrix = np.asarray(
            spec.get_model_matrix(
                frame(given, factors, len(given[0].cells) if given else 1), context={}
            )
        )
        return list(zip(spec.column_names, matrix.T, strict=True))

    return Coding(factors, terms)


def _used_columns(formula: Any, names: list[str]) -> list[str]:
    """Return the columns whose names stand in a formula, as a word or in quotes."""
    texts = [factor.expr for term in formula for factor in term.factors]
    return [
        name
        for name in names
        if any(re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", text) for text in texts)
    ]
