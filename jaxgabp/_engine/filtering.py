"""The attempt for a dense matrix that many right-hand sides share: invert it once, and multiply."""

import functools
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._engine.attempts import judged
from jaxgabp._engine.job import Frames, Matrices, Result
from jaxgabp._engine.verdict import find_fault
from jaxgabp._layouts.dense import DenseBlock
from jaxgabp._layouts.normal import Normal
from jaxgabp._layouts.real_form import (
    as_real,
    embedding,
    identity_like,
    product,
    rescaled,
    restored,
    square,
)
from jaxgabp._layouts.systems import Operator, System
from jaxgabp._methods.doubling import invert
from jaxgabp._numerics import einsum, epsilon, norm, probe_vector, total
from jaxgabp._status import RUNNING

_MAX_SIZE = 1024
_RUN = 64
"""The most terms to add in one run. Equal terms all round the same way, so that the error of a run
grows with its length: the 1,023 squares of a GPS code add up to 1.4e-5 too much in 32 bits."""
_POWER_STEPS = 12


class Filter(NamedTuple):
    """Real matrices that multiply rows."""

    matched: Array | None
    """From b to h = Aᴴb, for the normal equations."""
    matrix: Array
    inverse: Array
    largest: Array
    """An estimate of ‖J‖, or infinity if the inverse is of no use."""
    largest_matched: Array
    """An estimate of ‖A‖."""
    steps: Array


def filter_pays(matrices: Matrices, frames: Frames, counts: tuple[int, int]) -> bool:
    """Whether to invert each matrix. A cap on the steps or a first guess is about a frame's own."""
    system = matrices.system
    return (
        counts[1] >= max(4 * system.size, 64)
        and system.size <= _MAX_SIZE
        and (not isinstance(system, Normal) or system.may_square)
        and frames.max_steps is None
        and frames.x0 is None
    )


def build_filter(system: System, operator: Operator) -> Filter:
    """Solve for every unit vector, as far as the precision goes. The tile has one matrix."""
    columns = cast(DenseBlock, operator.block).as_array()[0, 0].mT
    rows, matched, ridge = as_real(columns), None, jnp.zeros((), operator.diagonal.dtype)
    if isinstance(system, Normal):
        matched, ridge = columns.mT.conj(), system.ridge.reshape(())
        matched = embedding(as_real(matched)) if jnp.iscomplexobj(matched) else matched
        rows = _in_runs(rows, matched)
        rows += ridge * identity_like(rows)
    unit, matrix = lax.rsqrt(operator.diagonal[0, 0]), square(rows)
    inverse = invert(rescaled(rows, unit), jnp.full(1, epsilon(unit), unit.dtype))

    def power_step(_: int, v: Array) -> Array:
        return product(v / norm(v), matrix)

    start = probe_vector(matrix) + 0 * matrix[:1]
    largest = norm(lax.fori_loop(0, _POWER_STEPS, power_step, start))[0]
    sound = (find_fault(operator)[0, 0] == RUNNING) & inverse.is_usable
    return Filter(
        matched=matched,
        matrix=matrix,
        inverse=jnp.where(sound[None], square(rescaled(inverse.rows, unit)), 0),
        largest=jnp.where(sound, largest, jnp.inf)[None],
        largest_matched=jnp.sqrt(jnp.maximum(largest - ridge, epsilon(unit) * largest))[None],
        steps=inverse.steps[None],
    )


def attempt_filter(known: Filter, frames: Frames) -> Result:
    """Multiply by the inverse, and recompute the residual."""
    h = given = as_real(frames.rhs.given)[0]
    if frames.rhs.observed is not None and known.matched is not None:
        h = _in_runs(given, known.matched)
    x = product(h, known.inverse)
    # A run's partial sums are bounded in norm by ‖J‖ ‖x‖, or by ‖A‖ ‖b‖.
    longest = max(map(len, jax.tree.leaves((known.matched, known.matrix))))
    growth = 2 + (min(longest, _RUN) + longest / _RUN) / 6
    terms = norm(x * known.largest)
    if frames.rhs.observed is not None:
        terms += known.largest_matched * norm(given)
    size = norm(h - _in_runs(x, known.matrix))
    doubt, steps = epsilon(h) * growth * terms, jnp.broadcast_to(known.steps, size.shape)
    found = restored(x, frames.rhs.given), size, doubt, norm(h), steps
    return judged(frames, *(a[None] for a in found))


def _in_runs(v: Array, matrix: Array) -> Array:
    """The product of rows `v` with `matrix`, with its sums taken in short runs."""
    runs = math.ceil(len(matrix) / _RUN)
    if runs == 1:
        return einsum("kj,ji->ki", v, matrix)
    extra = -len(matrix) % runs
    v = jnp.pad(v, ((0, 0), (0, extra))).reshape(len(v), runs, -1)
    matrix = jnp.pad(matrix, ((0, extra), (0, 0))).reshape(runs, v.shape[-1], -1)
    parts = einsum("rkj,rji->rki", v.swapaxes(0, 1), matrix)
    return functools.reduce(jnp.add, parts) if runs <= 8 else total(parts, 0)[0]
