"""Ask XLA's CPU compiler to make one kernel of a whole loop.

Its runtime otherwise dispatches every operation by itself, which for a small system costs more than
the arithmetic. The hint is undocumented, so it is given only to the releases that pass
`tests/test_kernel.py`. These are kept out, as they make the compiler fail or abort the process:

- a matrix-matrix product or a large reduction inside, for which XLA calls its own library;
- a collective inside, as the partitioning of a sharded array would bring;
- a constant of over 10 kB inside;
- a lone output, which XLA would split between threads.
"""

import math
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from jaxgabp._tracing import on_cpu

T = TypeVar("T")

_TRIED = ("0.10.2",)
_SMALL = 512
"""The most elements of a reduction or a constant. Both are well short of where XLA fails."""


def has_kernels() -> bool:
    """Whether the hint may be given here."""
    if not on_cpu() or os.environ.get("JAXGABP_ONE_KERNEL") == "0":
        return False
    mesh = jax.sharding.get_abstract_mesh()
    is_local = jax.device_count() == 1 or (not mesh.empty and mesh.manual_axes == mesh.axis_names)
    return is_local and jaxlib.version.__version__ in _TRIED


def one_kernel(work: Callable[[], T], otherwise: Callable[[], T] | None = None) -> T:
    """`work()` as one kernel where that is safe, and else `otherwise()`, which defaults to `work`.

    It must not be differentiated.
    """
    if not has_kernels():
        return (otherwise or work)()
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()
    if not _is_safe(traced.jaxpr):
        return (otherwise or work)()

    def kernel(operands: list[Any]) -> tuple[list[Any], Any]:
        # Inherited by the calls inside, such as `jnp.where`, the hint would keep them from fusing.
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
            return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, operands))(), jnp.zeros((), jnp.int32)

    # One barrier keeps the caller's constants outside, and the other keeps the spare output.
    operands = [lax.optimization_barrier(operand) for operand in traced.consts]
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        outputs = jax.jit(kernel)(operands)
    return jax.tree.unflatten(jax.tree.structure(shapes), lax.optimization_barrier(outputs)[0])


def _is_safe(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        inner = [p for p in jax.tree.leaves(equation.params) if isinstance(p, ClosedJaxpr)]
        constants = [v.val for v in equation.invars if isinstance(v, Literal)]
        constants += [constant for closed in inner for constant in closed.consts]
        if _needs_library(equation) or any(jnp.size(c) > _SMALL for c in constants):
            return False
        if not all(_is_safe(closed.jaxpr) for closed in inner):
            return False
    return True


def _needs_library(equation: Any) -> bool:
    operands = [v.aval for v in equation.invars]
    if equation.primitive.name.startswith("reduce"):
        return operands[0].dtype != bool and operands[0].size > _SMALL
    if equation.primitive.name != "dot_general":
        return False
    summed, batch = equation.params["dimension_numbers"]
    free = [
        a.size > math.prod(a.shape[axis] for axis in (*summed[k], *batch[k]))
        for k, a in enumerate(operands)
    ]
    # XLA turns a product of two vectors into a reduction.
    return all(free) or (not any(free) and operands[0].size > _SMALL)
