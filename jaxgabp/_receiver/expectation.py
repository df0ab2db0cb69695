"""The task "refit the sites", of expectation propagation on a real system.

A site is the Gaussian that stands in for one amplitude's constellation. Its cavity is what the
samples and all other sites say of that amplitude. The site is refitted so that with the cavity it
has the mean and the variance that the constellation has with the cavity. See Céspedes, Olmos,
Sánchez-Fernández and Pérez-Cruz, IEEE Transactions on Communications, 2014.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._engine import native
from jaxgabp._engine.job import Frames, Matrices
from jaxgabp._engine.seam import Job, Task
from jaxgabp._matrices.dense import DenseBlock
from jaxgabp._matrices.normal import Normal
from jaxgabp._numerics import finite_or_zero
from jaxgabp._primitives import jvp_of_moving
from jaxgabp._receiver.constellations import levels_of
from jaxgabp._receiver.demapping import moments
from jaxgabp._receiver.reliability import reliability_from_gram
from jaxgabp._tracing import varying_like

_FIRST_SHARE = 0.5
"""The sites start with this share of the priors' precision. With 16-QAM on 16×16 at 22 dB, ten
steps then leave less than half as many errors as they do from all of it."""
_KEPT = 0.9
_LEAST_VARIANCE = 1e-6
"""The share of the old site that a refit keeps, and the floor of a variance. Both are Sionna's."""


class Sites(NamedTuple):
    """Of each amplitude."""

    mean: Array
    precision: Array


def fitted(logits: list[Array], count: int) -> Sites:
    """The Gaussians with the moments of these distributions over the levels."""
    mean, variance = moments(logits, count)
    return Sites(mean, 1 / jnp.maximum(variance, _LEAST_VARIANCE))


@dataclasses.dataclass(frozen=True)
class Refit(Task):
    """The sites after some refits, which start from the priors."""

    count: int
    """The bits of a symbol."""
    refits: int

    def outputs(self, matrices: Matrices, frames: Frames) -> Sites:
        return Sites(*[jax.ShapeDtypeStruct((matrices.system.size,), frames.dtype)] * 2)  # type: ignore[arg-type]

    def load(self, tile: Matrices, rank: int, dtype: Any) -> Callable[[Frames], Sites]:
        return functools.partial(self._refit, tile)

    def native(self, matrices: Matrices, frames: Frames) -> Sites:
        outputs, path = (
            [(matrices.system.size, frames.dtype)] * 2,
            native.choose_path(matrices, frames, True),
        )
        return Sites(*native.call(matrices, frames, outputs, path, self.count, refits=self.refits))

    def jvp(self, job: Job, tangents: Job) -> tuple[Sites, Sites]:
        return jvp_of_moving(self._refit, job, tangents)

    def _refit(self, matrices: Matrices, frames: Frames) -> Sites:
        system, levels = cast(Normal, matrices.system), levels_of(self.count)
        S, noise = DenseBlock(finite_or_zero(system.block.values)), finite_or_zero(system.ridge)
        gram, h = S.gram(), S.adjoint().apply(finite_or_zero(frames.rhs.given))
        prior = jnp.split(finite_or_zero(cast(Array, frames.log_prior)), len(levels), -1)

        def refit(sites: Sites, _: Any) -> tuple[Sites, None]:
            gain, error, _, inverse = reliability_from_gram(gram, noise * sites.precision)
            change = DenseBlock(inverse).apply(h - DenseBlock(gram).apply(sites.mean))  # type: ignore[arg-type]
            usable = jnp.isfinite(gain) & (error > 0)
            gain, weight = jnp.where(usable, gain, 0), sites.precision / jnp.where(usable, error, 1)
            sharpness, potential = gain * weight, (gain * sites.mean + change) * weight
            tilted = fitted(
                [
                    p + s * (potential - s / 2 * sharpness)
                    for p, s in zip(prior, levels, strict=True)
                ],
                self.count,
            )
            wanted = tilted.precision - sharpness
            # A site whose precision would be negative stays as it was.
            step = jnp.where(usable & (wanted > 0), 1 - _KEPT, 0).astype(wanted.dtype)
            precision = (1 - step) * sites.precision + step * wanted
            pull = (1 - step) * sites.precision * sites.mean + step * (
                tilted.precision * tilted.mean - potential
            )
            return Sites(pull / precision, precision), None

        shape = jnp.broadcast_shapes(h.shape, noise.shape, prior[0].shape)
        mean, precision = (jnp.broadcast_to(a, shape) for a in fitted(prior, self.count))
        start = Sites(mean, _FIRST_SHARE * precision)
        return lax.scan(refit, varying_like(start, (matrices, frames)), length=self.refits)[0]
