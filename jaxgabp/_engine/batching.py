"""Solve a whole batch, whether it comes from leading axes or from the caller's `jax.vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxgabp._engine.job import Frames, Matrices, Result, Setup, map_batched
from jaxgabp._engine.shortcuts import (
    attempt_filter,
    attempt_steps,
    build_filter,
    filter_pays,
    finish,
    has_shortcut,
)
from jaxgabp._engine.tiling import (
    Axes,
    even_share,
    filter_tile_frames,
    find_axes,
    map_tiles,
    matrices_at,
    part,
    tile_shape,
)
from jaxgabp._engine.verdict import find_fault, solve_tile
from jaxgabp._layouts.systems import Operator
from jaxgabp._numerics import for_batch, real_dtype
from jaxgabp._tracing import mixed_arithmetic, varying_like


def solve_batch(
    matrices: Matrices, frames: Frames, *, adjoint: bool = False, keep_setup: bool = False
) -> tuple[Result, Setup | None]:
    """Solve every system, with J or with Jᴴ. Under `jax.vmap` the mapped axis joins the tiles."""
    solve = functools.partial(_solve_tiles, adjoint=adjoint, keep_setup=keep_setup)
    return _absorbing_vmap(solve, frames.rtol.ndim - 1)(matrices, frames)


def prepare_batch(matrices: Matrices, rank: int, dtype: Any) -> Setup:
    """Examine every matrix, and settle its loading and precision messages."""

    def prepare(rank: int, matrices: Matrices) -> tuple[None, Setup]:
        matrices = varying_like(matrices, matrices)
        axes = find_axes(matrices, None, rank)
        shape = tile_shape(matrices, axes.counts, dtype)

        def work(start: Array | int) -> tuple[None, Setup]:
            return None, _load(
                matrices_at(axes, matrices, start, shape[0]),
                (shape[0], 1)[: axes.rank],
                dtype,
                thorough=True,
            )[1]

        setup = map_tiles(work, axes.counts[0], shape[0], 0, matrices)[1]
        return None, jax.tree.map(axes.split_matrices, setup)

    return _absorbing_vmap(prepare, rank)(matrices)[1]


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


def _load(
    tile: Matrices,
    batch: tuple[int, ...],
    dtype: Any,
    adjoint: bool = False,
    thorough: bool = False,
) -> tuple[Operator, Setup]:

    operator = tile.system.load(dtype, adjoint)
    operator.diagonal = for_batch(operator.diagonal, batch)
    setup = tile.setup
    if setup is None:
        is_lazy = has_shortcut(tile) and not thorough
        setup = Setup(
            tile.method._prepare(operator, thorough), None if is_lazy else find_fault(operator)
        )
    return operator, for_batch(setup, batch)


def _solve_tiles(
    rank: int, matrices: Matrices, frames: Frames, *, adjoint: bool, keep_setup: bool
) -> tuple[Result, Setup | None]:
    matrices, frames = varying_like((matrices, frames), (matrices, frames))
    axes, dtype = find_axes(matrices, frames, rank), frames.rhs.given.dtype
    if 0 in axes.batch or 0 in matrices.system.block.shape:
        return _nothing_to_solve(axes, matrices.system.size, dtype), None
    frames = jax.tree.map(axes.merge_frames, frames)
    counts, inputs = axes.counts, (matrices, frames)
    shape = tile_shape(matrices, counts, dtype)
    filtered = filter_pays(matrices, frames, counts)
    if filtered:
        shape = 1, even_share(counts[1], filter_tile_frames(matrices, dtype))

    def matrix_row(first: Array | int) -> tuple[Result, Setup | None]:
        """All the right-hand sides of one tile of matrices, which is examined once."""
        tile = matrices_at(axes, matrices, first, shape[0])
        operator, setup = _load(tile, (shape[0], 1)[: axes.rank], dtype, adjoint)
        known = build_filter(operator, tile.method, setup) if filtered else None

        def work(start: Array | int) -> tuple[Result, Setup | None]:
            def cut(a: Array) -> Array:
                for axis, corner in enumerate((first, start)[: axes.rank]):
                    a = part(a, corner, shape[axis], axis)
                return a

            def read_frames() -> Frames:
                own = jax.tree.map(cut, frames)
                return own._replace(rhs=for_batch(own.rhs, shape[: axes.rank]))

            own = read_frames()
            if has_shortcut(tile):
                attempt = (
                    attempt_filter(operator, known, own.rhs)
                    if known
                    else attempt_steps(operator, setup, own)
                )
                result, learnt = finish(operator, tile.method, setup, read_frames, attempt), setup
            else:
                result, learnt = solve_tile(operator, tile.method, setup, own)
            return result, learnt if keep_setup else None

        return map_tiles(work, counts[1], shape[1], 1, inputs)

    result, setup = map_tiles(matrix_row, counts[0], shape[0], 0, inputs)
    return jax.tree.map(axes.split_frames, result), jax.tree.map(axes.split_matrices, setup)


def _nothing_to_solve(axes: Axes, n: int, dtype: Any) -> Result:
    count = jnp.zeros((*axes.batch, 1), jnp.int32)
    x = jnp.zeros((*axes.batch, n), dtype)
    return Result(x, count, count.astype(real_dtype(dtype)), count, count)
