"""Read a table of numbers as spreadsheets, pandas, R, NumPy, MATLAB and Octave write it.

Their own readers must be told the dialect, and fill a hole with NaN. This one finds the dialect,
says so where it had to choose, and refuses holes.
"""

import contextlib
import csv
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxgabp._files.errors import FileError, check_size, note
from jaxgabp._files.text import number, open_text

_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMENT = r'\s*(#(?!#|N/A|[A-Z/0]+[!?]|[,;\t])|%|//|"?sep=)'
"""A spreadsheet's #DIV/0! or ### at the start of a row is a hole, and no comment."""
_SAMPLE = 50
"""The last lines, from which the separator is judged. Any title is above them."""


class Dialect(NamedTuple):
    """What the user has said of the tables. None leaves it to the reader."""

    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(path: Path, dialect: Dialect, length: int | None) -> Any:
    """A matrix in 64 bits. `length` is given where the table holds vectors of that many entries."""
    with open_text(path) as text:
        lines = [(k, line.rstrip("\n\x1a")) for k, line in enumerate(text, 1)]
    if any("\0" in line for _, line in lines[:_SAMPLE]):
        raise FileError(
            path,
            "it is in no format that is read: tables as text, Matrix Market, .npy, .npz and .mat",
        )
    lines = [
        (k, line)
        for k, line in lines
        if (re.search(r'[^\s,;|"]', line) and not re.match(_COMMENT, line))
    ]
    if not lines:
        raise FileError(path, "the file is empty, or holds only comments", 1)
    separator = _separator(path, lines, dialect, length)
    rows = _without_margins([_Row(k, _split(line, separator)) for k, line in lines])
    rows = _without_labels(path, rows, dialect, length)
    check_size(path, (len(rows), len(rows[0].cells)))
    mark = _decimal_mark(path, rows, dialect)
    return np.array([_values(path, row, mark) for row in rows])


def _split(line: str, separator: str | None) -> list[str]:
    if separator == " ":  # Spaces inside "1 + 2i" and inside quotes separate nothing.
        line = re.sub(r"(?<=[\d.]) ([+-]) +(?=[\d.eE+-]+[ij]\b)", r"\1", line)
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    cells = (
        [line.strip().strip('"')]
        if separator is None
        else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    )
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return any(_value(cell, mark) is not None for mark in ".,")


def _separator(
    path: Path, lines: list[tuple[int, str]], dialect: Dialect, length: int | None
) -> str | None:
    """The one that leaves the most lines with nothing but numbers, or None for a single column."""
    sample = [line for _, line in lines[-_SAMPLE:]]

    def clean_lines(separator: str) -> int:
        split = (_split(line, separator) for line in sample)
        return sum(
            len(cells) > 1 and any(cells[1:]) and all(_is_number(c) for c in cells[1:] if c)
            for cells in split
        )

    candidates = [s for s in _SEPARATORS if s != "," or dialect.decimal != "comma"]
    scores = {separator: clean_lines(separator) for separator in candidates}
    best = max(scores, key=lambda separator: scores[separator])
    alone = [line.strip() for line in sample if _is_number(line.strip().strip('"'))]
    if scores[best] == 0 or (best != "," and len(alone) > scores[best]):
        return None if alone else next((s for s in candidates if s in sample[-1].strip()), None)
    if (
        best == ","
        and length is not None
        and dialect.decimal is None
        and len(alone) >= max(scores[best], min(length, _SAMPLE))
        and not any("." in line for line in alone)
    ):
        note(
            path,
            "it could be two columns of whole numbers. It was read as one, with decimal commas. "
            "--decimal point changes that",
        )
        return None
    return best


def _without_margins(rows: list[_Row]) -> list[_Row]:
    """Spreadsheets pad every row to the edges of whatever was once used."""
    filled = [[k for k, cell in enumerate(row.cells) if cell] for row in rows]
    first, last = min(own[0] for own in filled if own), max(own[-1] for own in filled if own)
    return [_Row(row.line, row.cells[first : last + 1]) for row in rows]


def _counts_up(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(cells == [str(k) for k in range(start, start + len(cells))] for start in starts)


def _without_labels(
    path: Path, rows: list[_Row], dialect: Dialect, length: int | None
) -> list[_Row]:
    """Drop titles, the header and the row labels, and check that the rest is a rectangle."""
    is_named = (
        all(not _is_number(row.cells[0]) for row in rows[-2:])
        and len(rows[-1].cells) > 1
        and any(row.cells[0] for row in rows[-2:])
    )
    header: list[str] = []
    while rows and _is_heading(rows[0].cells, len(rows[-1].cells), is_named):
        header, rows = rows[0].cells, rows[1:]
    if not rows:
        raise FileError(path, "it holds no numbers")
    if dialect.header and not header:
        header, rows = rows[0].cells, rows[1:] or rows
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            cause = f"this row has {len(row.cells)} entries, but line {rows[0].line} has {width}"
            raise FileError(path, cause + ". Is the file cut off?" * (row is rows[-1]), row.line)

    # Labels that are numbers themselves are taken for labels only where the rest then fits.
    if dialect.header is None and not header and len(rows) > 1 and _counts_up(rows[0].cells, (0,)):
        is_spelt_apart = all(re.search("[.,e]", cell) for cell in rows[1].cells)
        if (
            (len(rows) == length + 1 or (width == length > 1 and is_spelt_apart))
            if length
            else (len(rows) == width + 1 or (width > 1 and is_spelt_apart))
        ):
            note(
                path,
                f"line {rows[0].line} counts 0, 1, 2, … and was read as a header. --header no "
                "changes that",
            )
            rows = rows[1:]
    has_labels = dialect.row_labels
    if has_labels is None:
        first = [row.cells[0] for row in rows]
        has_labels = width > 1 and (
            is_named
            or (header[:1] == [""] and len(header) == width)
            or (len(header) == width - 1 and _counts_up(first) and all(header))
        )
        if (
            not has_labels
            and len(rows) > 1
            and _counts_up(first)
            and (width == 2 and len(rows) == length if length else width == len(rows) + 1)
        ):
            note(
                path,
                "the first column counts the rows, and was read as their labels. --row-labels "
                "no changes that",
            )
            has_labels = True
    return [_Row(row.line, row.cells[1:]) for row in rows] if has_labels else rows


def _is_heading(cells: list[str], width: int, is_named: bool) -> bool:
    """A row of numbers with one slip in it is no heading, and must be refused."""
    words = [cell for cell in cells if cell]
    if not any(map(_is_number, words)):
        return not (width == 1 and re.fullmatch(r"NA|N/A|#.*|[\d.+-].*", "".join(words)))
    if _is_number(cells[0]):
        return False
    is_title = bool(cells[0]) and (
        len(words) != width or (not is_named and sum(map(_is_number, words)) < width - 1)
    )
    is_corner = not cells[0] or not is_named
    return (is_title and not (is_named and all(map(_is_number, words[1:])))) or (
        is_corner and _counts_up(cells[1:])
    )


def _decimal_mark(path: Path, rows: list[_Row], dialect: Dialect) -> str:
    if dialect.decimal is not None:
        return "," if dialect.decimal == "comma" else "."
    commas = [cell for row in rows for cell in row.cells if "," in cell and cell[0] != "("]
    if any(_value(cell, ".") is None for cell in commas):
        return ","
    if not commas or any("." in cell for row in rows for cell in row.cells):
        return "."
    note(
        path,
        f"the comma in {commas[0]!r} was read as a decimal comma. --decimal point changes that",
    )
    return ","


def _value(cell: str, mark: str) -> complex | float | None:
    other = "," if mark == "." else "."
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other}'\u00a0\u202f]\d{{3}})+([{mark}]\d*)?", cell):
        cell = re.sub(rf"[{other}'\u00a0\u202f]", "", cell)  # Thousands.
    if mark == ",":
        return None if "." in cell else number(cell.replace(",", "."))
    return number(cell)


def _values(path: Path, row: _Row, mark: str) -> list[complex | float]:
    if mark == "." and re.fullmatch(r"[\d.eE+-]*", "".join(row.cells), re.ASCII):
        with contextlib.suppress(ValueError):
            return list(map(float, row.cells))
    values: list[Any] = [_value(cell, mark) for cell in row.cells]
    if None in values:
        column = values.index(None)
        cell = row.cells[column]
        cause = f"{cell[:40]!r} is not a number" if cell else "it is empty"
        raise FileError(path, f"entry {column + 1} of this row: {cause}", row.line)
    return values
