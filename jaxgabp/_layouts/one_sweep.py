"""One flooding sweep from zero messages as a preconditioner: it is a single matrix product."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgabp._layouts.real_form import as_real, restored
from jaxgabp._layouts.systems import Operator
from jaxgabp._numerics import einsum, inner, scaled


class OneSweep(NamedTuple):
    """With P = diag(J) + Γ and O the rest of J, the means after the sweep are P⁻¹(r − O P⁻¹r).

    Here P = `load` · diag(J). The operator is positive definite only if P − O is, which the
    conjugate steps watch for.
    """

    operator: Operator
    load: Array | None
    """None on the bipartite graph, where a step's product is itself a sweep there and back."""
    inverse_diagonal: Array
    doubled: Array | None = None
    """The real matrix of many such sweeps and corrections, to use instead where it is at hand."""
    axis: int = -1

    def enter(self, r: Array) -> Array:
        return r if jnp.iscomplexobj(self.operator.block.values) else as_real(r)

    def leave(self, x: Array, r: Array) -> Array:
        return restored(x, r)

    def apply(self, p: Array) -> Array:
        return self.operator.apply(p)

    def precondition(self, r: Array, boost: Array) -> Array:
        if self.doubled is not None:
            return einsum("...j,...ji->...i", r, self.doubled)
        if self.load is None:
            return scaled(r, self.inverse_diagonal)
        # Up to the factor load², which conjugate steps ignore.
        echo = self.operator.apply(scaled(r, self.inverse_diagonal))
        return scaled(scaled(r, 1 + boost * self.load) - echo, self.inverse_diagonal)

    def residual_size(self, r: Array) -> Array:
        return inner(r, r)

    def energy_scale(self, p: Array) -> Array:
        return inner(p, scaled(p, self.operator.diagonal))
