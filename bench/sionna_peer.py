"""Soft outputs against Sionna. It needs `pip install torch sionna-no-rt`."""

import functools
from typing import Any

import jax
import numpy as np
import torch
from sionna.phy.mimo import LinearDetector, lmmse_equalizer

import jaxgabp as gb
from bench import peers
from bench.harness import Row, batch, race, table
from bench.problems import NOISE, mimo, relative

detect = functools.partial(gb.detect, noise_var=NOISE, constellation="16qam", soft=True)


def _for_sionna(S: Any, y: Any) -> tuple[Any, ...]:
    covariance = NOISE * torch.eye(S.shape[1], dtype=torch.complex64)
    return torch.from_numpy(np.array(y)), torch.from_numpy(np.array(S)), covariance


def _detector(demapping: str, bits: int) -> Any:
    return LinearDetector("lmmse", "bit", demapping, "qam", bits, device="cpu")


def _difference(ours: Any, theirs: Any) -> float:
    theirs = np.asarray(theirs).reshape(len(ours), -1)
    return relative(np.asarray(ours).reshape(theirs.shape) - theirs, theirs)


def _agreement(constellation: str, demapping: str) -> list[str]:
    S, y = mimo(64, 64, 16)
    ours, given = detect(S, y, constellation=constellation, demapping=demapping), _for_sionna(S, y)
    llr = _detector({"exact": "app"}.get(demapping, demapping), gb.bits_per_symbol(constellation))(
        *given
    )
    pairs = zip(
        (ours.x_unbiased, ours.noise_eff, ours.llr), (*lmmse_equalizer(*given), llr), strict=True
    )
    differences = [_difference(*pair) for pair in pairs]
    assert max(differences) < 1e-3, differences
    return [f"{constellation}, {demapping}", *(f"{d:.0e}" for d in differences)]


def suite() -> None:
    cases = (("qpsk", "exact"), ("16qam", "exact"), ("64qam", "maxlog"), ("256qam", "exact"))
    table(
        "Worst relative difference from Sionna",
        ("", "x_unbiased", "noise_eff", "llr"),
        (_agreement(*c) for c in cases),
    )
    for frames, antennas, users in ((batch(8192), 64, 16), (batch(512), 256, 64)):
        S, y = mimo(frames, antennas, users)
        sionna = functools.partial(_detector("app", 4), *_for_sionna(S, y))
        rows = [
            Row("detect", lambda S, y: detect(S, y).llr),
            Row(
                'detect, variances="bp"',
                lambda S, y: detect(S, y, variances="bp").llr,
                checked=False,
            ),
            Row("Sionna", torch.no_grad()(sionna), peer=True, on_host=True, args=()),
            Row("vmapped Cholesky", lambda S, y: jax.vmap(peers.soft_receiver)(S, y)[3]),
        ]
        error = functools.partial(_difference, theirs=sionna())
        race(
            f"16-QAM LLRs: {frames} frames of {antennas}×{users}", rows, (S, y), error, frames, 1e-3
        )
