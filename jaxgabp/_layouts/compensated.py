"""Matrix-vector products with half as many digits again as the working precision.

A residual is a small difference of large sums, so on an ill-conditioned system its rounding error
can exceed the tolerance. The verdict must not rest on that, and 64 bits may not be available.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._layouts.base import Block
from jaxgabp._numerics import bits_of, epsilon


class Product(NamedTuple):
    """The product is `leading + rest`, to within `error` in each element."""

    leading: Array
    rest: Array
    error: Array


def compensated_product(block: Block, x: Array) -> Product:
    """Compute `block @ x` so that its leading part has no rounding error.

    The top halves of two mantissas multiply exactly. Rounded to one grid per row, those products
    also add exactly, in any order. A compiler that fuses multiplies and adds changes neither fact.
    """
    (size,) = block.reduce_rows(lambda a, v: (_magnitude(a) * _magnitude(v),), x)
    parts = block.reduce_rows(_split_term, x, 4 * size)
    if jnp.iscomplexobj(x):
        parts = lax.complex(parts[0], parts[2]), lax.complex(parts[1], parts[3])
    return Product(parts[0], parts[1], 4 * epsilon(x) ** 1.5 * size)


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b as rounded, and what the rounding lost."""
    rounded = a + b
    from_b = rounded - a
    return rounded, (a - (rounded - from_b)) + (b - from_b)


def _magnitude(v: Array) -> Array:
    return abs(v.real) + abs(v.imag) if jnp.iscomplexobj(v) else abs(v)


def _split_term(a: Array, v: Array, grid: Array) -> tuple[Array, ...]:
    if not jnp.iscomplexobj(v):
        return _split_product(a, v, grid)
    rr, ii = _split_product(a.real, v.real, grid), _split_product(a.imag, v.imag, grid)
    ri, ir = _split_product(a.real, v.imag, grid), _split_product(a.imag, v.real, grid)
    return rr[0] - ii[0], rr[1] - ii[1], ri[0] + ir[0], ri[1] + ir[1]


def _split_product(a: Array, v: Array, grid: Array) -> tuple[Array, Array]:
    a_top, v_top = _top_half(a), _top_half(v)
    exact = a_top * v_top
    on_grid = (exact + grid) - grid
    return on_grid, (exact - on_grid) + (a_top * (v - v_top) + (a - a_top) * v)


def _top_half(v: Array) -> Array:
    dropped = (jnp.finfo(v.dtype).nmant + 2) // 2
    return lax.bitcast_convert_type(bits_of(v) & -(1 << dropped), v.dtype)
