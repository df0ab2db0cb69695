"""Vector arithmetic shared by layouts and methods.

A vector is `(..., n)` and a scalar per system is `(..., 1)`, so that the two broadcast.
"""

import functools
import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgabp._tracing import on_cpu

T = TypeVar("T")

_SHORT_SUM = 4096


def einsum(subscripts: str, *operands: Array) -> Array:
    """`jnp.einsum` at full precision: by default a GPU rounds the factors to 10 bits."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def real_dtype(dtype: Any) -> np.dtype[Any]:
    """The dtype of the real part."""
    return np.dtype(jnp.finfo(dtype).dtype)


def epsilon(v: Array) -> float:
    """The spacing of `v`'s floating-point numbers at 1."""
    return float(jnp.finfo(v.dtype).eps)


def _sums_by_product(length: int) -> bool:
    """On a CPU, XLA sums short rows and all columns several times faster as a product with ones."""
    return on_cpu() and 1 < length <= _SHORT_SUM


def total(v: Array, axis: int = -1) -> Array:
    """Sum over the first or the last axis, which is kept."""
    length, others = v.shape[axis], math.prod(v.shape) // max(v.shape[axis], 1)
    down_columns = axis == 0 and others > 1
    if v.size == 0 or not _sums_by_product(min(length, _SHORT_SUM) if down_columns else length):
        return v.sum(axis, keepdims=True)
    if axis and length % 256 == 0:  # Adding slabs first spares writing out every term.
        v, length = functools.reduce(jnp.add, jnp.split(v, 8, axis)), length // 8
    if others == 1:  # XLA would turn a product of two vectors back into a sum.
        twice = einsum("i,ji->j", v.reshape(length), jnp.ones((2, length), v.dtype))
        return twice[:1].reshape((1,) * v.ndim)
    ones = jnp.ones(length, v.dtype)
    if axis == 0:
        return einsum("ij,i->j", v.reshape(length, others), ones).reshape(1, *v.shape[1:])
    return einsum("ji,i->j", v.reshape(others, length), ones).reshape(*v.shape[:-1], 1)


def real_product(a: Array, b: Array) -> Array:
    """Re(conj(a) b), entry by entry."""
    if jnp.iscomplexobj(a) and jnp.iscomplexobj(b):
        return a.real * b.real + a.imag * b.imag
    return a.real * b.real


def abs2(v: Array) -> Array:
    """|v|², without the square root."""
    return real_product(v, v)


def inner(a: Array, b: Array, axis: int = -1) -> Array:
    """Re(aᴴb)."""
    return total(real_product(a, b), axis)


def norm(v: Array) -> Array:
    """‖v‖, for a `v` that was scaled so that its squares stay in range."""
    return jnp.sqrt(inner(v, v))


def scaled(v: Array, factor: Array) -> Array:
    """`v` times a real `factor`, at half the work of a complex product."""
    if jnp.iscomplexobj(v):
        return lax.complex(v.real * factor, v.imag * factor)
    return v * factor


def ratio(a: Array, b: Array, defined: Array) -> Array:
    """a / b where `defined`, and 0 elsewhere, with no NaN in the value or its derivative."""
    return jnp.where(defined, a / jnp.where(defined, b, 1), 0)


def select(mask: Array, new: T, old: T) -> T:
    """Choose between two pytrees system by system; `mask` is `(..., 1)`."""

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(mask.reshape(mask.shape + (1,) * (a.ndim - mask.ndim)), a, b)

    return jax.tree.map(choose, new, old)


def for_batch(tree: T, batch: tuple[int, ...]) -> T:
    """Broadcast the batch axes of every array in `tree`."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, batch + a.shape[len(batch) :]), tree)


def bits_of(v: Array) -> Array:
    """The bit pattern of a real array, as signed integers."""
    return lax.bitcast_convert_type(v, jnp.dtype(f"int{8 * v.dtype.itemsize}"))


def magnitude_bits(v: Array) -> Array:
    """Integers ordered like max(|Re v|, |Im v|), with infinity and NaN on top.

    Unlike floating-point comparisons, which flush them to zero, these see subnormal numbers.
    """
    if jnp.iscomplexobj(v):
        return jnp.maximum(magnitude_bits(v.real), magnitude_bits(v.imag))
    pattern = bits_of(v)
    return pattern & jnp.iinfo(pattern.dtype).max


def binary_scale(v: Array) -> Array:
    """A power of two near the largest entry of each vector; it and its inverse are normal numbers.

    It is 1 for a zero vector, and infinite for one that is not finite.
    """
    info = jnp.finfo(v.dtype)
    largest = magnitude_bits(v).max(-1, keepdims=True)
    exponent, infinite = largest >> info.nmant, 2 * info.maxexp - 1
    exponent = jnp.where(exponent == infinite, infinite, jnp.clip(exponent, 1, infinite - 2))
    return jnp.where(largest == 0, 1, lax.bitcast_convert_type(exponent << info.nmant, info.dtype))


def probe_vector(like: Array) -> Array:
    """A fixed real vector with irregular signs and entries of size 0.5 to 1.5."""
    n = like.shape[-1]
    # Short ones are built on the host, to save a kernel; long ones would bloat the program.
    xp: Any = np if n <= _SHORT_SUM else jnp
    mixed = xp.arange(1, n + 1, dtype=np.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        mixed = mixed * np.uint32(multiplier)
        mixed = mixed ^ (mixed >> np.uint32(15))
    uniform = (mixed >> np.uint32(16)).astype(real_dtype(like.dtype)) / 32768 - 1
    probe = xp.where(uniform < 0, uniform - 0.5, uniform + 0.5)
    return jnp.asarray(probe.reshape((1,) * (like.ndim - 1) + (n,)))
