"""Each main job in one line: against the fastest peer, beside the floor, with its first call."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxgabp as gb
from bench import peers
from bench.detection import detect, filter_once
from bench.harness import Row, batch, figure, measure, speedup, table
from bench.problems import cdma, correlation, detect_error, mimo, solve_error


def _line(title: str, ours: Any, rivals: list[Any], args: tuple[Any, ...], error: Any) -> list[str]:
    """The first rival is Cholesky."""
    rows = [
        Row(title, ours),
        Row("", peers.one_pass, checked=False),
        *(Row("", f, peer=True) for f in rivals),
    ]
    measure(rows, args, error(*args), 1e-5)
    return [
        title,
        figure(1e6 * rows[0].time / len(args[1])),
        *(figure(speedup(row, rows)) for row in rows[:2]),
        f"{rows[0].compile_time:.2f} / {rows[2].compile_time:.2f}",
    ]


def _lines() -> Iterator[list[str]]:
    solvers = [jax.vmap(f) for f in (peers.cholesky, peers.cg)]
    receivers = [jax.vmap(peers.receiver(f)) for f in (peers.cholesky, peers.cg)]
    for frames, users in ((16384, 16), (4096, 64), (4096, 61), (4096, 67), (2048, 128)):
        system = correlation(batch(frames), users, min(4 * users, 256))
        yield _line(f"solve, {users} users", gb.solve, solvers, system, solve_error)
    yield _line("the same through vmap", jax.vmap(gb.solve), solvers, system, solve_error)
    S, y = cdma(batch(4096), 64)
    yield _line("detect, 256×64, ±1 chips", detect, receivers, (S, y), detect_error)
    S = jax.numpy.asarray(np.random.default_rng(0).standard_normal(S.shape, np.float32) / 16)
    yield _line("the same, any real code", detect, receivers, (S, y), detect_error)
    frames = mimo(batch(4096), 64, 16)
    yield _line(
        "complex 64×16, hard",
        functools.partial(detect, constellation="qpsk"),
        receivers[:1],
        frames,
        detect_error,
    )
    soft = functools.partial(detect, constellation="16qam", soft=True)
    yield _line(
        "the same with 16-QAM LLRs", soft, [jax.vmap(peers.soft_receiver)], frames, detect_error
    )
    yield _line(
        "one code, 100,000 frames",
        detect,
        [filter_once],
        cdma(batch(100_000), 64, shared=True),
        detect_error,
    )


def suite() -> None:
    header = (
        "",
        "µs a frame",
        "against the fastest peer",
        "the floor against it",
        "compile s, ours / Cholesky's",
    )
    table("The main jobs", header, _lines())
