"""How much of each user's symbol is in its MMSE estimate: d = 1 − σ² diag(J⁻¹)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._engine.derivatives import finite_or_zero
from jaxgabp._layouts.base import Block
from jaxgabp._layouts.dense import DenseBlock, diagonal_of
from jaxgabp._layouts.normal import Normal
from jaxgabp._layouts.real_form import as_real, identity_like, product, rescaled, widened
from jaxgabp._methods.doubling import invert
from jaxgabp._methods.precisions import settle_precisions
from jaxgabp._numerics import epsilon, total

_BP_RTOL, _BP_SWEEPS = 1e-3, 1000


class Reliability(NamedTuple):
    """d and 1 − d for each user, each found without subtracting the other from 1 where possible."""

    gain: Array
    error: Array
    defect: Array
    """A bound on the variances' relative error. For messages, 0 if they have settled."""


def exact_reliability(system: Normal, goal: Array, dtype: Any) -> tuple[Reliability, Normal]:
    """Solve for every unit vector, on the smaller of SᴴS + σ²I and SSᴴ + σ²I.

    A system that holds SᴴS comes back with the inverse too, from which x takes one step.
    """
    chips, users = system.block.shape
    correlation, noise = system.correlation, finite_or_zero(system.ridge)
    if correlation is None:
        S = DenseBlock(finite_or_zero(_dense(system.block_as(dtype), noise.ndim)))
        correlation = (S if users <= chips else S.adjoint()).correlation()
    power = diagonal_of(correlation) + noise
    unit = lax.stop_gradient(lax.rsqrt(jnp.where(power > 0, power, 1)))
    correlation, share = rescaled(correlation, unit), jnp.where(power > 0, noise * unit**2, 1)
    J = correlation + share[..., None] * identity_like(correlation)
    inverse = invert(J, goal)

    if users > chips:
        h = as_real(S.values.mT)
        h *= widened(unit, h.shape[-1])[..., None, :]
        x = product(h, inverse.rows)
        # hᴴJ⁻¹h, written so that an error in x enters only squared.
        gain = jnp.clip(total(x * (2 * h - product(x, J)))[..., 0], 0, 1 - epsilon(h))
        return Reliability(gain, 1 - gain, inverse.defect), system
    error = jnp.clip(share * diagonal_of(inverse.rows), 0, 1)
    # 1 − σ²v would cancel at low SNR. The diagonal of J⁻¹SᴴS equals it, and does not.
    weak = jnp.maximum(total(inverse.rows * correlation)[..., 0], 0)
    if system.correlation is not None:
        rows = jnp.where(inverse.is_usable[..., None], inverse.rows, identity_like(J))
        system = dataclasses.replace(system, inverse=rescaled(rows, unit))
    return Reliability(jnp.where(error < 0.9, 1 - error, weak), error, inverse.defect), system


def believed_reliability(system: Normal, dtype: Any) -> Reliability:
    """From the precision messages on the chip-user graph."""
    operator = system.load(dtype)
    graph = operator.graph()
    end = settle_precisions(graph, graph.precision, _BP_RTOL, _BP_SWEEPS)
    heard = operator.block.sum_columns(end.messages.alpha)
    error = jnp.where(heard > 0, system.ridge / end.precision, 1)
    unsettled = jnp.where(end.change <= _BP_RTOL, 0, jnp.inf).astype(error.dtype)
    return Reliability(heard / end.precision, error, unsettled)


def _dense(block: Block, rank: int) -> Array:
    if isinstance(block, DenseBlock):
        return block.values
    units = jnp.eye(block.shape[1], dtype=block.values.dtype)
    column = jax.vmap(lambda unit: block.apply(lax.broadcast_to_rank(unit, rank)), out_axes=-1)
    return column(units)
