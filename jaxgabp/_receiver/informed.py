"""Detection with Gaussian beliefs about the symbols: from a decoder's priors, or from EP.

With means m and variances v, it is plain MMSE detection of (s − m)/√v, from y − Sm through the
columns S√v. So it gets the same verdict, on the same plans.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._engine.job import Frames, Matrices, Result
from jaxgabp._engine.seam import run
from jaxgabp._matrices.dense import DenseBlock
from jaxgabp._matrices.normal import Normal
from jaxgabp._matrices.systems import Rhs
from jaxgabp._numerics import abs2, epsilon, finite_or_zero, nan_where, ratio, scaled, total
from jaxgabp._receiver.constellations import amplitudes, from_amplitudes
from jaxgabp._receiver.demapping import level_priors, moments
from jaxgabp._receiver.expectation import Refit, Sites, fitted
from jaxgabp._receiver.soft import Soft

_OVERLOADED_NOISE = 256
"""With more unknowns than samples, less noise than so many ε of the signal leaves J singular."""


class Evidence(NamedTuple):
    """What the samples say of each symbol, apart from its own prior, as `demapping` takes it."""

    result: Result
    x: Array
    gain: Array
    error: Array


def _around(
    task: Soft, matrices: Matrices, frames: Frames, mean: Array, variance: Array
) -> Evidence:
    system = cast(Normal, matrices.system)
    S, root = system.block_as(frames.dtype).as_array(), jnp.sqrt(finite_or_zero(variance))
    y = frames.rhs.given - DenseBlock(finite_or_zero(S)).apply(finite_or_zero(mean))
    y = nan_where(~jnp.isfinite(mean + variance).all(-1, keepdims=True), y)
    # Added in this way, a NaN in S spoils its own frame and no derivative in the variances.
    columns = nan_where(~jnp.isfinite(S), scaled(finite_or_zero(S), root[..., None, :]))
    x0 = None if frames.x0 is None else scaled(frames.x0 - mean, 1 / root)
    system = Normal(DenseBlock(columns), system.ridge, may_form=system.may_form)
    result, gain, error, _ = run(
        task, matrices._replace(system=system), frames._replace(rhs=Rhs(observed=y), x0=x0)
    )
    known, mean, root = jnp.isfinite(gain), finite_or_zero(mean), jnp.where(root > 0, root, 1)
    gain, x = jnp.where(known, gain, 0) / root**2, jnp.where(known, result.x, 0)
    estimate = nan_where(jnp.isnan(result.x), mean + scaled(finite_or_zero(result.x), root))
    return Evidence(
        result._replace(x=estimate), scaled(mean, gain) + scaled(x, 1 / root), gain, error
    )


def cancel_interference(
    task: Soft, count: int, prior: Array, matrices: Matrices, frames: Frames
) -> Evidence:
    """MMSE-PIC. `prior` is `(..., users, bits per symbol)`."""
    mean, variance = moments(level_priors(prior, count), count)
    variance = jnp.maximum(variance.sum(-1), epsilon(variance) ** 2)
    result, x, gain, error = _around(
        task, matrices, frames, from_amplitudes(mean, frames.dtype), variance
    )
    error = error if jnp.iscomplexobj(x) else 2 * error
    return Evidence(result, amplitudes(x, count), gain[..., None], error[..., None])


def propagate(
    task: Soft, count: int, iterations: int, prior: Array, matrices: Matrices, frames: Frames
) -> Evidence:
    """Expectation propagation, on the real system of the amplitudes."""
    system, dtype, axes = cast(Normal, matrices.system), frames.dtype, min(count, 2)
    S, y, noise = system.block_as(dtype).as_array(), frames.rhs.given, system.ridge
    users = S.shape[-1]
    if jnp.iscomplexobj(y):  # All real amplitudes come first, and then any imaginary ones.
        rows = [S.real, -S.imag][:axes], [S.imag, S.real][:axes]
        S = jnp.concatenate([jnp.concatenate(row, -1) for row in rows], -2)
        y, noise = jnp.concatenate([y.real, y.imag], -1), noise / 2

    def in_line(a: Array) -> Array:
        return a.mT.reshape(*a.shape[:-2], axes * users)

    def by_symbol(a: Array) -> Array:
        return a.reshape(*a.shape[:-1], axes, users).mT

    noise = jnp.where(noise < 0, noise, jnp.maximum(noise, lax.stop_gradient(_least_noise(S))))
    matrices = matrices._replace(system=Normal(DenseBlock(S), noise, may_form=system.may_form))
    x0 = None if frames.x0 is None else in_line(amplitudes(frames.x0, count))
    frames = frames._replace(rhs=Rhs(observed=y), x0=x0)
    logits = [in_line(logit) for logit in level_priors(prior, count)]
    sites: Sites = fitted(logits, count)
    if iterations > 1 and 0 not in S.shape[-2:]:
        job = frames._replace(x0=None, log_prior=jnp.concatenate(logits, -1))
        mean, precision = run(Refit(count, iterations - 1), matrices, job)
        sites = Sites(nan_where(jnp.isnan(sites.mean), mean), precision)
    result, x, gain, error = _around(task, matrices, frames, sites.mean, 1 / sites.precision)
    result = result._replace(x=from_amplitudes(by_symbol(result.x), dtype))
    return Evidence(result, by_symbol(x), by_symbol(gain), 2 * by_symbol(error))


def _least_noise(S: Array) -> Array:
    """Without noise the cavities would have no variance. The floor follows the weaker users."""
    power = abs2(finite_or_zero(S)).sum(-2)
    present = (power > 0).astype(power.dtype)
    harmonic_mean = ratio(
        total(present), total(ratio(present, power, power > 0)), total(present) > 0
    )
    return epsilon(S) * (_OVERLOADED_NOISE if S.shape[-1] > S.shape[-2] else 1) * harmonic_mean
