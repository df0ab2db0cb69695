"""What the methods and the engine need of a system, whether `Square` or `Normal`."""

import abc
from typing import Any, NamedTuple, Self

from jax import Array

from jaxgabp._layouts.base import Block, Graph, Schedule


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
