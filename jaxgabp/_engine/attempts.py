"""The tuned path of `Accelerated` on dense matrices.

It makes a bare attempt, with no rescaling and no diagnosis, and then recomputes the residual. A
system is accepted only if that passes with room for rounding. The rest go to `complete`, which
starts from the attempt, so an attempt can cost time but cannot change what a status means.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgabp._engine.job import Frames, Matrices, Result, Setup
from jaxgabp._engine.verdict import AIM, NORM_ERROR, solve_tile
from jaxgabp._layouts.base import Sweeps
from jaxgabp._layouts.dense import DenseBlock
from jaxgabp._layouts.normal import Normal
from jaxgabp._layouts.one_sweep import OneSweep
from jaxgabp._layouts.real_form import square
from jaxgabp._layouts.systems import Operator, System
from jaxgabp._methods.accelerated import Accelerated, mean_sweeps
from jaxgabp._methods.base import Method
from jaxgabp._methods.conjugate import conjugate_steps
from jaxgabp._numerics import epsilon, inner, norm, scaled, select, total
from jaxgabp._status import RUNNING, Status

_MAX_CORRELATED_SIZE = 128
"""Forming AᴴA costs about a step on A for every five columns. For a complex A it also spares
writing out the real form, and is faster up to this size. For a real A it never measured faster."""


def has_attempt(matrices: Matrices) -> bool:
    """Elsewhere the steps cost so much more than the checks that an attempt would save nothing."""
    return isinstance(matrices.system.block, DenseBlock) and isinstance(
        matrices.method, Accelerated
    )


def steps_on_correlation(system: System, dtype: Any) -> bool:
    """Whether AᴴA is at hand or worth forming, for steps on the graph of the columns alone."""
    if not isinstance(system, Normal) or not system.may_square:
        return False
    is_small = system.size <= min(_MAX_CORRELATED_SIZE, *system.block.shape)
    is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
    return (is_small and is_complex) or system.correlation is not None


def attempt_steps(operator: Operator, matrices: Matrices, frames: Frames) -> Result:
    """Take conjugate steps, and recompute the residual."""
    h = operator.potential(frames.rhs)
    x0, r, size = None, h, inner(h, h)
    reference = jnp.sqrt(size)
    if frames.x0 is not None:
        warm = operator.residual(frames.rhs, frames.x0)
        warm_size = inner(warm, warm)
        x0, r, size = select(warm_size < size, (frames.x0, warm, warm_size), (0 * h, h, size))
    # A system that needs more steps may have a fault, which the attempt would not notice.
    most = min(64 + 2 * h.shape[-1], 512)
    budget = most if frames.max_steps is None else jnp.minimum(frames.max_steps, most)
    formed = operator.formed()
    sweeps = _sweeps(formed, matrices)
    goal = (AIM * _tolerance(frames, reference)) ** 2
    end = conjugate_steps(
        sweeps, formed.block.entry_count, sweeps.enter(r), size, goal, budget, True
    )
    x = sweeps.leave(end.x if frames.max_steps is None else end.best, r)
    x = x if x0 is None else x0 + x

    # Three gauges of the rounding in r: one from the size of the partial sums, one from
    # |Jᵢⱼ|² ≤ Jᵢᵢ Jⱼⱼ, and the gap to the residual that the steps reached by other arithmetic.
    (r, doubt), trace = operator.gauged_residual(frames.rhs, x), total(operator.diagonal)
    terms = jnp.sqrt(inner(scaled(x, trace), scaled(x, operator.diagonal)))
    if frames.rhs.observed is not None:
        terms += 0.5 * jnp.sqrt(trace) * norm(frames.rhs.observed)
    doubt += epsilon(x) * (0.5 + 4 / x.shape[-1]) * terms + norm(sweeps.enter(r) - end.r)
    unsure = operator.has_bad_diagonal() | ((end.steps == 0) & (terms > 0))
    if not operator.semidefinite:
        unsure |= _first_row_is_not_mirrored(operator)
    return judged(frames, x, norm(r), jnp.where(unsure, jnp.inf, doubt), reference, end.steps)


def _sweeps(operator: Operator, matrices: Matrices) -> Sweeps:
    system, method, setup = matrices
    if isinstance(system, Normal) and system.inverse is not None:
        return OneSweep(operator, None, 1 / operator.diagonal, square(system.inverse))
    return mean_sweeps(operator, setup.state if setup else method._prepare(operator, False))


def _first_row_is_not_mirrored(operator: Operator) -> Array:
    """Catches a matrix given as one triangle, which the steps might solve as it stands."""
    values, diagonal = operator.block.values, operator.diagonal
    skew = values[..., 0, :] - values[..., :, 0].conj()
    return inner(scaled(skew, 1 / diagonal), scaled(skew, 1 / diagonal[..., :1])) > 1e-6


def _tolerance(frames: Frames, reference: Array) -> Array:
    return jnp.maximum(frames.rtol * reference, frames.atol) / NORM_ERROR


def judged(
    frames: Frames, x: Array, size: Array, doubt: Array, reference: Array, steps: Array
) -> Result:
    """Accept where the residual's `size` passes even if rounding has changed it by `doubt`."""
    info = jnp.finfo(x.dtype)
    # Squares were taken without rescaling, so the verdict holds only well inside the range.
    in_range = (reference > float(info.tiny) ** 0.3) & (reference < float(info.max) ** 0.4)
    passes = in_range & (size + doubt <= _tolerance(frames, reference))
    status = jnp.where(passes, Status.CONVERGED, RUNNING).astype(jnp.int32)
    return Result(x, status, size / jnp.where(in_range, reference, 1), steps, steps)


def complete(
    operator: Operator, method: Method, setup: Setup, frames: Frames, attempt: Result
) -> Result:
    """Take the systems that an attempt left running along the careful path."""
    left = None if frames.max_steps is None else frames.max_steps - attempt.steps
    rest, finished = frames._replace(x0=attempt.x, max_steps=left), attempt.status != RUNNING
    done, _ = solve_tile(operator, method, setup, rest, skip=finished)
    steps = done.steps + attempt.steps
    return select(finished, attempt, done._replace(steps=steps, sweeps=steps))
