"""Linear MMSE detection for CDMA and MIMO (section VI of the paper)."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgabp._arrays import working_dtype
from jaxgabp._engine.arguments import (
    Options,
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
from jaxgabp._matrices.systems import Rhs
from jaxgabp._methods.accelerated import DEFAULT_METHOD, Accelerated
from jaxgabp._methods.base import Method
from jaxgabp._numerics import ratio, real_dtype, scaled
from jaxgabp._receiver.constellations import (
    bits_per_symbol,
    nearest_bits,
    symbols_of,
)
from jaxgabp._receiver.soft import Soft
from jaxgabp._status import Solution, has_answer
from jaxgabp._tracing import mixed_arithmetic, pytree


@pytree
class Detection(Solution):
    """A `Solution` whose `x` is the MMSE estimate (SᴴS + σ²I)⁻¹Sᴴy, with decisions. A pytree.

    Below, d = 1 − σ² diag((SᴴS + σ²I)⁻¹). The soft outputs are None without `soft=True`.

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
    demapping: str
    variances: str
    throw: bool


def detect(
    S: Any,
    y: Any,
    noise_var: Any,
    *,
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
    if demapping not in ("exact", "maxlog"):
        raise ValueError(f"demapping must be 'exact' or 'maxlog', not {demapping!r}")
    if variances not in ("exact", "bp"):
        raise ValueError(f"variances must be 'exact' or 'bp', not {variances!r}")
    receiver = _Receiver(
        bits_per_symbol(constellation), bool(soft), demapping, variances, bool(throw)
    )
    block = as_block("S", S, square=False, method=method)
    y = as_vectors("y", y, block.shape[0], f"S is (..., chips, users) with {block.shape[0]} chips")
    dtype = _precision(block, y, receiver)
    noise_var = as_nonnegative("noise_var", noise_var, dtype)
    options = check_options(dtype, block.shape[1], method, rtol, atol, max_steps, x0)
    batch = common_batch(options, S=block_batch(block), y=y.shape[:-1], noise_var=noise_var.shape)
    detection = _detect(block, y, noise_var, options, len(batch), receiver)
    return report(detection, detection.status, options.rtol, max_steps, throw, "detect")


def _precision(block: Block, y: Any, receiver: _Receiver) -> Any:
    dtype = working_dtype(block.values, y)
    return dtype if receiver.bits == 1 else np.result_type(dtype, np.complex64)


@functools.partial(jax.jit, static_argnums=(4, 5))
@mixed_arithmetic
def _detect(
    block: Block, y: Any, noise_var: Any, options: Options, rank: int, receiver: _Receiver
) -> Detection:
    dtype = _precision(block, y, receiver)
    may_form = isinstance(options.method, Accelerated)
    system = normal_system(block, noise_var, rank, dtype, may_form)
    job = aligned_job(system, Rhs(observed=y), options, rank, dtype)
    return on_each_device(functools.partial(_receive, receiver), rank)(*job)


def _receive(receiver: _Receiver, matrices: Matrices, frames: Frames) -> Detection:
    # The gain d is positive, so it cannot change a decision that goes by sign alone.
    if not receiver.soft and receiver.bits <= 2:
        result = solve_normal(matrices, frames, receiver.throw)
        return _decided(result, result.x, receiver.bits)
    exact = receiver.demapping == "exact", receiver.variances == "exact"
    task = Soft(receiver.bits if receiver.soft else 0, *exact, receiver.throw)
    result, gain, error, llr = run(task, matrices, frames)
    has_signal = gain > float(jnp.finfo(gain.dtype).tiny) ** 0.5
    inverse_gain = ratio(jnp.ones_like(gain), gain, has_signal)
    x = jnp.where(jnp.isnan(gain), 0, result.x)
    unbiased = jnp.where(jnp.isnan(gain), result.x, scaled(x, inverse_gain))
    found = _decided(result, unbiased, receiver.bits)
    if not receiver.soft:
        return found
    noise_eff = jnp.where(has_signal, error * inverse_gain, jnp.inf)
    return dataclasses.replace(
        found, x_unbiased=unbiased, noise_eff=noise_eff, llr=llr.reshape(found.bits.shape)
    )


def _decided(result: Result, estimate: Array, count: int) -> Detection:
    bits = nearest_bits(lax.stop_gradient(estimate), count)
    symbols = symbols_of(bits, count, real_dtype(estimate.dtype)).astype(estimate.dtype)
    symbols = jnp.where(has_answer(result.status), symbols, jnp.nan)
    return Detection(**vars(as_solution(result)), symbols=symbols, bits=bits)
