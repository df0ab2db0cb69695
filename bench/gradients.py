"""`jax.value_and_grad` through a solve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg

import jaxgabp as gb
from bench import peers
from bench.grids import bcoo_cg
from bench.harness import Row, batch, race
from bench.problems import correlation, grid, noise_vectors, relative, wide


def _gradient(solver: Any, argnums: Any) -> Any:
    return jax.value_and_grad(lambda J, h: (solver(J, h) ** 2).sum() / 2, argnums)


def _ours(J: Any, h: Any) -> Any:
    return gb.solve(J, h).x


def suite() -> None:
    J, h = correlation(frames := batch(4096), 64)
    x = np.linalg.solve(wide(J), wide(h)[..., None])
    in_h = np.linalg.solve(wide(J), x)[..., 0]
    in_J = -(in_h[..., None] * x.swapaxes(1, 2)).reshape(frames, -1)

    rows = [
        Row("value_and_grad in h", _gradient(_ours, 1)),
        Row("the forward solve", _ours, peer=True, checked=False),
    ]
    race(
        f"Gradient in h: {frames} dense systems of 64",
        rows,
        (J, h),
        lambda r: relative(r[1] - in_h, in_h),
        frames,
        1e-4,
    )

    def error(result: Any) -> float:
        found = np.asarray(result[1][0])  # Cholesky gives the symmetric part alone.
        both = (found + found.swapaxes(1, 2)).reshape(frames, -1)
        return relative(
            both - in_J - in_J.reshape(J.shape).swapaxes(1, 2).reshape(frames, -1), 2 * in_J
        )

    rows = [Row("solve", _gradient(_ours, (0, 1)))]
    rows += [
        Row(name, _gradient(jax.vmap(peers.SOLVERS[name]), (0, 1)), peer=True)
        for name in ("Cholesky", "cg")
    ]
    rows += [Row("writing ∂J alone", lambda _, h: h[:, :, None] * h[:, None], checked=False)]
    race(f"Gradient in J and h: {frames} dense systems of 64", rows, (J, h), error, frames, 1e-4)

    grids = [grid(32, seed) for seed in range(batch(1024))]
    matrix, h, few = gb.sparse(grids[0]), noise_vectors(len(grids), 1024), min(128, len(grids))
    values, expected = jnp.asarray(np.stack([J.data for J in grids])), []
    for J, b in zip(grids[:few], h, strict=False):
        factor = scipy.sparse.linalg.splu(J.astype(float).tocsc())
        x = factor.solve(wide(b))
        expected.append(-factor.solve(x)[matrix.rows] * x[matrix.columns])
    rows = [
        Row("solve", _gradient(lambda v, h: _ours(matrix.with_values(v), h), 0)),
        Row(
            f"cg on BCOO, on {few}",
            _gradient(jax.vmap(bcoo_cg(grids[0])), 0),
            peer=True,
            args=(values[:few], h[:few]),
            share=few / len(grids),
        ),
    ]
    race(
        f"Gradient in the values: {len(grids)} grids of 32×32",
        rows,
        (values, jnp.asarray(h)),
        lambda r: relative(r[1][:few] - np.array(expected), np.array(expected)),
        limit=1e-3,
    )
