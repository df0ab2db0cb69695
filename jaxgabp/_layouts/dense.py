"""The dense layout: messages are matrices, and sums over neighbours are matrix products."""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._layouts.base import Block, LinearMap, Messages, Term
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
        n = self.shape[0]
        flat = self.values.reshape(*self.values.shape[:-2], n * n)
        return lax.slice_in_dim(flat, 0, n * n, stride=n + 1, axis=-1)

    def graph(self) -> DenseGraph:
        values = self.values.mT if self.transposed else self.values
        on_diagonal = jnp.broadcast_to(jnp.eye(self.shape[0], dtype=bool), values.shape)
        return DenseGraph(self.diagonal().real, jnp.where(on_diagonal, 0, values))

    def apply(self, v: Array) -> Array:
        return _times(self.values, v, self.transposed)

    def products(self) -> tuple[LinearMap, LinearMap]:
        if not (on_cpu() and jnp.iscomplexobj(self.values)):
            return self.apply, lambda v: _times(self.values, v.conj(), not self.transposed).conj()
        # XLA's complex products on a CPU take four times as long as the equivalent real ones.
        re, im = self.values.real, -self.values.imag if self.transposed else self.values.imag
        real = jnp.concatenate([jnp.concatenate([re, -im], -1), jnp.concatenate([im, re], -1)], -2)

        def product(v: Array, transposed: bool) -> Array:
            parts = _times(real, jnp.concatenate([v.real, v.imag], -1), transposed)
            return lax.complex(*jnp.split(parts, 2, axis=-1))

        return lambda v: product(v, self.transposed), lambda v: product(v, not self.transposed)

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


def gram(A: Array) -> Array:
    """AᴴA."""
    if not (on_cpu() and jnp.iscomplexobj(A)):
        return einsum("...ki,...kj->...ij", A.conj(), A)
    n = A.shape[-1]
    real = gram(jnp.concatenate([A.real, A.imag], -1))
    return lax.complex(real[..., :n, :n] + real[..., n:, n:], real[..., :n, n:] - real[..., n:, :n])
