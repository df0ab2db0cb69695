"""The seam: one JAX primitive for "do this task on this batch", lowered for each platform.

A caller's `vmap` becomes one more batch axis, so every transformation reaches a plan as one call.
The platform is known only at lowering, and only the plan chosen there is ever traced.
"""

import abc
import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from jaxgabp._engine.devices import on_each_device
from jaxgabp._engine.job import Frames, Matrices, batch_shape, map_batched
from jaxgabp._engine.tiles import map_tiles
from jaxgabp._kernels.library import absence
from jaxgabp._matrices.dense import DenseBlock
from jaxgabp._methods.accelerated import Accelerated
from jaxgabp._primitives import define, flat_jvp, kernel_obstacle, lower_plainly
from jaxgabp._tracing import lowering_for_cpu, mixed_arithmetic, varying_like

Job = tuple[Matrices, Frames]


class Task(abc.ABC):
    """What to compute for each frame. Subclasses are frozen dataclasses, so that they hash."""

    @abc.abstractmethod
    def outputs(self, matrices: Matrices, frames: Frames) -> Any:
        """A pytree with the `ShapeDtypeStruct` of one frame's results, each with one axis."""

    @abc.abstractmethod
    def load(self, tile: Matrices, rank: int, dtype: Any) -> Callable[[Frames], Any]:
        """The JAX plan: examine a tile of matrices, and return the work on its frames."""

    @abc.abstractmethod
    def native(self, matrices: Matrices, frames: Frames) -> Any:
        """The kernel's plan, for the whole batch."""

    def around(self, plan: Callable[[Matrices, Frames], Any], *job: Any) -> Any:
        """What both plans have in common."""
        return plan(*job)

    @abc.abstractmethod
    def jvp(self, job: Job, tangents: Job) -> tuple[Any, Any]:
        """The results and their tangents. Any tangent may be a symbolic `ad.Zero`."""

    def transpose(self, job: Job, cotangents: Any) -> Array:
        """The cotangent of the right-hand side, for a task that is linear in it."""
        raise TypeError("this result is not linear in its input, so it has no transpose")


def run(task: Task, matrices: Matrices, frames: Frames) -> Any:
    """Do `task` on every frame."""
    outputs, batch = task.outputs(matrices, frames), batch_shape((matrices, frames), frames.rank)
    if 0 in batch or 0 in matrices.system.block.shape:
        return jax.tree.map(lambda a: jnp.zeros(batch + a.shape, a.dtype), outputs)

    def bind(*job: Any) -> Any:
        leaves, structure = jax.tree.flatten(varying_like(job, job))
        results = _primitive.bind(*leaves, task=task, structure=structure)
        return jax.tree.unflatten(jax.tree.structure(outputs), results)

    return on_each_device(bind, frames.rank)(matrices, frames)


def _shapes(*types: Any, task: Task, structure: Any) -> list[Any]:
    matrices, frames = structure.unflatten(types)
    batch = batch_shape((matrices, frames), frames.rank)
    # Derived from an input's type, these vary over the same mesh axes.
    return [
        frames.rtol.update(shape=batch + a.shape, dtype=a.dtype, weak_type=False)
        for a in jax.tree.leaves(task.outputs(matrices, frames))
    ]


def _batch(leaves: Any, axes: Any, *, task: Task, structure: Any) -> tuple[list[Array], list[int]]:
    def widened(a: Array, axis: int | None) -> Array:
        return a[None] if axis is None else jnp.moveaxis(a, axis, 0)

    job = map_batched(widened, structure.unflatten(leaves), structure.unflatten(axes))
    results = jax.tree.leaves(run(task, *job))
    return results, [0] * len(results)


@mixed_arithmetic
def _jvp(leaves: Any, dots: Any, *, task: Task, structure: Any) -> tuple[list[Any], list[Any]]:
    return flat_jvp(*task.jvp(structure.unflatten(leaves), structure.unflatten(dots)))


@mixed_arithmetic
def _transpose(cotangents: Any, *leaves: Any, task: Task, structure: Any) -> list[Array | None]:
    job = structure.unflatten(leaves)
    if any(ad.is_undefined_primal(a) and a is not job[1].rhs.given for a in leaves):
        raise TypeError("a solve is linear only in its right-hand side")
    cotangent = task.transpose(job, cotangents)
    return [cotangent if ad.is_undefined_primal(a) else None for a in leaves]


def _takes_kernel(matrices: Matrices, obstacle: str | None) -> bool:
    method = matrices.method
    if not isinstance(method, Accelerated) or method.implementation == "xla":
        return False
    if not isinstance(matrices.system.block, DenseBlock):
        obstacle = "it serves only dense matrices"
    obstacle = obstacle or absence()
    if obstacle and method.implementation == "native":
        raise RuntimeError(f"implementation='native' cannot use the kernel: {obstacle}")
    return obstacle is None


def _lower(on_cpu: bool, ctx: Any, *operands: Any, task: Task, structure: Any) -> Any:
    @mixed_arithmetic
    def plan(*leaves: Array) -> list[Array]:
        matrices, frames = structure.unflatten(leaves)
        if _takes_kernel(matrices, kernel_obstacle(on_cpu, ctx)):
            return jax.tree.leaves(task.around(task.native, matrices, frames))
        tiled = functools.partial(map_tiles, task.load)
        return jax.tree.leaves(task.around(tiled, matrices, frames))

    # Symbolic sizes allow no tiles, and their integer type would change along with the precision.
    is_sized = all(isinstance(size, int) for a in ctx.avals_in for size in a.shape)
    with lowering_for_cpu() if on_cpu and is_sized else contextlib.nullcontext():
        return lower_plainly(plan, ctx, *operands)


_primitive = define("jaxgabp", _shapes, _batch, _jvp, _lower)
ad.primitive_transposes[_primitive] = _transpose
