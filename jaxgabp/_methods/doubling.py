"""The paper's correction for all unit vectors at once, twice as many steps each time.

With M a loaded sweep, the correction is x ← x + M(h − Jx). After t steps x = X h for a matrix X,
and the same step with X in place of M gives the X of 2t steps. In classical terms this is the
Newton-Schulz iteration, started from the sweep. Matrices are held as real rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgabp._layouts.real_form import identity_like, product, square
from jaxgabp._numerics import einsum, epsilon, inner
from jaxgabp._tracing import while_loop

_LARGEST_GAIN = 1.8
"""The correction converges while the eigenvalues of MJ lie between 0 and 2."""


class Inverse(NamedTuple):
    """X ≈ J⁻¹."""

    rows: Array
    defect: Array
    """A bound on ‖I − XJ‖: the square of the Frobenius norm recomputed before the last step."""
    steps: Array


class _Doubling(NamedTuple):
    inverse: Inverse
    active: Array


@jax.custom_jvp
def invert(J: Array, goal: Array) -> Inverse:
    """Double until the defect is at most `goal`, or stops falling. J has a unit diagonal."""
    identity, matrix = identity_like(J), square(J)

    def double(now: _Doubling) -> _Doubling:
        X, last, steps = now.inverse
        near_identity = einsum("...kj,...ji->...ki", X, matrix)
        defect = _square_sum(identity - near_identity)
        better = now.active & (defect < last)
        X = product(jnp.where(better[..., None], 2 * identity - near_identity, identity), X)
        # Each step squares I − XJ. Where its norm falls by less, rounding or a singular J has won.
        falls = defect < last * jnp.minimum(2 * last, 1 - 16 * epsilon(J))
        inverse = Inverse(X, jnp.where(better, defect, last), steps + now.active)
        return _Doubling(inverse, now.active & falls & (defect > goal))

    X, count = _first_sweep(J), jnp.zeros((*J.shape[:-2], 1), jnp.int32)
    start = Inverse(X, jnp.full(count.shape, jnp.finfo(J.dtype).max / 4, J.dtype), count)
    return while_loop(lambda now: now.active.any(), double, _Doubling(start, count == 0)).inverse


@invert.defjvp
def _invert_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Inverse, Inverse]:
    found = invert(*primals)
    X = found.rows
    zeros = jax.tree.map(jax.custom_derivatives.zero_from_primal, found)
    return found, zeros._replace(rows=-product(product(X, tangents[0]), X))


def _first_sweep(J: Array) -> Array:
    """`OneSweep` as a matrix, loaded past J's eigenvalues, and scaled so that MJ is near I."""
    couplings = _square_sum(J - identity_like(J))
    top = 1 + jnp.maximum(0.3 + jnp.sqrt(couplings), 1)
    mean = top - 1 - couplings / J.shape[-2]
    scale = jnp.maximum(mean, top**2 / (4 * _LARGEST_GAIN))
    return (top[..., None] * identity_like(J) - J) * (1 / scale)[..., None]


def _square_sum(rows: Array) -> Array:
    flat = rows.reshape(*rows.shape[:-2], -1)
    return inner(flat, flat)
