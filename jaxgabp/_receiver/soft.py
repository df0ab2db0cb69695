"""The task "MMSE estimates, their reliability and their LLRs"."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgabp._engine import native
from jaxgabp._engine.job import Frames, Matrices, Result, default_rtol
from jaxgabp._engine.seam import Job, Task
from jaxgabp._engine.solving import Solve, examine
from jaxgabp._engine.tiles import map_tiles
from jaxgabp._engine.verdict import solve_tile
from jaxgabp._inference.least_squares import solve_normal
from jaxgabp._matrices.dense import DenseBlock
from jaxgabp._matrices.normal import Normal
from jaxgabp._numerics import real_dtype
from jaxgabp._primitives import jvp_of_moving
from jaxgabp._receiver.constellations import amplitudes
from jaxgabp._receiver.demapping import log_likelihood_ratios
from jaxgabp._receiver.reliability import Reliability, believed_reliability, exact_reliability
from jaxgabp._status import Status, has_answer


class Estimate(NamedTuple):
    """x = gain · symbol + noise, with `error` = 1 − gain. The gain is NaN where it is unknown."""

    result: Result
    gain: Array
    error: Array
    llr: Array
    """The bits of all users along one axis."""


@dataclasses.dataclass(frozen=True)
class Soft(Task):
    """Detection with the variances."""

    llr_bits: int
    """The bits of a symbol, or 0 for no LLRs."""
    exact_llr: bool
    exact_variances: bool
    throw: bool

    def outputs(self, matrices: Matrices, frames: Frames) -> Estimate:
        n, real = matrices.system.size, real_dtype(frames.dtype)
        soft = (jax.ShapeDtypeStruct((size,), real) for size in (n, n, n * self.llr_bits))
        return Estimate(Solve().outputs(matrices, frames), *soft)  # type: ignore[arg-type]

    def load(self, tile: Matrices, rank: int, dtype: Any) -> Callable[[Frames], Estimate]:
        found = self._reliability(tile, dtype)
        operator, setup = examine(tile, rank, dtype)

        def work(frames: Frames) -> Estimate:
            if self._needs_own_solve(tile):
                return self._joined(found, solve_normal(tile, frames, False), frames)
            # Under a cap on the steps, x must not depend on whether the variances are wanted.
            if found.inverse is not None and frames.max_steps is None and frames.x0 is None:
                frames = frames._replace(
                    x0=DenseBlock(found.inverse).apply(operator.residual(frames.rhs, None))
                )
            return self._joined(found, solve_tile(operator, tile.method, setup, frames), frames)

        return work

    def native(self, matrices: Matrices, frames: Frames) -> Estimate:
        if self._needs_own_solve(matrices):
            return map_tiles(self.load, matrices, frames)
        result, soft = native.solve(matrices, frames, True, self.llr_bits, self.exact_llr)
        return Estimate(result, *soft)

    def jvp(self, job: Job, tangents: Job) -> tuple[Estimate, Estimate]:
        def in_parts(matrices: Matrices, frames: Frames) -> Estimate:
            found = self._reliability(matrices, frames.dtype)
            return self._joined(found, solve_normal(matrices, frames, self.throw), frames)

        return jvp_of_moving(in_parts, job, tangents)

    def _needs_own_solve(self, matrices: Matrices) -> bool:
        """Whether the variances come without J⁻¹, as they do with more users than chips."""
        chips, users = matrices.system.block.shape
        return users > chips or not self.exact_variances

    def _reliability(self, matrices: Matrices, dtype: Any) -> Reliability:
        system = cast(Normal, matrices.system)
        if self.exact_variances:
            return exact_reliability(system, dtype)
        return believed_reliability(lax.stop_gradient(system), dtype)

    def _joined(self, found: Reliability, result: Result, frames: Frames) -> Estimate:
        # A fixed budget is for the means. The variances keep the default tolerance.
        rtol = jnp.where(frames.rtol > 0, frames.rtol, default_rtol(frames.dtype))
        shortfall = Status.PRECISION_LIMIT if self.exact_variances else Status.MAX_STEPS
        status = jnp.where(found.defect <= rtol, Status.CONVERGED, shortfall).astype(jnp.int32)
        known = has_answer(result.status) & jnp.isfinite(found.gain)
        x = jnp.where(known, result.x, 0)
        gain, error = jnp.where(known, found.gain, 0), jnp.where(known, found.error, 1)
        llr = jnp.zeros((*x.shape[:-1], 0), gain.dtype)
        if self.llr_bits:
            spread = error if jnp.iscomplexobj(x) else 2 * error  # Real noise is all on one axis.
            evidence = amplitudes(x, self.llr_bits), gain[..., None], spread[..., None]
            llr = log_likelihood_ratios(*evidence, self.llr_bits, self.exact_llr)
            llr = llr.reshape(*x.shape[:-1], x.shape[-1] * self.llr_bits)
        result = result._replace(status=jnp.maximum(result.status, status))
        return Estimate(result, jnp.where(known, gain, jnp.nan), error, llr)
