"""Write files whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from jaxgabp._files.errors import FileError


def check_target(
    path: Path, suffixes: Iterable[str] = (), inputs: Iterable[Path | None] = ()
) -> None:
    """Refuse now, and not after the work, an output that cannot be written."""
    if suffixes and path.suffix.lower() not in suffixes:
        raise FileError(path, f"the name must end in {' or '.join(suffixes)}")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise FileError(path, "it must name a file in a folder that exists and can be written")
    if path.exists() and any(other and other.exists() and path.samefile(other) for other in inputs):
        raise FileError(path, "it is also an input, which would be lost")


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[IO[bytes]]:
    """A stream that takes the place of `path` only once all of it is on disk."""
    path = path.resolve()
    if path.exists() and not path.is_file():
        raise FileError(path, "it is not a regular file")
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    except OSError as error:
        raise FileError(path, f"it could not be written: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """All of `arrays` to .npz or .mat, or just `x` to .npy."""
    with whole_file(path) as stream:
        if path.suffix.lower() == ".npy":
            np.save(stream, arrays["x"])
        elif path.suffix.lower() == ".npz":
            np.savez(stream, **arrays)
        else:
            scipy.io.savemat(stream, arrays, oned_as="column")
