"""Least squares on the bipartite graph (section V of the paper)."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._arrays import working_dtype
from jaxgabp._engine.arguments import (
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
from jaxgabp._engine.devices import on_each_device
from jaxgabp._engine.job import Frames, Matrices, Result
from jaxgabp._engine.reporting import report
from jaxgabp._engine.solving import solve_batch
from jaxgabp._matrices.base import Block
from jaxgabp._matrices.normal import Normal
from jaxgabp._matrices.systems import Rhs
from jaxgabp._methods.accelerated import DEFAULT_METHOD
from jaxgabp._methods.base import Method
from jaxgabp._methods.junction_tree import JunctionTree
from jaxgabp._numerics import finite_or_zero, real_dtype
from jaxgabp._status import Solution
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
    """Minimise ‖Ax − b‖² + ridge ‖x‖² by messages between A's rows and columns.

    Only `JunctionTree()` forms AᴴA in the working precision.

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
    block = as_block("A", A, square=False, method=method)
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
    block: Block, ridge: Any, rank: int, dtype: Any, may_form: bool = False
) -> Normal:
    """AᴴA + ridge I, with `rank` batch axes."""
    ridge = aligned(ridge, rank, 0).astype(real_dtype(dtype))
    return Normal(aligned_block(block, rank), ridge, may_form=may_form)


def solve_normal(matrices: Matrices, frames: Frames, throw: bool) -> Result:
    """Solve (AᴴA + ridge I) x = Aᴴb."""
    system = cast(Normal, matrices.system)
    rows, columns = system.block.shape
    if 0 < rows < columns:
        return on_each_device(functools.partial(_solve_wide, throw), frames.rank)(matrices, frames)
    return solve_batch(matrices, frames, throw)


def _solve_wide(throw: bool, matrices: Matrices, frames: Frames) -> Result:
    """Take x = Aᴴw with (AAᴴ + ridge I) w = b. That has the least norm, and the right derivatives.

    The verdict is still the normal equations' own, after any steps on them that it takes.
    """
    system, b = cast(Normal, matrices.system), frames.rhs.given
    # A loading is given for the columns; the rows, which are the unknowns here, get its largest.
    method = jax.tree.map(lambda option: option.max(-1, keepdims=True), matrices.method)
    on_rows = Frames(Rhs(b), frames.rtol / 2, jnp.zeros_like(frames.atol), frames.max_steps)
    dual = solve_batch(Matrices(system.dual(), method), on_rows, throw)
    A = system.block_as(b.dtype)
    # Zero in place of a failed w, through which a derivative still reaches the failed solve.
    w = _zero_for_nan(dual.x)
    x = A.with_values(finite_or_zero(A.values)).adjoint().apply(w)

    left = None if frames.max_steps is None else frames.max_steps - dual.steps
    if isinstance(matrices.method, JunctionTree):  # Its tree is that of the rows.
        matrices = matrices._replace(method=DEFAULT_METHOD)
    job = lax.stop_gradient((matrices, frames._replace(x0=x, max_steps=left)))
    primal = solve_batch(*job)
    moving = x - lax.stop_gradient(x)
    return primal._replace(
        x=primal.x + moving, steps=primal.steps + dual.steps, sweeps=primal.sweeps + dual.sweeps
    )


@jax.custom_jvp
def _zero_for_nan(w: Array) -> Array:
    return finite_or_zero(w)


_zero_for_nan.defjvps(lambda tangent, *_: tangent)
