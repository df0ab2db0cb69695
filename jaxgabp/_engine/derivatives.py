"""Implicit derivatives: J ẋ = ḣ − J̇ x is one more solve, with the same setup and no tape."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxgabp._engine.batching import TileFunction, map_matrix_tiles, solve_batch
from jaxgabp._engine.job import Frames, Matrices, Result, Setup
from jaxgabp._engine.reporting import is_failure, raise_when_run
from jaxgabp._layouts.systems import Rhs, System
from jaxgabp._status import has_answer
from jaxgabp._tracing import mixed_arithmetic, varying_like


class Mode(NamedTuple):
    """The options that change the program."""

    throw: bool = False
    """Whether a failed derivative solve raises."""
    keep_setup: bool = False


def default_rtol(dtype: Any) -> float:
    """1e-5 in 32 bits and 1e-10 in 64."""
    return 1e-5 if jnp.finfo(dtype).bits == 32 else 1e-10


def implicit_solve(matrices: Matrices, frames: Frames, mode: Mode) -> tuple[Result, Setup | None]:
    """Solve a batch, differentiably in the matrices and the right-hand sides."""
    return _implicit(*varying_like((matrices, frames), (matrices, frames)), mode)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _implicit(matrices: Matrices, frames: Frames, mode: Mode) -> tuple[Result, Setup | None]:
    return solve_batch(matrices, frames, keep_setup=mode.keep_setup)


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
@mixed_arithmetic
def _implicit_jvp(mode: Mode, primals: Any, tangents: Any) -> tuple[Any, Any]:
    matrices, frames = primals
    result, setup = _implicit(matrices, frames, Mode(mode.throw, keep_setup=True))
    output = result, setup if mode.keep_setup else None
    # Not symbolic: JAX 0.7 cannot prune a rule with symbolic outputs, as second order needs.
    zeros = jax.tree.map(zero_from_primal, output)

    usable = has_answer(result.status)
    x = jnp.where(usable, result.x, 0)
    forcing = _residual_tangent(
        (matrices.system, frames.rhs), (tangents[0].system, tangents[1].rhs), x
    )
    if forcing is None or x.size == 0:
        return output, zeros

    # x0 and atol describe the forward problem only.
    rtol = frames.rtol
    if frames.max_steps is None:
        rtol = jnp.where(rtol > 0, rtol, default_rtol(x.dtype))
    limits = Frames(Rhs(), rtol, jnp.zeros_like(frames.atol), frames.max_steps)
    prepared = matrices if setup is None else matrices._replace(setup=setup)

    @mixed_arithmetic
    def solve(r: Array, adjoint: bool) -> Array:
        job = limits._replace(rhs=Rhs(jnp.where(usable, r, 0)))
        found, _ = solve_batch(prepared, job, adjoint=adjoint)
        dx = found.x
        if mode.throw:
            failed = is_failure(found.status, job.rtol, job.max_steps) & usable
            dx = raise_when_run(dx, failed[..., 0], found.status[..., 0], "the derivative's solve")
        # A mask hands a failed system a cotangent of 0, or of 0 · NaN. Neither may spread.
        size = abs(r).max(-1, keepdims=True)
        return jnp.where(usable, dx, jnp.where(size > 0, jnp.nan, 0).astype(dx.dtype))

    @mixed_arithmetic
    def product(v: Array) -> Array:
        return -matrices.system.residual(Rhs(jnp.zeros_like(v)), v)

    x_dot = lax.custom_linear_solve(
        product,
        jnp.broadcast_to(forcing, x.shape),
        solve=lambda _, r: solve(r, adjoint=False),
        transpose_solve=lambda _, r: solve(r.conj(), adjoint=True).conj(),
    )
    return output, (zeros[0]._replace(x=x_dot), zeros[1])


def _residual_tangent(data: tuple[System, Rhs], tangents: Any, x: Array) -> Array | None:
    """The derivative of h − Jx at a fixed x."""
    if all(isinstance(dot, SymbolicZero) for dot in _leaves(tangents)):
        return None
    data = jax.tree.map(finite_or_zero, data)
    return _jvp_of_moving(lambda system, rhs: system.residual(rhs, x), data, tangents)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def tile_by_tile(
    function: TileFunction, per_tile: TileFunction, matrices: Matrices, frames: Frames
) -> tuple[Any, Any]:
    """`function(matrices, frames)`, evaluated by its equal `per_tile` on one tile at a time."""
    return map_matrix_tiles(per_tile, matrices, frames)


@functools.partial(tile_by_tile.defjvp, symbolic_zeros=True)
@mixed_arithmetic
def _tile_by_tile_jvp(
    function: TileFunction, per_tile: TileFunction, primals: Any, tangents: Any
) -> tuple[Any, Any]:
    return _jvp_of_moving(function, primals, tangents)


def _leaves(tangents: Any) -> list[Any]:
    return jax.tree.leaves(tangents, is_leaf=lambda node: isinstance(node, SymbolicZero))


def _jvp_of_moving(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` in just the arrays that are being differentiated."""
    (leaves, structure), dots = jax.tree.flatten(primals), _leaves(tangents)
    moving = [
        i
        for i, dot in enumerate(dots)
        if not isinstance(dot, SymbolicZero) and jnp.issubdtype(leaves[i].dtype, jnp.inexact)
    ]

    def of_moving(*moved: Array) -> Any:
        replaced = dict(zip(moving, moved, strict=True))
        arguments = [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, arguments))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [dots[i] for i in moving])


def finite_or_zero(a: Array) -> Array:
    """Zero in place of NaN and infinity, which a zero cotangent would otherwise turn into NaN."""
    return jnp.where(jnp.isfinite(a), a, 0) if jnp.issubdtype(a.dtype, jnp.inexact) else a
