"""Spread frames over devices. Each solves its own, so no loop waits for a collective."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec


def shard_frames(
    function: Callable[..., Any],
    in_axes: int | Sequence[int | None] = 0,
    *,
    mesh: Mesh | None = None,
) -> Callable[..., Any]:
    """Compile `function` so that each device runs it on its share of the frames.

    Any number of frames will do: the last is repeated to fill the devices, and dropped again. The
    result is differentiable. Like any compiled call it does not warn, so read the status.

    Args:
        function: Takes arrays or pytrees with the frames on the first axis, and returns the same.
        in_axes: 0 for an argument that has a frame axis and None for one that all frames share;
            one value for all arguments, or one for each.
        mesh: The devices. The default is all of them, in every process.

    Examples:
        >>> solve = jaxgabp.shard_frames(jaxgabp.solve, in_axes=(None, 0))
        >>> print(solve(2 * jnp.eye(2), jnp.ones((3, 2))).converged)
        [ True  True  True]
    """
    if any(axis not in (0, None) for axis in ([in_axes] if isinstance(in_axes, int) else in_axes)):
        raise ValueError(f"in_axes may hold only 0 and None, not {in_axes!r}")
    devices = np.array(jax.devices()) if mesh is None else mesh.devices.ravel()
    line = Mesh(devices, ("frames",))

    @jax.jit
    @functools.wraps(function)
    def sharded(*args: Any) -> Any:
        axes = [in_axes] * len(args) if isinstance(in_axes, int) else list(in_axes)
        if len(axes) != len(args):
            raise ValueError(
                f"in_axes has {len(axes)} entries, but there are {len(args)} arguments"
            )
        mapped = [arg for arg, axis in zip(args, axes, strict=True) if axis == 0]
        counts = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(mapped)}
        if len(counts) != 1 or counts == {()}:
            raise ValueError(
                f"the arguments with in_axes=0 need one first axis, but have {sorted(counts)}. "
                "Give in_axes=None to what all frames share"
            )
        ((count,),) = counts
        if count == 0:
            return function(*args)

        def fill(a: Any) -> Any:
            return jnp.concatenate([a, jnp.repeat(a[-1:], -count % len(devices), axis=0)])

        filled = (
            arg if axis is None else jax.tree.map(fill, arg)
            for arg, axis in zip(args, axes, strict=True)
        )
        specs = tuple(PartitionSpec() if axis is None else PartitionSpec("frames") for axis in axes)
        run = jax.shard_map(
            function, mesh=line, in_specs=specs, out_specs=PartitionSpec("frames"), check_vma=False
        )
        return jax.tree.map(lambda a: a[:count], run(*filled))

    return sharded
