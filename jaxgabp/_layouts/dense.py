"""The dense layout: messages are matrices, and sums over neighbours are matrix products."""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._layouts.base import Block, LinearMap, Messages, Term
from jaxgabp._layouts.real_form import as_complex, as_real, embedding
from jaxgabp._numerics import abs2, einsum, real_product, scaled, total
from jaxgabp._tracing import on_cpu, pytree, static

_SAMPLED_ROWS = 4
_FOLDS = 8


class BothWays(NamedTuple):
    """Element [j, i] is what node j received from i, and what it sent to i.

    Each matrix is the other's transpose. Computing both is three times faster than transposing.
    """

    received: Array
    sent: Array


class DenseGraph(NamedTuple):
    """A complete graph."""

    precision: Array
    coupling: Array
    """J with a zero diagonal."""

    def start(self) -> Messages:
        alpha, beta = jnp.zeros_like(self.coupling.real), jnp.zeros_like(self.coupling)
        return Messages(BothWays(alpha, alpha), BothWays(beta, beta))

    def sweep(self, messages: Messages, precision: Array, potential: Array) -> Messages:
        node, (alpha, beta), J = (
            self.beliefs(messages, precision, potential),
            messages,
            self.coupling,
        )
        inward = J / (node.alpha[..., None, :] - alpha.sent)
        outward = J.conj() / (node.alpha[..., :, None] - alpha.received)
        return Messages(
            alpha=BothWays(-(inward * J.conj()).real, -(outward * J).real),
            beta=BothWays(
                -inward * (node.beta[..., None, :] - beta.sent),
                -outward * (node.beta[..., :, None] - beta.received),
            ),
        )

    def beliefs(self, messages: Messages, precision: Array, potential: Array) -> Messages:
        alpha, beta = (total(kind.received)[..., 0] for kind in messages)
        return Messages(precision + alpha, potential + beta)

    def walks(self, v: Array) -> Array:
        return _times(abs(self.coupling), v, transposed=False)


@pytree
class DenseBlock(Block):
    """A dense matrix. With `transposed`, `values` holds its transpose, which saves a copy."""

    values: Array
    transposed: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.values.shape[-2:]
        return (columns, rows) if self.transposed else (rows, columns)

    @property
    def entry_count(self) -> int:
        return self.shape[0] * self.shape[1]

    def adjoint(self) -> Self:
        return type(self)(self.values.conj(), not self.transposed)

    def at_rows(self, v: Array) -> Array:
        return v[..., None, :] if self.transposed else v[..., :, None]

    def at_columns(self, v: Array) -> Array:
        return v[..., :, None] if self.transposed else v[..., None, :]

    def sum_rows(self, entries: Array) -> Array:
        if not self.transposed:
            return total(entries)[..., 0]
        if not on_cpu():
            return entries.sum(-2)
        ones = jnp.ones(entries.shape[:-1], entries.dtype)
        return _times(entries, ones, transposed=True)

    def sum_columns(self, entries: Array) -> Array:
        return self.adjoint().sum_rows(entries)

    def diagonal(self) -> Array:
        return diagonal_of(self.values)

    def as_array(self) -> Array:
        """The matrix itself."""
        return self.values.mT if self.transposed else self.values

    def graph(self) -> DenseGraph:
        values = self.as_array()
        on_diagonal = jnp.broadcast_to(jnp.eye(self.shape[0], dtype=bool), values.shape)
        return DenseGraph(self.diagonal().real, jnp.where(on_diagonal, 0, values))

    def apply(self, v: Array) -> Array:
        return _times(self.values, v, self.transposed)

    def products(self) -> tuple[LinearMap, LinearMap]:
        stacked = _stacked(self.values) if on_cpu() and jnp.iscomplexobj(self.values) else None

        def times(v: Array, transposed: bool) -> Array:
            if stacked is None:
                return _times(self.values, v, transposed)
            if transposed:
                re, im = (as_complex(_times(stacked, part, False)) for part in (v.real, v.imag))
                return lax.complex(re.real - im.imag, re.imag + im.real)
            halves = (v.real, -v.imag), (v.imag, v.real)
            return lax.complex(*(_times(stacked, jnp.concatenate(h, -1), True) for h in halves))

        return (
            lambda v: times(v, self.transposed),
            lambda v: times(v.conj(), not self.transposed).conj(),
        )

    @property
    def lanes(self) -> int:
        # A sum along contiguous memory is vectorised on every device.
        return 1 if self.transposed or jnp.iscomplexobj(self.values) else 4

    def in_real_form(self) -> Self | None:
        if not (on_cpu() and jnp.iscomplexobj(self.values)):
            return None
        rows = as_real(self.values if self.transposed else self.values.conj())
        return self.with_values(embedding(rows))

    def correlation(self) -> Array:
        """The real rows of (AᴴA)ᵀ."""
        columns, n = _stacked(self.as_array()), self.shape[1]
        real = einsum("...ik,...jk->...ij", columns, columns)
        if not jnp.iscomplexobj(self.values):
            return real
        re, im = real[..., :n, :n] + real[..., n:, n:], real[..., n:, :n] - real[..., :n, n:]
        return jnp.concatenate([re, im], -1)

    def column_squares(self) -> Array:
        if self.transposed or not on_cpu() or self.shape[0] % _FOLDS:
            return super().column_squares()
        # Adding a few slabs of rows first spares writing out a square for every entry.
        return self.sum_columns(
            functools.reduce(jnp.add, map(abs2, jnp.split(self.values, _FOLDS, -2)))
        )

    def mean_row_square(self, weights: Array) -> Array:
        rows = slice(None, None, -(-self.shape[0] // _SAMPLED_ROWS))
        sample = self.values[..., rows, :]
        squares = real_product(
            scaled(sample, weights[..., rows, None]), scaled(sample, weights[..., None, :])
        )
        return total(squares.reshape(*squares.shape[:-2], -1)) / sample.shape[-2]

    def reduce_rows(self, term: Term, v: Array, *by_row: Array) -> tuple[Array, ...]:
        reduce = super().reduce_rows
        if v.ndim < 3 or v.shape[-2] == 1:
            return reduce(term, v, *by_row)
        # One right-hand side at a time: all at once would take a matrix of terms for each.
        stacked = [jnp.moveaxis(a, -2, 0)[..., None, :] for a in (v, *by_row)]
        sums = lax.map(lambda vectors: reduce(term, *vectors), stacked)
        return tuple(jnp.moveaxis(a[..., 0, :], 0, -2) for a in sums)


def _times(matrix: Array, v: Array, transposed: bool) -> Array:
    return einsum("...j,...ji->...i" if transposed else "...j,...ij->...i", v, matrix)


def _stacked(A: Array) -> Array:
    """[Re Aᵀ; Im Aᵀ], stored so. XLA's fast products on a CPU sum over the last axis."""
    columns = jnp.concatenate([A.real.mT, A.imag.mT], -2) if jnp.iscomplexobj(A) else A.mT
    return lax.optimization_barrier(columns) if on_cpu() and not jnp.iscomplexobj(A) else columns


def diagonal_of(rows: Array) -> Array:
    """The diagonal of matrices that are at least as wide as they are tall."""
    count, width = rows.shape[-2:]
    flat = rows.reshape(*rows.shape[:-2], count * width)
    return lax.slice_in_dim(flat, 0, count * width, stride=width + 1, axis=-1)
