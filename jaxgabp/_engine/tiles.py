"""Cut a batch into tiles: for the cache on a CPU, and only to bound memory elsewhere.

Tiles have the batch axes (matrices, right-hand sides), less any at the end that have size 1: on
such an axis XLA spends kernels and copies, and fails to vectorise.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgabp._engine.job import Frames, Matrices, batch_shape, map_batched
from jaxgabp._matrices.dense import DenseBlock
from jaxgabp._numerics import for_batch
from jaxgabp._tracing import for_cpu

T = TypeVar("T")

CPU_TILE_BYTES = 600_000
"""A little over half of a core's second-level cache."""
DEVICE_TILE_BYTES = 2**30
"""A sixteenth of a small GPU's memory, which leaves room for the temporaries."""
_VECTORS = 10
"""The arrays of n numbers that one right-hand side keeps alive."""
_LANES = 16
"""The systems that fill a vector register in a product with a shared or a sparse matrix."""
_LANE_BYTES = 2**27
"""The most memory to spend on that."""


class Axes(NamedTuple):
    """Which batch axes change the matrix. The others are right-hand sides that share it."""

    batch: tuple[int, ...]
    matrix_batch: tuple[int, ...]

    @classmethod
    def of(cls, matrices: Matrices, frames: Frames) -> "Axes":
        """Read them off the shapes."""
        return cls(batch_shape((matrices, frames), frames.rank), batch_shape(matrices, frames.rank))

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
        return 2 if self.counts[1] != 1 else int(self.counts[0] != 1)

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

    def matrix_tile(self, a: Array, start: Array | int, count: int) -> Array:
        """`count` matrices from `start` on. What they share is never copied for the whole batch."""
        own = a.shape[: len(self.batch)]
        tile = a.reshape(math.prod(own), *a.shape[len(own) :])
        if own != self.matrix_batch and tile.shape[0] != 1:
            places = jnp.arange(tile.shape[0], dtype=jnp.int32).reshape(own)
            tile = tile[_part(jnp.broadcast_to(places, self.matrix_batch).ravel(), start, count, 0)]
        else:
            tile = _part(tile, start, count, 0)
        return tile.reshape((tile.shape[0], 1)[: self.rank] + tile.shape[1:])


def map_tiles(
    load: Callable[[Matrices, int, Any], Callable[[Frames], T]], matrices: Matrices, frames: Frames
) -> T:
    """`load` each tile of matrices once, and run what it returns on all their right-hand sides."""
    axes = Axes.of(matrices, frames)
    frames = jax.tree.map(axes.merge_frames, frames)
    shape = _tile_shape(matrices, axes.counts, frames.dtype)

    def frames_at(*corner: Array | int) -> Frames:
        own = frames
        for axis, start in enumerate(corner[: axes.rank]):
            own = jax.tree.map(lambda a, s=start, k=axis: _part(a, s, shape[k], k), own)
        return own._replace(rhs=for_batch(own.rhs, shape[: axes.rank]))

    def matrix_row(first: Array | int) -> T:
        tile = map_batched(lambda a: axes.matrix_tile(a, first, shape[0]), matrices)
        work = load(tile, axes.rank, frames.dtype)
        return _joined(lambda start: work(frames_at(first, start)), axes.counts[1], shape[1], 1)

    return jax.tree.map(axes.split_frames, _joined(matrix_row, axes.counts[0], shape[0], 0))


def _tile_shape(matrices: Matrices, counts: tuple[int, int], dtype: Any) -> tuple[int, int]:
    """How many matrices, and how many right-hand sides of each, make one tile."""
    if not all(isinstance(count, int) for count in counts):  # An export for any batch size.
        return counts
    block, item = matrices.system.block, np.dtype(dtype).itemsize
    dense = isinstance(block, DenseBlock)
    matrix = block.entry_count * item * (1 if dense else 2)  # Sparse ones are held as tables too.
    if cliques := block.cliques:
        matrix += cliques.tree.entries * item
    frame = item * (_VECTORS * matrices.system.size + block.shape[0])
    budget, least = CPU_TILE_BYTES if for_cpu() else DEVICE_TILE_BYTES, 1
    if matrices.method._keeps_messages:
        frame += 6 * block.entry_count * item
    elif dense:
        budget, least = max(budget, 2 * matrix if counts[1] > 1 else 0), _LANES
    else:
        frame += block.entry_count * item
        least = min(_LANES, max(1, _LANE_BYTES // (frame + matrix)))
    sides = min(counts[1], max(least, (budget - matrix) // frame))
    count = max(1 if dense else least // sides, budget // (matrix + sides * frame), 1)
    return even_share(counts[0], count), even_share(counts[1], sides)


def even_share(total: int, most: int) -> int:
    """The size of the fewest equal tiles of at most `most` that cover `total`."""
    return -(-total // -(-total // most))


def _part(a: Array, start: Array | int, size: int, axis: int) -> Array:
    if a.shape[axis] in (1, size):
        return a
    return lax.dynamic_slice_in_dim(a, start, size, axis, allow_negative_indices=False)


def _joined(work: Callable[[Array | int], T], total: int, size: int, axis: int) -> T:
    """`work(start)` on each tile along `axis`. The last overlaps, so that nothing is padded."""
    if size == total:
        return work(0)
    traced = jax.jit(work, inline=True)  # Traced once, for its shapes and for the loop.

    def body(index: Array, outputs: T) -> T:
        start = jnp.minimum(index * size, total - size)

        def put(whole: Array, tile: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                whole, tile, start, axis, allow_negative_indices=False
            )

        return jax.tree.map(put, outputs, traced(start))

    empty = jax.tree.map(
        lambda a: jnp.zeros((*a.shape[:axis], total, *a.shape[axis + 1 :]), a.dtype),
        traced.eval_shape(0),
    )
    return lax.fori_loop(0, -(-total // size), body, empty)
