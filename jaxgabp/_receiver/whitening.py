"""Coloured noise: with W = L⁻¹ for its covariance LLᴴ, Wy = WSs + noise has unit white noise."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgabp._inference.exact import ask, factors_and_error
from jaxgabp._matrices.dense import DenseBlock, identity_like
from jaxgabp._methods.doubling import matmul
from jaxgabp._numerics import finite_or_zero, nan_where, scaled
from jaxgabp._status import has_answer


def _whitener(tree: None, covariance: Array, known: None, _: Any) -> tuple[Array, Array]:
    factors, error = factors_and_error(tree, covariance, known)
    return scaled(factors.cliques[0].R, factors.unit[None, :]).ravel(), error


def whiten(covariance: Array, S: Array, y: Array) -> tuple[Array, Array, Array]:
    """WS, Wy and the covariance's status, `(..., 1)`. Where that has no answer, Wy is NaN."""
    W, status = ask(_whitener, DenseBlock(covariance), None)
    W, usable = W.reshape(covariance.shape), has_answer(status)[..., None]
    W = jnp.where(usable[..., None], W, identity_like(W))
    # Kept out of the products, a NaN spoils its own frame and no derivative in a shared W.
    columns = nan_where(~jnp.isfinite(S), matmul(W, finite_or_zero(S)))
    samples = nan_where(~usable | ~jnp.isfinite(y), DenseBlock(W).apply(finite_or_zero(y)))
    return columns, samples, status[..., None]
