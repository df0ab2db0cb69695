"""The native plan: one call of the kernel for the whole batch, which broadcasts by itself."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgabp._engine.job import Frames, Matrices, Result
from jaxgabp._engine.tiles import Axes
from jaxgabp._kernels.library import target
from jaxgabp._matrices.normal import Normal
from jaxgabp._matrices.square import Square
from jaxgabp._numerics import real_dtype

_ONE_NODE = 16
"""So many real unknowns fill the widest vector. They are one clique, with no others to message."""

_LANE_UNKNOWNS, _LANE_ENTRIES = 16, 2048
"""The most that a system in a vector lane has. Eight such fill the first-level cache with their
factors. A taller matrix was measured to gain nothing."""


def choose_path(matrices: Matrices, frames: Frames, variances: bool) -> dict[str, bool]:
    """Where the kernel's corrections come from. `Plan` in plan.h explains the flags."""
    system, sides = matrices.system, Axes.of(matrices, frames).counts[1]
    size = system.size * (2 if frames.dtype.kind == "c" else 1)
    formed = variances or not isinstance(system, Normal) or system.is_formed
    # The inverse costs about n products, and spares each right-hand side some ten. A cap on the
    # steps or a first guess is about steps, and so keeps them.
    wanted = variances or size <= _ONE_NODE or sides >= max(4, size // 8)
    own_steps = frames.max_steps is not None or frames.x0 is not None
    entries = system.block.entry_count
    is_small = system.size <= _LANE_UNKNOWNS and system.size**2 <= entries <= _LANE_ENTRIES
    if isinstance(system, Normal):  # Each lane forms its own AᴴA, in doubles.
        is_small &= sides == 1 and real_dtype(frames.dtype) == np.float32
    return {
        "lanes": is_small and not own_steps,
        "formed": formed,
        "shared": formed and isinstance(system, Normal) and sides >= 2 * system.size,
        "sweep": size > _ONE_NODE,
        "eliminate": formed and wanted and not own_steps,
    }


def solve(
    matrices: Matrices,
    frames: Frames,
    variances: bool = False,
    llr_bits: int = 0,
    exact_llr: bool = True,
) -> tuple[Result, list[Array]]:
    """The result. With `variances`, also each user's gain, error and `llr_bits` LLRs."""
    n, real = matrices.system.size, real_dtype(frames.dtype)
    count, number = np.dtype(np.int32), (1, real)
    outputs = [(n, frames.dtype), (1, count), number, (1, count)]
    outputs += [(n, real), (n, real), (n * llr_bits, real)] if variances else []
    path = choose_path(matrices, frames, variances)
    x, status, residual, steps, *soft = call(matrices, frames, outputs, path, llr_bits, exact_llr)
    return Result(x, status, residual, steps, steps), soft


def call(
    matrices: Matrices,
    frames: Frames,
    outputs: list[tuple[int, Any]],
    path: dict[str, bool],
    bits_per_symbol: int,
    exact_llr: bool = True,
    refits: int = 0,
) -> Any:
    """Pass the operands in the order of tasks.h. `outputs` holds each result's length and type."""
    system, batch = matrices.system, Axes.of(matrices, frames).batch
    matrix, ridge = system.block.values, jnp.zeros((1,) * frames.rtol.ndim, frames.rtol.dtype)
    if matrix.dtype not in (frames.dtype, frames.rtol.dtype, np.int8):  # It converts these itself.
        matrix = matrix.astype(frames.rtol.dtype if matrix.dtype.kind != "c" else frames.dtype)
    if isinstance(system, Normal):
        matrix, ridge = matrix.mT.conj() if system.flipped else matrix, system.ridge
    max_steps = frames.max_steps
    if max_steps is None:
        max_steps = jnp.full(
            (1,) * ridge.ndim, matrices.method._default_steps(system.size), jnp.int32
        )
    guess = next(a for a in (frames.log_prior, frames.x0, frames.rtol) if a is not None)
    shapes = [jax.ShapeDtypeStruct((*batch, length), dtype) for length, dtype in outputs]
    operands = matrix, ridge, frames.rhs.given, guess, frames.rtol, frames.atol, max_steps
    return jax.ffi.ffi_call(target("solve"), shapes)(
        *operands,
        normal=isinstance(system, Normal),
        observed=frames.rhs.observed is not None,
        adjoint=isinstance(system, Square) and system.flipped,
        has_guess=frames.x0 is not None,
        bits_per_symbol=np.int64(bits_per_symbol),
        exact_llr=exact_llr,
        refits=np.int64(refits),
        **path,
    )
