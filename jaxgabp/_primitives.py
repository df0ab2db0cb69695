"""What it takes to define a JAX primitive that is lowered differently for CPUs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Rule = Callable[..., Any]


def define(name: str, shapes: Rule, batch: Rule, jvp: Rule, lower: Rule) -> Primitive:
    """A primitive with several results. `lower` is first told whether it is for a CPU."""
    primitive = Primitive(name)
    primitive.multiple_results = True

    @functools.partial(jax.jit, static_argnums=0)
    def compiled(params: Any, *leaves: Array) -> list[Array]:
        return primitive.bind(*leaves, **dict(params))

    def eagerly(*leaves: Array, **params: Any) -> list[Array]:
        with jax.disable_jit(False):
            return compiled(tuple(params.items()), *leaves)

    primitive.def_impl(eagerly)
    primitive.def_abstract_eval(shapes)
    batching.primitive_batchers[primitive] = batch
    ad.primitive_jvps[primitive] = jvp
    mlir.register_lowering(primitive, functools.partial(lower, False))
    mlir.register_lowering(primitive, functools.partial(lower, True), platform="cpu")
    return primitive


def lower_plainly(function: Rule, ctx: Any, *operands: Any) -> Any:
    """Trace and lower `function` as the code of one device, whatever mesh it runs on."""

    def plain(types: Any) -> list[Any]:
        return [jax.core.ShapedArray(a.shape, a.dtype) for a in types]

    ctx = ctx.replace(avals_in=plain(ctx.avals_in), avals_out=plain(ctx.avals_out))
    return mlir.lower_fun(function, multiple_results=True)(ctx, *operands)


def kernel_obstacle(on_cpu: bool, ctx: Any) -> str | None:
    """Why the program being lowered must not call the kernel, or None."""
    if ctx.module_context.lowering_parameters.for_export:
        return "an exported program must run without it"
    return None if on_cpu else "it runs only on CPUs"


def zero_tangent(a: Array) -> ad.Zero:
    """The symbolic tangent of an array that does not move."""
    return ad.Zero(jax.typeof(a).to_tangent_aval())


def flat_jvp(results: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
    """What a primitive's JVP rule returns: the leaves, with symbolic zeros where none can move."""
    leaves = jax.tree.leaves(results)
    pairs = zip(leaves, leaves_beside(results, tangents), strict=True)
    return leaves, [dot if is_moving(dot) else zero_tangent(a) for a, dot in pairs]


def leaves_beside(primals: Any, tangents: Any) -> list[Any]:
    """The tangent of each leaf of `primals`. Symbolic zeros count as leaves."""
    structure: Any = jax.tree.structure(primals)
    return structure.flatten_up_to(tangents)


def jvp_of_moving(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` in just the arrays that are being differentiated."""
    leaves, structure = jax.tree.flatten(primals)
    dots = leaves_beside(primals, tangents)
    moving = [i for i, dot in enumerate(dots) if is_moving(dot)]

    def of_moving(*moved: Array) -> Any:
        replaced = dict(zip(moving, moved, strict=True))
        return function(
            *jax.tree.unflatten(structure, [replaced.get(i, a) for i, a in enumerate(leaves)])
        )

    return jax.jvp(of_moving, [leaves[i] for i in moving], [dots[i] for i in moving])


def is_moving(tangent: Any) -> bool:
    """Whether a tangent can be other than zero."""
    return not isinstance(tangent, ad.Zero) and jnp.issubdtype(tangent.dtype, jnp.inexact)
