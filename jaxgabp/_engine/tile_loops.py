"""The loops over tiles. The last tile overlaps the one before, so that nothing is padded."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgabp._engine.job import Frames, Matrices, Result
from jaxgabp._engine.tiling import Axes, matrices_at, part
from jaxgabp._numerics import for_batch
from jaxgabp._status import RUNNING
from jaxgabp._tracing import varying_like

T = TypeVar("T")
Corner = tuple[Array | int, Array | int]
Work = Callable[[Frames], tuple[Any, Any]]
"""The work on a tile's right-hand sides. It returns results per frame, and results per matrix."""


class Tiles(NamedTuple):
    """A batch, with its frames on a tile's batch axes, and the shape of its tiles."""

    matrices: Matrices
    frames: Frames
    axes: Axes
    shape: tuple[int, int]

    @property
    def dtype(self) -> Any:
        """The working precision."""
        return self.frames.rhs.given.dtype

    @property
    def matrix_batch(self) -> tuple[int, ...]:
        """The batch axes of a tile's matrices."""
        return (self.shape[0], 1)[: self.axes.rank]

    def map(self, examine: Callable[[Matrices], Work]) -> tuple[Any, Any]:
        """Examine each tile of matrices once, and do the work on all of its right-hand sides."""
        counts, inputs = self.axes.counts, (self.matrices, self.frames)

        def matrix_row(first: Array | int) -> tuple[Any, Any]:
            work = examine(matrices_at(self.axes, self.matrices, first, self.shape[0]))
            return map_tiles(
                lambda start: work(self._frames_at((first, start))),
                counts[1],
                self.shape[1],
                1,
                inputs,
            )

        return map_tiles(matrix_row, counts[0], self.shape[0], 0, inputs)

    def revisit(self, work: Callable[[Matrices, Frames, Result], Result], result: Result) -> Result:
        """Replace each tile of `result` that holds a running system by the work on it."""
        counts, inputs = self.axes.counts, (self.matrices, self.frames)
        down, across = (-(-count // size) for count, size in zip(counts, self.shape, strict=True))

        def visit(corner: Corner, tile: Result) -> Result:
            def redo() -> Result:
                matrices = matrices_at(self.axes, self.matrices, corner[0], self.shape[0])
                return varying_like(work(matrices, self._frames_at(corner), tile), inputs)

            return lax.cond((tile.status == RUNNING).any(), redo, lambda: tile)

        def body(index: Array, whole: Result) -> Result:
            place = lax.div(index, np.int32(across)), lax.rem(index, np.int32(across))
            first, start = map(_start, place, counts, self.shape)
            tile = visit((first, start), self._cut(whole, (first, start)))
            corner: list[Any] = [*(first, start)[: self.axes.rank], np.int32(0)]
            return jax.tree.map(
                lambda a, b: lax.dynamic_update_slice(a, b, corner, allow_negative_indices=False),
                whole,
                tile,
            )

        result = varying_like(result, inputs)
        if down * across == 1:
            return visit((0, 0), result)
        count = jnp.where((result.status == RUNNING).any(), np.int32(down * across), np.int32(0))
        return lax.fori_loop(jnp.zeros_like(count), count, body, result)

    def _cut(self, tree: T, corner: Corner) -> T:
        for axis, start in enumerate(corner[: self.axes.rank]):
            tree = jax.tree.map(lambda a, s=start, k=axis: part(a, s, self.shape[k], k), tree)
        return tree

    def _frames_at(self, corner: Corner) -> Frames:
        own = self._cut(self.frames, corner)
        return own._replace(rhs=for_batch(own.rhs, self.shape[: self.axes.rank]))


def _start(index: Array, total: int, size: int) -> Array:
    return jnp.minimum(index * size, total - size)


def map_tiles(
    work: Callable[[Array | int], tuple[T, Any]], total: int, size: int, axis: int, inputs: Any
) -> tuple[T, Any]:
    """Run `work(start)` on the tiles along `axis`, and join the results as `Work` has them."""
    if size >= total:
        return work(0)
    work = jax.jit(work, inline=True)  # Traced once, for its shapes and for the loop.

    def empty(tile: Any, joined: bool = True) -> Array:
        shape = (*tile.shape[:axis], total, *tile.shape[axis + 1 :]) if joined else tile.shape
        return jnp.zeros(shape, tile.dtype)

    def body(index: Array, outputs: tuple[T, Any]) -> tuple[T, Any]:
        start = _start(index, total, size)

        def put(whole: Array, tile: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                whole, tile, start, axis, allow_negative_indices=False
            )

        per_frame, per_matrix = work(start)
        if axis == 0:
            per_matrix = jax.tree.map(put, outputs[1], per_matrix)
        return varying_like((jax.tree.map(put, outputs[0], per_frame), per_matrix), inputs)

    per_frame, per_matrix = work.eval_shape(np.int32(0))
    start = jax.tree.map(empty, per_frame), jax.tree.map(lambda a: empty(a, axis == 0), per_matrix)
    tiles = np.int32(-(-total // size))
    return lax.fori_loop(np.int32(0), tiles, body, varying_like(start, inputs))
