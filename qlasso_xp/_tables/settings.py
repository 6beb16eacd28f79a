"""Read a table of settings, as people save it. What could be misread is an error."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple
from unicodedata import category, normalize

import numpy as np

from qlasso_backends import Array, is_array

from .arrays import NUMBER, label_at, on_host, refuse_unread
from .frames import Column, columns_of, is_frame, row_labels
from .misreadings import PLAIN_NUMBER, check_frame, check_not_an_index

# A number in any locale's spelling, with what may stand before and after it, such as a unit.
NUMBER_AS_TEXT = re.compile(r"(\D*?)\(?[-+−–]?\s*[.,]?\d[\d\s.,'’_]*(?:[eE][-+−]?\d+)?\)?(\D*)")
SIGNS_BEFORE = set("$€£¥'\"=<>~≈ ")
FRACTION_OR_TIME = re.compile(
    r"[-+]?((\d+ )?\d+ ?[/⁄] ?\d+|\d* ?[¼-¾⅐-⅞]|\d+(:\d+){1,2})( ?[^\d\s]+)?"
)
# Longer columns of distinct values in no order are a sample of points, and cannot be levels.
FEW_LEVELS, MOST_LEVELS = 8, 1001


class Factor(NamedTuple):
    name: Any
    cells: Array  # numbers, or the labels of categories
    is_number: bool


@dataclass(frozen=True)
class Settings:
    """A table whose columns have not been looked at yet, since a model may use only some."""

    name: str
    columns: list[Column]
    rows: Any
    is_frame: bool = False  # if so its text may be a misread file's

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    def names(self) -> list[Any]:
        return [column.name for column in self.columns]

    def cells(self, factors: list[Factor]) -> dict[Any, Array]:
        """Return each column by its name, as it was read if it is among the factors."""
        return {x.name: x.cells for x in self.columns} | {x.name: x.cells for x in factors}

    def factor(self, name: Any, like: Factor | None = None) -> Factor:
        """Read a column; `like` is the candidates' factor that it must agree with."""
        if name not in self.names():
            raise ValueError(
                f"{self.name} lacks the column {name!r}; it has "
                f"{', '.join(map(repr, self.names()))}"
            )
        column = self.columns[self.names().index(name)]
        where = f"{self.name}, column {name!r}"
        if like is not None and not like.is_number:
            column = column._replace(is_categorical=True)
        cells = self._cleaned(column, where)
        if self.is_frame and not column.is_categorical:
            check_not_an_index(where, column)
        factor = _factor(column._replace(cells=cells), where, self.is_frame)
        if like is not None and like.is_number and not factor.is_number:
            raise ValueError(f"{where}: it must hold numbers, as it does in the settings")
        return factor

    def _cleaned(self, column: Column, where: str) -> Array:
        cells = column.cells
        if cells.dtype == object:
            texts = {x: _tidied(x) for x in _distinct(cells) if isinstance(x, str)}
            if any(text != tidy for text, tidy in texts.items()):
                tidy = (texts[x] if isinstance(x, str) else x for x in cells)
                cells = np.fromiter(tidy, dtype=object, count=len(cells))
        missing = _missing(cells)
        if missing.all():
            raise ValueError(f"{where}: it is empty; drop it")
        if missing.any():
            row = int(missing.argmax())
            label = label_at(self.rows, row)
            if all(_missing(other.cells[row : row + 1])[0] for other in self.columns):
                raise ValueError(
                    f"{self.name}, row {label!r}: the row is empty; drop empty rows, as "
                    "with dropna(how='all')"
                )
            has_text = cells.dtype == object and any(isinstance(x, str) for x in cells)
            hint = (
                "; if a level is spelt None, NA or null, pandas has read it as missing, so read "
                "the file with keep_default_na=False"
            )
            message = f"{where}, row {label!r}: the value is missing or infinite"
            raise ValueError(message + hint if has_text else message)
        return cells


def read_settings(name: str, value: Any) -> Settings:
    columns = columns_of(value)
    from_a_frame = columns is not None and is_frame(value)
    if columns is None:
        refuse_unread(name, value, TypeError)
        if isinstance(value, np.ndarray) and value.dtype.kind in "if":
            cells = np.asarray(value, float if value.dtype.kind == "f" else int)
        elif is_array(value) and not isinstance(value, np.ndarray):
            cells = on_host(value)
        else:
            cells = np.array(value, dtype=object)
        if cells.ndim not in (1, 2):
            raise TypeError(
                f"{name} must be a table: a DataFrame, a dict of columns or a 2-D array"
            )
        cells = cells.reshape(len(cells), -1) if cells.size else cells[:0].reshape(0, 0)
        columns = [Column(f"x{k}", column) for k, column in enumerate(cells.T)]
    lengths = {len(column.cells) for column in columns}
    if len(lengths) > 1:
        raise ValueError(
            f"the columns of {name} differ in length; it needs one row for each candidate, so for "
            "every combination of levels use qx.region or itertools.product"
        )
    if not columns or lengths == {0}:
        raise ValueError(f"{name} is empty")
    label, times = Counter(column.name for column in columns).most_common(1)[0]
    if times > 1:
        raise ValueError(f"{name} has {times} columns named {label!r}")
    if from_a_frame:
        check_frame(name, columns, row_labels(value))
    return Settings(name, columns, row_labels(value), from_a_frame)


def read_candidate_settings(value: Any) -> Settings:
    settings = read_settings("settings", value)
    if not isinstance(value, Mapping):
        return settings
    for name, cells in value.items():
        refuse_a_pair(name, cells)
    if len(value) > 1 and all(map(_could_be_levels, settings.columns)):
        raise ValueError(
            f"settings could be {len(settings)} candidates, one for each row of its columns, or "
            f"the levels of factors with {len(settings) ** len(value):,} combinations; pass a "
            "DataFrame for the first, and qx.region(levels) for the second"
        )
    return settings


def refuse_a_pair(name: Any, values: Any) -> None:
    """A tuple of two numbers is how a range is written."""
    is_pair = type(values) is tuple and len(values) == 2
    if is_pair and all(
        isinstance(x, NUMBER) and not isinstance(x, bool | np.bool_) for x in values
    ):
        raise ValueError(
            f"{name!r} is given as {values!r}, which could be a range or two levels; write "
            f"qx.region(ranges={{{name!r}: {values!r}}}) for the first, and {list(values)!r} for "
            "the second"
        )


def _could_be_levels(column: Column) -> bool:
    cells = column.cells[: MOST_LEVELS + 1].tolist()
    if not 2 <= len(cells) <= MOST_LEVELS or len(set(map(str, cells))) < len(cells):
        return False
    return len(cells) <= FEW_LEVELS or (
        all(isinstance(x, int | float) for x in cells) and cells == sorted(cells)
    )


def _tidied(text: str) -> str:
    return " ".join(normalize("NFC", text).split())


def _distinct(cells: Array) -> Iterable[Any]:
    """A long column has few levels, which are quicker to look at than its cells."""
    try:
        return set(cells.tolist())
    except TypeError:
        return cells


def _missing(cells: Array) -> Array:
    if cells.dtype != object:
        return ~np.isfinite(cells)

    def is_missing(cell: Any) -> bool:
        if isinstance(cell, str):
            return not cell.strip()
        return cell is None or (isinstance(cell, float | np.floating) and not math.isfinite(cell))

    if not any(map(is_missing, _distinct(cells))):
        return np.zeros(len(cells), bool)
    return np.array([is_missing(cell) for cell in cells], dtype=bool)


def _factor(column: Column, where: str, is_of_a_frame: bool) -> Factor:
    name, cells, is_categorical = column
    kinds = set(map(type, cells)) if cells.dtype == object else {cells.dtype.type}
    if is_categorical or all(issubclass(kind, bool | np.bool_) for kind in kinds):
        return Factor(name, cells, False)
    if all(issubclass(kind, NUMBER) for kind in kinds):
        cells = np.array(cells.tolist()) if cells.dtype == object else cells
        cells = cells.astype(float) if cells.dtype == object else cells
        return Factor(name, cells, True)
    _check_text(column, where, is_of_a_frame)
    return Factor(name, cells, False)


def _check_text(column: Column, where: str, is_of_a_frame: bool) -> None:
    levels = list(dict.fromkeys(column.cells))
    texts = [level for level in levels if isinstance(level, str)]
    for separator in ";\t|," if is_of_a_frame else "":
        if separator in str(column.name) and all(
            separator in text or separator == "\t" for text in texts
        ):
            raise ValueError(
                f"{where}: it looks like several columns; read the file with sep={separator!r}"
            )
    spelt = _numbers_among(texts) if is_of_a_frame else list(filter(PLAIN_NUMBER.fullmatch, texts))
    if numbers := [level for level in levels if isinstance(level, NUMBER)] + spelt:
        numeric = set(numbers)
        if 2 * len(numbers) >= len(levels) or 2 * sum(
            cell in numeric for cell in column.cells
        ) >= len(column.cells):
            odd = next(
                (x for x in texts if x not in numeric),
                next((x for x in texts if "," in x), (texts or levels)[0]),
            )
            raise ValueError(
                f"{where}: it holds numbers stored as text, such as {odd!r}; convert them "
                "(for decimal commas, read the file with decimal=','), or if they are labels make "
                "the column categorical"
            )
    if len(texts) < len(levels):
        odd = next(level for level in levels if not isinstance(level, str))
        raise ValueError(
            f"{where}: {odd!r} is neither a number nor text; convert it, or make the "
            "column categorical"
        )
    if is_of_a_frame:
        _check_labels(texts, where)


def _check_labels(texts: list[str], where: str) -> None:
    quantities = [text for text in texts if FRACTION_OR_TIME.fullmatch(text)]
    if 2 * len(quantities) > len(texts):
        raise ValueError(
            f"{where}: it holds fractions or times, such as {quantities[0]!r}; convert them to "
            "numbers, or if they are labels make the column categorical"
        )
    spellings: dict[str, str] = {}
    for text in texts:
        visible = "".join(x for x in normalize("NFKC", text) if category(x) != "Cf")
        plain = visible.strip().casefold().rstrip(".")
        if (other := spellings.setdefault(plain, text)) != text:
            raise ValueError(
                f"{where}: {other!r} and {text!r} differ only in case, punctuation or an "
                "invisible character; spell them "
                "alike, or if they are two levels make the column categorical"
            )


def _numbers_among(texts: list[str]) -> list[str]:
    """Return the texts that spell a number: bare, or with the unit that most of the column has."""
    matches = [(text, match) for text in texts if (match := NUMBER_AS_TEXT.fullmatch(text))]
    units = {text: match[2].strip() for text, match in matches if set(match[1]) <= SIGNS_BEFORE}
    shared = Counter(units.values())
    return [
        text for text, unit in units.items() if not unit or shared[unit] > max(1, len(units) / 2)
    ]
