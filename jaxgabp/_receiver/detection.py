"""Detection for CDMA and MIMO: linear MMSE, as in section VI of the paper, and beyond it."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgabp._arrays import as_array, narrowed, working_dtype
from jaxgabp._engine.arguments import (
    Options,
    aligned,
    aligned_job,
    as_block,
    as_nonnegative,
    as_solution,
    as_vectors,
    block_batch,
    check_options,
    common_batch,
)
from jaxgabp._engine.devices import on_each_device
from jaxgabp._engine.job import Frames, Matrices, Result
from jaxgabp._engine.reporting import report
from jaxgabp._engine.seam import run
from jaxgabp._inference.least_squares import normal_system, solve_normal
from jaxgabp._matrices.base import Block
from jaxgabp._matrices.dense import DenseBlock
from jaxgabp._matrices.normal import Normal
from jaxgabp._matrices.systems import Rhs
from jaxgabp._methods.accelerated import DEFAULT_METHOD, Accelerated
from jaxgabp._methods.base import Method
from jaxgabp._numerics import ratio, real_dtype, scaled
from jaxgabp._receiver.constellations import (
    bits_per_symbol,
    from_amplitudes,
    nearest_bits,
    symbols_of,
)
from jaxgabp._receiver.demapping import as_prior, is_exact, log_likelihood_ratios
from jaxgabp._receiver.informed import cancel_interference, propagate
from jaxgabp._receiver.soft import Soft
from jaxgabp._receiver.whitening import whiten
from jaxgabp._status import Solution, Status, has_answer
from jaxgabp._tracing import mixed_arithmetic, pytree


@pytree
class Detection(Solution):
    """A `Solution` whose `x` is the MMSE estimate (SᴴS + σ²I)⁻¹Sᴴy, with decisions. A pytree.

    Below, d = 1 − σ² diag((SᴴS + σ²I)⁻¹). The soft outputs are None without `soft=True`.
    With priors or EP, `x` is the mean of the last Gaussian step. `x_unbiased` and `noise_eff` then
    leave each symbol's own prior out, and the decisions and `llr` take it in.

    Attributes:
        symbols: `(..., users)`, the constellation points nearest to x/d. NaN where x is.
        bits: `(..., users, bits per symbol)`, their labels as int8. 0 where x is NaN.
        x_unbiased: `(..., users)`, x/d. 0 for a user with no signal.
        noise_eff: `(..., users)`, 1/d − 1: the variance of the noise and interference in x/d.
        llr: Shaped like `bits`, ln P(1)/P(0). Never NaN: 0 where nothing is known.
    """

    symbols: Array
    bits: Array
    x_unbiased: Array | None = None
    noise_eff: Array | None = None
    llr: Array | None = None


class _Receiver(NamedTuple):
    bits: int
    soft: bool
    task: Soft
    iterations: int
    """Of expectation propagation, or 0."""


def detect(
    S: Any,
    y: Any,
    noise_var: Any = None,
    *,
    noise_cov: Any = None,
    prior_llr: Any = None,
    detector: str = "mmse",
    iterations: int = 10,
    constellation: str = "bpsk",
    soft: bool = False,
    demapping: str = "exact",
    variances: str = "exact",
    method: Method = DEFAULT_METHOD,
    rtol: Any = None,
    atol: Any = 0.0,
    max_steps: Any = None,
    x0: Any = None,
    throw: bool = False,
) -> Detection:
    """Estimate the unit-energy symbols s in y = Ss + noise, by Gaussian belief propagation.

    Args:
        S: `(..., chips, users)`: spreading codes or a channel, one for each frame or one for all.
            Real or complex, floats or integers, with each user's amplitude in its column.
        y: `(..., chips)`.
        noise_var: A number or `(...)`: E|n|² of one sample. 0 gives the decorrelator.
        noise_cov: In place of `noise_var`: `(..., chips, chips)`, the covariance of the noise and
            of any interference from outside.
        prior_llr: `(..., users, bits per symbol)`, ln P(1)/P(0) from a decoder. `llr` includes it.
        detector: `"mmse"`, which with priors is MMSE-PIC, or `"ep"` for expectation propagation.
        iterations: The Gaussian steps of EP. One alone is linear MMSE.
        constellation: `"bpsk"`, `"qpsk"`, `"16qam"`, `"64qam"` or `"256qam"`.
        soft: Also compute `x_unbiased`, `noise_eff` and `llr`.
        demapping: `"exact"` or `"maxlog"` LLRs.
        variances: `"exact"`, or `"bp"` for GaBP's own, which are approximate and have no gradient.
        method: As for `solve`. `Plain()` is Montanari's detector.
        rtol: As for `lstsq`.
        atol: As for `lstsq`.
        max_steps: As for `lstsq`.
        x0: As for `lstsq`.
        throw: As for `solve`.

    Examples:
        >>> S = jaxgabp.codes.random_spreading(jax.random.key(0), 32, 4)
        >>> y = S @ jaxgabp.modulate([[0], [1], [1], [0]])
        >>> print(jaxgabp.detect(S, y, 0.1).bits[:, 0])
        [0 1 1 0]
    """
    if variances not in ("exact", "bp"):
        raise ValueError(f"variances must be 'exact' or 'bp', not {variances!r}")
    if detector not in ("mmse", "ep"):
        raise ValueError(f"detector must be 'mmse' or 'ep', not {detector!r}")
    if not isinstance(iterations, int | np.integer) or iterations < 1:
        raise ValueError(
            f"iterations must be a whole number that is at least 1, not {iterations!r}"
        )
    count = bits_per_symbol(constellation)
    task = Soft(count if soft else 0, is_exact(demapping), variances == "exact", bool(throw))
    receiver = _Receiver(count, bool(soft), task, int(iterations) if detector == "ep" else 0)
    block = as_block("S", S, square=False, method=method)
    chips, users = block.shape
    y = as_vectors("y", y, chips, f"S is (..., chips, users) with {chips} chips")
    prior = as_prior(prior_llr, (users, count), f"there are {users} users of {constellation}")
    shapes = {"S": block_batch(block), "y": y.shape[:-1], "prior_llr": np.shape(prior)[:-2]}
    noise_var, noise_cov = _check_noise(
        noise_var, noise_cov, y, working_dtype(block.values, y), shapes
    )
    dtype = _precision(block, y, noise_cov, receiver)
    options = check_options(dtype, users, method, rtol, atol, max_steps, x0)
    batch = common_batch(
        options, **shapes, noise_var=noise_var.shape, noise_cov=np.shape(noise_cov)[:-2]
    )
    detection = _detect(block, y, noise_var, noise_cov, prior, options, len(batch), receiver)
    return report(detection, detection.status, options.rtol, max_steps, throw, "detect")


def _check_noise(
    noise_var: Any, noise_cov: Any, y: Any, dtype: Any, shapes: dict[str, Any]
) -> tuple[Any, Any]:
    square = (y.shape[-1],) * 2
    if (noise_var is None) == (noise_cov is None):
        raise TypeError(
            "detect takes exactly one of noise_var, a number or one for each frame, and noise_cov, "
            "of shape (..., chips, chips). It was given "
            f"{'neither' if noise_var is None else 'both'}"
        )
    if noise_cov is not None:
        noise_cov = narrowed(as_array("noise_cov", noise_cov))
        if noise_cov.shape[-2:] != square:
            raise ValueError(
                f"noise_cov must have shape (..., {square[0]}, {square[0]}), for the chips of y, "
                f"not {noise_cov.shape}"
            )
        return np.ones((), real_dtype(dtype)), noise_cov
    noise_var, hint = as_array("noise_var", noise_var), ""
    if noise_var.shape[-2:] == square != (1, 1) and common_batch(**shapes)[-2:] != square:
        hint = (
            f"noise_var has shape {noise_var.shape}, like a covariance, but holds a variance for "
            "each frame. Give a covariance as noise_cov"
        )
    try:
        noise_var = as_nonnegative("noise_var", noise_var, dtype)
        common_batch(**shapes, noise_var=noise_var.shape)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{error}. {hint}".removesuffix(". ")) from None
    if hint:
        warnings.warn(hint, stacklevel=3)
    return noise_var, None


def _precision(block: Block, y: Any, noise_cov: Any, receiver: _Receiver) -> Any:
    dtype = working_dtype(block.values, y)
    is_complex = receiver.bits > 1 or (noise_cov is not None and jnp.iscomplexobj(noise_cov))
    return np.result_type(dtype, np.complex64) if is_complex else dtype


@functools.partial(jax.jit, static_argnums=(6, 7))
@mixed_arithmetic
def _detect(
    block: Block,
    y: Any,
    noise_var: Any,
    noise_cov: Any,
    prior: Any,
    options: Options,
    rank: int,
    receiver: _Receiver,
) -> Detection:
    dtype = _precision(block, y, noise_cov, receiver)
    system = normal_system(block, noise_var, rank, dtype, isinstance(options.method, Accelerated))
    job = aligned_job(system, Rhs(observed=y), options, rank, dtype)
    if prior is None and receiver.iterations:
        prior = jnp.zeros((system.size, receiver.bits), real_dtype(dtype))
    noise_cov = None if noise_cov is None else aligned(noise_cov, rank, 2).astype(dtype)
    prior = None if prior is None else aligned(prior, rank, 2).astype(real_dtype(dtype))
    return on_each_device(functools.partial(_receive, receiver), rank)(*job, noise_cov, prior)


def _receive(
    receiver: _Receiver,
    matrices: Matrices,
    frames: Frames,
    noise_cov: Array | None,
    prior: Array | None,
) -> Detection:
    if noise_cov is not None:
        system = cast(Normal, matrices.system)
        S, y, own = whiten(noise_cov, system.block_as(frames.dtype).as_array(), frames.rhs.given)
        matrices = matrices._replace(system=dataclasses.replace(system, block=DenseBlock(S)))
        found = _receive(receiver, matrices, frames._replace(rhs=Rhs(observed=y)), None, prior)
        status = jnp.where(
            has_answer(own[..., 0]), jnp.maximum(found.status, own[..., 0]), own[..., 0]
        )
        return dataclasses.replace(found, status=status, converged=status == int(Status.CONVERGED))
    if prior is not None:
        return _with_beliefs(receiver, prior, matrices, frames)
    # The gain d is positive, so it cannot change a decision that goes by sign alone.
    if not receiver.soft and receiver.bits <= 2:
        result = solve_normal(matrices, frames, receiver.task.throw)
        return _decided(result, nearest_bits(result.x, receiver.bits))
    result, gain, error, llr = run(receiver.task, matrices, frames)
    unbiased, noise_eff = _unbiased(jnp.where(jnp.isnan(gain), 0, result.x), gain, error)
    unbiased = jnp.where(jnp.isnan(gain), result.x, unbiased)
    found = _decided(result, nearest_bits(unbiased, receiver.bits))
    if not receiver.soft:
        return found
    return dataclasses.replace(
        found, x_unbiased=unbiased, noise_eff=noise_eff, llr=llr.reshape(found.bits.shape)
    )


def _with_beliefs(
    receiver: _Receiver, prior: Array, matrices: Matrices, frames: Frames
) -> Detection:
    task, count = dataclasses.replace(receiver.task, llr_bits=0), receiver.bits
    if receiver.iterations:
        result, *evidence = propagate(task, count, receiver.iterations, prior, matrices, frames)
    else:
        result, *evidence = cancel_interference(task, count, prior, matrices, frames)
    x, gain, error = evidence
    usable = has_answer(result.status)[..., None]
    # Max-log ratios pick the likeliest point.
    found = _decided(
        result,
        (usable & (log_likelihood_ratios(x, gain, error, count, False, prior) > 0)).astype(
            jnp.int8
        ),
    )
    if not receiver.soft:
        return found
    parts, spread = _unbiased(x, gain, error)
    unbiased = jnp.where(usable[..., 0], from_amplitudes(parts, frames.dtype), jnp.nan)
    noise_eff = spread.mean(-1) / (1 if jnp.iscomplexobj(unbiased) else 2)
    llr = log_likelihood_ratios(x, gain, error, count, task.exact_llr, prior)
    return dataclasses.replace(found, x_unbiased=unbiased, noise_eff=noise_eff, llr=llr)


def _unbiased(x: Array, gain: Array, error: Array) -> tuple[Array, Array]:
    """x/d and the variance of its noise. With no signal they are 0 and infinity."""
    has_signal = gain > float(jnp.finfo(gain.dtype).tiny) ** 0.5
    inverse = ratio(jnp.ones_like(gain), gain, has_signal)
    return scaled(x, inverse), jnp.where(has_signal, error * inverse, jnp.inf)


def _decided(result: Result, bits: Array) -> Detection:
    symbols = symbols_of(bits, bits.shape[-1], real_dtype(result.x.dtype)).astype(result.x.dtype)
    symbols = jnp.where(has_answer(result.status), symbols, jnp.nan)
    return Detection(**vars(as_solution(result)), symbols=symbols, bits=bits)
