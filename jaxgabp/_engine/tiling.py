"""Cut a batch into tiles that stay in cache, and that wait only for their own slowest system."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgabp._engine.job import Frames, Matrices, batch_shape, map_batched
from jaxgabp._layouts.dense import DenseBlock
from jaxgabp._tracing import on_cpu, varying_like

T = TypeVar("T")

CPU_TILE_BYTES = 600_000
"""A little over half of a core's second-level cache."""
DEVICE_TILE_BYTES = 2**30
"""An accelerator wants all the work at once, so its tiles only bound the memory."""
_VECTORS = 10
"""The arrays of n numbers that one right-hand side keeps alive."""
_LANES = 16
"""The fewest systems that make a product with a shared or a sparse matrix efficient."""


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

    def merge_frames(self, a: Array) -> Array:
        """To the axes (matrices, right-hand sides, n), or (1, 1, n) if all share it."""
        rank = len(self.batch)
        if math.prod(a.shape[:rank]) == 1:
            return a.reshape(1, 1, a.shape[-1])
        whole = jnp.broadcast_to(a, (*self.batch, a.shape[-1]))
        return whole.transpose(*self.order, rank).reshape(*self.counts, a.shape[-1])

    def split_frames(self, a: Array) -> Array:
        """Undo `merge_frames`."""
        ordered = a.reshape(*(self.batch[axis] for axis in self.order), a.shape[-1])
        return ordered.transpose(*np.argsort(self.order).tolist(), len(self.batch))

    def split_matrices(self, a: Array) -> Array:
        """From the axes (matrices, 1) back to the caller's."""
        return a.reshape(self.matrix_batch + a.shape[2:])

    def matrix_tile(self, a: Array, start: Array | int, count: int) -> Array:
        """`count` matrices from `start` on. What they share is never copied for the whole batch."""
        own = a.shape[: len(self.batch)]
        flat = a.reshape(math.prod(own), 1, *a.shape[len(own) :])
        if len(flat) == 1:
            return flat
        if own == self.matrix_batch:
            return lax.dynamic_slice_in_dim(flat, start, count, allow_negative_indices=False)
        index = jnp.unravel_index(start + jnp.arange(count, dtype=jnp.int32), self.matrix_batch)
        return flat[jnp.ravel_multi_index(index, own, mode="clip")]


def find_axes(matrices: Matrices, frames: Frames | None, rank: int) -> Axes:
    """Read the batch off the shapes."""
    return Axes(batch_shape((matrices, frames), rank), batch_shape(matrices, rank))


def tile_shape(matrices: Matrices, counts: tuple[int, int], dtype: Any) -> tuple[int, int]:
    """How many matrices, and how many right-hand sides of each, make one tile."""
    block, item = matrices.system.block, np.dtype(dtype).itemsize
    dense = isinstance(block, DenseBlock)
    # Complex dense matrices are held as real ones of twice the size.
    matrix = block.entry_count * item * (2 if np.dtype(dtype).kind == "c" or not dense else 1)
    frame = item * (_VECTORS * matrices.system.size + block.shape[0])
    if matrices.method._keeps_messages:
        frame += 4 * block.entry_count * item
    elif not dense:
        frame += block.entry_count * item

    budget = CPU_TILE_BYTES if on_cpu() else DEVICE_TILE_BYTES
    if matrices.method._keeps_messages:
        least = 1
    else:
        least = min(_LANES, max(1, 256 * CPU_TILE_BYTES // (frame + (0 if dense else matrix))))
        budget = max(budget, 2 * matrix if dense and counts[1] > 1 else 0)
    sides = min(counts[1], max(least, (budget - matrix) // frame))
    count = max(1 if dense else least // sides, budget // (matrix + sides * frame), 1)
    return even_share(counts[0], count), even_share(counts[1], sides)


def even_share(total: int, most: int) -> int:
    """The size of the fewest equal tiles of at most `most` that cover `total`."""
    return -(-total // -(-total // most))


def frame_tile(a: Array, start: tuple[Any, Any], shape: tuple[int, int]) -> Array:
    """One tile of an array from `Axes.merge_frames`."""
    if a.shape[:2] == (1, 1):
        return jnp.broadcast_to(a, (*shape, a.shape[-1]))
    corner = (*start, np.int32(0))
    return lax.dynamic_slice(a, corner, (*shape, a.shape[-1]), allow_negative_indices=False)


def map_tiles(
    work: Callable[[tuple[Any, Any]], tuple[T, Any]],
    counts: tuple[int, int],
    shape: tuple[int, int],
    inputs: Any,
) -> tuple[T, Any]:
    """Run `work(start)` on the tiles along one axis, and join its results per frame and per matrix.

    The last tile overlaps the one before it, so that all have one shape and nothing is padded.
    """
    if counts == shape:
        return work((np.int32(0), np.int32(0)))
    axis = 0 if counts[0] != shape[0] else 1
    tiles = -(-counts[axis] // shape[axis])

    @jax.jit  # Traced once, for its shapes and for the loop.
    def at(tile: Array) -> tuple[tuple[Any, Any], tuple[T, Any]]:
        along = jnp.minimum(tile * shape[axis], counts[axis] - shape[axis])
        start = (along, np.int32(0)) if axis == 0 else (np.int32(0), along)
        return start, work(start)

    def put(whole: Array, part: Array, start: tuple[Any, ...]) -> Array:
        corner = (*start, *[np.int32(0)] * (whole.ndim - len(start)))
        return lax.dynamic_update_slice(whole, part, corner, allow_negative_indices=False)

    def body(tile: Array, outputs: tuple[T, Any]) -> tuple[T, Any]:
        start, (per_frame, per_matrix) = at(tile)
        return (
            jax.tree.map(lambda a, b: put(a, b, start), outputs[0], per_frame),
            jax.tree.map(lambda a, b: put(a, b, start[:1]), outputs[1], per_matrix),
        )

    per_frame, per_matrix = at.eval_shape(np.int32(0))[1]
    empty = (
        jax.tree.map(lambda a: jnp.zeros(counts + a.shape[2:], a.dtype), per_frame),
        jax.tree.map(lambda a: jnp.zeros(counts[:1] + a.shape[1:], a.dtype), per_matrix),
    )
    return lax.fori_loop(np.int32(0), np.int32(tiles), body, varying_like(empty, inputs))


def matrices_at(axes: Axes, matrices: Matrices, start: Any, count: int) -> Matrices:
    """One tile of matrices. The small arrays are spread over the tile; the entries are not."""

    def spread(a: Array) -> Array:
        return jnp.broadcast_to(a, (count, *a.shape[1:]))

    tile = map_batched(lambda a: axes.matrix_tile(a, start, count), matrices)
    return tile._replace(
        method=jax.tree.map(spread, tile.method), setup=jax.tree.map(spread, tile.setup)
    )
