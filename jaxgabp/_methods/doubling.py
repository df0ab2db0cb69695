"""The paper's correction for all unit vectors at once, twice as many steps each time.

With M a loaded sweep, the correction is x ← x + M(h − Jx). After t steps x = X h for a matrix X,
and the same step with X in place of M gives the X of 2t steps. In classical terms this is the
Newton-Schulz iteration, started from the sweep. Matrices are held as real rows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgabp._layouts.real_form import identity_like, product, square
from jaxgabp._numerics import epsilon, inner
from jaxgabp._tracing import mixed_arithmetic, while_loop

_SPREAD = 0.6
"""The first steps suit eigenvalues of MJ within this of 1. All between 0 and 2 converge."""
_TUNED_STEPS = 3


class Inverse(NamedTuple):
    """X ≈ J⁻¹."""

    rows: Array
    defect: Array
    """A bound on ‖I − XJ‖: the square of the Frobenius norm recomputed before the last step."""
    steps: Array

    @property
    def is_usable(self) -> Array:
        """Whether to solve with X. That of a singular J would add much of its null space to x."""
        return self.defect < 0.1


class _Doubling(NamedTuple):
    inverse: Inverse
    active: Array


@jax.custom_jvp
@mixed_arithmetic
def invert(J: Array, goal: Array) -> Inverse:
    """Double until the defect is at most `goal`, or stops falling. J has a unit diagonal."""
    identity, matrix, unknown = identity_like(J), square(J), float(jnp.finfo(J.dtype).max) / 4

    def double(now: _Doubling) -> _Doubling:
        X, last, steps = now.inverse
        near_identity = product(X, matrix)
        defect = _square_sum(identity - near_identity)
        # A stretched step may raise the defect, so only later ones are held to lowering it.
        last = jnp.where(now.active & (steps <= _TUNED_STEPS), unknown, last)
        better = now.active & (defect < last)
        stretch = jnp.where(defect > goal, _stretch(steps, J.dtype), 1)[..., None]
        step = jnp.where(better[..., None], stretch * (2 * identity - near_identity), identity)
        # Each step squares I − XJ. Where its norm falls by less, rounding or a singular J has won.
        falls = defect < last * jnp.minimum(2 * last, 1 - 16 * epsilon(J))
        inverse = Inverse(product(step, X), jnp.where(better, defect, last), steps + now.active)
        return _Doubling(inverse, now.active & falls & (defect > goal))

    X, count = _first_sweep(J), jnp.zeros((*J.shape[:-2], 1), jnp.int32)
    start = Inverse(X, jnp.full(count.shape, unknown, J.dtype), count)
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
    """`OneSweep` as a matrix M, loaded past J's eigenvalues, and scaled so that MJ ≤ 1 + spread."""
    top = 1 + jnp.maximum(0.3 + jnp.sqrt(_square_sum(J - identity_like(J))), 1)[..., None]
    return (top * identity_like(J) - J) * (4 * (1 + _SPREAD) / top**2)


def _stretch(steps: Array, dtype: Any) -> Array:
    """A step leaves the eigenvalues of XJ in [1 − spread², 1]. This factor centres them on 1."""
    spread, factor = _SPREAD, jnp.ones(steps.shape, dtype)
    for step in range(_TUNED_STEPS):
        factor = jnp.where(steps == step, 2 / (2 - spread**2), factor)
        spread = spread**2 / (2 - spread**2)
    return factor


def _square_sum(rows: Array) -> Array:
    flat = rows.reshape(*rows.shape[:-2], -1)
    return inner(flat, flat)
