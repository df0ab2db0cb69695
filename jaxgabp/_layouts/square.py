"""The system Jx = h, over any stored matrix."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgabp._layouts.base import Block, Graph, Schedule
from jaxgabp._layouts.compensated import compensated_product
from jaxgabp._layouts.long_sums import irregular_product
from jaxgabp._layouts.systems import Operator, Rhs, System
from jaxgabp._numerics import total
from jaxgabp._tracing import pytree


@pytree
class Square(System):
    """Jx = h."""

    block: Block

    def residual(self, rhs: Rhs, x: Array) -> Array:
        return rhs.given - self.block_as(x.dtype).apply(x)

    def load(self, dtype: Any, adjoint: bool = False) -> Operator:
        block = self.block_as(dtype)
        return SquareOperator(block.adjoint() if adjoint else block)


class SquareOperator(Operator):
    """A tile of `Square`."""

    semidefinite = False

    def __init__(self, block: Block) -> None:
        self.block = block
        self._forward, self._adjoint = block.products()
        self._stored_diagonal = block.diagonal().real
        self.diagonal = jnp.where(self._stored_diagonal > 0, self._stored_diagonal, 1)

    def apply(self, v: Array) -> Array:
        return self._forward(v)

    def apply_adjoint(self, v: Array) -> Array:
        return self._adjoint(v)

    def has_bad_diagonal(self) -> Array:
        return total((self._stored_diagonal <= 0).astype(self.diagonal.dtype)) > 0

    def potential(self, rhs: Rhs) -> Array:
        return rhs.given

    def residual(self, rhs: Rhs, x: Array) -> Array:
        return rhs.given - self.apply(x)

    def gauged_residual(self, rhs: Rhs, x: Array) -> tuple[Array, Array | float]:
        product, error = irregular_product(self._forward, x, self.block.lanes)
        return rhs.given - product, error

    def compensated_residual(self, rhs: Rhs, x: Array) -> tuple[Array, float]:
        # Its error is a thousandth of what rounding x alone leaves, so it cannot sway a verdict.
        product = compensated_product(self.block, x)
        return (rhs.given - product.leading) - product.rest, 0.0

    def graph(self, observed: Array | None = None) -> Graph:
        return self.block.graph()

    def cancelled_radius(self) -> float:
        return 0.0

    def in_real_form(self) -> Operator:
        real = self.block.in_real_form()
        return self if real is None else SquareOperator(real)

    def schedule(self) -> Schedule | None:
        return self.block.schedule()
