"""Read the arrays in a file, whatever its name says that it is. Nothing is ever unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from jaxgabp._files.errors import FileError, check_size
from jaxgabp._files.matrix_market import read_matrix_market

_UNNAMED = ""


class Contents(NamedTuple):
    """The arrays of numbers in a file, by name."""

    path: Path
    arrays: dict[str, Any]

    def find(self, *names: str) -> Any:
        """The array with one of `names`, or None. The first name wins over its synonyms."""
        if names[0] in self.arrays:
            return self.arrays[names[0]]
        found = [name for name in names if name in self.arrays]
        if len(found) > 1:
            raise FileError(
                self.path, f"it holds both {' and '.join(found)}. Name one of them {names[0]}"
            )
        return self.arrays[found[0]] if found else None

    def need(self, *names: str, or_only: bool = False) -> Any:
        """As `find`, but it must be there. With `or_only`, a file's only array will do."""
        array = self.find(*names)
        if array is None and or_only and len(self.arrays) == 1:
            (array,) = self.arrays.values()
        if array is None:
            held = ", ".join(name or "one unnamed array" for name in self.arrays) or "no numbers"
            raise FileError(
                self.path, f"expected an array named {' or '.join(names)}, but it holds {held}"
            )
        return array


def read(path: Path) -> Contents:
    """Read Matrix Market (gzipped or not), .npy, .npz or .mat."""
    try:
        with path.open("rb") as stream:
            start = stream.read(128)
            stream.seek(0)
            if start.startswith(np.lib.format.MAGIC_PREFIX):
                arrays = {_UNNAMED: _read_npy(path, stream, path.stat().st_size)}
            elif start.startswith(b"PK"):
                arrays = _read_npz(path)
            elif start.startswith((b"MATLAB", b"\x89HDF")) or path.suffix.lower() == ".mat":
                arrays = _read_mat(path, start)
            else:
                arrays = {_UNNAMED: read_matrix_market(path)}
    except FileError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise FileError(path, error.strerror or "it cannot be opened") from None
    except Exception as error:  # The decoders raise a dozen kinds for damaged input.
        raise FileError(path, f"the file is damaged or truncated ({error})") from None
    numeric = {name: a for name, a in arrays.items() if a.dtype.kind in "biufc"}
    for array in filter(scipy.sparse.issparse, numeric.values()):
        check_size(path, array.shape, array.nnz)
    return Contents(path, numeric)


def _read_npy(path: Path, stream: IO[bytes], size: int) -> Any:
    old = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    )(stream)
    if dtype.hasobject:
        raise FileError(
            path, "it holds pickled Python objects, which are never loaded. Save plain arrays"
        )
    check_size(path, shape)
    if math.prod(shape) * dtype.itemsize > size - stream.tell():
        raise FileError(
            path, f"the file is truncated: it is too short for the shape {shape} in its header"
        )
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _read_npz(path: Path) -> dict[str, Any]:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy") and not member.filename.startswith("__MACOSX"):
                with archive.open(member) as stream:
                    arrays[member.filename.removesuffix(".npy")] = _read_npy(
                        path, stream, member.file_size
                    )
    if {"format", "shape", "data"} <= arrays.keys():
        check_size(path, tuple(arrays["shape"].tolist()), arrays["data"].size)
        return {_UNNAMED: _validated(scipy.sparse.load_npz(path))}
    return arrays


def _validated(matrix: Any) -> Any:
    """SciPy's kernels trust the indices, so check them before any runs."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _read_mat(path: Path, start: bytes) -> dict[str, Any]:
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise FileError(
            path, "MATLAB's HDF5 format (-v7.3) is not read. Save it with save(..., '-v7')"
        )
    for _, shape, kind in scipy.io.whosmat(path, appendmat=False):
        check_size(path, shape[:1] if kind == "sparse" else shape)
    arrays: dict[str, Any] = {}
    for name, value in scipy.io.loadmat(path, appendmat=False).items():
        if name.startswith("__"):
            continue
        # The SuiteSparse collection wraps A and b in one struct.
        fields = value.dtype.names if isinstance(value, np.ndarray) and value.size == 1 else None
        for field in fields or ():
            arrays.setdefault(field, _validated(value[field].item()))
        arrays[name] = _validated(value)
    return {name: a for name, a in arrays.items() if hasattr(a, "dtype")}
