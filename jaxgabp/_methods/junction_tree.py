"""Exact GaBP between cliques, as a method."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._junction.analysis import tree_and_values
from jaxgabp._junction.messages import Factors, factorise, for_each_system, means, pivots
from jaxgabp._matrices.systems import Operator
from jaxgabp._methods.base import Correction, Method, Request
from jaxgabp._numerics import epsilon, inner, ratio, scaled
from jaxgabp._status import RUNNING, Status
from jaxgabp._tracing import while_loop

_LOADINGS = (0, 2, 32, 512)
"""In units of ε. Rounding moves the eigenvalues by a few, and by more in very large cliques."""


@dataclasses.dataclass(frozen=True)
class JunctionTree(Method):
    """Exact GaBP between the cliques of a junction tree, in a time that conditioning leaves alone.

    In classical terms it is multifrontal Cholesky factorisation in a nested dissection order, with
    iterative refinement. If rounding spoils a pivot, it loads the diagonal by a few ε, and the
    paper's outer correction makes up for that. A dense matrix is one clique. A step is one pass of
    the means to the root and back.

    Examples:
        >>> J = jaxgabp.laplacian([[0, 1], [1, 2]], diagonal=1.0)
        >>> x = jaxgabp.solve(J, [0.0, 2.0, 4.0], method=jaxgabp.JunctionTree()).x
        >>> print([round(value, 3) for value in x.tolist()])
        [1.0, 2.0, 3.0]
    """

    _keeps_messages: ClassVar[bool] = False
    _setup_dominates: ClassVar[bool] = True

    def _default_steps(self, n: int) -> int:
        return 100

    def _prepare(self, operator: Operator, thorough: bool) -> Factors:
        tree, values = tree_and_values(operator.block, operator.ridge)
        loadings = jnp.array(_LOADINGS, operator.diagonal.dtype) * epsilon(values)

        def load_until_definite(values: Array) -> Factors:
            def is_spoilt(state: tuple[Factors, Array]) -> Array:
                return (state[1] == 0) | (~is_definite(state[0])[0] & (state[1] < len(loadings)))

            def retry(state: tuple[Factors, Array]) -> tuple[Factors, Array]:
                return attempt(values, loadings[state[1]]), state[1] + 1

            @functools.partial(jax.jit, inline=True)
            def attempt(values: Array, loading: Array) -> Factors:
                # Without the barrier, XLA would store every gather's indices ahead of the loop.
                return factorise(*lax.optimization_barrier((tree, values, loading)))

            nothing = jax.tree.map(jnp.zeros_like, attempt.eval_shape(values, loadings[0]))
            first = jnp.zeros_like(values.ravel()[0], jnp.int32)
            return while_loop(is_spoilt, retry, (nothing, first))[0]

        return for_each_system(load_until_definite, operator.diagonal.ndim - 1)(values)

    def _correct(self, operator: Operator, state: Any, request: Request) -> Correction:
        cliques, rank = operator.block.cliques, request.r.ndim - 1
        dx = for_each_system(lambda factors, r: means(cliques and cliques.tree, factors, r), rank)(
            state, request.r
        )
        # The step of least energy. It is 1 unless the factors are loaded, or J is nearly singular.
        curvature = inner(dx, operator.apply(dx))
        definite = curvature > 0
        dx = scaled(dx, ratio(inner(dx, request.r), curvature, definite))
        outcome = jnp.where(request.active & ~definite, Status.NOT_POSITIVE_DEFINITE, RUNNING)
        steps = request.active.astype(jnp.int32)
        return Correction(jnp.where(definite, dx, 0), outcome, steps, 2 * steps, state)


def is_definite(factors: Factors) -> Array:
    """`(1,)`: whether every pivot stands clear of zero."""
    return (pivots(factors) > epsilon(factors.unit)).all(keepdims=True)
