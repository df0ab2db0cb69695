"""How much of each user's symbol is in its MMSE estimate: d = 1 − σ² diag(J⁻¹)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._engine.derivatives import Mode, finite_or_zero, implicit_solve
from jaxgabp._engine.job import Frames, Matrices
from jaxgabp._layouts.base import Block
from jaxgabp._layouts.dense import DenseBlock, gram
from jaxgabp._layouts.systems import Normal, Rhs, Square
from jaxgabp._methods.accelerated import DEFAULT_METHOD
from jaxgabp._methods.precisions import settle_precisions
from jaxgabp._numerics import einsum, epsilon, real_product, scaled
from jaxgabp._status import Status, has_answer

_BP_RTOL, _BP_SWEEPS = 1e-3, 1000


class Reliability(NamedTuple):
    """d and 1 − d for each user, each found without subtracting the other from 1 where possible."""

    gain: Array
    error: Array
    status: Array


def exact_reliability(system: Normal, rtol: Array, dtype: Any, throw: bool) -> Reliability:
    """Solve once for each user, on the smaller of SᴴS + σ²I and SSᴴ + σ²I.

    With a right-hand side for each user, forming that matrix costs less than one sweep over S. Both
    results are quadratic forms, written so that their error is the square of the residual.
    """
    S = _dense(system.block_as(dtype), system.ridge.ndim)
    S, noise = finite_or_zero(S), finite_or_zero(system.ridge)
    chips, users = S.shape[-2:]
    correlation = gram(S if users <= chips else S.conj().mT)
    power = DenseBlock(correlation).diagonal().real + noise
    unit = lax.stop_gradient(lax.rsqrt(jnp.where(power > 0, power, 1)))
    correlation = scaled(correlation, unit[..., :, None] * unit[..., None, :])
    share = jnp.where(power > 0, noise * unit**2, 1)
    identity = lax.broadcast_to_rank(jnp.eye(unit.shape[-1], dtype=dtype), correlation.ndim)
    J = correlation + scaled(identity, share[..., None])

    h = identity if users <= chips else scaled(S.mT, unit[..., None, :])
    rtol = rtol[..., None]
    matrices = Matrices(Square(DenseBlock(J[..., None, :, :])), DEFAULT_METHOD)
    result, _ = implicit_solve(matrices, Frames(Rhs(h), rtol, 0 * rtol), Mode(throw, rough=True))
    x = jnp.where(has_answer(result.status), result.x, 0)
    response = einsum("...kj,...ij->...ki", x, correlation)
    r = h - response - scaled(x, share[..., None, :])
    status = result.status.max(-2)
    if users > chips:
        gain = jnp.clip((real_product(h, x) + real_product(x, r)).sum(-1), 0, 1 - epsilon(x))
        return Reliability(gain, 1 - gain, status)
    variance = real_product(x, identity + r).sum(-1)
    # 1 − σ²v would cancel at low SNR. This equals it, up to the square of the residual.
    weak = real_product(
        response,
        identity + scaled(r, share[..., :, None] / jnp.where(share > 0, share, 1)[..., None, :]),
    ).sum(-1)
    error = jnp.clip(share * variance, 0, 1)
    return Reliability(jnp.where(error < 0.9, 1 - error, jnp.maximum(weak, 0)), error, status)


def believed_reliability(system: Normal, dtype: Any) -> Reliability:
    """From the precision messages on the chip-user graph."""
    operator = system.load(dtype)
    graph = operator.graph()
    end = settle_precisions(graph, graph.precision, _BP_RTOL, _BP_SWEEPS)
    heard = operator.block.sum_columns(end.messages.alpha)
    status = jnp.where(end.change <= _BP_RTOL, Status.CONVERGED, Status.MAX_STEPS).astype(jnp.int32)
    gain = heard / end.precision
    return Reliability(gain, jnp.where(heard > 0, system.ridge / end.precision, 1), status)


def _dense(block: Block, rank: int) -> Array:
    if isinstance(block, DenseBlock):
        return block.values
    units = jnp.eye(block.shape[1], dtype=block.values.dtype)
    column = jax.vmap(lambda unit: block.apply(lax.broadcast_to_rank(unit, rank)), out_axes=-1)
    return column(units)
