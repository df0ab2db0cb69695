"""The rows and cells of a table, and the numbers in them."""

import re
from typing import NamedTuple

from jaxgabp._files.text import number


class Dialect(NamedTuple):
    """What the user has said of the tables. None leaves it to the reader."""

    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None


class Row(NamedTuple):
    """The cells of one line, and its number in the file."""

    line: int
    cells: list[str]


def value_of(cell: str, mark: str) -> complex | float | None:
    """The number in a cell whose decimal mark is `mark`, or None."""
    other = "," if mark == "." else "."
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other}'\u00a0\u202f]\d{{3}})+([{mark}]\d*)?", cell):
        cell = re.sub(rf"[{other}'\u00a0\u202f]", "", cell)  # Thousands.
    if mark == ",":
        return None if "." in cell else number(cell.replace(",", "."))
    return number(cell)


def is_number(cell: str) -> bool:
    """Whether it is one with either decimal mark."""
    return any(value_of(cell, mark) is not None for mark in ".,")
