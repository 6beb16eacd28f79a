"""The one check for a frame that was not read from its file as it was meant. It only raises."""

import re
from typing import Any

import numpy as np

from qlasso_backends import Array

from .frames import Column

PLAIN_NUMBER = re.compile(r"\s*[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?(\.\d+)?\s*")
SKIP_IT = "read the file with skiprows=1, or as many lines as stand above the header"


def check_frame(name: str, columns: list[Column], rows: Any) -> None:
    """`rows` is a pandas frame's index, into which that puts the cells that have no header."""
    if not columns or not len(columns[0].cells):
        return
    names = [column.name for column in columns]
    _check_title(name, columns, rows)
    for separator in ";\t" if len(columns) == 1 else "":
        if separator in str(names[0]):
            raise ValueError(
                f"{name}, column {names[0]!r}: it looks like several columns; read the file with "
                f"sep={separator!r}, and with decimal=',' if it has decimal commas"
            )
    if _lacks_a_header(columns):
        raise ValueError(
            f"the columns of {name} are named {', '.join(map(repr, names[:8]))}, which looks like "
            "one of its rows; if the file has no header, read it with header=None, and otherwise "
            "rename the columns"
        )
    if rows is not None and _has_split_decimals(columns, rows):
        raise ValueError(
            f"{name}, column {names[0]!r}: it is read as {columns[0].cells[:4].tolist()}, beside "
            f"the index {rows[:4].tolist()}. If the file has decimal commas, the whole parts have "
            "become the index, so read it with sep=';' and decimal=','; if not, name the index, as "
            "with rename_axis('row')"
        )


def check_not_an_index(where: str, column: Column) -> None:
    """For a column that is used. One that is not does no harm."""
    cells = column.cells
    if cells.dtype.kind in "iuf" and re.fullmatch(r"Unnamed: \d+|", str(column.name)):
        raise ValueError(
            f"{where}: it has no name, like a saved row index; drop it or name it, or read the "
            "file with index_col=0"
        )


def _lacks_a_header(columns: list[Column]) -> bool:
    if not all(map(_is_named_like_a_cell, columns)):
        return False
    if not all(re.fullmatch(r"\d+(\.\d+)?", x.name) for x in columns):
        return True
    # Rising numbers that no cell is near are names, such as places, years or wavelengths.
    numbers = [float(x.name) for x in columns]
    if numbers == list(range(int(numbers[0]), int(numbers[0]) + len(numbers))) and len(numbers) > 2:
        return False
    is_outside = [
        x.cells.dtype.kind not in "iuf"
        or not x.cells.min() - np.ptp(x.cells) <= number <= x.cells.max() + np.ptp(x.cells)
        or (number % 1 == 0 and bool(np.all(x.cells % 1 != 0)))
        for x, number in zip(columns, numbers, strict=True)
    ]
    return not (numbers == sorted(set(numbers)) and len(numbers) > 1 and any(is_outside))


def _is_number(cell: Any) -> bool:
    return isinstance(cell, str) and PLAIN_NUMBER.fullmatch(cell) is not None


def _check_title(name: str, columns: list[Column], rows: Any) -> None:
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
    wholes = np.asarray(rows)
    steps = np.diff(tails)
    if (np.diff(wholes) >= 0).all() and np.any((np.diff(wholes) == 0) & (steps != 0)):
        return True
    if len(columns) > 1 or (steps >= 0).all() or (steps <= 0).all():
        return False
    # The whole parts 0, 1, 2, ... look like any index, so then the tails must look like decimals.
    if np.array_equal(wholes, np.arange(len(wholes))):
        return bool(np.all((tails == 0) | (tails % 10 == 5)) and tails.max() < 1000)
    return bool((np.diff(wholes) >= 0).all())
