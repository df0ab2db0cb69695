"""Conjugate outer steps around any layout's sweeps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._matrices.base import Sweeps
from jaxgabp._methods.base import Correction, Request
from jaxgabp._numerics import epsilon, inner, ratio, scaled
from jaxgabp._status import RUNNING, Status
from jaxgabp._tracing import for_cpu, while_loop

_STEPS_PER_TEST = 4
"""On a GPU, each test of a loop's condition is a round trip to the host. Systems that are done
stand still, so steps that run on past the end change nothing."""


class _Step(NamedTuple):
    x: Array
    r: Array
    p: Array
    alignment: Array
    """rᴴz, for the means z after a sweep on r."""
    uncancelled: Array
    """What pᴴJp would be with no couplings."""
    steps: Array
    active: Array
    broke_down: Array


def conjugate_steps(sweeps: Sweeps, request: Request) -> Correction:
    """Step each system until it meets its goal or can go no further. The energy never rises."""
    axis, r = sweeps.axis, sweeps.enter(request.r)
    goal, budget, active = (
        jnp.moveaxis(a, -1, axis) for a in (request.goal, request.budget, request.active)
    )
    weights, eps = sweeps.residual_weights(request.weights), epsilon(r)
    variances = sweeps.variances
    underflow = float(jnp.finfo(r.dtype).tiny) / eps**2  # Smaller sums lose terms.

    def step(_: int, now: _Step) -> _Step:
        q = sweeps.apply(now.p)
        curvature = inner(now.p, q, axis)
        # Rounding J's entries alone moves an eigenvalue by about ε/4 of the diagonal.
        moves = now.active & (curvature > 0.25 * eps * now.uncancelled)
        length = ratio(now.alignment, curvature, moves)
        r = now.r - scaled(q, length)
        z, weighted = scaled(r, variances), scaled(r, weights)
        alignment, steps = inner(r, z, axis), now.steps + now.active
        unfinished = (inner(weighted, weighted, axis) > goal**2) & (alignment > underflow)
        carried = ratio(alignment, now.alignment, moves)
        return _Step(
            x=now.x + scaled(now.p, length),
            r=r,
            p=z + scaled(now.p, carried),
            alignment=alignment,
            uncancelled=alignment + carried**2 * now.uncancelled,  # r is orthogonal to the last p.
            steps=steps,
            active=moves & unfinished & (steps < budget),
            broke_down=now.broke_down | (now.active & ~moves),
        )

    def several_steps(now: _Step) -> _Step:
        return step(0, now) if for_cpu() else lax.fori_loop(0, _STEPS_PER_TEST, step, now)

    z = scaled(r, variances)
    alignment = inner(r, z, axis)
    none = jnp.zeros_like(alignment, jnp.int32)
    start = _Step(
        jnp.zeros_like(r), r, z, alignment, alignment, none, active & (alignment > 0), none > 0
    )
    end = while_loop(lambda now: now.active.any(), several_steps, start)
    steps, broke_down = (jnp.moveaxis(a, axis, -1) for a in (end.steps, end.broke_down))
    outcome = jnp.where(broke_down, Status.NOT_POSITIVE_DEFINITE, RUNNING)
    return Correction(sweeps.leave(end.x, request.r), outcome, steps, steps, None)
