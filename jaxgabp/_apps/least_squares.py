"""Least squares on the bipartite graph (section V of the paper)."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxgabp._engine.arrays import working_dtype
from jaxgabp._engine.derivatives import Mode, finite_or_zero, implicit_solve
from jaxgabp._engine.job import Frames, Matrices, Result
from jaxgabp._engine.problem import (
    Options,
    aligned,
    aligned_block,
    aligned_job,
    as_block,
    as_nonnegative,
    as_solution,
    as_vectors,
    block_batch,
    check_options,
    common_batch,
)
from jaxgabp._engine.reporting import report
from jaxgabp._layouts.base import Block
from jaxgabp._layouts.normal import Normal
from jaxgabp._layouts.systems import Rhs
from jaxgabp._methods.accelerated import DEFAULT_METHOD
from jaxgabp._methods.base import Method
from jaxgabp._numerics import real_dtype
from jaxgabp._status import Solution, has_answer
from jaxgabp._tracing import mixed_arithmetic


def lstsq(
    A: Any,
    b: Any,
    *,
    ridge: Any = 0.0,
    method: Method = DEFAULT_METHOD,
    rtol: Any = None,
    atol: Any = 0.0,
    max_steps: Any = None,
    x0: Any = None,
    throw: bool = False,
) -> Solution:
    """Minimise ‖Ax − b‖² + ridge ‖x‖² by messages between A's rows and columns, never forming AᴴA.

    With `ridge=0` this is the exact least-squares solution, and for a wide A the one of least norm.
    A tall A of deficient rank gets a least-squares solution, but not the one of least norm.

    Args:
        A: `(..., rows, columns)`, in any format that `solve` takes.
        b: `(..., rows)`.
        ridge: A number or `(...)`, at least 0.
        method: As for `solve`.
        rtol: As for `solve`, on the normal equations: ‖Aᴴ(b − Ax) − ridge x‖ against ‖Aᴴb‖.
        atol: As for `solve`.
        max_steps: As for `solve`.
        x0: As for `solve`. It is ignored for a wide A, where it would spoil the least norm.
        throw: As for `solve`.

    Examples:
        >>> A = jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
        >>> print(jaxgabp.lstsq(A, jnp.array([1.0, 2.0, 6.0])).x.round(3))
        [0.5 2.5]
    """
    block = as_block("A", A, square=False)
    b = as_vectors("b", b, block.shape[0], f"A has {block.shape[0]} rows")
    dtype = working_dtype(block.values, b)
    ridge = as_nonnegative("ridge", ridge, dtype)
    options = check_options(dtype, block.shape[1], method, rtol, atol, max_steps, x0)
    batch = common_batch(options, A=block_batch(block), b=b.shape[:-1], ridge=ridge.shape)
    solution = _lstsq(block, b, ridge, options, len(batch), bool(throw))
    return report(solution, solution.status, options.rtol, max_steps, throw, "lstsq")


@functools.partial(jax.jit, static_argnums=(4, 5))
@mixed_arithmetic
def _lstsq(block: Block, b: Any, ridge: Any, options: Options, rank: int, throw: bool) -> Solution:
    dtype = working_dtype(block.values, b)
    system = normal_system(block, ridge, rank, dtype)
    job = aligned_job(system, Rhs(observed=b), options, rank, dtype)
    return as_solution(solve_normal(*job, throw))


def normal_system(
    block: Block, ridge: Any, rank: int, dtype: Any, may_square: bool = False
) -> Normal:
    """AᴴA + ridge I, with `rank` batch axes."""
    ridge = aligned(ridge, rank, 0).astype(real_dtype(dtype))
    return Normal(aligned_block(block, rank), ridge, may_square=may_square)


def solve_normal(matrices: Matrices, frames: Frames, throw: bool) -> Result:
    """Solve (AᴴA + ridge I) x = Aᴴb."""
    system = cast(Normal, matrices.system)
    rows, columns = system.block.shape
    if 0 < rows < columns:
        return _solve_wide(system, matrices, frames, throw)
    return implicit_solve(matrices, frames, Mode(throw))[0]


def _solve_wide(system: Normal, matrices: Matrices, frames: Frames, throw: bool) -> Result:
    """Take x = Aᴴw with (AAᴴ + ridge I) w = b. That has the least norm, and the right derivatives.

    The verdict is still the normal equations' own, after any steps on them that it takes.
    """
    b = frames.rhs.given
    # A loading is given for the columns; the rows, which are the unknowns here, get its largest.
    method = jax.tree.map(lambda option: option.max(-1, keepdims=True), matrices.method)
    on_rows = Frames(Rhs(b), frames.rtol / 2, jnp.zeros_like(frames.atol), frames.max_steps)
    dual, _ = implicit_solve(Matrices(system.dual(), method), on_rows, Mode(throw))
    A = system.block_as(b.dtype)
    w = jnp.where(has_answer(dual.status), dual.x, 0)
    x = A.with_values(finite_or_zero(A.values)).adjoint().apply(w)

    left = None if frames.max_steps is None else frames.max_steps - dual.steps
    job = lax.stop_gradient((matrices, frames._replace(x0=x, max_steps=left)))
    primal, _ = implicit_solve(*job, Mode())
    moving = jnp.where(has_answer(primal.status), x - lax.stop_gradient(x), 0)
    return primal._replace(
        x=primal.x + moving, steps=primal.steps + dual.steps, sweeps=primal.sweeps + dual.sweeps
    )
