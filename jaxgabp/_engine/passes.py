"""The passes over a batch's tiles: the careful one for all, or an attempt and then what it left."""

from collections.abc import Callable
from typing import Any

from jaxgabp._engine.attempts import attempt_steps, complete, has_attempt, steps_on_correlation
from jaxgabp._engine.filtering import attempt_filter, build_filter, filter_pays
from jaxgabp._engine.job import Frames, Matrices, Result, Setup
from jaxgabp._engine.kernel import one_kernel
from jaxgabp._engine.tile_loops import Tiles, Work
from jaxgabp._engine.tiling import filter_tile_shape, kernel_tile_shape
from jaxgabp._engine.verdict import find_fault, solve_tile
from jaxgabp._layouts.systems import Operator
from jaxgabp._numerics import for_batch


def solve_tiles(tiles: Tiles, adjoint: bool, keep_setup: bool) -> tuple[Result, Setup | None]:
    """Solve with J or with Jᴴ. The setup comes back on request, where it is worth keeping."""
    dtype = tiles.frames.rhs.given.dtype

    def carefully(tile: Matrices) -> Work:
        operator, setup = examine(tile, tiles.matrix_batch, dtype, adjoint)

        def work(frames: Frames) -> tuple[Result, Setup | None]:
            result, learnt = solve_tile(operator, tile.method, setup, frames)
            return result, learnt if keep_setup else None

        return work

    def what_is_left(tile: Matrices, frames: Frames, attempt: Result) -> Result:
        operator, setup = examine(tile, tiles.matrix_batch, dtype, adjoint)
        return complete(operator, tile.method, setup, frames, attempt)

    if not has_attempt(tiles.matrices):
        return tiles.map(carefully)
    is_shared = filter_pays(tiles.matrices, tiles.frames, tiles.axes.counts)
    attempt = _by_filter if is_shared else _by_steps
    return tiles.revisit(what_is_left, attempt(tiles, dtype, adjoint)), None


def examine(
    tile: Matrices, batch: tuple[int, ...], dtype: Any, adjoint: bool, thorough: bool = False
) -> tuple[Operator, Setup]:
    """Load a tile, and find its setup unless it brings one."""
    operator = _load(tile, batch, dtype, adjoint)
    setup = tile.setup or Setup(tile.method._prepare(operator, thorough), find_fault(operator))
    return operator, for_batch(setup, batch)


def _load(tile: Matrices, batch: tuple[int, ...], dtype: Any, adjoint: bool) -> Operator:
    operator = tile.system.load(dtype, adjoint)
    operator.diagonal = for_batch(operator.diagonal, batch)
    return operator


def _by_filter(tiles: Tiles, dtype: Any, adjoint: bool) -> Result:
    def invert(tile: Matrices) -> Work:
        known = build_filter(tile.system, _load(tile, (1, 1), dtype, adjoint))
        return lambda frames: (attempt_filter(known, frames), None)

    shape = filter_tile_shape(tiles.matrices, tiles.axes.counts, dtype)
    return tiles._replace(shape=shape).map(invert)[0]


def _by_steps(tiles: Tiles, dtype: Any, adjoint: bool) -> Result:
    correlate = steps_on_correlation(tiles.matrices.system)

    def run(tiles: Tiles, per_tile: Callable[..., Result] = lambda work: work()) -> Result:
        def load(tile: Matrices) -> Work:
            if correlate:
                tile = tile._replace(system=tile.system.correlated(dtype))
            operator = _load(tile, tiles.matrix_batch, dtype, adjoint)
            return lambda own: (per_tile(lambda: attempt_steps(operator, tile, own)), None)

        return tiles.map(load)[0]

    # No kernel can hold a product of two matrices, as in AᴴA or with several right-hand sides.
    if tiles.axes.counts[1] > 1:
        return run(tiles)
    if correlate:
        return run(tiles, one_kernel)
    small = tiles._replace(shape=kernel_tile_shape(tiles.matrices, tiles.axes.counts, dtype))
    return one_kernel(lambda: run(small), otherwise=lambda: run(tiles))
