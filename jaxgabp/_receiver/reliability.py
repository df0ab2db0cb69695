"""How much of each user's symbol is in its MMSE estimate: d = 1 − σ² diag(J⁻¹)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._matrices.dense import DenseBlock, diagonal_of, identity_like
from jaxgabp._matrices.normal import Normal
from jaxgabp._methods.doubling import invert, matmul
from jaxgabp._methods.precisions import settle_precisions
from jaxgabp._numerics import epsilon, finite_or_zero, inner, scaled, total

_BP_RTOL, _BP_SWEEPS = 1e-3, 1000
"""The messages' own error is a few percent, so more digits would be wasted."""
_USABLE_ERROR = 0.1
"""An inverse with a larger relative error than this supports no LLR."""


class Reliability(NamedTuple):
    """d and 1 − d for each user, each found without subtracting the other from 1 where possible."""

    gain: Array
    """NaN where nothing is known."""
    error: Array
    defect: Array
    """The square of the variances' relative error. For messages, 0 if they have settled."""
    inverse: Array | None = None
    """J⁻¹, where that was found on the way."""


def exact_reliability(system: Normal, goal: Array | float, dtype: Any) -> Reliability:
    """Solve for every unit vector, on the smaller of SᴴS + σ²I and SSᴴ + σ²I."""
    chips, users = system.block.shape
    noise = finite_or_zero(system.ridge)
    S = DenseBlock(finite_or_zero(system.block_as(dtype).as_array()))
    gram = (S if users <= chips else S.adjoint()).gram()
    power = diagonal_of(gram).real + noise
    unit = lax.stop_gradient(lax.rsqrt(jnp.where(power > 0, power, 1)))
    both = unit[..., :, None] * unit[..., None, :]
    gram, share = scaled(gram, both), jnp.where(power > 0, noise * unit**2, 1)
    J = gram + share[..., None] * identity_like(gram)
    X, defect = invert(J, jnp.asarray(goal, unit.dtype))
    # Doubling cannot see the rounding of J itself, which X magnifies.
    defect = jnp.maximum(defect, (epsilon(X) * total(lax.stop_gradient(diagonal_of(X).real))) ** 2)
    usable = defect < _USABLE_ERROR**2
    X = jnp.where(usable[..., None], X, 0)

    if users > chips:
        h = scaled(S.values.mT, unit[..., None, :]).conj()
        x = matmul(h, X)
        # hᴴJ⁻¹h, written so that an error in x enters only squared.
        gain = jnp.clip(inner(x, 2 * h - matmul(x, J))[..., 0], 0, 1 - epsilon(h))
        return Reliability(jnp.where(usable, gain, jnp.nan), 1 - gain, defect)
    error = jnp.clip(share * diagonal_of(X).real, 0, 1)
    # 1 − σ²v would cancel at low SNR. The diagonal of J⁻¹SᴴS equals it, and does not.
    gain = jnp.where(error < 0.9, 1 - error, jnp.maximum(inner(X, gram)[..., 0], 0))
    return Reliability(jnp.where(usable, gain, jnp.nan), error, defect, scaled(X, both))


def believed_reliability(system: Normal, dtype: Any) -> Reliability:
    """From the precision messages on the chip-user graph."""
    operator = system.load(dtype)
    graph = operator.graph()
    end = settle_precisions(graph, graph.precision, _BP_RTOL, _BP_SWEEPS)
    received = operator.block.sum_columns(end.messages.alpha)
    error = jnp.where(received > 0, system.ridge / end.precision, 1)
    unsettled = jnp.where(end.change <= _BP_RTOL, 0, jnp.inf).astype(error.dtype)
    return Reliability(received / end.precision, error, unsettled)
