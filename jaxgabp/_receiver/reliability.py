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


def _scaled_inverse(gram: Array, noise: Array) -> tuple[Array, Array, Array, Array, Array]:
    """For gram + diag(noise) scaled to a unit diagonal: its inverse, its defect, its two parts,
    and the scale. An inverse that is of no use is zero."""
    power = diagonal_of(gram).real + noise
    unit = lax.stop_gradient(lax.rsqrt(jnp.where(power > 0, power, 1)))
    gram = scaled(scaled(gram, unit[..., :, None]), unit[..., None, :])
    share = jnp.where(power > 0, noise * unit**2, 1)
    X, defect = invert(
        gram + share[..., None] * identity_like(gram), jnp.asarray(epsilon(unit), unit.dtype)
    )
    # Doubling cannot see the rounding of J itself, which X magnifies.
    defect = jnp.maximum(defect, (epsilon(X) * total(lax.stop_gradient(diagonal_of(X).real))) ** 2)
    return jnp.where((defect < _USABLE_ERROR**2)[..., None], X, 0), defect, gram, share, unit


def reliability_from_gram(gram: Array, noise: Array) -> Reliability:
    """From SᴴS and σ², which may differ from user to user."""
    X, defect, gram, share, unit = _scaled_inverse(gram, noise)
    error = jnp.clip(share * diagonal_of(X).real, 0, 1)
    # 1 − σ²v would cancel at low SNR. The diagonal of J⁻¹SᴴS equals it, and does not.
    gain = jnp.where(error < 0.9, 1 - error, jnp.maximum(inner(X, gram)[..., 0], 0))
    inverse = scaled(scaled(X, unit[..., :, None]), unit[..., None, :])
    return Reliability(jnp.where(defect < _USABLE_ERROR**2, gain, jnp.nan), error, defect, inverse)


def exact_reliability(system: Normal, dtype: Any) -> Reliability:
    """Solve for every unit vector, on the smaller of SᴴS + σ²I and SSᴴ + σ²I."""
    S, noise = (
        DenseBlock(finite_or_zero(system.block_as(dtype).as_array())),
        finite_or_zero(system.ridge),
    )
    if S.shape[1] <= S.shape[0]:
        return reliability_from_gram(S.gram(), noise)
    X, defect, gram, share, unit = _scaled_inverse(S.adjoint().gram(), noise)
    h = scaled(S.values.mT, unit[..., None, :]).conj()
    x = matmul(h, X)
    # hᴴJ⁻¹h, written so that an error in x enters only squared.
    gain = inner(x, 2 * h - matmul(x, gram) - scaled(x, share[..., None, :]))[..., 0]
    gain = jnp.clip(gain, 0, 1 - epsilon(h))
    return Reliability(jnp.where(defect < _USABLE_ERROR**2, gain, jnp.nan), 1 - gain, defect)


def believed_reliability(system: Normal, dtype: Any) -> Reliability:
    """From the precision messages on the chip-user graph."""
    operator = system.load(dtype)
    graph = operator.graph()
    end = settle_precisions(graph, graph.precision, _BP_RTOL, _BP_SWEEPS)
    received = operator.block.sum_columns(end.messages.alpha)
    error = jnp.where(received > 0, system.ridge / end.precision, 1)
    unsettled = jnp.where(end.change <= _BP_RTOL, 0, jnp.inf).astype(error.dtype)
    return Reliability(received / end.precision, error, unsettled)
