"""Ask XLA's CPU compiler to make one kernel of a whole loop.

Its runtime otherwise dispatches every operation by itself, which for a small system costs more than
the arithmetic. The hint is undocumented, so it is given only to the releases that pass
`tests/test_kernel.py`. These are kept out, as they make the compiler fail or abort the process:

- a matrix-matrix product or a large reduction inside, for which XLA calls its own library;
- a collective inside, as the partitioning of a sharded array would bring;
- an operand that the kernel does not use, as when XLA has moved a constant inside;
- a lone output, which XLA would split between threads.
"""

import itertools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib.version
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from jaxgabp._tracing import on_cpu

T = TypeVar("T")

_TRIED = ("0.10.2",)
_SMALL_SUM = 1024
"""XLA calls its library for a reduction of 4,096 elements, and does not for one of this many."""


def has_kernels() -> bool:
    """Whether the hint may be given here."""
    if not on_cpu() or os.environ.get("JAXGABP_ONE_KERNEL") == "0":
        return False
    mesh = jax.sharding.get_abstract_mesh()
    is_local = jax.device_count() == 1 or (not mesh.empty and mesh.manual_axes == mesh.axis_names)
    return is_local and jaxlib.version.__version__ in _TRIED


def one_kernel(
    work: Callable[[], T], otherwise: Callable[[], T] | None = None, updated: Any = None
) -> T:
    """`work()` as one kernel where that is safe, and else `otherwise()`, which defaults to `work`.

    It must not be differentiated. `updated` holds the arrays that `work` returns with changes.
    """
    if not has_kernels():
        return (otherwise or work)()
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()
    if _needs_library(traced.jaxpr) or any(operand.size == 0 for operand in traced.consts):
        return (otherwise or work)()

    # Handed back too, every operand is used and no output is alone. The barriers keep it so. An
    # updated one is used anyway, and handing it back would take a copy.
    read_only = [all(c is not a for a in jax.tree.leaves(updated)) for c in traced.consts]

    def kernel(operands: list[Any]) -> tuple[list[Any], list[Any]]:
        # Inherited by the calls inside, such as `jnp.where`, the hint would keep them from fusing.
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
            outputs = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, operands))()
            return outputs, lax.optimization_barrier(list(itertools.compress(operands, read_only)))

    operands = [lax.optimization_barrier(operand) for operand in traced.consts]
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        outputs = jax.jit(kernel)(operands)
    return jax.tree.unflatten(jax.tree.structure(shapes), lax.optimization_barrier(outputs)[0])


def _needs_library(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [v.aval for v in equation.invars]
        if name.startswith("reduce") and _is_large_sum(operands[0]):
            return True
        if name == "dot_general":
            summed, batch = equation.params["dimension_numbers"]
            is_matrix = [_has_free_axis(operands[k], (*summed[k], *batch[k])) for k in (0, 1)]
            # XLA turns a product of two vectors into a reduction.
            if all(is_matrix) or (not any(is_matrix) and _is_large_sum(operands[0])):
                return True
        inner = [p for p in jax.tree.leaves(equation.params) if isinstance(p, ClosedJaxpr)]
        if any(_needs_library(closed.jaxpr) for closed in inner):
            return True
    return False


def _is_large_sum(operand: Any) -> bool:
    return operand.dtype != bool and operand.size > _SMALL_SUM


def _has_free_axis(operand: Any, bound: tuple[int, ...]) -> bool:
    return any(size > 1 for axis, size in enumerate(operand.shape) if axis not in bound)
