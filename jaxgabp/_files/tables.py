"""Read a table of numbers as spreadsheets, pandas, R, NumPy, MATLAB and Octave write it.

Their own readers must be told the dialect, and fill a hole with NaN. This one finds the dialect,
says so where it had to choose, and refuses holes.
"""

import contextlib
import csv
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxgabp._files.cells import Dialect, Row, is_number, value_of
from jaxgabp._files.errors import FileError, check_size, note
from jaxgabp._files.labels import without_labels, without_margins
from jaxgabp._files.text import open_text

_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMENT = r'\s*(#(?!#|N/A|[A-Z/0]+[!?]|[,;\t])|%|//|"?sep=)'
"""A spreadsheet's #DIV/0! or ### at the start of a row is a hole, and no comment."""
_SAMPLE = 50
"""The last lines, from which the separator is judged. Any title is above them."""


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
    rows = without_margins([Row(k, _split(line, separator)) for k, line in lines])
    rows = without_labels(path, rows, dialect, length)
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


def _separator(
    path: Path, lines: list[tuple[int, str]], dialect: Dialect, length: int | None
) -> str | None:
    """The one that leaves the most lines with nothing but numbers, or None for a single column."""
    sample = [line for _, line in lines[-_SAMPLE:]]

    def clean_lines(separator: str) -> int:
        split = (_split(line, separator) for line in sample)
        return sum(
            len(cells) > 1 and any(cells[1:]) and all(is_number(c) for c in cells[1:] if c)
            for cells in split
        )

    candidates = [s for s in _SEPARATORS if s != "," or dialect.decimal != "comma"]
    scores = {separator: clean_lines(separator) for separator in candidates}
    best = max(scores, key=lambda separator: scores[separator])
    alone = [line.strip() for line in sample if is_number(line.strip().strip('"'))]
    if scores[best] == 0 or (best != "," and len(alone) > scores[best]):
        return None if alone else next((s for s in candidates if s in sample[-1].strip()), None)
    fills_a_vector = length is not None and len(alone) >= max(scores[best], min(length, _SAMPLE))
    if best == "," and fills_a_vector and dialect.decimal is None and "." not in "".join(alone):
        note(
            path,
            "it could be two columns of whole numbers. It was read as one, with decimal commas. "
            "--decimal point changes that",
        )
        return None
    return best


def _decimal_mark(path: Path, rows: list[Row], dialect: Dialect) -> str:
    if dialect.decimal is not None:
        return "," if dialect.decimal == "comma" else "."
    commas = [cell for row in rows for cell in row.cells if "," in cell and cell[0] != "("]
    if any(value_of(cell, ".") is None for cell in commas):
        return ","
    if not commas or any("." in cell for row in rows for cell in row.cells):
        return "."
    note(
        path,
        f"the comma in {commas[0]!r} was read as a decimal comma. --decimal point changes that",
    )
    return ","


def _values(path: Path, row: Row, mark: str) -> list[complex | float]:
    if mark == "." and re.fullmatch(r"[\d.eE+-]*", "".join(row.cells), re.ASCII):
        with contextlib.suppress(ValueError):
            return list(map(float, row.cells))
    values: list[Any] = [value_of(cell, mark) for cell in row.cells]
    if None in values:
        column = values.index(None)
        cell = row.cells[column]
        cause = f"{cell[:40]!r} is not a number" if cell else "it is empty"
        raise FileError(path, f"entry {column + 1} of this row: {cause}", row.line)
    return values
