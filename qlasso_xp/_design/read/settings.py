"""Read a table of settings, as people save it. What could be misread is an error."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from qlasso_backends import Array, is_array

from .frames import Column, columns_of, row_labels
from .misreadings import check_header, warn_about_levels, warn_about_the_table
from .tables import NUMBER, label_at, on_host, refuse_unread

# A number in any locale's spelling, with what may stand before and after it, such as a unit.
NUMBER_AS_TEXT = re.compile(r"(\D*?)\(?[-+−–]?\s*[.,]?\d[\d\s.,'’_]*(?:[eE][-+−]?\d+)?\)?(\D*)")
SIGNS_BEFORE = set("$€£¥'\"=<>~≈ ")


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

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    def names(self) -> list[Any]:
        return [column.name for column in self.columns]

    def factor(self, name: Any, like: Factor | None = None) -> Factor:
        """Read a column; `like` is the candidates' factor that it must agree with."""
        if name not in self.names():
            raise ValueError(
                f"{self.name} lacks the column {name!r}; it has "
                f"{', '.join(map(repr, self.names()))}"
            )
        column, where = self.columns[self.names().index(name)], f"{self.name}, column {name!r}"
        if like is not None and not like.is_number:
            column = column._replace(is_categorical=True)
        cells = self._cleaned(column, where)
        factor = _factor(column._replace(cells=cells), where)
        if like is None and not (
            factor.is_number or column.is_categorical or cells.dtype != object
        ):
            warn_about_levels([x for x in dict.fromkeys(cells) if isinstance(x, str)], where)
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
            raise ValueError(
                f"{where}, row {label!r}: the value is missing or infinite{hint * has_text}"
            )
        return cells


def read_settings(name: str, value: Any) -> Settings:
    columns = columns_of(value)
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
    check_header(name, columns, row_labels(value))
    return Settings(name, columns, row_labels(value))


def read_candidate_settings(value: Any) -> Settings:
    settings = read_settings("settings", value)
    warn_about_the_table(value, settings.columns, settings.rows)
    return settings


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


def _factor(column: Column, where: str) -> Factor:
    name, cells, is_categorical = column
    kinds = set(map(type, cells)) if cells.dtype == object else {cells.dtype.type}
    if is_categorical or all(issubclass(kind, bool | np.bool_) for kind in kinds):
        return Factor(name, cells, False)
    if all(issubclass(kind, NUMBER) for kind in kinds):
        cells = np.array(cells.tolist()) if cells.dtype == object else cells
        cells = cells.astype(float) if cells.dtype == object else cells
        if (
            re.fullmatch(r"Unnamed: \d+|", str(name))
            and len(cells) > 2
            and np.all(np.diff(cells) > 0)
        ):
            raise ValueError(
                f"{where}: it looks like a saved row index; drop it, or read the file "
                "with index_col=0"
            )
        return Factor(name, cells, True)
    _check_text(column, where)
    return Factor(name, cells, False)


def _check_text(column: Column, where: str) -> None:
    levels = list(dict.fromkeys(column.cells))
    texts = [level for level in levels if isinstance(level, str)]
    for separator in ";\t|,":
        if separator in str(column.name) and all(
            separator in text or separator == "\t" for text in texts
        ):
            raise ValueError(
                f"{where}: it looks like several columns; read the file with sep={separator!r}"
            )
    if numbers := [level for level in levels if isinstance(level, NUMBER)] + _numbers_among(texts):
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
    spellings: dict[str, str] = {}
    for text in texts:
        plain = normalize("NFKC", text).casefold().rstrip(".")
        if (other := spellings.setdefault(plain, text)) != text:
            raise ValueError(
                f"{where}: {other!r} and {text!r} differ only in case or punctuation; spell them "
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
