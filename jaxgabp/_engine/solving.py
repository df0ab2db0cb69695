"""The task "solve", with its implicit derivatives: J ẋ = ḣ − J̇x is one more solve, and no tape."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad

from jaxgabp._engine import native
from jaxgabp._engine.job import Frames, Matrices, Result, Setup, batch_shape, default_rtol
from jaxgabp._engine.reporting import is_failure, raise_when_run
from jaxgabp._engine.seam import Job, Task, run
from jaxgabp._engine.verdict import solve_tile
from jaxgabp._matrices.systems import Operator, Rhs
from jaxgabp._numerics import finite_or_zero, for_batch, probe_vector, real_dtype
from jaxgabp._primitives import is_moving, jvp_of_moving, leaves_beside, zero_tangent
from jaxgabp._status import Status, has_answer


def examine(
    matrices: Matrices, rank: int, dtype: Any, thorough: bool = False
) -> tuple[Operator, Setup]:
    """Load matrices, and find their setup unless they bring one."""
    operator, batch = matrices.system.load(dtype), batch_shape(matrices, rank)
    operator.diagonal = for_batch(operator.diagonal, batch)
    setup = matrices.setup or Setup(matrices.method._prepare(operator, thorough), operator.fault())
    return operator, for_batch(setup, batch)


def is_trusted(result: Result, frames: Frames) -> Array:
    """Whether x is good enough to build on: converged, or nearly, or on a fixed budget.

    At the precision limit the residual is about the relative error of x. It may have kept only two
    fifths of the default tolerance's digits: 1e-2 in 32 bits, and 1e-4 in 64.
    """
    is_near = result.residual <= default_rtol(result.x.dtype) ** 0.4
    trusted = (result.status == Status.CONVERGED) | (
        (result.status == Status.PRECISION_LIMIT) & is_near
    )
    if frames.max_steps is not None:
        trusted |= (result.status == Status.MAX_STEPS) & (frames.rtol == 0)
    return trusted if frames.trusted is None else trusted & frames.trusted


@dataclasses.dataclass(frozen=True)
class Solve(Task):
    """Solve Jx = h. In a derivative's solve, which has `frames.trusted`, x is right or NaN."""

    throw: bool = False
    """Whether a failed derivative's solve raises."""

    def outputs(self, matrices: Matrices, frames: Frames) -> Result:
        count = jax.ShapeDtypeStruct((1,), jnp.int32)
        x = jax.ShapeDtypeStruct((matrices.system.size,), frames.dtype)
        return Result(x, count, jax.ShapeDtypeStruct((1,), real_dtype(x.dtype)), count, count)  # type: ignore[arg-type]

    def load(self, tile: Matrices, rank: int, dtype: Any) -> Callable[[Frames], Result]:
        operator, setup = examine(tile, rank, dtype)
        return functools.partial(solve_tile, operator, tile.method, setup)

    def native(self, matrices: Matrices, frames: Frames) -> Result:
        return native.solve(matrices, frames)[0]

    def around(self, plan: Callable[[Matrices, Frames], Result], *job: Any) -> Result:
        matrices, frames = job
        if frames.trusted is None:
            return plan(matrices, frames)
        r = frames.rhs.given
        result = plan(matrices, frames._replace(rhs=Rhs(jnp.where(frames.trusted, r, 0))))
        good = is_trusted(result, frames)
        # A mask hands a failed system a cotangent of 0, or of 0 · NaN. Neither may spread.
        is_used = (abs(r) > 0).any(-1, keepdims=True) | (
            frames.trusted & (r != 0).any(-1, keepdims=True)
        )
        x = jnp.where(good, result.x, jnp.where(is_used, jnp.nan, 0).astype(r.dtype))
        if self.throw:
            failed = is_failure(result.status, frames.rtol, frames.max_steps) | ~good
            failed &= frames.trusted & is_used
            x = raise_when_run(x, failed[..., 0], result.status[..., 0], "the derivative's solve")
        return result._replace(x=x)

    def jvp(self, job: Job, tangents: Job) -> tuple[Result, Result]:
        matrices, frames = job
        if matrices.setup is None and matrices.method._setup_dominates:
            setup = examine(lax.stop_gradient(matrices), frames.rank, frames.dtype)[1]
            matrices = matrices._replace(setup=setup)
        result = run(self, matrices, frames)
        dots = jax.tree.map(zero_tangent, result)
        data, moved = (matrices.system, frames.rhs), (tangents[0].system, tangents[1].rhs)
        if not any(map(is_moving, leaves_beside(data, moved))):
            return result, dots
        # For a failed system, any finite x that keeps J̇x from vanishing.
        x = jnp.where(
            has_answer(result.status) & jnp.isfinite(result.x), result.x, probe_vector(result.x)
        )
        _, forcing = jvp_of_moving(
            lambda system, rhs: system.residual(rhs, x), jax.tree.map(finite_or_zero, data), moved
        )
        derivative = _for_derivative(frames, forcing, is_trusted(result, frames))
        return result, dots._replace(x=run(self, matrices, derivative).x)

    def transpose(self, job: Job, cotangents: Any) -> Array:
        matrices, frames = job
        kind, cotangent = frames.rhs.given.aval, ad.instantiate_zeros(cotangents[0])  # type: ignore[attr-defined]
        trusted = jnp.ones_like(frames.rtol, bool) if frames.trusted is None else frames.trusted
        adjoint = matrices._replace(system=matrices.system.adjoint())
        pulled = run(self, adjoint, _for_derivative(frames, cotangent.conj(), trusted)).x
        if frames.rhs.observed is not None:
            pulled = matrices.system.block_as(kind.dtype).apply(pulled)
        shared = tuple(k for k, size in enumerate(kind.shape) if size != pulled.shape[k])
        return pulled.conj().sum(shared, keepdims=True)


def _for_derivative(frames: Frames, r: Array, trusted: Array) -> Frames:
    """x0 and atol describe the forward problem only."""
    rtol = frames.rtol
    if frames.max_steps is None:
        rtol = jnp.where(rtol > 0, rtol, default_rtol(r.dtype))
    return Frames(Rhs(r), rtol, jnp.zeros_like(frames.atol), frames.max_steps, trusted=trusted)


def solve_batch(matrices: Matrices, frames: Frames, throw: bool = False) -> Result:
    """Solve every system, differentiably in the matrices and the right-hand sides."""
    return run(Solve(throw), matrices, frames)
