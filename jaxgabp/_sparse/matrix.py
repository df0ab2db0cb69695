"""The public sparse matrix, and conversions to it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR, COO, CSC, CSR

from jaxgabp._arrays import as_array, to_device
from jaxgabp._matrices.base import Block
from jaxgabp._matrices.edges import segment_sum
from jaxgabp._sparse.blocks import CoordinateBlock, TableBlock
from jaxgabp._sparse.pattern import MAX_INDEX, Pattern, cached_pattern
from jaxgabp._sparse.tables import Index, fetch, node_first, node_last
from jaxgabp._tracing import is_traced, pytree, static

_JaxSparse = BCOO | BCSR | COO | CSC | CSR


@pytree
class SparseMatrix:
    """A sparse matrix, or a batch of them with one pattern. Made by `sparse`.

    It is a pytree whose only leaf is `values`, so `jax.vmap` and `jax.grad` take it as it is, and
    the gradient is a `SparseMatrix` of the same pattern.

    Attributes:
        values: `(..., nnz)`, in canonical CSR order: sorted, duplicates summed, both triangles.
    """

    values: Array
    _pattern: Pattern = static()

    @property
    def shape(self) -> tuple[int, ...]:
        """`(..., rows, columns)`."""
        return self.values.shape[:-1] + self._pattern.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The dtype of `values`."""
        return self.values.dtype

    @property
    def nnz(self) -> int:
        """The number of stored entries of one matrix."""
        return len(self._pattern.columns)

    @property
    def rows(self) -> Index:
        """`(nnz,)`, the row of each value, as a NumPy array."""
        return self._pattern.rows

    @property
    def columns(self) -> Index:
        """`(nnz,)`, the column of each value, as a NumPy array."""
        return self._pattern.columns

    def with_values(self, values: Any) -> "SparseMatrix":
        """The same pattern with new values `(..., nnz)`, which may be batched or traced."""
        values = to_device(as_array("values", values))
        if values.shape[-1:] != (self.nnz,):
            raise ValueError(
                f"values must have shape (..., {self.nnz}), one for each entry, not {values.shape}"
            )
        return SparseMatrix(values, self._pattern)

    def todense(self) -> Array:
        """The dense matrices, `(..., rows, columns)`."""
        return jnp.zeros(self.shape, self.dtype).at[..., self.rows, self.columns].set(self.values)

    def __matmul__(self, v: Any) -> Array:
        """The product with vectors `(..., columns)`; leading axes broadcast."""
        v, (rows, columns) = to_device(as_array("v", v)), self._pattern.shape
        if v.shape[-1:] != (columns,):
            raise ValueError(f"the vector must have shape (..., {columns}), not {v.shape}")
        terms = jnp.multiply(*jnp.broadcast_arrays(self.values, v[..., self.columns]))
        return segment_sum(terms, jnp.asarray(self.rows), rows)


def sparse(J: Any) -> SparseMatrix:
    """Analyse a matrix's pattern once, on the host, for any number of solves.

    Args:
        J: Any `scipy.sparse` format, any JAX one whose indices are not traced, or a dense
            array, of which the nonzero entries are kept. Duplicates are summed, padding is ignored,
            and stored zeros stay in the pattern.

    Examples:
        >>> J = jaxgabp.sparse([[2.0, -1.0], [-1.0, 2.0]])
        >>> both = J.with_values(jnp.stack([J.values, 2 * J.values]))
        >>> print(jaxgabp.solve(both, jnp.ones(2)).x.round(3))
        [[1.  1. ]
         [0.5 0.5]]
    """
    matrix = as_sparse_matrix("J", J)
    if matrix is None:
        raise TypeError(
            "sparse() needs the pattern on the host, but it is traced here. Call sparse() outside "
            "jit and use .with_values() inside, or pass the BCOO straight to the solver"
        )
    to_block(matrix, square=matrix.shape[-1] == matrix.shape[-2])
    return matrix


def is_sparse(J: Any) -> bool:
    """Whether `J` is in one of the sparse formats."""
    return isinstance(J, SparseMatrix | _JaxSparse) or scipy.sparse.issparse(J)


def sparse_block(name: str, J: Any, square: bool) -> Block:
    """The layout for a matrix in any sparse format."""
    matrix = as_sparse_matrix(name, J)
    return _traced_coordinates(_as_bcoo(name, J)) if matrix is None else to_block(matrix, square)


def to_block(matrix: SparseMatrix, square: bool) -> TableBlock:
    """The layout for ordered sweeps if `square`, and else for the bipartite graph."""
    pattern = matrix._pattern
    if not square or pattern.shape[0] != pattern.shape[1] or 0 in pattern.shape:
        return TableBlock(matrix.values, pattern.rectangular)
    structure, origin = pattern.square
    if origin is None:
        return TableBlock(matrix.values, structure)
    return TableBlock(node_last(fetch(node_first(matrix.values), origin)), structure)


def as_sparse_matrix(name: str, J: Any) -> SparseMatrix | None:
    """`J` as a `SparseMatrix`, or None if its pattern is traced."""
    if isinstance(J, SparseMatrix):
        return J
    if isinstance(J, _JaxSparse):
        if is_traced(jax.tree.leaves(J)[1:]):  # Each format's first array holds the values.
            return None
        with jax.ensure_compile_time_eval():
            return _from_bcoo(_as_bcoo(name, J))
    if not scipy.sparse.issparse(J):
        if is_traced(J):
            return None
        return _from_dense(name, np.asarray(as_array(name, J)))
    if J.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but its shape is {J.shape}")
    _check_size(name, J.shape, J.nnz)
    canonical = scipy.sparse.csr_array(J, copy=True)
    canonical.sum_duplicates()
    pattern = cached_pattern(Pattern(_ints(J.shape), canonical.indptr, canonical.indices))
    return SparseMatrix(to_device(as_array(name, canonical.data)), pattern)


def _ints(shape: tuple[Any, ...]) -> tuple[int, int]:
    return int(shape[-2]), int(shape[-1])


def _check_size(name: str, shape: tuple[int, ...], entries: int) -> None:
    if 2 * (max(shape[-2:]) + entries) > MAX_INDEX:
        raise ValueError(
            f"{name} has shape {shape} and {entries} entries: too large for 32-bit indices"
        )


def _from_keys(shape: tuple[int, int], keys: Index) -> Pattern:
    rows, columns = np.divmod(keys, max(shape[1], 1))
    return cached_pattern(Pattern(shape, np.searchsorted(rows, np.arange(shape[0] + 1)), columns))


def _from_dense(name: str, dense: Any) -> SparseMatrix:
    if dense.ndim < 2:
        raise ValueError(f"{name} must be a matrix, but its shape is {dense.shape}")
    keys = np.flatnonzero((dense != 0).any(tuple(range(dense.ndim - 2))))
    flat = dense.reshape(*dense.shape[:-2], dense.shape[-2] * dense.shape[-1])
    return SparseMatrix(to_device(flat[..., keys]), _from_keys(_ints(dense.shape), keys))


def _as_bcoo(name: str, J: Any) -> Any:
    if isinstance(J, COO):
        J = BCOO((J.data, jnp.stack([J.row, J.col], -1)), shape=J.shape)
    elif isinstance(J, CSR):
        J = BCSR((J.data, J.indices, J.indptr), shape=J.shape)
    elif isinstance(J, CSC):
        J = BCSR((J.data, J.indices, J.indptr), shape=J.shape[::-1]).to_bcoo().T
    if J.n_sparse != 2 or J.n_dense:
        raise ValueError(
            f"{name} must have just its last two axes sparse, but it has n_batch={J.n_batch} and "
            f"n_dense={J.n_dense}. Build it with n_batch={max(J.ndim - 2, 0)} and n_dense=0"
        )
    _check_size(name, J.shape, J.nse)
    return J.to_bcoo() if isinstance(J, BCSR) else J


def _from_bcoo(J: Any) -> SparseMatrix:
    """Matrices of a batch that differ in pattern get the union of their patterns."""
    shape, (rows, columns) = _ints(J.shape), np.moveaxis(np.asarray(J.indices, np.int64), -1, 0)
    rows, columns = (
        np.where(rows < 0, rows + shape[0], rows),
        np.where(columns < 0, columns + shape[1], columns),
    )
    keys = np.where((rows < shape[0]) & (columns < shape[1]), rows * shape[1] + columns, -1)
    stored = np.unique(keys[keys >= 0])
    slots = np.where(keys >= 0, np.searchsorted(stored, keys), len(stored)).astype(np.int32)
    data = jnp.broadcast_to(J.data, (*J.shape[:-2], J.nse))
    return SparseMatrix(
        segment_sum(data, jnp.asarray(slots), len(stored)), _from_keys(shape, stored)
    )


def _traced_coordinates(J: Any) -> CoordinateBlock:
    """Duplicates stay apart, as parallel entries; the edge form sums them when it pairs edges."""
    shape, indices = _ints(J.shape), J.indices.astype(jnp.int32)
    rows, columns = (
        jnp.where(indices[..., k] < 0, indices[..., k] + shape[k], indices[..., k]) for k in (0, 1)
    )
    stored = (rows < shape[0]) & (columns < shape[1])
    data = jnp.broadcast_to(J.data, (*J.shape[:-2], J.nse))
    values, rows, columns = (jnp.where(stored, a, jnp.zeros_like(a)) for a in (data, rows, columns))
    return CoordinateBlock(values, rows, columns, shape)
