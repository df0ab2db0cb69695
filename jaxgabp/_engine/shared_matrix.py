"""Many right-hand sides for one small dense matrix: solve once for its inverse, and multiply."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._engine.job import Frames, Matrices, Result, Setup
from jaxgabp._engine.verdict import solve_tile
from jaxgabp._layouts.dense import DenseBlock
from jaxgabp._layouts.systems import Normal, Operator, Rhs
from jaxgabp._methods.base import Method
from jaxgabp._numerics import einsum, epsilon, inner, norm, probe_vector, scaled
from jaxgabp._status import RUNNING, Status

_MAX_SIZE = 1024


class Filter(NamedTuple):
    """J and its inverse, each with one row for each unit vector, and what the inverse cost."""

    matrix: Array
    inverse: Array
    largest: Array
    """An estimate of ‖J‖."""
    steps: Array


def filter_pays(matrices: Matrices, frames: Frames, counts: tuple[int, int]) -> bool:
    """Whether to take this path. A cap on the steps or a warm start is about each frame's own."""
    system = matrices.system
    return (
        counts[1] >= max(4 * system.size, 64)
        and system.size <= _MAX_SIZE
        and isinstance(system.block, DenseBlock)
        and (not isinstance(system, Normal) or system.may_square)
        and not matrices.method._keeps_messages
        and frames.max_steps is None
        and frames.x0 is None
    )


def build_filter(operator: Operator, method: Method, setup: Setup) -> Filter:
    """Solve for every unit vector by message passing, nearly to the working precision."""
    n, dtype = operator.diagonal.shape[-1], operator.block.values.dtype
    identity = jnp.eye(n, dtype=dtype)[None]
    rtol = jnp.full((1, n, 1), 8 * epsilon(identity), operator.diagonal.dtype)
    columns, _ = solve_tile(operator, method, setup, Frames(Rhs(identity), rtol, 0 * rtol))
    matrix = operator.apply(identity)

    def power_step(_: int, v: Array) -> Array:
        return _times(scaled(v, 1 / norm(v)), matrix)

    largest = norm(lax.fori_loop(0, 12, power_step, probe_vector(rtol.mT) + 0 * matrix[:, :1]))
    return Filter(matrix, columns.x, largest, columns.steps.max(1, keepdims=True))


def filter_tile(
    operator: Operator, method: Method, setup: Setup, known: Filter, frames: Frames
) -> Result:
    """Multiply, and recompute every residual. Frames that do not clearly pass go on iterating."""
    h = operator.potential(frames.rhs)
    x = _times(h, known.inverse)
    reference, size = norm(h), norm(h - _times(x, known.matrix))
    # A sum of k terms rounds each partial sum, and those are bounded in norm by ‖J‖ ‖x‖.
    rows, n = operator.block.shape
    terms = (2 + 0.25 * (max(rows, n) ** 0.5)) * known.largest * norm(x)
    if frames.rhs.observed is not None:
        observed = frames.rhs.observed
        terms += (2 + 0.25 * rows**0.5) * jnp.sqrt(known.largest * inner(observed, observed))
    info = jnp.finfo(h.dtype)
    in_range = (reference > float(info.tiny) ** 0.3) & (reference < float(info.max) ** 0.4)
    in_range &= norm(x) > float(info.tiny) ** 0.3
    passes = size + epsilon(h) * terms <= jnp.maximum(frames.rtol * reference, frames.atol)
    passes &= in_range & (setup.fault == RUNNING)

    steps = jnp.broadcast_to(known.steps, size.shape)
    status = jnp.full_like(steps, Status.CONVERGED)
    quick = Result(x, status, size / jnp.where(in_range, reference, 1), steps, steps)

    def iterate() -> Result:
        slow, _ = solve_tile(operator, method, setup, frames._replace(x0=x))
        slow = slow._replace(steps=slow.steps + steps, sweeps=slow.sweeps + steps)
        return Result(*(jnp.where(passes, a, b) for a, b in zip(quick, slow, strict=True)))

    return lax.cond(passes.all(), lambda: quick, iterate)


def _times(v: Array, rows: Array) -> Array:
    return einsum("mkj,mji->mki", v, rows)
