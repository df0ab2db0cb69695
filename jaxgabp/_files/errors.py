"""The error for bad files, and the limits that they must keep."""

import math
import sys
from pathlib import Path
from typing import Any

MAX_ENTRIES = 500_000_000
MAX_DIMENSION = 100_000_000


class FileError(ValueError):
    """A file cannot be used. The message names it, the line if there is one, and the cause."""

    def __init__(self, path: Path, cause: str, line: int | None = None) -> None:
        super().__init__(f"{path}{'' if line is None else f', line {line}'}: {cause}")


def check_size(
    path: Path, shape: tuple[int, ...], entries: int | None = None, line: int | None = None
) -> None:
    """Refuse a header before anything of its size is allocated. `entries` is for sparse ones."""
    stored, size = math.prod(shape) if entries is None else entries, " × ".join(map(str, shape))
    if stored > MAX_ENTRIES or max(shape, default=0) > MAX_DIMENSION:
        limits = f"{MAX_DIMENSION:,} rows or columns and {MAX_ENTRIES:,} entries"
        raise FileError(
            path,
            f"the size {size} with {stored} entries is too large: the limits are {limits}",
            line,
        )
    if entries is not None and max(shape) > 1_000_000 + 100 * entries:
        raise FileError(path, f"the size {size} is too large for only {entries} entries", line)


def note(path: Path, remark: str) -> None:
    """Say which of two readings was taken."""
    print(f"jaxgabp: {path}: {remark}.", file=sys.stderr)


def validated(matrix: Any) -> Any:
    """SciPy's kernels trust a sparse matrix's indices, so check them before any runs."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix
