"""Products whose rounding errors stay random, and so small, however regular the input is.

Equal terms all round the same way. The error of a long sum then grows with its length, and a second
product repeats it instead of revealing it: 4,000 terms can hide 4e-5 in 32 bits.
"""

import jax.numpy as jnp
from jax import Array

from jaxgabp._layouts.base import LinearMap
from jaxgabp._numerics import epsilon, norm, probe_vector, scaled

_HARMLESS_RUN = 32


def irregular_product(times: LinearMap, v: Array, lanes: int) -> tuple[Array, Array | float]:
    """`times(v)`, and the error that large partial sums may have added.

    v is cut into two unequal parts, so that no terms are alike. Their shares ramp along the sum,
    so that the two results are about as large as the partial sums, even where the total cancels.
    """
    length = v.shape[-1]
    if length <= _HARMLESS_RUN * lanes:
        return times(v), 0.0
    jitter = probe_vector(v)
    ramp = jnp.arange(length, dtype=jitter.dtype).reshape(jitter.shape) / length
    part = scaled(v, 0.1 + 0.8 * ramp + 0.06 * jitter)
    first, second = times(part), times(v - part)
    return first + second, 0.5 * epsilon(v) * (length / lanes) ** 0.5 * (norm(first) + norm(second))
