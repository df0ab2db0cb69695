"""`detect` against receivers that form SᴴS."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgabp as gb
from bench import peers
from bench.dense import rivals
from bench.harness import Row, batch, race
from bench.problems import NOISE, cdma, detect_error, mimo

detect = functools.partial(gb.detect, noise_var=NOISE)


def _numpy_receiver(S: Any, y: Any) -> Any:
    transposed = S.swapaxes(1, 2)
    J = transposed @ S + np.float32(NOISE) * np.eye(S.shape[2], dtype=S.dtype)
    return np.linalg.solve(J, transposed @ y[..., None])[..., 0]


def filter_once(S: Any, y: Any) -> Any:
    return peers.with_decisions(y @ peers.cholesky(peers.normal_matrix(S), S.T).T)


def _filter_and_check(S: Any, y: Any) -> Any:
    J, h = peers.normal_matrix(S), y @ S
    x = h @ peers.cholesky(J, jnp.eye(len(J)))
    return *peers.with_decisions(x), jnp.linalg.norm(h - x @ J, axis=1) / jnp.linalg.norm(h, axis=1)


def detect_suite() -> None:
    for frames, users in ((batch(4096), 64), (batch(2048), 128)):
        S, y = cdma(frames, users)
        rows = [Row("detect", detect), *rivals(detect, (S, y), peers.receiver, _numpy_receiver, 32)]
        title = f"detect: {frames} frames, each with its own 256×{users} code"
        race(title, rows, (S, y), detect_error(S, y), frames)
    S, y = cdma(frames := batch(100_000), 64, shared=True)
    rows = [
        Row("detect", detect),
        Row("Cholesky filter", filter_once, peer=True),
        Row("Cholesky filter, with each frame's residual", _filter_and_check),
    ]
    race(f"detect: {frames} frames of one 256×64 code", rows, (S, y), detect_error(S, y), frames)


def mimo_suite() -> None:
    for frames, antennas, users in ((batch(4096), 64, 16), (batch(1024), 128, 32)):
        S, y = mimo(frames, antennas, users)
        for kind, options, peer in (
            ("hard QPSK", {"constellation": "qpsk"}, peers.receiver(peers.cholesky)),
            ("soft 16-QAM", {"constellation": "16qam", "soft": True}, peers.soft_receiver),
        ):
            rows = [
                Row("detect", functools.partial(detect, **options)),
                Row("Cholesky", jax.vmap(peer), peer=True),
            ]
            if "soft" in options:
                rows.append(
                    Row(
                        'detect, variances="bp"',
                        functools.partial(detect, **options, variances="bp"),
                    )
                )
            race(
                f"detect: {frames} complex {antennas}×{users} frames, {kind}",
                rows,
                (S, y),
                detect_error(S, y),
                frames,
            )
