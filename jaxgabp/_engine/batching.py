"""Solve a whole batch, whether it comes from leading axes or from the caller's `jax.vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxgabp._engine.job import Frames, Matrices, Result, Setup, map_batched
from jaxgabp._engine.passes import examine, solve_tiles
from jaxgabp._engine.tile_loops import Tiles, map_tiles
from jaxgabp._engine.tiling import Axes, find_axes, matrices_at, tile_shape
from jaxgabp._numerics import for_batch, real_dtype
from jaxgabp._tracing import mixed_arithmetic, varying_like

TileFunction = Callable[[Matrices, Frames], tuple[Any, Any]]
"""It returns results per frame, and results per matrix."""


def solve_batch(
    matrices: Matrices, frames: Frames, *, adjoint: bool = False, keep_setup: bool = False
) -> tuple[Result, Setup | None]:
    """Solve every system, with J or with Jᴴ. Under `jax.vmap` the mapped axis joins the tiles."""

    def solve(rank: int, matrices: Matrices, frames: Frames) -> tuple[Result, Setup | None]:
        axes = find_axes(matrices, frames, rank)
        if 0 in axes.batch or 0 in matrices.system.block.shape:
            return _nothing_to_solve(axes, matrices.system.size, frames.rhs.given.dtype), None
        return _split(axes, *solve_tiles(_tiles(axes, matrices, frames), adjoint, keep_setup))

    return _absorbing_vmap(solve, frames.rtol.ndim - 1)(matrices, frames)


def prepare_batch(matrices: Matrices, rank: int, dtype: Any) -> Setup:
    """Examine every matrix, and settle its loading and precision messages."""

    def prepare(rank: int, matrices: Matrices) -> tuple[None, Setup]:
        matrices = varying_like(matrices, matrices)
        axes = find_axes(matrices, None, rank)
        count = tile_shape(matrices, axes.counts, dtype)[0]

        def work(start: Array | int) -> tuple[None, Setup]:
            tile = matrices_at(axes, matrices, start, count)
            return None, examine(tile, (count, 1)[: axes.rank], dtype, False, thorough=True)[1]

        return _split(axes, *map_tiles(work, axes.counts[0], count, 0, matrices))

    return _absorbing_vmap(prepare, rank)(matrices)[1]


def map_matrix_tiles(function: TileFunction, matrices: Matrices, frames: Frames) -> tuple[Any, Any]:
    """`function` on each tile of matrices, with all of their right-hand sides."""

    def run(rank: int, matrices: Matrices, frames: Frames) -> tuple[Any, Any]:
        axes = find_axes(matrices, frames, rank)
        if 0 in axes.batch or 0 in matrices.system.block.shape:
            per_frame, per_matrix = function(matrices, frames)
            return per_frame, for_batch(per_matrix, axes.matrix_batch)
        tiles = _tiles(axes, matrices, frames)
        tiles = tiles._replace(shape=(tiles.shape[0], axes.counts[1]))

        def work(tile: Matrices, frames: Frames) -> tuple[Any, Any]:
            per_frame, per_matrix = function(tile, frames)
            return per_frame, for_batch(per_matrix, tiles.matrix_batch)

        return _split(axes, *tiles.map(lambda tile: functools.partial(work, tile)))

    return _absorbing_vmap(run, frames.rtol.ndim - 1)(matrices, frames)


def _absorbing_vmap(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
    """`function(rank, matrices, ...)`, which a `jax.vmap` calls again with one more batch axis.

    It returns results for each frame, and results for each matrix.
    """
    wrapped = custom_vmap(mixed_arithmetic(lambda *args: function(rank, *args)))

    @wrapped.def_vmap
    def rule(size: int, mapped: Any, *args: Any) -> tuple[Any, Any]:
        widened = map_batched(lambda a, is_mapped: a if is_mapped else a[None], args, tuple(mapped))
        per_frame, per_matrix = _absorbing_vmap(function, rank + 1)(*widened)
        own_matrix = any(jax.tree.leaves(mapped[0]))
        if not own_matrix:
            per_matrix = jax.tree.map(lambda a: a[0], per_matrix)
        flags = (
            jax.tree.map(lambda _: True, per_frame),
            jax.tree.map(lambda _: own_matrix, per_matrix),
        )
        return (per_frame, per_matrix), flags

    return wrapped


def _tiles(axes: Axes, matrices: Matrices, frames: Frames) -> Tiles:
    matrices, frames = varying_like((matrices, frames), (matrices, frames))
    shape = tile_shape(matrices, axes.counts, frames.rhs.given.dtype)
    return Tiles(matrices, jax.tree.map(axes.merge_frames, frames), axes, shape)


def _split(axes: Axes, per_frame: Any, per_matrix: Any) -> tuple[Any, Any]:
    return jax.tree.map(axes.split_frames, per_frame), jax.tree.map(axes.split_matrices, per_matrix)


def _nothing_to_solve(axes: Axes, n: int, dtype: Any) -> Result:
    count = jnp.zeros((*axes.batch, 1), jnp.int32)
    x = jnp.zeros((*axes.batch, n), dtype)
    return Result(x, count, count.astype(real_dtype(dtype)), count, count)
