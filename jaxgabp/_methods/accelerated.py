"""GaBP sweeps inside conjugate outer steps."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgabp._layouts.base import LinearMap, Sweeps
from jaxgabp._layouts.one_sweep import OneSweep
from jaxgabp._layouts.systems import Operator
from jaxgabp._loading import definite_load, one_sweep_load
from jaxgabp._methods.base import Correction, Method, Request
from jaxgabp._numerics import epsilon, inner, ratio, real_dtype, scaled
from jaxgabp._status import RUNNING, Status
from jaxgabp._tracing import while_loop


class _Load(NamedTuple):
    """(diag(J) + Γ)/diag(J) for one flooding sweep."""

    fast: Array
    definite: Any


@dataclasses.dataclass(frozen=True)
class Accelerated(Method):
    """Loaded GaBP sweeps inside conjugate outer steps: the default, and by far the fastest.

    The paper corrects for the loading by x ← x + M(h − Jx), where M is loaded GaBP. This method
    keeps such an M, one sweep long, and takes conjugate directions. In classical terms it is the
    conjugate gradient method, preconditioned by a polynomial of degree one on a dense matrix, and by
    a diagonal incomplete Cholesky factorisation in colour order on a sparse one.

    Examples:
        >>> solution = jaxgabp.solve([[2.0, 1.0], [1.0, 2.0]], [3.0, 0.0], method=jaxgabp.Accelerated())
        >>> print(solution.x.round(3))
        [ 2. -1.]
    """

    _keeps_messages: ClassVar[bool] = False

    def _default_steps(self, n: int) -> int:
        return min(2000 + 50 * n, 1_000_000)

    def _prepare(self, operator: Operator, spread: Array, thorough: bool) -> Any:
        schedule = operator.schedule()
        if schedule is None:
            return _Load(one_sweep_load(spread), definite_load(operator) if thorough else None)
        return schedule.settle(operator.block.values, operator.diagonal)

    def _correct(self, operator: Operator, state: Any, request: Request) -> Correction:
        sweeps = mean_sweeps(operator, state)

        def inward(per_system: Array) -> Array:
            return jnp.moveaxis(per_system, -1, sweeps.axis)

        r = sweeps.enter(request.r)
        size = sweeps.residual_size(r)
        # A later round must make headway even where the sweeps only estimate the residual.
        goal = inward(request.goal) ** 2
        goal = jnp.where(inward(request.is_first), goal, jnp.minimum(goal, size / 64))
        if operator.semidefinite:
            # The normal equations' residual says little about x. Who asks for all digits gets them.
            all_digits = ~request.is_first & (request.goal < 32 * epsilon(r))
            goal = jnp.where(inward(all_digits), 0, goal)
        goal = jnp.maximum(goal, epsilon(r) ** 2 * size)
        budget = inward(request.budget)
        end = conjugate_steps(sweeps, r, size, goal, budget, inward(request.active))

        outcome = jnp.where(end.steps >= budget, Status.MAX_STEPS, RUNNING)
        outcome = jnp.where(end.best_size <= goal, RUNNING, outcome)
        if not operator.semidefinite:
            # A curvature that rounding could have made negative proves nothing about J.
            noise = 8 * epsilon(r) * sweeps.energy_scale(end.p)
            indefinite = (end.curvature < -noise) | ((end.curvature == 0) & (noise > 0))
            indefinite &= (end.steps > 0) & (end.best_size > goal)
            outcome = jnp.where(indefinite, Status.NOT_POSITIVE_DEFINITE, outcome)
        steps, outcome = (jnp.moveaxis(a, sweeps.axis, -1) for a in (end.steps, outcome))
        predicted = end.r if isinstance(sweeps, OneSweep) else None
        return Correction(
            sweeps.leave(end.best, request.r), outcome, steps, steps, state, predicted
        )


DEFAULT_METHOD = Accelerated()


def fixed_preconditioner(operator: Operator, state: Any) -> LinearMap:
    """The sweep as a map that is sure to be positive definite, from a thorough preparation."""
    if isinstance(state, _Load):
        state = state._replace(fast=jnp.maximum(state.fast, state.definite))
    sweeps, gain = mean_sweeps(operator, state), state.fast**-2 if isinstance(state, _Load) else 1
    return lambda r: (
        gain
        * sweeps.leave(sweeps.precondition(sweeps.enter(r), jnp.ones((), real_dtype(r.dtype))), r)
    )


def mean_sweeps(operator: Operator, state: Any) -> Sweeps:
    """Ordered sweeps where the pattern has been analysed, and one flooding sweep elsewhere."""
    schedule = operator.schedule()
    if schedule is None:
        return OneSweep(operator, state.fast, 1 / operator.diagonal)
    return schedule.sweeps(state)


class _Step(NamedTuple):
    x: Array
    r: Array
    p: Array
    best: Array
    best_size: Array
    alignment: Array
    """rᴴz of the last step; no direction is carried over when it is not positive."""
    curvature: Array
    """pᴴJp of the last step."""
    boost: Array
    steps: Array
    active: Array


def conjugate_steps(
    sweeps: Sweeps, r: Array, size: Array, goal: Array, budget: Array, active: Array
) -> _Step:
    """Run each system until its squared residual is at most `goal`, or it can go no further."""

    def step(now: _Step) -> _Step:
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
        return _Step(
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

    zero, none = jnp.zeros_like(r), jnp.zeros_like(size)
    active = active & (size > goal) & (budget > 0)
    start = _Step(zero, r, zero, zero, size, none, none, none + 1, none.astype(jnp.int32), active)
    return while_loop(lambda now: now.active.any(), step, start)
