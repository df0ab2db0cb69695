"""Solve one tile: run the method, recompute the residual, and judge each system by it alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._engine.job import Frames, Result, Setup
from jaxgabp._layouts.systems import Operator, Rhs
from jaxgabp._methods.base import Method, Request
from jaxgabp._numerics import binary_scale, magnitude_bits, norm, probe_vector, scaled, total
from jaxgabp._status import RUNNING, Status, has_answer
from jaxgabp._tracing import while_loop

_ASYMMETRY = 1e-3
"""Relative asymmetry above this is refused. Below it, the true residual decides."""
AIM = 0.8
"""Methods aim at this share of the tolerance, which leaves room for rounding."""
NORM_ERROR = 1.002
"""Covers the rounding of the norms themselves."""


def find_fault(operator: Operator) -> Array:
    """A `Status` that the matrix earns whatever h is, or `RUNNING`. It costs a product each way."""
    fault = jnp.where(operator.has_bad_diagonal(), Status.NOT_POSITIVE_DEFINITE, RUNNING)
    if operator.semidefinite:
        finite = jnp.isfinite(total(operator.diagonal))
    else:
        unit = lax.rsqrt(operator.diagonal)
        probe = (probe_vector(unit) * unit).astype(operator.block.values.dtype)
        echo = scaled(operator.apply(probe), unit)
        skew = norm(echo - scaled(operator.apply_adjoint(probe), unit))
        fault = jnp.where(skew > _ASYMMETRY * norm(echo), Status.NOT_SYMMETRIC, fault)
        finite = jnp.isfinite(skew)
    return jnp.where(finite, fault, Status.NOT_FINITE).astype(jnp.int32)


class _Scaled(NamedTuple):
    """A right-hand side brought to unit size by a power of two, which is exact."""

    rhs: Rhs
    h: Array
    scale: Array
    lost: Array
    """A bound on what was lost because the hardware reads subnormal numbers as zero."""


def _to_unit_size(operator: Operator, rhs: Rhs) -> _Scaled:
    def divided(scale: Array) -> Rhs:
        return jax.tree.map(lambda v: scaled(v, 1 / scale), rhs)

    info, magnitude = jnp.finfo(rhs.given.dtype), magnitude_bits(rhs.given)
    subnormal = total(((magnitude > 0) & (magnitude >> info.nmant == 0)).astype(info.dtype))
    scale = binary_scale(rhs.given)
    rhs, lost = divided(scale), jnp.sqrt(subnormal) * (float(info.tiny) / scale)
    h = operator.potential(rhs)
    if rhs.observed is None:
        return _Scaled(rhs, h, scale, lost)
    again = binary_scale(h)
    lost *= jnp.sqrt(total(operator.diagonal)) / again
    return _Scaled(divided(again), scaled(h, 1 / again), scale * again, lost)


class _Round(NamedTuple):
    x: Array
    r: Array
    size: Array
    status: Array
    steps: Array
    sweeps: Array
    is_first: Array
    state: object


def solve_tile(
    operator: Operator, method: Method, setup: Setup, frames: Frames, skip: Array | bool = False
) -> tuple[Result, Setup]:
    """Refine x in rounds, mostly one, until the true residual passes or stops falling."""
    rhs, h, scale, lost = _to_unit_size(operator, frames.rhs)
    reference = norm(h)
    tolerance = jnp.maximum(frames.rtol * reference, frames.atol / scale) / NORM_ERROR - lost
    max_steps = method._default_steps(h.shape[-1]) if frames.max_steps is None else frames.max_steps

    def refine(now: _Round) -> _Round:
        active = now.status == RUNNING
        goal = AIM * jnp.maximum(tolerance, 0)
        request = Request(now.r, goal, max_steps - now.steps, active, now.is_first, rhs.observed)
        found = method._correct(operator, now.state, request)
        # The round trip judges x as the caller will get it, after any overflow or underflow.
        x = scaled(scaled(now.x + found.dx, scale), 1 / scale)
        r, error = operator.compensated_residual(rhs, x)
        size = norm(r)
        passes = size + error <= tolerance

        steps = now.steps + found.steps
        unfinished = jnp.where(steps >= max_steps, Status.MAX_STEPS, RUNNING)
        status = jnp.where(size < 0.7 * now.size, unfinished, Status.PRECISION_LIMIT)
        status = jnp.where(found.outcome == RUNNING, status, found.outcome)
        status = jnp.where(jnp.isfinite(size) | ~has_answer(status), status, Status.NOT_FINITE)
        status = jnp.where(passes, Status.CONVERGED, status)
        # At the rounding floor the residual no longer ranks iterates; the refined one is nearer.
        refined = (found.outcome == RUNNING) & ~now.is_first & (size < 2 * now.size)
        keep = active & (passes | refined | (size < now.size))
        return _Round(
            x=jnp.where(keep, x, now.x),
            r=jnp.where(keep, r, now.r),
            size=jnp.where(keep, size, now.size),
            status=jnp.where(active, status, now.status).astype(jnp.int32),
            steps=steps,
            sweeps=now.sweeps + found.sweeps,
            is_first=jnp.zeros_like(active),
            state=found.state,
        )

    status = jnp.where(jnp.isfinite(scale), setup.fault, Status.NOT_FINITE)
    status = jnp.where(skip, Status.CONVERGED, status).astype(jnp.int32)
    count, cold = jnp.zeros_like(status), jnp.ones_like(status, bool)
    start = _Round(jnp.zeros_like(h), h, reference, status, count, count, cold, setup.state)
    if frames.x0 is not None:
        start = _warm_start(operator, rhs, scaled(frames.x0, 1 / scale), tolerance, start)
    end = while_loop(lambda now: (now.status == RUNNING).any(), refine, start)

    usable = has_answer(end.status)
    x = jnp.where(usable, scaled(end.x, scale), jnp.nan)
    residual = (end.size + lost) / jnp.where(reference > 0, reference, jnp.where(lost > 0, lost, 1))
    result = Result(x, end.status, jnp.where(usable, residual, jnp.nan), end.steps, end.sweeps)
    return result, setup._replace(state=end.state)


def _warm_start(operator: Operator, rhs: Rhs, x0: Array, tolerance: Array, cold: _Round) -> _Round:
    """Start from `x0` wherever it is better than zero, so that a NaN in it does no harm."""
    r = operator.residual(rhs, x0)
    size = norm(r)
    warm = size < cold.size
    return cold._replace(
        x=jnp.where(warm, x0, 0),
        # A start that seems good enough is judged as it is, with no step.
        r=jnp.where(warm, jnp.where(size <= tolerance, 0, r), cold.r),
        # Its size is only an estimate, so the first true one must count as progress.
        size=jnp.where(warm, jnp.finfo(size.dtype).max, cold.size),
        is_first=~warm,
    )
