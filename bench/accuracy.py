"""Figures that are not times: the errors of variances, the automatic loading, learned sweeps."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxgabp as gb
from bench.harness import table
from bench.problems import DATA, correlation, grid, mimo, noise_vectors, public_matrix, wide


def _variance_errors() -> Iterator[list[Any]]:
    systems = {"32×32 grid": grid(32), "CDMA 256×64, σ² 0.1": np.asarray(correlation(1, 64)[0][0])}
    if DATA.is_dir():
        systems["USCounties"] = public_matrix("USCounties").astype(np.float32)
    key = jax.random.key(0)
    kinds = [
        {},
        {"kind": "bp"},
        *({"kind": "sampled", "key": key, "samples": k} for k in (64, 1024)),
    ]
    for name, J in systems.items():
        truth = np.linalg.inv(wide(J if isinstance(J, np.ndarray) else J.toarray())).diagonal()
        yield [
            name,
            *(f"{np.mean(abs(gb.variances(J, **kind) / truth - 1)):.2g}" for kind in kinds),
        ]


def _bp_noise_errors() -> Iterator[list[Any]]:
    root = np.linalg.cholesky(0.9 ** abs(np.subtract.outer(np.arange(64), np.arange(64))))
    for users in (16, 32):
        S, y = mimo(64, 64, users)
        cells = []
        for channel in (np.asarray(S), (root @ S).astype(np.complex64)):
            gram = wide(channel).conj().swapaxes(1, 2) @ wide(channel)
            error = 0.1 * np.linalg.inv(gram + 0.1 * np.eye(users)).diagonal(axis1=1, axis2=2).real
            found = gb.detect(channel, y, 0.1, soft=True, variances="bp").noise_eff
            cells.append(f"{np.mean(abs(found * (1 / error - 1) - 1)):.1%}")
        yield [f"64×{users}", *cells]


def _loading_ratios() -> Iterator[list[Any]]:
    fractions = np.geomspace(0.1, 1, 25, dtype=np.float32)
    for users in (64, 128):
        J, h = 256 * correlation(8, users, noise=1 / 256)[0], noise_vectors(8, users)
        dominant = abs(J).sum(-1) - 2 * 257
        search = jax.jit(
            lambda J, h, loading: gb.solve(J, h, method=gb.DoubleLoop(loading), max_steps=150)
        )
        fixed = search(J, h, fractions[:, None, None] * dominant)
        best = np.where(fixed.converged, fixed.sweeps, np.inf).min(0)
        auto = np.asarray(gb.solve(J, h, method=gb.DoubleLoop()).sweeps)
        yield [users, f"{best.mean():.0f}", f"{auto.mean():.0f}", f"{(auto / best).max():.2f}"]


def _learned_residuals() -> Iterator[list[Any]]:
    for users in (64, 128):
        learned = gb.fit_schedule(*correlation(512, users), sweeps=10).schedule
        J, h = correlation(64, users, seed=1)

        def typical(residuals: Any) -> float:
            return float(np.exp(np.nan_to_num(np.log(residuals), nan=99).mean()))

        settings = itertools.product(np.arange(0.1, 1.7, 0.1), np.arange(0.2, 1.01, 0.1))
        constants = (gb.Schedule.constant(10, relative_loading=g, step_size=s) for g, s in settings)
        best = min(typical(gb.unroll(J, h, schedule).residuals[:, -1]) for schedule in constants)
        conjugate = gb.solve(J, h, rtol=0, max_steps=10).residual
        found = best, typical(gb.unroll(J, h, learned).residuals[:, -1]), typical(conjugate)
        yield [users, *(f"{value:.1e}" for value in found)]


def suite() -> None:
    header = ("", "exact", "bp", "sampled, 64", "sampled, 1024")
    table("Mean relative error of variances, 32 bits", header, _variance_errors())
    header = ("channel", "Rayleigh", "rows correlated 0.9")
    table('Mean error of noise_eff with variances="bp", σ² 0.1', header, _bp_noise_errors())
    header = ("users", "best fixed loading", '"auto"', "worst ratio")
    table("DoubleLoop's sweeps on 8 draws of the paper's system", header, _loading_ratios())
    header = ("users", "best constant single loop", "learned", "Accelerated")
    table(
        "Residual after 10 passes over J, geometric mean of 64 new frames",
        header,
        _learned_residuals(),
    )
