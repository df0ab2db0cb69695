"""Log-determinants, samples and covariances, from the messages of a junction tree."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgabp._arrays import working_dtype
from jaxgabp._engine.arguments import (
    aligned,
    aligned_block,
    as_block,
    as_vectors,
    block_batch,
    common_batch,
)
from jaxgabp._engine.devices import on_each_device
from jaxgabp._engine.job import default_rtol
from jaxgabp._engine.reporting import report
from jaxgabp._inference.prepared import Prepared, matrix_of
from jaxgabp._junction.analysis import check_batch_fits, tree_and_values
from jaxgabp._junction.messages import (
    Factors,
    factorise,
    for_each_system,
    means,
    pivots,
    selected_inverse,
)
from jaxgabp._junction.tree import Tree
from jaxgabp._matrices.base import Block
from jaxgabp._matrices.square import Square
from jaxgabp._methods.junction_tree import JunctionTree
from jaxgabp._numerics import epsilon, real_dtype, real_product
from jaxgabp._sparse.matrix import SparseMatrix, as_sparse_matrix, is_sparse
from jaxgabp._status import RUNNING, Status, has_answer
from jaxgabp._tracing import mixed_arithmetic

Question = Callable[[Tree | None, Array, Factors | None, Any], tuple[Array, Array]]
"""From one matrix's tree, entries, known factors and other inputs to an answer and its error."""

_SINGULAR = 0.25
"""With a larger relative error than this, the least pivot could as well be zero."""


def logdet(J: Any, *, throw: bool = False, with_status: bool = False) -> Any:
    """ln det J, for a Hermitian positive definite J. Its gradient is `covariances`, transposed.

    Args:
        J: `(..., n, n)`, in any format that `solve` takes. One that was prepared with
            `JunctionTree()` brings its messages along.
        throw: As for `solve`.
        with_status: Also return the `Status` of each matrix, `(...)`.

    Returns:
        `(...)`, real. A matrix that failed gets NaN.

    Examples:
        >>> print(jnp.exp(jaxgabp.logdet([[2.0, 1.0], [1.0, 3.0]])).round(3))
        5.0
    """
    block, factors = prepared_tree(J)
    value, status = ask(_logdet, block, factors)
    return _reported(value[..., 0], status, "logdet", throw, with_status)


def covariances(J: Any, *, throw: bool = False, with_status: bool = False) -> Any:
    """J⁻¹ on J's pattern: a `SparseMatrix` for a sparse J, and the whole array for a dense one.

    Args:
        J: As for `logdet`.
        throw: As for `solve`.
        with_status: As for `logdet`.

    Examples:
        >>> J = jaxgabp.laplacian([[0, 1], [1, 2]], diagonal=1.0)
        >>> print(jaxgabp.covariances(J).todense().round(3))
        [[0.625 0.25  0.   ]
         [0.25  0.5   0.25 ]
         [0.    0.25  0.625]]
    """
    block, factors = prepared_tree(J)
    entries, status = ask(inverse_entries, block, factors)
    matrix = matrix_of(J)
    known = as_sparse_matrix("J", matrix) if is_sparse(matrix) else None
    if known is None:
        found: Any = entries.reshape(*status.shape, *block.shape)
    else:
        origin = known._pattern.completed[1] if known.nnz or 0 not in block.shape else None
        found = SparseMatrix(
            entries if origin is None else entries[..., np.flatnonzero(origin >= 0)], known._pattern
        )
    return _reported(found, status, "covariances", throw, with_status)


def sample(
    key: Array,
    J: Any,
    h: Any = None,
    shape: tuple[int, ...] | int = (),
    *,
    throw: bool = False,
    with_status: bool = False,
) -> Any:
    """Draw from the Gaussian with mean J⁻¹h and covariance J⁻¹, differentiably in J and h.

    Args:
        key: A random key.
        J: As for `logdet`.
        h: `(..., n)`. The default is zero.
        shape: The number or the shape of the samples for each system.
        throw: As for `solve`.
        with_status: As for `logdet`.

    Returns:
        `(*shape, ..., n)`. For complex input they are circularly symmetric.

    Examples:
        >>> x = jaxgabp.sample(jax.random.key(0), 4 * jnp.eye(2), jnp.full(2, 8.0), (10_000,))
        >>> print(x.mean(0).round(1), x.std(0).round(1))
        [2. 2.] [0.5 0.5]
    """
    block, factors = prepared_tree(J)
    n, shape = block.shape[0], (shape,) if isinstance(shape, int | np.integer) else tuple(shape)
    if not all(isinstance(size, int | np.integer) and size >= 0 for size in shape):
        raise ValueError(f"shape must hold whole numbers that are at least 0, not {shape!r}")
    h = None if h is None else as_vectors("h", h, n, f"J is {n}×{n}")
    batch = common_batch(J=block_batch(block), h=np.shape(h)[:-1])
    dtype = working_dtype(block.values, *([] if h is None else [h]))
    noise = jax.random.normal(key, (*batch, math.prod(shape) * n), dtype)
    drawn, status = ask(_samples, block, factors, (h, noise))
    drawn = jnp.moveaxis(drawn.reshape(*batch, math.prod(shape), n), -2, 0).reshape(
        *shape, *batch, n
    )
    return _reported(drawn, status, "sample", throw, with_status)


def _reported(result: Any, status: Array, what: str, throw: bool, with_status: bool) -> Any:
    result = report(result, status, 1.0, None, throw, what)
    return (result, status) if with_status else result


def prepared_tree(J: Any) -> tuple[Block, Factors | None]:
    """The layout of J with its tree, and its factors if it brings them."""
    block = as_block("J", matrix_of(J), square=True, method=JunctionTree())
    check_batch_fits(block, block_batch(block))
    is_known = isinstance(J, Prepared) and isinstance(J._setup.state, Factors)
    return block, J._setup.state if is_known else None


@functools.partial(jax.jit, static_argnums=0)
@mixed_arithmetic
def ask(
    question: Question, block: Block, factors: Factors | None, vectors: Any = None
) -> tuple[Array, Array]:
    """Each system's answer, flattened along the last axis, and its status."""
    dtype, own = working_dtype(block.values, *jax.tree.leaves(vectors)), block_batch(block)
    batch = jnp.broadcast_shapes(own, *(v.shape[:-1] for v in jax.tree.leaves(vectors)))
    rank = len(batch)
    if 0 in block.shape:
        is_scalar = question is _logdet
        return jnp.zeros(
            (*batch, int(is_scalar)), real_dtype(dtype) if is_scalar else dtype
        ), jnp.zeros(batch, jnp.int32)
    factors = factors if dtype == working_dtype(block.values) else None
    factors = jax.tree.map(lambda a: lax.expand_dims(a, range(rank - len(own))), factors)
    vectors = jax.tree.map(lambda v: aligned(v, rank).astype(dtype), vectors)

    def answer(system: Square, factors: Factors | None, vectors: Any) -> tuple[Array, Array]:
        tree, values = tree_and_values(system.block_as(dtype))
        fault = lax.stop_gradient(system).load(dtype).fault()
        return for_each_system(functools.partial(_judged, question, tree), rank)(
            values, factors, vectors, fault
        )

    found, status = on_each_device(answer, rank)(
        Square(aligned_block(block, rank)), factors, vectors
    )
    return found, status[..., 0]


def _status(error: Array, fault: Array, vectors: Any, dtype: Any) -> Array:
    status = jnp.where(error**2 <= default_rtol(dtype), Status.CONVERGED, Status.PRECISION_LIMIT)
    status = jnp.where(error < _SINGULAR, status, Status.NOT_POSITIVE_DEFINITE)
    status = jnp.where(fault == RUNNING, status, fault)
    for v in jax.tree.leaves(vectors):
        status = jnp.where(jnp.isfinite(v).all(), status, Status.NOT_FINITE)
    return status.astype(jnp.int32)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _judged(
    question: Question, tree: Any, values: Array, factors: Any, vectors: Any, fault: Array
) -> tuple[Array, Array]:
    found, error = question(tree, values, factors, vectors)
    status = _status(error, fault, vectors, values.dtype)
    return jnp.where(has_answer(status), found, jnp.nan), status


@_judged.defjvp
@mixed_arithmetic
def _judged_jvp(question: Question, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """A failed system's derivative is NaN where it is used, and leaves no NaN behind elsewhere."""
    tree, values, factors, vectors, fault = primals
    found, linear, error = jax.linearize(
        lambda a, v: question(tree, a, factors, v), values, vectors, has_aux=True
    )
    status = _status(error, fault, vectors, values.dtype)
    usable, moved = has_answer(status)[0], (tangents[1], tangents[3])
    dot = linear(*jax.tree.map(lambda t: jnp.where(usable, t, 0), moved))
    spoiled = sum(
        (t.real.ravel() * jnp.linspace(1, 2, t.size, dtype=error.dtype)).sum()
        for t in jax.tree.leaves(moved)
    )
    spoiled = lax.custom_linear_solve(
        lambda v: v,
        jnp.broadcast_to(jnp.where(usable, 0, spoiled), dot.shape),
        lambda _, v: jnp.where(~usable & (abs(v) > 0), jnp.nan, 0).astype(v.dtype),
        symmetric=True,
    )
    answer = jnp.where(usable, found, jnp.nan), status
    return answer, (jnp.where(usable, dot, 0) + spoiled, np.zeros(status.shape, jax.dtypes.float0))


@jax.custom_jvp
def _known(tree: Any, values: Array, factors: Factors) -> Factors:
    """Factors that were found before, as a function of the entries."""
    return factors


@_known.defjvp
@mixed_arithmetic
def _known_jvp(primals: Any, tangents: Any) -> tuple[Factors, Factors]:
    tree, values, factors = primals
    return jax.jvp(lambda a: factorise(tree, a, factors.loading), (values,), (tangents[1],))


def factors_and_error(tree: Any, values: Array, known: Factors | None) -> tuple[Factors, Array]:
    """The factors, and an estimate of the least pivot's relative error.

    Each of n eliminations may leave it a rounding error. Loaded factors are not those of J at all.
    """
    factors = factorise(tree, values) if known is None else _known(tree, values, known)
    least = lax.stop_gradient(pivots(factors)).min(keepdims=True)
    error = epsilon(values) * len(factors.unit) ** 0.5 / least
    return factors, jnp.where(
        (factors.loading == 0) & ~jnp.isnan(lax.stop_gradient(pivots(factors))).any(),
        error,
        jnp.inf,
    )


def inverse_entries(tree: Any, values: Array, known: Factors | None, _: Any) -> tuple[Array, Array]:
    """J⁻¹ on the pattern, as a `Question`."""
    factors, error = factors_and_error(tree, values, known)
    return selected_inverse(tree, factors).ravel(), error


def _samples(tree: Any, values: Array, known: Factors | None, vectors: Any) -> tuple[Array, Array]:
    (factors, error), (h, noise) = factors_and_error(tree, values, known), vectors
    draw = jax.vmap(functools.partial(means, tree, factors, h))
    return draw(noise.reshape(-1, len(factors.unit))).ravel(), error


def _log_pivots(factors: Factors) -> Array:
    return jnp.log(pivots(factors)).sum(keepdims=True) - 2 * jnp.log(factors.unit).sum()


@jax.custom_jvp
def _logdet(tree: Any, values: Array, known: Factors | None, _: Any) -> tuple[Array, Array]:
    factors, error = factors_and_error(tree, values, known)
    return _log_pivots(factors), error


@_logdet.defjvp
@mixed_arithmetic
def _logdet_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    factors, error = factors_and_error(*primals[:3])
    trace = real_product(selected_inverse(primals[0], factors), tangents[1]).sum()
    return (_log_pivots(factors), error), (trace[None], jnp.zeros_like(error))
