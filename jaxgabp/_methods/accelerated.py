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
from jaxgabp._methods.conjugate import conjugate_steps
from jaxgabp._numerics import epsilon, real_dtype
from jaxgabp._status import RUNNING, Status


class _Load(NamedTuple):
    """(diag(J) + Γ)/diag(J) for one flooding sweep."""

    fast: Array
    definite: Any


@dataclasses.dataclass(frozen=True)
class Accelerated(Method):
    """Loaded GaBP sweeps inside conjugate outer steps: the default, and by far the fastest.

    The paper corrects for the loading by x ← x + M(h − Jx), where M is loaded GaBP. This method
    keeps such an M, one sweep long, and takes conjugate directions. In classical terms it is the
    conjugate gradient method, preconditioned by a polynomial of degree one on a dense matrix, and
    by a diagonal incomplete Cholesky factorisation in colour order on a sparse one. On the
    bipartite graph of `lstsq` and `detect` the sweep and the step share their two products, which
    leaves conjugate gradients on the normal equations with diagonal scaling. Where the solution
    for every unit vector is needed, it doubles the correction instead: the Newton-Schulz iteration.

    Examples:
        >>> J, h = [[2.0, 1.0], [1.0, 2.0]], [3.0, 0.0]
        >>> solution = jaxgabp.solve(J, h, method=jaxgabp.Accelerated())
        >>> print(solution.x.round(3))
        [ 2. -1.]
    """

    _keeps_messages: ClassVar[bool] = False

    def _default_steps(self, n: int) -> int:
        return min(2000 + 50 * n, 1_000_000)

    def _prepare(self, operator: Operator, thorough: bool) -> Any:
        schedule = operator.schedule()
        if operator.semidefinite:
            return None
        if schedule is None:
            return _Load(one_sweep_load(operator), definite_load(operator) if thorough else None)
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
        budget, active = inward(request.budget), inward(request.active)
        end = conjugate_steps(sweeps, operator.block.entry_count, r, size, goal, budget, active)

        outcome = jnp.where(end.steps >= budget, Status.MAX_STEPS, RUNNING)
        outcome = jnp.where(end.best_size <= goal, RUNNING, outcome)
        if not operator.semidefinite:
            # A curvature that rounding could have made negative proves nothing about J.
            noise = 8 * epsilon(r) * sweeps.energy_scale(end.p)
            indefinite = (end.curvature < -noise) | ((end.curvature == 0) & (noise > 0))
            indefinite &= (end.steps > 0) & (end.best_size > goal)
            outcome = jnp.where(indefinite, Status.NOT_POSITIVE_DEFINITE, outcome)
        steps, outcome = (jnp.moveaxis(a, sweeps.axis, -1) for a in (end.steps, outcome))
        return Correction(sweeps.leave(end.best, request.r), outcome, steps, steps, state)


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
        operator = operator.in_real_form()
        return OneSweep(operator, None if state is None else state.fast, 1 / operator.diagonal)
    return schedule.sweeps(state)
