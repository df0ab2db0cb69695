"""Random systems of every kind. `--runslow` runs every layout, method and precision, at length."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from systems import METHODS, adjoint, assert_close, name_of, normal, residual, times, wide

import jaxgabp as gb

N, BATCH = 6, 8
FULL = gb.sparse(np.ones((N, N)))
HALVES = np.add.outer(np.arange(N), np.arange(N)) % 2 + np.eye(N)
TWO_COLOURS = gb.sparse(HALVES)
LAYOUTS = {
    "dense": lambda J: J,
    "colours": lambda J: FULL.with_values(J.reshape(BATCH, -1)),
    "two colours": lambda J: TWO_COLOURS.with_values(J[:, TWO_COLOURS.rows, TWO_COLOURS.columns]),
    "traced": lambda J: BCOO(
        (J.reshape(BATCH, -1), jnp.tile(np.c_[FULL.rows, FULL.columns][None], (BATCH, 1, 1))),
        shape=J.shape,
    ),
    "bipartite": lambda J: J,
}
QUICK = {
    ("dense", 0, "f"),
    ("colours", 0, "F"),
    ("two colours", 0, "f"),
    ("bipartite", 0, "f"),
    ("traced", 1, "d"),
    ("dense", 2, "F"),
    ("bipartite", 3, "D"),
}
GRID = [
    pytest.param(
        layout, method, dtype, marks=[] if (layout, k, dtype) in QUICK else [pytest.mark.slow]
    )
    for layout in LAYOUTS
    for k, method in enumerate(METHODS)
    for dtype in "fdFD"
]
KINDS = ("well-conditioned", "ill-conditioned", "semi-definite", "indefinite", "unsymmetric")
SYSTEM = st.tuples(
    st.sampled_from(KINDS),
    st.integers(0, 2**31),
    st.floats(0, 8),
    st.integers(-8, 8),
    st.integers(-20, 20),
)


def build(kind, seed, digits, matrix_scale, vector_scale, layout, dtype):
    field = complex if dtype in "FD" else float
    J = normal(seed, N, N, dtype=field) * (HALVES if layout == "two colours" else 1)
    if kind != "unsymmetric":
        J = J + adjoint(J)
        low, *_, high = np.linalg.eigvalsh(J)
        least = {
            "well-conditioned": 0.15,
            "ill-conditioned": 10**-digits,
            "semi-definite": 0,
            "indefinite": -(10 ** (-digits / 4)),
        }[kind]
        J = (J - low * np.eye(N)) / (high - low) + least * np.eye(N)
    return J * 10.0**matrix_scale, normal(seed + 1, N, dtype=field) * 10.0**vector_scale


@pytest.mark.parametrize(("layout", "method", "dtype"), GRID, ids=name_of)
def test_verdicts(layout, method, dtype, request):
    rtol, solver = 1e-5 if dtype in "fF" else 1e-10, gb.lstsq if layout == "bipartite" else gb.solve
    run = jax.jit(lambda J, h, cap: solver(LAYOUTS[layout](J), h, method=method, max_steps=cap))
    make = functools.partial(build, layout=layout, dtype=dtype)

    def judge(J, h, easy):
        J, h = J.astype(dtype), h.astype(dtype)
        solution = jax.device_get(run(J, h, np.where(easy & (method != gb.Plain()), 50_000, 200)))
        if layout == "bipartite":
            misfit = times(adjoint(J), h - times(J, solution.x))
            true = np.linalg.norm(misfit, axis=-1) / np.linalg.norm(times(adjoint(J), h), axis=-1)
        else:
            true = residual(J, h, solution.x)
        # In 64 bits the check has rounding of its own, of the size of one product's.
        slack = (
            np.finfo(float).eps
            * np.linalg.cond(wide(J)) ** (2 if layout == "bipartite" else 1)
            * (dtype in "dD")
        )
        assert (true <= rtol + np.minimum(slack, rtol))[solution.converged].all()
        assert (np.isnan(solution.x).all(-1) == (solution.status > gb.Status.PRECISION_LIMIT)).all()
        assert method == gb.Plain() or solution.converged[easy].all()
        return solution

    @settings(
        max_examples=25 if request.config.getoption("runslow") else 10,
        deadline=None,
        derandomize=True,
        database=None,
    )
    @given(
        st.lists(SYSTEM, min_size=BATCH, max_size=BATCH),
        st.permutations([0, 2, 4]),
        st.lists(st.floats(0.6, 1.6), min_size=N, max_size=N),
    )
    def check(drawn, evens, scale):
        J, h = (np.array(part) for part in zip(*(make(*system) for system in drawn), strict=True))
        easy = np.array([system[0] == "well-conditioned" for system in drawn])
        first = judge(J, h, easy)
        # Permute and rescale the variables, and give every system other neighbours in the batch.
        order, scale = np.c_[evens, [5, 1, 3]].ravel(), np.array(scale)
        rows = np.ones(N) if layout == "bipartite" else scale
        moved = judge(
            (J[:, order][:, :, order] * np.outer(rows, scale))[::-1],
            (h[:, order] * rows)[::-1],
            easy[::-1],
        )
        for k in np.flatnonzero(easy & first.converged & moved.converged[::-1]):
            assert_close(moved.x[::-1][k] * scale, first.x[k, order], 300 * rtol)

    check()
