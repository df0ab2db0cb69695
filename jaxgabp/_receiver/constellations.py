"""Constellations with unit energy and the Gray labels of 3GPP TS 38.211: mapping, slicing, LLRs.

A QAM symbol is two amplitudes, which can be treated apart. The even bits label the real one.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgabp._arrays import as_array

CONSTELLATIONS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


def bits_per_symbol(constellation: str) -> int:
    """The number of bits that one symbol carries.

    Examples:
        >>> jaxgabp.bits_per_symbol("16qam")
        4
    """
    if not isinstance(constellation, str) or constellation not in CONSTELLATIONS:
        raise ValueError(
            f"constellation must be one of {', '.join(CONSTELLATIONS)}, not {constellation!r}"
        )
    return CONSTELLATIONS[constellation]


def modulate(bits: Any, constellation: str = "bpsk") -> Array:
    """Map bits `(..., bits per symbol)` to symbols `(...)` in 32 bits: real for BPSK, else complex.

    Examples:
        >>> print(jaxgabp.modulate([[0], [1]]))
        [ 1. -1.]
    """
    bits, count = as_array("bits", bits), bits_per_symbol(constellation)
    if bits.shape[-1:] != (count,):
        raise ValueError(
            f"bits must have shape (..., {count}) for {constellation}, not {bits.shape}"
        )
    if isinstance(bits, np.ndarray) and not np.isin(bits, (0, 1)).all():
        raise ValueError("bits must be 0 or 1")
    return symbols_of(jnp.asarray(bits), count, np.float32)


def _unit(count: int) -> float:
    """Half the distance between neighbouring points."""
    return 1.0 if count == 1 else float(np.sqrt(1.5 / (2**count - 1)))


def _amplitude(signs: list[Any]) -> Any:
    """s₀(2ᵐ⁻¹ − s₁(2ᵐ⁻² − ...)), for signs s = 1 − 2 bit."""
    return (
        signs[0] if len(signs) == 1 else signs[0] * (2 ** (len(signs) - 1) - _amplitude(signs[1:]))
    )


def symbols_of(bits: Array, count: int, dtype: Any) -> Array:
    """`modulate` in the real precision `dtype`."""
    signs = [1 - 2 * bits[..., k].astype(dtype) for k in range(count)]
    if count == 1:
        return signs[0]
    return lax.complex(
        _unit(count) * _amplitude(signs[0::2]), _unit(count) * _amplitude(signs[1::2])
    )


def _interleave(per_axis: list[list[Array]]) -> Array:
    return jnp.stack([bit for bits in zip(*per_axis, strict=True) for bit in bits], -1)


def _axes(x: Array, count: int) -> list[Array]:
    return [x.real] if count == 1 else [x.real, x.imag]


def nearest_bits(x: Array, count: int) -> Array:
    """The label of the nearest point, `(..., bits per symbol)`."""

    def fold(amplitude: Array) -> list[Array]:
        bits = []
        for level in reversed(range(max(count // 2, 1))):
            bits.append(amplitude < 0)
            amplitude = 2**level - abs(amplitude)
        return bits

    return _interleave([fold(a / _unit(count)) for a in _axes(x, count)]).astype(jnp.int8)


def log_likelihood_ratios(x: Array, gain: Array, error: Array, count: int, exact: bool) -> Array:
    """ln P(1)/P(0), for an MMSE estimate x = gain · symbol + noise, with `error` = 1 − gain.

    Written in x and not in x/gain, the metrics stay finite for a user with no signal at all.
    """
    info, width = jnp.finfo(gain.dtype), max(count // 2, 1)
    # Real noise has all of its variance on the one axis.
    error = jnp.maximum(error, float(info.tiny) ** 0.4) * (1 if jnp.iscomplexobj(x) else 2)
    labels = [[(point >> k) & 1 for k in range(width)] for point in range(2**width)]
    levels = [_unit(count) * _amplitude([1 - 2 * bit for bit in label]) for label in labels]

    def per_bit(amplitude: Array) -> list[Array]:
        metrics = [level * (2 * amplitude - level * gain) for level in levels]
        ratios = []
        for k in range(width):
            zero, one = (
                [m for m, label in zip(metrics, labels, strict=True) if label[k] == bit]
                for bit in (0, 1)
            )
            top_zero, top_one = (
                functools.reduce(jnp.maximum, zero),
                functools.reduce(jnp.maximum, one),
            )
            gap = top_one - top_zero
            llr = gap / error
            if exact and width > 1:
                llr += jnp.log(
                    _relative_mass(one, top_one, error) / _relative_mass(zero, top_zero, error)
                )
            # With almost no noise, a gap as small as the rounding of x would pass for certainty.
            rounding = 32 * float(info.eps)
            ratios.append(jnp.where((abs(gap) < rounding) & (error < rounding), 0, llr))
        return ratios

    llr = _interleave([per_bit(a) for a in _axes(x, count)])
    return jnp.clip(llr, -float(info.max), float(info.max))


def _relative_mass(metrics: list[Array], top: Array, error: Array) -> Array:
    # The clamps hold even if the compiler rounds a metric differently here than in `top`.
    mass = sum(jnp.exp(jnp.minimum(m - top, 0) / error) for m in metrics)
    return jnp.where(mass < 0.5, 1, mass)
