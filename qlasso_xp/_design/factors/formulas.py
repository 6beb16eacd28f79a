"""Models that are given as a formula, through formulaic."""

import math
import re
import warnings
from typing import Any

import numpy as np

from qlasso_backends import Array

from ..._tables.settings import Factor, Settings
from .coding import MODELS, Coding, check_size, levels_of

NAME = r"(?:[^\W\d][\w.]*|`[^`]+`)"
CALL = re.compile(r"(?<=\w)\([^()]*\)|\{[^{}]*\}")
# A name to a power, bare or alone in brackets, or times itself.
LOST_POWERS = [
    re.compile(rf"(?<![\w.])({NAME})\s*(?:(?:\*\*|\^)\s*[2-9]|[*:]\s*\1(?![\w.(]))"),
    re.compile(rf"\(\s*({NAME})\s*\)\s*(?:\*\*|\^)\s*[2-9]"),
]


def formula_coding(formula: str, settings: Settings, most_terms: int) -> Coding:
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
            else pandas.Categorical(x.cells.tolist(), levels_of(like.cells))
            for x, like in zip(factors, own, strict=True)
        }
        return pandas.DataFrame(columns, index=range(count))

    try:
        parsed: Any = formulaic.Formula(
            formula, _context={"__formulaic_variables_available__": list(names)}
        )
        # The response plays no part in a design.
        parsed = getattr(parsed, "rhs", parsed)
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise ValueError(
                f"the formula {formula!r} has several parts, as '|' makes for random effects, "
                "which are not supported; for blocks as fixed effects, write C(block) as a term"
            )
        texts = [[factor.expr for factor in term.factors] for term in parsed]
        used = _used_columns([x for term in texts for x in term], list(names))
        factors = [settings.factor(names[name]) for name in used]
        _check_terms(texts, factors, most_terms)
        data = frame(factors, factors, len(settings))
        spec = parsed.get_model_matrix(
            data, context={}, na_action="raise", output="numpy"
        ).model_spec
    except formulaic.errors.FormulaicError as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        if "^" in formula and re.search("xor|\\^:", cause):
            raise ValueError(
                f"the formula {formula!r} has '^' inside a function, where it is Python's "
                "exclusive or; write a power with '**', as in I(x**2)"
            ) from None
        raise ValueError(
            f"the formula {formula!r} does not fit the columns {', '.join(map(repr, names))} (put "
            f"a name that is not one word in `backticks`): {cause}"
        ) from None

    _refuse_lost_powers(formula, names)

    def matrix(given: list[Factor]) -> Array:
        data = frame(given, factors, len(given[0].cells) if given else 1)
        with warnings.catch_warnings():
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            try:
                return np.asarray(spec.get_model_matrix(data, context={}), dtype=float)
            except (formulaic.errors.DataMismatchWarning, formulaic.errors.FormulaicError) as error:
                raise ValueError(_mismatch(error, texts, factors, given)) from None

    return Coding(factors, list(spec.column_names), matrix)


def _as_categories(texts: list[list[str]], factors: list[Factor]) -> list[Factor]:
    """Return the factors that some term treats as categories."""
    wrapped = [x for term in texts for x in term if x.startswith("C(")]
    names = _used_columns(wrapped, [str(x.name) for x in factors])
    return [x for x in factors if not x.is_number or str(x.name) in names]


def _mismatch(
    error: Exception, texts: list[list[str]], own: list[Factor], given: list[Factor]
) -> str:
    cells = {x.name: x.cells for x in given}
    for factor in _as_categories(texts, own):
        if unknown := set(cells[factor.name].tolist()) - set(factor.cells.tolist()):
            return (
                f"column {factor.name!r}: no candidate has the level {levels_of(unknown)[0]!r}, so "
                "the formula's C() has no term for it; add it to the settings, with a max_counts "
                "of 0 if it is to get no runs"
            )
    return f"the formula cannot be applied to these settings: {error}"


def _check_terms(texts: list[list[str]], factors: list[Factor], most: int) -> None:
    sizes = {x.name: len(set(x.cells.tolist())) for x in _as_categories(texts, factors)}
    widths = {str(name): size - 1 for name, size in sizes.items()}
    widths = {
        x: widths[x] for x in widths if not any(y.is_number and str(y.name) == x for y in factors)
    } | {f"C({name})": width for name, width in widths.items()}
    check_size(sum(math.prod(widths.get(x, 1) for x in term) for term in texts), sizes, most)


def _refuse_lost_powers(formula: str, names: dict[str, Any]) -> None:
    bare = formula
    while (shorter := CALL.sub("_", bare)) != bare:
        bare = shorter
    found = (match[1] for pattern in LOST_POWERS for match in pattern.finditer(bare))
    if (name := next((x for x in found if x.strip("`") in names), None)) is not None:
        raise ValueError(
            f"in the formula {formula!r}, a power or product of {name} with itself is just {name}, "
            f"so the model would have no such term; for a square, write I({name}**2)"
        )


def _used_columns(texts: list[str], names: list[str]) -> list[str]:
    """Return the columns whose names stand in a formula, as a word or in quotes."""
    return [
        name
        for name in names
        if any(re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", text) for text in texts)
    ]
