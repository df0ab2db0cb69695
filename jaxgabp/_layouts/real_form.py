"""Complex vectors and matrices as real ones of twice the size. Real input passes through.

On a CPU, XLA's complex products take four times as long as the equivalent real ones.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgabp._numerics import einsum


def as_real(v: Array) -> Array:
    """[Re v | Im v] along the last axis. Of a matrix, these are called its rows."""
    return jnp.concatenate([v.real, v.imag], -1) if jnp.iscomplexobj(v) else v


def as_complex(v: Array) -> Array:
    """Undo `as_real` for a complex vector."""
    return lax.complex(*jnp.split(v, 2, axis=-1))


def restored(v: Array, like: Array) -> Array:
    """Undo `as_real` if `like` is complex and `v` is not."""
    return as_complex(v) if jnp.iscomplexobj(like) and not jnp.iscomplexobj(v) else v


def embedding(rows: Array) -> Array:
    """From the rows of a complex M, the real B with as_real(v M) = as_real(v) B."""
    re, im = jnp.split(rows, 2, axis=-1)
    return jnp.concatenate([rows, jnp.concatenate([-im, re], -1)], -2)


def square(rows: Array) -> Array:
    """That B for a square M, whose rows show whether it is complex."""
    return rows if rows.shape[-1] == rows.shape[-2] else embedding(rows)


def widened(v: Array, width: int) -> Array:
    """A real number for each unknown, repeated for the imaginary parts if `width` has them."""
    return v if v.shape[-1] == width else jnp.concatenate([v, v], -1)


def product(a: Array, b: Array) -> Array:
    """The rows of AB, for a square B."""
    return einsum("...kj,...ji->...ki", a, square(b))


def rescaled(rows: Array, unit: Array) -> Array:
    """The rows of UMU, for U = diag(`unit`)."""
    return rows * unit[..., :, None] * widened(unit, rows.shape[-1])[..., None, :]


def identity_like(rows: Array) -> Array:
    """The rows of I."""
    # A constant is faster inside a loop than comparing indices, but a large one bloats the program.
    xp: Any = np if rows.shape[-1] <= 128 else jnp
    return lax.broadcast_to_rank(xp.eye(*rows.shape[-2:], dtype=rows.dtype), rows.ndim)
