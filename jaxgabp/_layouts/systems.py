"""The two kinds of system, Jx = h and (AᴴA + ridge I) x = g + Aᴴb, over any stored matrix."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxgabp._layouts.base import Block, Graph, LinearMap, Schedule
from jaxgabp._layouts.bipartite import BipartiteGraph
from jaxgabp._layouts.compensated import compensated_product, two_sum
from jaxgabp._layouts.dense import DenseBlock, diagonal_of
from jaxgabp._layouts.long_sums import irregular_product
from jaxgabp._layouts.real_form import identity_like, square
from jaxgabp._numerics import magnitude_bits, norm, real_dtype, scaled, total
from jaxgabp._tracing import pytree, static


class Rhs(NamedTuple):
    """A right-hand side: `potential` on the unknowns (h or g), and `observed` on A's rows (b)."""

    potential: Array | None = None
    observed: Array | None = None

    @property
    def given(self) -> Array:
        """Whichever of the two is present."""
        (part,) = (part for part in self if part is not None)
        return part


class Operator(abc.ABC):
    """A system made ready for loops. Its matrix is called J here, whichever kind it is."""

    block: Block
    diagonal: Array
    """J's diagonal, or a positive stand-in: the scale of each unknown."""
    semidefinite: bool
    """Whether J has no negative eigenvalue by construction."""

    @abc.abstractmethod
    def apply(self, v: Array) -> Array:
        """J v."""

    @abc.abstractmethod
    def apply_adjoint(self, v: Array) -> Array:
        """Jᴴ v."""

    @abc.abstractmethod
    def has_bad_diagonal(self) -> Array:
        """Whether the diagonal alone shows that J is not positive definite."""

    @abc.abstractmethod
    def potential(self, rhs: Rhs) -> Array:
        """h."""

    @abc.abstractmethod
    def residual(self, rhs: Rhs, x: Array) -> Array:
        """h − Jx in working precision."""

    @abc.abstractmethod
    def gauged_residual(self, rhs: Rhs, x: Array) -> tuple[Array, Array | float]:
        """The same by `irregular_product`, with its estimate of the error."""

    @abc.abstractmethod
    def compensated_residual(self, rhs: Rhs, x: Array) -> tuple[Array, Array | float]:
        """h − Jx in extended precision, and a bound on its error where that can matter."""

    @abc.abstractmethod
    def graph(self, observed: Array | None = None) -> Graph:
        """The graph for flooding sweeps."""

    @abc.abstractmethod
    def cancelled_radius(self) -> float:
        """The part of ρ(R) that the messages on this graph cancel, so that it needs no loading."""

    @abc.abstractmethod
    def in_real_form(self) -> "Operator":
        """A complex system as a real one of twice the size, where that is faster; else itself."""

    def formed(self) -> "Operator":
        """The same system with J as its stored matrix, where that was formed; else itself."""
        return self

    def schedule(self) -> Schedule | None:
        """The order for ordered sweeps, if there is one."""
        return None


class System(abc.ABC):
    """A batch of matrices as a pytree."""

    block: Block

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.block.shape[1]

    @abc.abstractmethod
    def residual(self, rhs: Rhs, x: Array) -> Array:
        """h − Jx, in the form that is best to differentiate."""

    @abc.abstractmethod
    def load(self, dtype: Any, adjoint: bool = False) -> Operator:
        """Convert a tile to the working precision and prepare its products, or those of Jᴴ."""

    def correlated(self, dtype: Any) -> Self:
        """With AᴴA formed, for the normal equations of a dense A that is not wide."""
        return self

    def block_as(self, dtype: Any) -> Block:
        """The stored matrix in the working precision."""
        return self.block.with_values(self.block.values.astype(dtype))


@pytree
class Square(System):
    """Jx = h."""

    block: Block

    def residual(self, rhs: Rhs, x: Array) -> Array:
        return rhs.given - self.block_as(x.dtype).apply(x)

    def load(self, dtype: Any, adjoint: bool = False) -> Operator:
        block = self.block_as(dtype)
        return _SquareOperator(block.adjoint() if adjoint else block)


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


class _SquareOperator(Operator):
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
        return self if real is None else _SquareOperator(real)

    def schedule(self) -> Schedule | None:
        return self.block.schedule()


class _NormalOperator(Operator):
    semidefinite = True

    def __init__(
        self, block: Block, ridge: Array, squares: Array, correlation: Array | None = None
    ) -> None:
        self.block, self._ridge, self._squares, self._correlation = (
            block,
            ridge,
            squares,
            correlation,
        )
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
        error = norm(back.error) + jnp.finfo(x.dtype).eps * norm(shrink)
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
        return _NormalOperator(real, self._ridge, jnp.concatenate([self._squares] * 2, -1))

    def formed(self) -> Operator:
        if self._correlation is None:
            return self
        J = square(self._correlation)
        return _SquareOperator(DenseBlock(J + self._ridge[..., None] * identity_like(J)))
