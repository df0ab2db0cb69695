"""Run the kernel's version of a JAX function where it can run, and the function itself elsewhere.

Derivatives are always the function's own. The engine's seam does more: it makes one call of a whole
batch, and has implicit derivatives.
"""

from collections.abc import Callable
from typing import Any

import jax

from jaxgabp._kernels.library import absence
from jaxgabp._primitives import define, flat_jvp, jvp_of_moving, kernel_obstacle, lower_plainly

Function = Callable[..., Any]


def substituted(function: Function, native: Function) -> Function:
    """`function` of pytrees of arrays. `native` must give the same results."""

    def either(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)

        def flat(of: Function) -> Function:
            return lambda *leaves: jax.tree.leaves(of(*jax.tree.unflatten(structure, leaves)))

        outputs = jax.tree.structure(jax.eval_shape(native, *args))
        return jax.tree.unflatten(
            outputs, _primitive.bind(*leaves, function=flat(function), native=flat(native))
        )

    return either


def _shapes(*types: Any, function: Function, native: Function) -> list[Any]:
    return jax.make_jaxpr(native)(*types).out_avals


def _batch(leaves: Any, axes: Any, **functions: Function) -> tuple[Any, list[int]]:
    results = _primitive.bind(
        *leaves, **{name: jax.vmap(f, tuple(axes)) for name, f in functions.items()}
    )
    return results, [0] * len(results)


def _jvp(leaves: Any, dots: Any, *, function: Function, native: Function) -> tuple[Any, Any]:
    return flat_jvp(*jvp_of_moving(function, list(leaves), list(dots)))


def _lower(on_cpu: bool, ctx: Any, *operands: Any, function: Function, native: Function) -> Any:
    obstacle = kernel_obstacle(on_cpu, ctx) or absence()
    return lower_plainly(function if obstacle else native, ctx, *operands)


_primitive = define("jaxgabp_substituted", _shapes, _batch, _jvp, _lower)
