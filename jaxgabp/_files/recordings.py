"""Received samples, read a chunk at a time, so that memory does not grow with the recording."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxgabp._files.errors import FileError
from jaxgabp._files.reading import blamed_on, npy_header

RAW = {".cf32": "<c8", ".cfile": "<c8", ".fc32": "<c8", ".f32": "<f4", ".rf32": "<f4"}
"""Recordings with no header, as GNU Radio and SDR tools write them."""


class Recording(NamedTuple):
    """Frames that follow each other in a file."""

    path: Path
    start: int
    dtype: Any
    shape: tuple[int, int]
    """Frames and chips."""

    def chunks(self, frames: int) -> Iterator[Any]:
        """Arrays of at most that many frames."""
        with blamed_on(self.path), self.path.open("rb") as stream:
            stream.seek(self.start)
            for first in range(0, self.shape[0], frames):
                shape = min(frames, self.shape[0] - first), self.shape[1]
                yield np.fromfile(stream, self.dtype, math.prod(shape)).reshape(shape)


def open_recording(path: Path, chips: int) -> Recording | None:
    """A raw recording, or a .npy with one frame after another. None for any other file."""
    with blamed_on(path), path.open("rb") as stream:
        size, start = path.stat().st_size, 0
        if path.suffix.lower() in RAW:
            dtype = np.dtype(RAW[path.suffix.lower()])
        elif stream.read(6) == np.lib.format.MAGIC_PREFIX:
            shape, is_fortran, dtype = npy_header(path, stream, size)
            if len(shape) != 1 and (is_fortran or shape[1:] != (chips,) or shape[0] == chips):
                return None
            size, start = math.prod(shape) * dtype.itemsize, stream.tell()
        else:
            return None
    frames, left = divmod(size, max(chips, 1) * dtype.itemsize)
    if left or not frames:
        raise FileError(
            path,
            f"it is cut off at byte {start + size:,}: {frames:,} whole frames of {chips} samples "
            f"leave {left} bytes over",
        )
    return Recording(path, start, dtype, (frames, chips))
