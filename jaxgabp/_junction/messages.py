"""Messages between the cliques of one matrix, scaled to a unit diagonal.

A clique's front is [[A, Bᴴ], [B, C]], own nodes first. With A⁻¹ = RᴴR and W = BRᴴ, its precision
message to its parent is C − WWᴴ. A dense matrix has no tree, and is one clique.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgabp._junction.tree import Group, Tree
from jaxgabp._kernels.library import absence, target
from jaxgabp._kernels.substitution import substituted
from jaxgabp._matrices.dense import diagonal_of, identity_like
from jaxgabp._matrices.edges import IN_BOUNDS, take
from jaxgabp._numerics import einsum, real_dtype, scaled
from jaxgabp._tracing import varying_like


class Clique(NamedTuple):
    """The factors of a group of cliques."""

    R: Array
    """The inverse of A's Cholesky factor."""
    W: Any


class Factors(NamedTuple):
    """What the precision messages leave behind."""

    cliques: tuple[Clique, ...]
    unit: Array
    """diag(J)^(−1/2)."""
    loading: Array
    """`(1,)`: what was added to the unit diagonal."""


def _groups(tree: Tree) -> Iterator[Group]:
    return (group for level in tree.levels for group in level)


def _submatrices(flat: Array, where: Array, rows: Array, columns: Array) -> Array:
    """For each clique, some rows and columns of a square matrix in `flat`. Place −1 gives zero."""
    rows, columns = rows[:, :, None], columns[:, None, :]
    places = (
        where[:, :1, None] + jnp.maximum(rows, 0) * where[:, 1:, None] + jnp.maximum(columns, 0)
    )
    return jnp.where((rows >= 0) & (columns >= 0), take(flat, places), 0)


@jax.custom_jvp
def _whitener(A: Array) -> Array:
    L = lax.linalg.cholesky(A, symmetrize_input=False)
    identity = jnp.broadcast_to(identity_like(L), L.shape)
    return lax.linalg.triangular_solve(L, identity, left_side=True, lower=True)


@_whitener.defjvp
def _whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    R = _whitener(*primals)
    change = einsum("...ij,...jk,...lk->...il", R, tangents[0], R.conj())
    return R, -einsum("...ij,...jk->...ik", jnp.tril(change) - change * identity_like(R) / 2, R)


def factorise(tree: Tree | None, values: Array, loading: Array | float = 0.0) -> Factors:
    """Pass the precision messages to the root. A pivot that is not positive leaves NaN."""
    diagonal = (diagonal_of(values) if tree is None else take(values, tree.diagonal)).real
    unit = lax.stop_gradient(lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1)))
    loading = jnp.asarray(loading, real_dtype(values.dtype)).reshape(1)
    if tree is None:
        J = scaled(scaled(values + values.conj().T, unit[:, None] / 2), unit[None, :])
        return Factors((Clique(_whitener(J + loading[0] * identity_like(J)), None),), unit, loading)

    values = values + take(values, tree.mirror).conj()
    values = scaled(scaled(values, take(unit, tree.rows) / 2), take(unit, tree.columns))
    run = functools.partial(_to_the_root, _eliminate, len(unit))
    if not jnp.iscomplexobj(values):
        run = substituted(run, functools.partial(_to_the_root, _eliminate_natively, len(unit)))  # type: ignore[assignment]
    return Factors(run(tree.levels, values, loading), unit, loading)


def _to_the_root(
    eliminate: Any, n: int, levels: Any, values: Array, loading: Array
) -> tuple[Clique, ...]:
    cliques: list[Clique] = []
    received = None
    for level in levels:
        sent: list[Array] = []
        for group in level:
            # Two batched LAPACK calls at once can deadlock XLA's CPU thread pool. So each group
            # depends on the one before, through a zero that the compiler cannot drop.
            after = 0 * lax.stop_gradient(cliques[-1].R[0, 0, 0].real) if sent else 0
            clique, message = eliminate(group, values, received, loading[0] + after, n)
            cliques.append(clique)
            sent.append(message.ravel())
        received = jnp.concatenate(sent)
    return tuple(cliques)


def _eliminate(
    group: Group, values: Array, received: Array | None, loading: Array, n: int
) -> tuple[Clique, Array]:
    (count, p), b = group.own.shape, group.boundary.shape[1]

    def from_children(rows: slice, columns: slice, width: int) -> Array:
        if received is None:
            return jnp.zeros((count, b if rows.start else p + b, width), values.dtype)
        sides = zip(group.children, group.in_children, strict=True)
        return jnp.add(
            *(_submatrices(received, where, at[:, rows], at[:, columns]) for where, at in sides)
        )

    panel = from_children(slice(None), slice(p), p).ravel()
    panel = panel.at[group.places].add(take(values, group.slots), unique_indices=True, **IN_BOUNDS)
    A, B = jnp.split(panel.reshape(count, p + b, p), [p], axis=1)
    R = _whitener(A + jnp.where(group.own < n, loading, 1)[..., None] * identity_like(A))
    W = einsum("cbq,cpq->cbp", B, R.conj())
    C = from_children(slice(p, None), slice(p, None), b)
    return Clique(R, W), C - einsum("cip,cjp->cij", W, W.conj())


def _eliminate_natively(
    group: Group, values: Array, received: Array | None, loading: Array, n: int
) -> tuple[Clique, Array]:
    (count, p), b = group.own.shape, group.boundary.shape[1]
    shapes = [
        jax.ShapeDtypeStruct((count, *shape), values.dtype) for shape in ((p, p), (b, p), (b, b))
    ]
    operands = values, values if received is None else received, loading, *group[:6]
    R, W, message = _call(
        "eliminate", shapes, operands, nodes=np.int64(n), is_leaf=received is None
    )
    return Clique(R, W), message


def pivots(factors: Factors) -> Array:
    """The precision of each node given those eliminated after it. Padding adds ones."""
    return jnp.concatenate([diagonal_of(clique.R).real.ravel() for clique in factors.cliques]) ** -2


def means(
    tree: Tree | None, factors: Factors, h: Array | None, noise: Array | None = None
) -> Array:
    """J⁻¹h, by mean messages to the root and back. With white `noise`, a sample around that."""
    if tree is None:
        R = factors.cliques[0].R
        y: Any = 0 if h is None else einsum("pq,q->p", R, scaled(h, factors.unit))
        return scaled(einsum("pq,p->q", R.conj(), y if noise is None else y + noise), factors.unit)

    groups = [
        (g.own, g.boundary, *clique)
        for g, clique in zip(_groups(tree), factors.cliques, strict=True)
    ]
    is_real = not jnp.iscomplexobj(groups[0][2])

    def passed(upwards: bool, v: Array) -> Array:
        run: Any = _pass_up if upwards else _pass_down
        if is_real:
            run = substituted(run, functools.partial(_pass_natively, upwards))
        # The padding's place stays zero.
        return run(groups if upwards else groups[::-1], jnp.pad(v, (0, 1)))[:-1]

    y = 0 if h is None else passed(True, scaled(h, factors.unit))
    return scaled(passed(False, y if noise is None else y + noise), factors.unit)


def _pass_up(groups: list[tuple[Array, ...]], v: Array) -> Array:
    for own, boundary, R, W in groups:
        whitened = einsum("cpq,cq->cp", R, take(v, own))
        v = v.at[own].set(whitened, **IN_BOUNDS)
        v = v.at[boundary].add(-einsum("cbp,cp->cb", W, whitened), **IN_BOUNDS)
    return v


def _pass_down(groups: list[tuple[Array, ...]], v: Array) -> Array:
    for own, boundary, R, W in groups:
        whitened = take(v, own) - einsum("cbp,cb->cp", W.conj(), take(v, boundary))
        v = v.at[own].set(einsum("cpq,cp->cq", R.conj(), whitened), **IN_BOUNDS)
    return v


def _pass_natively(upwards: bool, groups: list[tuple[Array, ...]], v: Array) -> Any:
    operands = v, *jax.tree.leaves(groups)
    return _call("pass_means", jax.ShapeDtypeStruct(v.shape, v.dtype), operands, upwards=upwards)


def _call(handler: str, shapes: Any, operands: Any, **options: Any) -> Any:
    # Without a kernel this is only asked for its shapes.
    call = jax.ffi.ffi_call(
        "absent" if absence() else target(handler), shapes, vmap_method="sequential"
    )
    return call(*varying_like(operands, operands), **options)


def selected_inverse(tree: Tree | None, factors: Factors) -> Array:
    """J⁻¹ on J's pattern, by Takahashi's recurrence from the root to the leaves."""

    def own_covariance(R: Array) -> Array:
        return einsum("...ki,...kj->...ij", R.conj(), R)

    unit = factors.unit
    if tree is None:
        return scaled(scaled(own_covariance(factors.cliques[0].R), unit[:, None]), unit[None, :])
    cliques, picked, above = list(factors.cliques), [], None
    for level in tree.levels[::-1]:
        fronts = []
        for group in level[::-1]:
            R, W = cliques.pop()
            own, gain = own_covariance(R), einsum("cbp,cpq->cbq", W, R)
            if above is None:
                boundary = jnp.zeros((1, 1, 1), R.dtype)
            else:
                boundary = _submatrices(above, group.parent, group.in_parent, group.in_parent)
            cross = -einsum("cab,cbp->cap", boundary, gain)
            panel = jnp.concatenate([own - einsum("cbp,cbq->cpq", gain.conj(), cross), cross], 1)
            picked.append(take(panel.ravel(), group.places))
            fronts.append(
                jnp.concatenate([panel, jnp.concatenate([cross.mT.conj(), boundary], 1)], 2).ravel()
            )
        above = jnp.concatenate(fronts[::-1])
    entries = take(jnp.concatenate(picked[::-1]), tree.source)
    entries = jnp.where(tree.is_direct, entries, entries.conj())
    return scaled(scaled(entries, take(unit, tree.rows)), take(unit, tree.columns))


def for_each_system(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
    """`function` of one system's pytrees, over `rank` batch axes. Axes of size 1 are not copied."""
    if rank == 0:
        return function

    def mapped(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        axes = [None if a.shape[0] == 1 else 0 for a in leaves]
        inner = for_each_system(function, rank - 1)
        leaves = [a if axis == 0 else a[0] for a, axis in zip(leaves, axes, strict=True)]
        if 0 not in axes:
            return jax.tree.map(lambda a: a[None], inner(*jax.tree.unflatten(structure, leaves)))
        return jax.vmap(lambda *own: inner(*jax.tree.unflatten(structure, own)), axes)(*leaves)

    return mapped
