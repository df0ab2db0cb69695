"""Draw the README's picture."""

from pathlib import Path

import numpy as np

import jaxgabp as gb
from bench.problems import correlation


def suite() -> None:
    J, h = correlation(16, 64, noise=0.05)
    plain, loaded = (gb.Schedule.constant(20, relative_loading=g) for g in (0.0, 0.4))
    ax = gb.plot.convergence(
        {"plain GaBP": gb.unroll(J, h, plain), "the paper's single loop": gb.unroll(J, h, loaded)},
        xlabel="passes over J",
    )
    steps = np.arange(1, 21)
    found = gb.solve(J, h, rtol=0, max_steps=steps[:, None])
    ax.plot(steps, np.median(found.residual, axis=1), marker=".", label="Accelerated")
    ax.set(title="64 users on 256 chips, σ² = 0.05: the median of 16 frames", xticks=steps[1::2])
    ax.legend(loc="lower right", bbox_to_anchor=(1, 0.12))
    ax.figure.savefig(Path(__file__).parents[1] / "docs" / "convergence.png", dpi=90)
