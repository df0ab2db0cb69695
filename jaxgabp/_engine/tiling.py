"""Cut a batch into tiles that stay in cache, and that wait only for their own slowest system.

Tiles have the batch axes (matrices, right-hand sides), less any at the end that have size 1: on
such an axis XLA spends kernels and copies, and fails to vectorise.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgabp._engine.job import Frames, Matrices, batch_shape, map_batched
from jaxgabp._engine.kernel import one_kernel
from jaxgabp._layouts.dense import DenseBlock
from jaxgabp._tracing import on_cpu

CPU_TILE_BYTES = 600_000
"""A little over half of a core's second-level cache."""
CPU_ARRAY_BYTES = 2**18 - 1
"""XLA splits a kernel with a larger output between threads. For so little work, waking them and
moving the tile between their caches costs half as much again as the solve."""
KERNEL_TILE_BYTES = 2**14
"""Half of a core's first-level cache. Inside one kernel, a tile has no cost to spread."""
_KERNEL_TILE_COUNT = 8
"""Enough systems to overlap the latencies of their sums and divisions."""
DEVICE_TILE_BYTES = 2**30
"""An accelerator wants all the work at once, so its tiles only bound the memory."""
_VECTORS = 10
"""The arrays of n numbers that one right-hand side keeps alive."""
_LANES = 16
"""The fewest systems that make a product with a shared or a sparse matrix efficient."""
_LANE_BYTES = 2**27
"""The most memory to spend on that."""


class Axes(NamedTuple):
    """Which batch axes change the matrix. The others are right-hand sides that share it."""

    batch: tuple[int, ...]
    matrix_batch: tuple[int, ...]

    @property
    def order(self) -> list[int]:
        return sorted(range(len(self.batch)), key=lambda axis: self.matrix_batch[axis] == 1)

    @property
    def counts(self) -> tuple[int, int]:
        """The number of matrices, and of right-hand sides for each."""
        shared = (n for n, m in zip(self.batch, self.matrix_batch, strict=True) if m == 1)
        return math.prod(self.matrix_batch), math.prod(shared)

    @property
    def rank(self) -> int:
        """The number of batch axes of a tile."""
        return 2 if self.counts[1] > 1 else int(self.counts[0] > 1)

    def merge_frames(self, a: Array) -> Array:
        """To a tile's batch axes. What all frames share keeps a size of 1 on them."""
        if a.size == a.shape[-1]:
            return a.reshape((1,) * self.rank + a.shape[-1:])
        whole = jnp.broadcast_to(a, (*self.batch, a.shape[-1]))
        ordered = whole.transpose(*self.order, len(self.batch))
        return ordered.reshape(*self.counts[: self.rank], a.shape[-1])

    def split_frames(self, a: Array) -> Array:
        """Undo `merge_frames`."""
        ordered = a.reshape(*(self.batch[axis] for axis in self.order), a.shape[-1])
        return ordered.transpose(*np.argsort(self.order).tolist(), len(self.batch))

    def split_matrices(self, a: Array) -> Array:
        """From a tile's batch axes back to the caller's."""
        return a.reshape(self.matrix_batch + a.shape[self.rank :])

    def matrix_tile(self, a: Array, start: Array | int, count: int) -> Array:
        """`count` matrices from `start` on. What they share is never copied for the whole batch."""
        own = a.shape[: len(self.batch)]
        tile = a.reshape(math.prod(own), *a.shape[len(own) :])
        if own != self.matrix_batch and len(tile) > 1:
            index = jnp.unravel_index(start + jnp.arange(count, dtype=jnp.int32), self.matrix_batch)
            tile = tile[jnp.ravel_multi_index(index, own, mode="clip")]
        elif len(tile) > count:
            # Fused, the slice would be taken once for each use, each time from main memory. And
            # only a flat copy is vectorised.
            flat = tile.reshape(len(tile), math.prod(tile.shape[1:]))
            copy = one_kernel(lambda: part(flat, start, count, 0))
            tile = lax.optimization_barrier(copy).reshape(count, *tile.shape[1:])
        return tile.reshape((len(tile), 1)[: self.rank] + tile.shape[1:])


def find_axes(matrices: Matrices, frames: Frames | None, rank: int) -> Axes:
    """Read the batch off the shapes."""
    return Axes(batch_shape((matrices, frames), rank), batch_shape(matrices, rank))


def tile_shape(matrices: Matrices, counts: tuple[int, int], dtype: Any) -> tuple[int, int]:
    """How many matrices, and how many right-hand sides of each, make one tile."""
    block, item = matrices.system.block, np.dtype(dtype).itemsize
    dense = isinstance(block, DenseBlock)
    # Complex dense matrices are held as real ones of twice the size, and sparse ones as tables too.
    matrix = block.entry_count * item * (2 if np.dtype(dtype).kind == "c" or not dense else 1)
    frame = item * (_VECTORS * matrices.system.size + block.shape[0])
    budget, least = CPU_TILE_BYTES if on_cpu() else DEVICE_TILE_BYTES, 1
    if matrices.method._keeps_messages:
        frame += 6 * block.entry_count * item
    elif dense:
        budget = max(budget, 2 * matrix if counts[1] > 1 else 0)
        least = _LANES
    else:
        frame += block.entry_count * item
        least = min(_LANES, max(1, _LANE_BYTES // (frame + matrix)))

    sides = min(counts[1], max(least, (budget - matrix) // frame))
    count = max(1 if dense else least // sides, budget // (matrix + sides * frame), 1)
    if on_cpu() and dense:
        count = min(count, max(1, CPU_ARRAY_BYTES // matrix))
    return even_share(counts[0], count), even_share(counts[1], sides)


def kernel_tile_shape(matrices: Matrices, counts: tuple[int, int], dtype: Any) -> tuple[int, int]:
    """The tile of a loop that is compiled as one kernel."""
    matrix = matrices.system.block.entry_count * np.dtype(dtype).itemsize
    return min(counts[0], _KERNEL_TILE_COUNT, max(KERNEL_TILE_BYTES // matrix, 1)), 1


def filter_tile_shape(matrices: Matrices, counts: tuple[int, int], dtype: Any) -> tuple[int, int]:
    """One matrix, and the right-hand sides to multiply by its inverse at once."""
    budget = CPU_ARRAY_BYTES if on_cpu() else DEVICE_TILE_BYTES // _VECTORS
    fitting = budget // (max(matrices.system.block.shape) * np.dtype(dtype).itemsize)
    return 1, even_share(counts[1], max(4 * _LANES, fitting))


def even_share(total: int, most: int) -> int:
    """The size of the fewest equal tiles of at most `most` that cover `total`."""
    return -(-total // -(-total // most))


def part(a: Array, start: Array | int, size: int, axis: int) -> Array:
    """`size` elements along `axis` from `start` on, unless `a` has no more than that."""
    if a.shape[axis] <= size:
        return a
    return lax.dynamic_slice_in_dim(a, start, size, axis, allow_negative_indices=False)


def matrices_at(axes: Axes, matrices: Matrices, start: Array | int, count: int) -> Matrices:
    """One tile of matrices."""
    return map_batched(lambda a: axes.matrix_tile(a, start, count), matrices)
