"""`solve` on batches of dense matrices."""

import functools
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxgabp as gb
from bench import peers
from bench.harness import Row, batch, figure, measure, race, table
from bench.problems import cdma, correlation, detect_error, solve_error


def without_messages(J: Any, h: Any) -> Any:
    """Our tiles, steps and checks, with diagonal scaling in place of the sweep."""
    jax.clear_caches()
    with mock.patch("jaxgabp._methods.accelerated.one_sweep_load", return_value=None):
        solution = gb.solve(J, h)
    jax.clear_caches()
    return solution


def rivals(ours: Any, args: tuple[Any, ...], around: Any, with_numpy: Any, few: int) -> list[Row]:
    """The peers, the paper's methods on `few` frames, and the floor. `around` adapts a peer."""
    part = {"args": tuple(a[:few] for a in args), "share": min(1, few / len(args[0]))}
    return [
        *(Row(name, jax.vmap(around(f)), peer=True) for name, f in peers.SOLVERS.items()),
        Row("numpy.linalg.solve", with_numpy, peer=True, on_host=True),
        Row("Cholesky, in tiles of 256 kB", peers.tiled(around(peers.cholesky), args[0][0].nbytes)),
        *(
            Row(f"{type(m).__name__}, on {few} frames", functools.partial(ours, method=m), **part)
            for m in (gb.DoubleLoop(), gb.SingleLoop())
        ),
        Row("one pass over the input", lambda A, v: jnp.einsum("fji,fj->fi", A, v), checked=False),
    ]


def _numpy_solve(J: Any, h: Any) -> Any:
    return np.linalg.solve(J, h[..., None])[..., 0]


def solve_suite() -> None:
    for frames, users in ((batch(4096), 64), (batch(2048), 128)):
        J, h = correlation(frames, users)
        rows = [
            Row("solve", gb.solve),
            Row("jax.vmap(solve)", jax.vmap(gb.solve)),
            Row("our loop with no message passing", without_messages),
            *rivals(gb.solve, (J, h), lambda solver: solver, _numpy_solve, 64),
        ]
        title = f"solve: {frames} dense systems of {users} users"
        race(title, rows, (J, h), solve_error(J, h), frames)


def single_suite() -> None:
    J, h = (a[0] for a in correlation(1, 64))
    calls = 200

    def repeated(function: Any) -> Any:
        compiled = jax.jit(function)
        return lambda: [jax.block_until_ready(compiled(J, h)) for _ in range(calls)][-1]

    rows = [
        Row("solve", repeated(gb.solve), on_host=True),
        Row("Cholesky", repeated(peers.cholesky), peer=True, on_host=True),
    ]
    race(
        "solve: one dense system of 64 users, with the cost of the call",
        rows,
        (),
        solve_error(J, h),
        calls,
    )


def scaling_suite() -> None:
    """The same frames ten times over, which must take ten times as long in the same memory."""
    lines = []
    for name, function, args, error in (
        ("solve", gb.solve, correlation(batch(4096), 64), solve_error),
        ("detect", lambda S, y: gb.detect(S, y, 0.1), cdma(batch(4096), 64), detect_error),
    ):
        more, check = tuple(jnp.concatenate([a] * 10) for a in args), error(*args)
        rows = [Row(name, function), Row(name, function, args=more)]
        measure(rows, args, lambda x, check=check: check(x[-batch(4096) :]), 1e-5)
        for row, frames in zip(rows, (len(args[0]), len(more[0])), strict=True):
            lines.append((name, frames, figure(1e6 * row.time / frames), f"{row.memory / 1e6:.1f}"))
    table(
        "Time and memory against frames, 64 users",
        ("", "frames", "µs a frame", "working MB"),
        lines,
    )
