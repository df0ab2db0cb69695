"""The arguments of a solve, as they travel through the engine.

Every array has the same number of leading batch axes, each of full size or of size 1, and at least
one axis behind them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from jaxgabp._matrices.base import Unbatched
from jaxgabp._matrices.systems import Rhs, System
from jaxgabp._methods.base import Method
from jaxgabp._tracing import pytree

T = TypeVar("T")


class Setup(NamedTuple):
    """All that a solve finds out about a matrix before it reads h."""

    state: Any
    """The method's loading and precision messages."""
    fault: Array
    """A `Status` that the matrix earns whatever h is, or `RUNNING`."""


class Matrices(NamedTuple):
    """What right-hand sides can share."""

    system: System
    method: Method
    setup: Setup | None = None


class Frames(NamedTuple):
    """What each right-hand side has of its own."""

    rhs: Rhs
    rtol: Array
    atol: Array
    max_steps: Array | None = None
    x0: Array | None = None
    trusted: Array | None = None
    """In a derivative's solve, whether the solve that it belongs to is good enough for that."""
    log_prior: Array | None = None
    """For expectation propagation: of each level, for every unknown."""

    @property
    def rank(self) -> int:
        """The number of batch axes."""
        return self.rtol.ndim - 1

    @property
    def dtype(self) -> Any:
        """The working precision."""
        return self.rhs.given.dtype


class Result(NamedTuple):
    """A `Solution` before its scalars lose their last axis."""

    x: Array
    status: Array
    residual: Array
    steps: Array
    sweeps: Array


@pytree
class Shared(Unbatched):
    """Arrays with no batch axes, which every system uses whole."""

    value: Any


def _is_unbatched(node: Any) -> bool:
    return isinstance(node, Unbatched)


def map_batched(function: Callable[..., Any], tree: T, *others: Any) -> T:
    """`jax.tree.map` over the arrays that have batch axes."""

    def visit(node: Any, *rest: Any) -> Any:
        return node if _is_unbatched(node) else function(node, *rest)

    return jax.tree.map(visit, tree, *others, is_leaf=_is_unbatched)


def batch_shape(tree: Any, rank: int) -> tuple[int, ...]:
    """The shape that the first `rank` axes of the arrays in `tree` broadcast to."""
    leaves = jax.tree.leaves(tree, is_leaf=_is_unbatched)
    return jax.numpy.broadcast_shapes(*(a.shape[:rank] for a in leaves if not _is_unbatched(a)))


def default_rtol(dtype: Any) -> float:
    """1e-5 in 32 bits and 1e-10 in 64."""
    return 1e-5 if jax.numpy.finfo(dtype).bits == 32 else 1e-10
