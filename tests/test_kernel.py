"""Each way in which the hint of `_engine/kernel.py` can break XLA. Some abort the process."""

import itertools

import jax
import numpy as np
import pytest
from systems import adjoint, assert_close, assert_solves, definite, normal, ridge_solution, times

import jaxgabp as gb
from jaxgabp._engine.kernel import has_kernels


def test_a_matrix_that_the_caller_closes_over():
    J, h = definite(0, 3, n=64, dtype=np.float32), normal(1, 3, 64, dtype=np.float32)
    assert_solves(jax.jit(lambda h: gb.solve(J[0], h))(h[0]), J[0], h[0], 1e-5)
    assert_solves(jax.jit(lambda: gb.solve(J, h))(), J, h, 1e-5)


def test_channels_that_the_caller_closes_over():
    S, y = normal(0, 9, 96, 32, dtype=np.complex64), normal(1, 9, 96, dtype=np.complex64)
    found = jax.jit(lambda y: gb.detect(S, y, 0.5, constellation="16qam"))(y)
    assert_close(found.x, ridge_solution(S, y, 0.5), 1e-4)


def test_tiles_that_are_large_enough_for_threads():
    J = np.round(20 * definite(0, 3, n=400)).astype(np.int8)
    h = normal(1, 3, 400, dtype=np.float32)
    assert_solves(gb.solve(J, h), J, h, 1e-5)


@pytest.mark.parametrize("solver", [gb.detect, lambda A, b, r: gb.lstsq(A, b, ridge=r)])
def test_one_matrix_with_a_ridge_for_each_frame(solver):
    A, b, ridge = normal(0, 96, 40), normal(1, 30, 96), np.linspace(0.1, 1, 30)
    assert_close(solver(A, b, ridge).x, ridge_solution(A, b, ridge), 1e-8)


def test_an_operand_that_the_compiler_finds_unused():
    A, b = normal(0, 12, 4, 12, dtype=np.float32), normal(1, 4, dtype=np.float32)
    assert_close(gb.lstsq(A, b).x, np.linalg.pinv(A) @ b, 1e-4)


EDGES = (2, 3, 8, 33, 256, 4096, 4097)
QUICK = {(4096, 2, 5, "f"), (3, 4096, 1, "f"), (2, 2, 3000, "D")}
SHAPES = [
    pytest.param(*case, marks=[] if case in QUICK else [pytest.mark.slow])
    for k, (rows, columns) in enumerate(itertools.product(EDGES, EDGES))
    for case in {(rows, columns, (1, 5, 3000)[k % 3], "fdFD"[k % 4])}
    | {case for case in QUICK if case[:2] == (rows, columns)}
    if rows * columns * case[2] < 2e7 and rows * columns < 2e6
]


@pytest.mark.parametrize(("rows", "columns", "frames", "dtype"), sorted(SHAPES, key=str))
def test_sums_of_every_length(rows, columns, frames, dtype):
    A = normal(0, frames, rows, columns, dtype=dtype) / max(rows, columns) ** 0.5
    b = normal(1, frames, rows, dtype=dtype)
    both = jax.jit(lambda A, b: (gb.lstsq(A, b, ridge=0.5).x, gb.detect(A, b, 0.5).x))
    for x in both(A, b):
        assert_close(times(adjoint(A), b - times(A, x)), 0.5 * np.asarray(x), 1e-4)


@pytest.mark.skipif(not has_kernels(), reason="the hint is not given to this release or device")
def test_the_hint_is_given_unless_it_is_turned_off(monkeypatch):
    J, h = definite(0, 50, n=12), normal(1, 50, 12)
    for setting, given in (("1", True), ("0", False)):
        monkeypatch.setenv("JAXGABP_ONE_KERNEL", setting)
        jax.clear_caches()
        compiled = jax.jit(gb.solve).lower(J, h).compile()
        assert ("xla_cpu_small_call" in compiled.as_text()) == given
        assert_solves(compiled(J, h), J, h, 1e-10)
    jax.clear_caches()
