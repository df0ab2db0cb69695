"""Speed across sizes, loads and noise levels, so that no gain is special to the headline case."""

from collections.abc import Iterator
from typing import Any

import jax

import jaxgabp as gb
from bench import peers
from bench.harness import Row, batch, measure, speedup, table
from bench.problems import cdma, detect_error, solve_error

USERS = (8, 16, 32, 64, 128, 256, 512)
SETTINGS = ((0.25, 0.1), (0.25, 0.001), (0.5, 0.1), (1.0, 0.1), (1.0, 0.01))
"""Load and noise variance."""


def _lines() -> Iterator[list[Any]]:
    for users in USERS:
        frames = batch(min(8192, max(8, 2**22 // users**2)))
        solvers = [jax.jit(f) for f in (gb.solve, jax.vmap(peers.cholesky), jax.vmap(peers.cg))]
        receivers = [
            jax.jit(gb.detect),
            *(
                jax.jit(
                    jax.vmap(lambda S, y, noise, f=f: peers.receiver(f, noise)(S, y), (0, 0, None))
                )
                for f in (peers.cholesky, peers.cg)
            ),
        ]
        cells = []
        for load, noise in SETTINGS:
            S, y = cdma(frames, users, int(users / load), noise)
            J, h = jax.vmap(peers.normal_matrix, (0, None))(S, noise), (y[:, None] @ S)[:, 0]
            ratios = (
                _ratio(solvers, (J, h), solve_error(J, h)),
                _ratio(receivers, (S, y, noise), detect_error(S, y, noise)),
            )
            cells.append(" / ".join(f"{ratio:.2f}" for ratio in ratios))
        yield [users, *cells]
        jax.clear_caches()


def _ratio(functions: list[Any], args: tuple[Any, ...], error: Any) -> float:
    # They are compiled already, and `measure` calls each once before it starts the clock.
    rows = [
        Row("", lambda f=f: f(*args), peer=k > 0, on_host=True) for k, f in enumerate(functions)
    ]
    measure(rows, (), error, 1e-5)
    return speedup(rows[0], rows)


def suite() -> None:
    header = ["users", *(f"load {load}, σ² {noise}" for load, noise in SETTINGS)]
    table("solve / detect against the faster of Cholesky and cg", header, _lines())
