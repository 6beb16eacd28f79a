"""Signs that a file of settings was not read as it was meant.

Where a working program could have meant the table as it is, that reading is kept, with a warning.
"""

import re
from collections.abc import Mapping
from typing import Any
from unicodedata import category

import numpy as np

from qlasso_backends import Array

from ..._api.shortfall import warn
from .frames import Column

PLAIN_NUMBER = re.compile(r"\s*[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?(\.\d+)?\s*")
FRACTION_OR_TIME = re.compile(
    r"[-+]?((\d+ )?\d+ ?[/⁄] ?\d+|\d* ?[¼-¾⅐-⅞]|\d+(:\d+){1,2})( ?[^\d\s]+)?"
)
# Longer columns of distinct values in no order are taken for a sample of points, and not for
# levels.
FEW_LEVELS, MOST_LEVELS = 8, 1001
SKIP_IT = "read the file with skiprows=1, or as many lines as stand above the header"


def _is_number(cell: Any) -> bool:
    return isinstance(cell, str) and PLAIN_NUMBER.fullmatch(cell) is not None


def check_header(name: str, columns: list[Column], rows: Any) -> None:
    """Raise if the names are those of a line above the header, which is then among the rows."""
    names = [str(column.name) for column in columns]
    if re.match(r"\W*sep=", names[0]):
        raise ValueError(
            f"{name}: the line 'sep=' above the header was taken for the header; {SKIP_IT}"
        )
    # A title has fewer cells than the table, so the others are unnamed or have become the index.
    unnamed = [
        x.startswith("Unnamed: ") or re.fullmatch(r"(_duplicated_\d+)?", x) for x in names[1:]
    ]
    if not all(unnamed):
        return
    cells = [column.cells for column in columns]
    if rows is not None and not any(rows.names) and rows.dtype.kind == "O":
        cells += [np.asarray(rows.get_level_values(k), object) for k in range(rows.nlevels)]

    def is_heading(column: Array) -> bool:
        return (
            isinstance(column[0], str) and not _is_number(column[0]) and column[0] not in column[1:]
        )

    def has_numbers(column: Array) -> bool:
        return len(column) > 1 and all(map(_is_number, column[1:]))

    for top in range(min(4, len(cells[0]))):
        if (
            len(cells) > 1
            and all(is_heading(x[top:]) for x in cells)
            and (unnamed or any(has_numbers(x[top:]) for x in cells))
        ):
            raise ValueError(
                f"{name}: the title {names[0]!r} was taken for the header, and the header "
                f"({cells[0][top]!r}, ...) for a row; {SKIP_IT}"
            )


def warn_about_the_table(value: Any, columns: list[Column], rows: Any) -> None:
    if isinstance(value, Mapping) and len(columns) > 1 and all(map(_could_be_levels, columns)):
        size = len(columns[0].cells)
        warn(
            f"settings is read as {size} candidates, one for each row of its columns; if these are "
            f"the factors' levels, and all {size ** len(columns):,} combinations can be run, pass "
            "qx.region(levels)"
        )
    names = [column.name for column in columns]
    is_numbered = names in ([str(k + first) for k in range(len(names))] for first in (0, 1))
    if all(map(_is_named_like_a_cell, columns)) and not (is_numbered and len(names) > 2):
        warn(
            f"the columns of settings are named {', '.join(map(repr, names[:8]))}, which looks "
            "like a candidate; if the file has no header row, that candidate is lost, so read it "
            "with header=None"
        )
    if rows is not None and _has_split_decimals(columns, rows):
        warn(
            f"settings, column {names[0]!r}: it is read as {columns[0].cells[:4].tolist()}, beside "
            f"the index {rows[:4].tolist()}; if the file has decimal commas, the whole parts have "
            "become the index, so read it with sep=';' and decimal=','"
        )


def _could_be_levels(column: Column) -> bool:
    cells = column.cells[: MOST_LEVELS + 1].tolist()
    if not 2 <= len(cells) <= MOST_LEVELS or len(set(map(str, cells))) < len(cells):
        return False
    return len(cells) <= FEW_LEVELS or (
        all(isinstance(x, int | float) for x in cells) and cells == sorted(cells)
    )


def _is_named_like_a_cell(column: Column) -> bool:
    name, cells, _ = column
    if not isinstance(name, str):
        return False
    # pandas tells a repeated name apart by a suffix.
    spellings = {name.strip().casefold(), re.sub(r"\.\d+$", "", name).strip().casefold()}
    if _is_number(name) or cells.dtype.kind in "iuf":
        return _is_number(name)
    return any(str(cell).strip().casefold() in spellings for cell in cells[:1000])


def _has_split_decimals(columns: list[Column], rows: Any) -> bool:
    tails = columns[0].cells
    if (
        rows.name is not None
        or rows.dtype.kind != "i"
        or tails.dtype.kind != "i"
        or tails.min() < 0
    ):
        return False
    wholes, steps = np.asarray(rows), np.diff(tails)
    if (np.diff(wholes) >= 0).all() and np.any((np.diff(wholes) == 0) & (steps != 0)):
        return True
    if len(columns) > 1 or (steps >= 0).all() or (steps <= 0).all():
        return False
    # The whole parts 0, 1, 2, ... look like any index, so then the tails must look like decimals.
    if np.array_equal(wholes, np.arange(len(wholes))):
        return bool(np.all((tails == 0) | (tails % 10 == 5)) and tails.max() < 1000)
    return bool((np.diff(wholes) >= 0).all())


def warn_about_levels(texts: list[str], where: str) -> None:
    quantities = [text for text in texts if FRACTION_OR_TIME.fullmatch(text)]
    if 2 * len(quantities) > len(texts):
        warn(
            f"{where}: fractions or times such as {quantities[0]!r} are read as {len(texts)} "
            "categories; convert them to numbers, or if they are labels make the column categorical"
        )
    seen: dict[str, str] = {}
    for text in texts:
        visible = "".join(x for x in text if category(x) != "Cf").strip()
        if (other := seen.setdefault(visible, text)) != text:
            warn(
                f"{where}: {other!r} and {text!r} differ only in an invisible character, such as a "
                "zero-width space, and are read as two levels; remove it if they are one"
            )
