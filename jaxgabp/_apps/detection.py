"""Linear MMSE detection for CDMA and MIMO (section VI of the paper)."""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgabp._apps.constellations import (
    bits_per_symbol,
    log_likelihood_ratios,
    nearest_bits,
    symbols_of,
)
from jaxgabp._apps.least_squares import normal_system, solve_normal
from jaxgabp._apps.reliability import Reliability, believed_reliability, exact_reliability
from jaxgabp._engine.arrays import working_dtype
from jaxgabp._engine.derivatives import default_rtol, tile_by_tile
from jaxgabp._engine.job import Frames, Matrices, Result
from jaxgabp._engine.problem import (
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
from jaxgabp._engine.reporting import report
from jaxgabp._layouts.base import Block
from jaxgabp._layouts.normal import Normal
from jaxgabp._layouts.systems import Rhs
from jaxgabp._methods.accelerated import DEFAULT_METHOD
from jaxgabp._methods.base import Method
from jaxgabp._numerics import ratio, real_dtype, scaled
from jaxgabp._status import Solution, Status, has_answer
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
    block = as_block("S", S, square=False)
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
    system = normal_system(block, noise_var, rank, dtype, may_square=True)
    job = aligned_job(system, Rhs(observed=y), options, rank, dtype)
    # The gain d is positive, so it cannot change a decision that goes by sign alone.
    if receiver.soft or receiver.bits > 2:
        estimate = functools.partial(_with_reliability, receiver)
        result, found = tile_by_tile(estimate, functools.partial(estimate, correlate=True), *job)
    else:
        result, found = solve_normal(*job, receiver.throw), None
    usable, unbiased, soft = has_answer(result.status), result.x, {}

    if found is not None:
        known = usable & jnp.isfinite(found.gain)
        x, gain = jnp.where(known, result.x, 0), jnp.where(known, found.gain, 0)
        heard = gain > float(jnp.finfo(dtype).tiny) ** 0.5
        inverse_gain = ratio(jnp.ones_like(gain), gain, heard)
        unbiased = jnp.where(known, scaled(x, inverse_gain), result.x)
        if receiver.soft:
            error = jnp.where(known, found.error, 1)
            soft = {
                "x_unbiased": unbiased,
                "noise_eff": jnp.where(heard, error * inverse_gain, jnp.inf),
                "llr": log_likelihood_ratios(
                    x, gain, error, receiver.bits, receiver.demapping == "exact"
                ),
            }
    bits = nearest_bits(lax.stop_gradient(unbiased), receiver.bits)
    symbols = jnp.where(
        usable, symbols_of(bits, receiver.bits, real_dtype(dtype)).astype(dtype), jnp.nan
    )
    return Detection(**vars(as_solution(result)), symbols=symbols, bits=bits, **soft)


def _with_reliability(
    receiver: _Receiver, matrices: Matrices, frames: Frames, correlate: bool = False
) -> tuple[Result, Reliability]:
    """x and d. With `correlate`, SᴴS and its inverse are found once for both."""
    system, dtype = cast(Normal, matrices.system), frames.rhs.given.dtype
    # Under a cap on the steps, x must not depend on whether d is wanted or differentiated.
    if correlate and receiver.variances == "exact" and frames.max_steps is None:
        system = system.correlated(dtype)
    # A fixed budget is for the means. The variances keep the default tolerance.
    rtol = lax.stop_gradient(jnp.where(frames.rtol > 0, frames.rtol, default_rtol(dtype)))
    if 0 in system.block.values.shape or 0 in system.block.shape:
        nothing = jnp.zeros_like(system.ridge)
        found = Reliability(nothing, nothing + 1, nothing)
    elif receiver.variances == "bp":
        found = believed_reliability(lax.stop_gradient(system), dtype)
    else:
        found, system = exact_reliability(system, rtol.min(initial=1) / 4, dtype)

    result = solve_normal(matrices._replace(system=system), frames, receiver.throw)
    shortfall = Status.MAX_STEPS if receiver.variances == "bp" else Status.PRECISION_LIMIT
    status = jnp.where(found.defect <= rtol, Status.CONVERGED, shortfall).astype(jnp.int32)
    return result._replace(status=jnp.maximum(result.status, status)), found
