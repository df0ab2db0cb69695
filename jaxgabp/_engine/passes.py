"""The passes over a batch's tiles: the careful one for all, or an attempt and then what it left."""

from collections.abc import Callable
from typing import Any, TypeVar

from jaxgabp._engine.attempts import attempt_steps, complete, has_attempt, steps_on_correlation
from jaxgabp._engine.filtering import attempt_filter, build_filter, filter_pays
from jaxgabp._engine.job import Frames, Matrices, Result, Setup
from jaxgabp._engine.kernel import one_kernel
from jaxgabp._engine.tile_loops import Tiles, Work
from jaxgabp._engine.tiling import filter_tile_shape, kernel_tile_shape
from jaxgabp._engine.verdict import find_fault, solve_tile
from jaxgabp._layouts.dense import DenseBlock
from jaxgabp._layouts.systems import Operator
from jaxgabp._numerics import for_batch

T = TypeVar("T")


def solve_tiles(tiles: Tiles, adjoint: bool, keep_setup: bool) -> tuple[Result, Setup | None]:
    """Solve with J or with Jᴴ. The setup comes back on request, where it is worth keeping."""
    if not has_attempt(tiles.matrices):
        return _in_one_kernel(lambda tiles: _carefully(tiles, adjoint, keep_setup), tiles)
    if filter_pays(tiles.matrices, tiles.frames, tiles.axes.counts):
        attempt = _by_filter(tiles, adjoint)
    elif steps_on_correlation(tiles.matrices.system, tiles.dtype):
        attempt = _by_correlation(tiles, adjoint)
    else:
        attempt = _in_one_kernel(lambda tiles: _by_steps(tiles, adjoint), tiles)
    result = _in_one_kernel(lambda tiles: _what_is_left(tiles, adjoint, attempt), tiles, attempt)
    return result, None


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


def _in_one_kernel(run: Callable[[Tiles], T], tiles: Tiles, updated: Any = None) -> T:
    """A whole pass as one kernel over the smallest tiles, where it is all matrix-vector work."""
    if tiles.axes.counts[1] > 1 or not isinstance(tiles.matrices.system.block, DenseBlock):
        return run(tiles)
    small = tiles._replace(shape=kernel_tile_shape(tiles.matrices, tiles.axes.counts, tiles.dtype))
    return one_kernel(lambda: run(small), lambda: run(tiles), updated)


def _carefully(tiles: Tiles, adjoint: bool, keep_setup: bool) -> tuple[Result, Setup | None]:
    def load(tile: Matrices) -> Work:
        operator, setup = examine(tile, tiles.matrix_batch, tiles.dtype, adjoint)

        def work(frames: Frames) -> tuple[Result, Setup | None]:
            result, learnt = solve_tile(operator, tile.method, setup, frames)
            return result, learnt if keep_setup else None

        return work

    return tiles.map(load)


def _by_steps(tiles: Tiles, adjoint: bool) -> Result:
    def load(tile: Matrices) -> Work:
        operator = _load(tile, tiles.matrix_batch, tiles.dtype, adjoint)
        return lambda frames: (attempt_steps(operator, tile, frames), None)

    return tiles.map(load)[0]


def _by_correlation(tiles: Tiles, adjoint: bool) -> Result:
    def load(tile: Matrices) -> Work:
        tile = tile._replace(system=tile.system.correlated(tiles.dtype))
        operator = _load(tile, tiles.matrix_batch, tiles.dtype, adjoint)
        return lambda frames: (one_kernel(lambda: attempt_steps(operator, tile, frames)), None)

    return tiles.map(load)[0]


def _by_filter(tiles: Tiles, adjoint: bool) -> Result:
    def invert(tile: Matrices) -> Work:
        known = build_filter(tile.system, _load(tile, (1, 1), tiles.dtype, adjoint))
        return lambda frames: (attempt_filter(known, frames), None)

    shape = filter_tile_shape(tiles.matrices, tiles.axes.counts, tiles.dtype)
    return tiles._replace(shape=shape).map(invert)[0]


def _what_is_left(tiles: Tiles, adjoint: bool, attempt: Result) -> Result:
    def work(tile: Matrices, frames: Frames, so_far: Result) -> Result:
        operator, setup = examine(tile, tiles.matrix_batch, tiles.dtype, adjoint)
        return complete(operator, tile.method, setup, frames, so_far)

    return tiles.revisit(work, attempt)
