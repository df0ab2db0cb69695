"""The normal equations (AᴴA + ridge I) x = g + Aᴴb, over any stored matrix."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxgabp._layouts.base import Block, Graph, LinearMap
from jaxgabp._layouts.bipartite import BipartiteGraph
from jaxgabp._layouts.compensated import compensated_product, two_sum
from jaxgabp._layouts.dense import DenseBlock, diagonal_of
from jaxgabp._layouts.long_sums import irregular_product
from jaxgabp._layouts.real_form import identity_like, square, widened
from jaxgabp._layouts.square import SquareOperator
from jaxgabp._layouts.systems import Operator, Rhs, System
from jaxgabp._numerics import epsilon, magnitude_bits, norm, real_dtype, scaled, total
from jaxgabp._tracing import pytree, static


@pytree
class Normal(System):
    """(AᴴA + ridge I) x = g + Aᴴb. With `flipped`, A is the adjoint of the stored matrix."""

    block: Block
    ridge: Array
    correlation: Array | None = None
    """The real rows of (AᴴA)ᵀ, for a tile that has formed it."""
    inverse: Array | None = None
    """Beside it, the real rows of an approximate J⁻ᵀ, for a tile that has found that too."""
    flipped: bool = static(default=False)
    may_square: bool = static(default=False)
    """Whether AᴴA may be formed where that is faster."""

    @property
    def size(self) -> int:
        return self.block.shape[0 if self.flipped else 1]

    def block_as(self, dtype: Any) -> Block:
        block = super().block_as(dtype)
        return block.adjoint() if self.flipped else block

    def dual(self) -> Self:
        """(AAᴴ + ridge I) w = b, whose Aᴴw is the solution of least norm."""
        return dataclasses.replace(self, correlation=None, inverse=None, flipped=not self.flipped)

    def residual(self, rhs: Rhs, x: Array) -> Array:
        A = self.block_as(x.dtype)
        return _normal_residual(A.apply, A.adjoint().apply, self.ridge, rhs, x)

    def load(self, dtype: Any, adjoint: bool = False) -> Operator:
        block, ridge = self.block_as(dtype), self.ridge.astype(real_dtype(dtype))
        if self.correlation is None:
            return _NormalOperator(block, ridge, block.column_squares())
        return _NormalOperator(block, ridge, diagonal_of(self.correlation), self.correlation)

    def correlated(self, dtype: Any) -> Self:
        block = self.block_as(dtype)
        is_wide = block.shape[0] < block.shape[1]
        if self.correlation is not None or is_wide or not isinstance(block, DenseBlock):
            return self
        return dataclasses.replace(self, correlation=block.correlation())


def _normal_residual(A: LinearMap, Ah: LinearMap, ridge: Array, rhs: Rhs, x: Array) -> Array:
    misfit = -A(x) if rhs.observed is None else rhs.observed - A(x)
    r = Ah(misfit) - scaled(x, ridge)
    return r if rhs.potential is None else rhs.potential + r


class _NormalOperator(Operator):
    semidefinite = True

    def __init__(
        self, block: Block, ridge: Array, squares: Array, correlation: Array | None = None
    ) -> None:
        self.block, self._ridge = block, ridge
        self._squares, self._correlation = squares, correlation
        self._forward, self._adjoint = block.products()
        diagonal = squares + ridge
        rows, columns = block.shape
        if rows < columns:
            # One scale for all unknowns keeps every iterate in the row space of A.
            diagonal = jnp.broadcast_to(total(diagonal) / columns, diagonal.shape)
        self.diagonal = jnp.where(diagonal <= 0, 1, diagonal)

    def apply(self, v: Array) -> Array:
        return self._adjoint(self._forward(v)) + scaled(v, self._ridge)

    apply_adjoint = apply

    def has_bad_diagonal(self) -> Array:
        return self._ridge < 0

    def potential(self, rhs: Rhs) -> Array:
        return rhs.given if rhs.observed is None else self._adjoint(rhs.observed)

    def residual(self, rhs: Rhs, x: Array) -> Array:
        return _normal_residual(self._forward, self._adjoint, self._ridge, rhs, x)

    def gauged_residual(self, rhs: Rhs, x: Array) -> tuple[Array, Array | float]:
        fit, _ = irregular_product(self._forward, x, self.block.lanes)
        misfit = -fit if rhs.observed is None else rhs.observed - fit
        back, error = irregular_product(self._adjoint, misfit, self.block.adjoint().lanes)
        r = back - scaled(x, self._ridge)
        return r if rhs.potential is None else rhs.potential + r, error

    def compensated_residual(self, rhs: Rhs, x: Array) -> tuple[Array, Array]:
        fit = compensated_product(self.block, x)
        misfit, lost = -fit.leading, jnp.zeros_like(fit.rest)
        if rhs.observed is not None:
            misfit, lost = two_sum(rhs.observed, misfit)
        misfit, lost = two_sum(misfit, lost - fit.rest)
        back = compensated_product(self.block.adjoint(), misfit)
        shrink = scaled(x, self._ridge)
        r = back.leading if rhs.potential is None else rhs.potential + back.leading
        r = (r - shrink) + (back.rest + self._adjoint(lost))
        error = norm(back.error) + epsilon(x) * norm(shrink)
        # With Aᴴb = 0 the tolerance is zero, and x = 0 meets it, unless that 0 is an underflow.
        is_exact = (x == 0).all(-1, keepdims=True) & (norm(r) == 0)
        return r, jnp.where(is_exact, jnp.where(self._underflows(), jnp.inf, 0), error)

    def _underflows(self) -> Array:
        """Whether some column is not zero although its squares are."""
        present = (magnitude_bits(self.block.values) > 0).astype(self._squares.dtype)
        counts = self.block.sum_columns(present)
        return ((counts > 0) & (self._squares == 0)).any(-1, keepdims=True)

    def graph(self, observed: Array | None = None) -> Graph:
        if observed is None:
            shape = (1,) * (self.diagonal.ndim - 1) + (self.block.shape[0],)
            observed = jnp.zeros(shape, self.block.values.dtype)
        return BipartiteGraph(
            jnp.broadcast_to(self._ridge, self.diagonal.shape), self.block, observed
        )

    def cancelled_radius(self) -> float:
        # All of a random code's, which reaches to the edge of the Marchenko-Pastur law.
        rows, columns = self.block.shape
        return float((1 + (columns / rows) ** 0.5) ** 2 - 1)

    def in_real_form(self) -> Operator:
        real = self.block.in_real_form()
        if real is None:
            return self
        return _NormalOperator(real, self._ridge, widened(self._squares, real.shape[1]))

    def formed(self) -> Operator:
        if self._correlation is None:
            return self
        J = square(self._correlation)
        return SquareOperator(DenseBlock(J + self._ridge[..., None] * identity_like(J)))
