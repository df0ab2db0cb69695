"""The dense layout: messages are matrices, and sums over neighbours are matrix products."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._layouts.base import Block, LinearMap, Messages, Term
from jaxgabp._numerics import einsum, total
from jaxgabp._tracing import on_cpu, pytree, static


class DenseGraph(NamedTuple):
    """A complete graph. Element [j, i] of each matrix belongs to the edge i → j."""

    precision: Array
    coupling: Array
    """J with a zero diagonal."""

    def start(self) -> Messages:
        return Messages(jnp.zeros_like(self.coupling.real), jnp.zeros_like(self.coupling))

    def sweep(self, messages: Messages, precision: Array, potential: Array) -> Messages:
        node = self.beliefs(messages, precision, potential)
        gain = self.coupling / (node.alpha[..., None, :] - messages.alpha.mT)
        cavity_beta = node.beta[..., None, :] - messages.beta.mT
        return Messages(alpha=-(gain * self.coupling.conj()).real, beta=-gain * cavity_beta)

    def beliefs(self, messages: Messages, precision: Array, potential: Array) -> Messages:
        return Messages(
            precision + total(messages.alpha)[..., 0], potential + total(messages.beta)[..., 0]
        )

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
        return entries.sum(-2) if self.transposed else total(entries)[..., 0]

    def sum_columns(self, entries: Array) -> Array:
        return total(entries)[..., 0] if self.transposed else entries.sum(-2)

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
