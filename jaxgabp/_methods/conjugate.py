"""Conjugate outer steps around any layout's sweeps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._layouts.base import Sweeps
from jaxgabp._numerics import epsilon, inner, ratio, scaled
from jaxgabp._tracing import on_cpu, while_loop

_STEPS_PER_TEST = 4
"""On a GPU, each test of a loop's condition is a round trip to the host. Systems that are done
stand still, so steps that run on past the end change nothing."""
_BRIEF_STEP = 2**22
"""The entries that a GPU reads in about the time of that trip. Longer steps test each time."""


class Step(NamedTuple):
    """The state between steps. Sizes are squared norms."""

    x: Array
    r: Array
    p: Array
    best: Array
    """The iterate with the least residual. A caller that ignores it does not pay for it."""
    best_size: Array
    alignment: Array
    """rᴴz of the last step; no direction is carried over when it is not positive."""
    curvature: Array
    """pᴴJp of the last step."""
    boost: Array
    steps: Array
    active: Array


def conjugate_steps(
    sweeps: Sweeps,
    entries: int,
    r: Array,
    size: Array,
    goal: Array,
    budget: Array | int,
    active: Array | bool,
) -> Step:
    """Run each system until its squared residual is at most `goal`, or it can go no further.

    `entries` is the size of one system's matrix.
    """

    def step(now: Step) -> Step:
        z = sweeps.precondition(now.r, now.boost)
        alignment = inner(now.r, z, sweeps.axis)
        carried = ratio(alignment, now.alignment, (now.alignment > 0) & (alignment > 0))
        p = jnp.where(now.active, z + scaled(now.p, carried), now.p)
        q = sweeps.apply(p)
        curvature = inner(p, q, sweeps.axis)
        moves = now.active & (curvature > 0.25 * epsilon(r) * abs(alignment))
        length = ratio(alignment, curvature, moves)
        x, residual = now.x + scaled(p, length), now.r - scaled(q, length)
        size = sweeps.residual_size(residual)
        improved = size < now.best_size
        steps = now.steps + now.active
        # rᴴz ≤ 0 is the sweep's fault and not J's: load it more, and start the directions afresh.
        faulty = now.active & (alignment <= 0)
        return Step(
            x=x,
            r=residual,
            p=p,
            best=jnp.where(improved, x, now.best),
            best_size=jnp.where(improved, size, now.best_size),
            alignment=alignment,
            curvature=curvature,
            boost=jnp.where(faulty, 2.5 * now.boost, now.boost),
            steps=steps,
            active=moves & (size > goal) & (steps < budget),
        )

    goal = jnp.maximum(goal, epsilon(r) ** 2 * size)
    zero, none = jnp.zeros_like(r), jnp.zeros_like(size)
    active = active & (size > goal) & (budget > 0)
    start = Step(zero, r, zero, zero, size, none, none, none + 1, none.astype(jnp.int32), active)

    def several_steps(now: Step) -> Step:
        return lax.fori_loop(0, _STEPS_PER_TEST, lambda _, now: step(now), now)

    is_brief = not on_cpu() and entries * size.size <= _BRIEF_STEP
    return while_loop(lambda now: now.active.any(), several_steps if is_brief else step, start)
