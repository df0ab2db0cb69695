"""The tuned paths of `Accelerated` on dense matrices.

Each makes a bare attempt, with no rescaling and no diagnosis, and then recomputes the residual. A
system is accepted only if that passes with room for rounding. The rest go to `solve_tile`, which
starts from the attempt, so a shortcut can cost time but cannot change what a status means.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxgabp._engine.job import Frames, Matrices, Result, Setup
from jaxgabp._engine.verdict import AIM, NORM_ERROR, find_fault, solve_tile
from jaxgabp._layouts.dense import DenseBlock
from jaxgabp._layouts.systems import Normal, Operator, Rhs
from jaxgabp._methods.accelerated import Accelerated, mean_sweeps
from jaxgabp._methods.base import Method
from jaxgabp._methods.conjugate import conjugate_steps
from jaxgabp._numerics import (
    einsum,
    epsilon,
    inner,
    norm,
    probe_vector,
    scaled,
    select,
    sums_by_product,
    total,
)
from jaxgabp._status import RUNNING, Status

_ATTEMPT_STEPS = 64
"""A system that needs more may have a fault, which the attempt would not notice."""
_MAX_FILTER_SIZE = 1024


class Attempt(NamedTuple):
    """An iterate with its recomputed residual. Sizes are norms."""

    x: Array
    size: Array
    doubt: Array
    """How much rounding may have changed `size`."""
    reference: Array
    steps: Array


class Filter(NamedTuple):
    """J and its inverse, each with one row for each unit vector, and what the inverse cost."""

    matrix: Array
    inverse: Array
    largest: Array
    """An estimate of ‖J‖."""
    steps: Array


def has_shortcut(matrices: Matrices) -> bool:
    """Elsewhere the steps cost so much more than the checks that a shortcut would save nothing."""
    return isinstance(matrices.system.block, DenseBlock) and isinstance(
        matrices.method, Accelerated
    )


def filter_pays(matrices: Matrices, frames: Frames, counts: tuple[int, int]) -> bool:
    """Whether to invert each matrix. A cap on the steps or a first guess is about a frame's own."""
    system = matrices.system
    return (
        has_shortcut(matrices)
        and counts[1] >= max(4 * system.size, 64)
        and system.size <= _MAX_FILTER_SIZE
        and (not isinstance(system, Normal) or system.may_square)
        and frames.max_steps is None
        and frames.x0 is None
    )


def attempt_steps(operator: Operator, setup: Setup, frames: Frames) -> Attempt:
    """Take conjugate steps, and recompute the residual."""
    if not _fits_one_kernel(operator, frames):
        return _attempt_steps(operator, setup, frames)
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(lambda: _attempt_steps(operator, setup, frames))()


def _fits_one_kernel(operator: Operator, frames: Frames) -> bool:
    """Whether XLA can compile the attempt as one kernel, which spares dispatching a few hundred.

    It cannot if it would call its library inside, as it does for matrix-matrix products and for
    large reductions. That choice changes between releases, so this is for the one it was tried on.
    """
    only_products = all(map(sums_by_product, operator.block.shape)) and frames.rhs.given.ndim <= 2
    return only_products and jaxlib.version.__version__ == "0.10.2"


def _attempt_steps(operator: Operator, setup: Setup, frames: Frames) -> Attempt:
    h = operator.potential(frames.rhs)
    x0, r, size = None, h, inner(h, h)
    reference = jnp.sqrt(size)
    if frames.x0 is not None:
        warm = operator.residual(frames.rhs, frames.x0)
        warm_size = inner(warm, warm)
        x0, r, size = select(warm_size < size, (frames.x0, warm, warm_size), (0 * h, h, size))
    capped = frames.max_steps is not None
    budget = (
        _ATTEMPT_STEPS
        if frames.max_steps is None
        else jnp.minimum(frames.max_steps, _ATTEMPT_STEPS)
    )
    goal = (AIM * _tolerance(frames, reference)) ** 2
    end = conjugate_steps(mean_sweeps(operator, setup.state), r, size, goal, budget, True)
    x = end.best if capped else end.x
    x = x if x0 is None else x0 + x

    # Two gauges of the rounding in r. One follows from |Jᵢⱼ|² ≤ Jᵢᵢ Jⱼⱼ. The other, the gap to the
    # residual that the steps reached by other arithmetic, sees errors that pile up in long sums.
    r, trace = operator.residual(frames.rhs, x), total(operator.diagonal)
    terms = jnp.sqrt(inner(scaled(x, trace), scaled(x, operator.diagonal)))
    if frames.rhs.observed is not None:
        terms += 0.5 * jnp.sqrt(trace) * norm(frames.rhs.observed)
    doubt = epsilon(x) * (0.5 + 4 / x.shape[-1]) * terms + norm(r - end.r)
    unsure = operator.has_bad_diagonal() | ((end.steps == 0) & (terms > 0))
    if not operator.semidefinite:
        unsure |= _first_row_is_not_mirrored(operator)
    return Attempt(x, norm(r), jnp.where(unsure, jnp.inf, doubt), reference, end.steps)


def _first_row_is_not_mirrored(operator: Operator) -> Array:
    """Catches a matrix given as one triangle, which the steps might solve as it stands."""
    values, diagonal = operator.block.values, operator.diagonal
    skew = values[..., 0, :] - values[..., :, 0].conj()
    return inner(scaled(skew, 1 / diagonal), scaled(skew, 1 / diagonal[..., :1])) > 1e-6


def build_filter(operator: Operator, method: Method, setup: Setup) -> Filter:
    """Solve for every unit vector by message passing, as far as the precision goes."""
    n = operator.diagonal.shape[-1]
    identity = jnp.eye(n, dtype=operator.block.values.dtype)[None]
    size, sound = inner(identity, identity), find_fault(operator) == RUNNING
    sweeps = mean_sweeps(operator, setup.state)
    columns = conjugate_steps(sweeps, identity, size, 0 * size, method._default_steps(n), sound)
    matrix = operator.apply(identity)

    def power_step(_: int, v: Array) -> Array:
        return _times(scaled(v, 1 / norm(v)), matrix)

    largest = norm(lax.fori_loop(0, 12, power_step, probe_vector(size.mT) + 0 * matrix[:, :1]))
    largest = jnp.where(sound, largest, jnp.inf)
    return Filter(matrix, columns.best, largest, columns.steps.max(1, keepdims=True))


def attempt_filter(operator: Operator, known: Filter, rhs: Rhs) -> Attempt:
    """Multiply by the inverse."""
    h = operator.potential(rhs)
    x = _times(h, known.inverse)
    # A sum of k terms rounds each partial sum, and those are bounded in norm by ‖J‖ ‖x‖.
    growth = 2 + 0.25 * max(operator.block.shape) ** 0.5
    terms = norm(scaled(x, known.largest))
    if rhs.observed is not None:
        terms += jnp.sqrt(known.largest) * norm(rhs.observed)
    size = norm(h - _times(x, known.matrix))
    return Attempt(
        x, size, epsilon(h) * growth * terms, norm(h), jnp.broadcast_to(known.steps, size.shape)
    )


def _times(v: Array, rows: Array) -> Array:
    return einsum("mkj,mji->mki", v, rows)


def _tolerance(frames: Frames, reference: Array) -> Array:
    return jnp.maximum(frames.rtol * reference, frames.atol) / NORM_ERROR


def finish(
    operator: Operator,
    method: Method,
    setup: Setup,
    read_frames: Callable[[], Frames],
    attempt: Attempt,
) -> Result:
    """Accept the systems that clearly pass. If any is left, the tile takes the careful path too.

    That path reads its frames anew, or every tile would pay for a copy that few of them need.
    """
    frames, info = read_frames(), jnp.finfo(attempt.x.dtype)
    # Squares were taken without rescaling, so the verdict holds only well inside the range.
    in_range = (attempt.reference > float(info.tiny) ** 0.3) & (
        attempt.reference < float(info.max) ** 0.4
    )
    passes = attempt.size + attempt.doubt <= _tolerance(frames, attempt.reference)
    residual = attempt.size / jnp.where(in_range, attempt.reference, 1)

    def result(x: Array, status: Array, residual: Array, steps: Array) -> Result:
        return Result(x, status, residual, steps, steps)

    def accepted() -> tuple[Array, ...]:
        return attempt.x, jnp.full_like(attempt.steps, Status.CONVERGED), residual, attempt.steps

    def careful() -> tuple[Array, ...]:
        left = None if frames.max_steps is None else frames.max_steps - attempt.steps
        rest = read_frames()._replace(x0=attempt.x, max_steps=left)
        done, _ = solve_tile(operator, method, setup, rest, skip=passes & in_range)
        found = done.x, done.status, done.residual, done.steps + attempt.steps
        return select(passes & in_range, accepted(), found)

    return result(*lax.cond((passes & in_range).all(), accepted, careful))
