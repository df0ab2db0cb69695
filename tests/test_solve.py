import jax
import numpy as np
import pytest
from systems import (
    METHODS,
    assert_close,
    assert_solves,
    definite,
    direct,
    name_of,
    normal,
    residual,
    ridge_solution,
    statuses,
)

import jaxgabp as gb
from jaxgabp._engine import tiles as tiling


@pytest.mark.parametrize(
    ("method", "dtype"),
    [(m, d) for m in METHODS for d in (np.float32, np.complex128)]
    + [(gb.Accelerated(), np.float64), (gb.Accelerated(), np.complex64)],
    ids=name_of,
)
def test_every_method_matches_a_direct_solve(method, dtype):
    J, h = definite(0, 5, dtype=dtype, shift=1.0), normal(1, 5, 8, dtype=dtype)
    solution = gb.solve(J, h, method=method)
    assert (solution.x.dtype, solution.residual.dtype) == (dtype, np.finfo(dtype).dtype)
    assert_solves(solution, J, h, 1e-5 if np.finfo(dtype).bits == 32 else 1e-10)
    assert np.all(np.asarray(solution.sweeps) >= np.asarray(solution.steps))


def test_leading_axes_broadcast_across_uneven_tiles(monkeypatch):
    monkeypatch.setattr(tiling, "CPU_TILE_BYTES", 4000)
    J, h = definite(0, 1, 7), normal(1, 19, 1, 8)
    h[[0, 11, 18]] *= 1e-200  # Too small for the attempt, so the second pass has tiles to find.
    size = abs(h).max(-1, keepdims=True)
    assert_close(np.asarray(gb.solve(J, h).x) / size, direct(J, h / size), 1e-9)


def test_nested_vmap_equals_leading_axes():
    J, h = definite(0, 3), normal(1, 8, 4)
    nested = jax.vmap(jax.vmap(gb.solve, (0, None)), (None, 1))(J, h)
    assert nested.x.shape == (4, 3, 8)
    assert_solves(nested, J, h.T[:, None], 1e-10)


@pytest.mark.parametrize("through_vmap", [False, True])
def test_working_memory_is_a_tile_whatever_the_batch(through_vmap):
    frames = 40960
    J, h = (jax.ShapeDtypeStruct((frames, *s), np.float32) for s in ((64, 64), (64,)))
    compiled = jax.jit(jax.vmap(gb.solve) if through_vmap else gb.solve).lower(J, h).compile()
    limit = 4e6 if jax.default_backend() == "cpu" else 5 * tiling.DEVICE_TILE_BYTES
    assert compiled.memory_analysis().temp_size_in_bytes < limit


def test_many_right_hand_sides_of_one_matrix_are_each_judged():
    J, h = definite(0, dtype=np.float32), normal(1, 300, 8, dtype=np.float32)
    h[3], h[4], h[5] = np.nan, 1e-30 * h[4], 0
    with pytest.warns(gb.ConvergenceWarning, match="1 of 300.*index 3"):
        solution = gb.solve(J, h)
    assert statuses(solution)[3:6] == ["NOT_FINITE", "CONVERGED", "CONVERGED"]
    rest = np.r_[:3, 4, 6:300]
    assert residual(J, h[rest], np.asarray(solution.x)[rest]).max() <= 1e-5


def test_first_guess_and_absolute_tolerance():
    J, h = definite(0), normal(1, 8)
    x = direct(J, h)
    guesses = np.stack([x, x + 1e-8, np.full(8, np.nan), 1e30 * x, 0 * x])
    solution = gb.solve(J, h, x0=guesses, atol=np.array([0, 0, 0, 0, 0.1]))
    steps = np.asarray(solution.steps)
    assert np.all(solution.converged)
    assert steps[0] == 0 < steps[1] < steps[2] == steps[3]
    assert 1e-6 < np.linalg.norm(h - J @ np.asarray(solution.x)[4]) <= 0.1


@pytest.mark.parametrize("method", [gb.Accelerated(), gb.DoubleLoop("dominant")], ids=name_of)
def test_prepared_matrices_solve_and_map(method):
    J, h = definite(0, 3), normal(1, 2, 3, 8)
    prepared = gb.prepare(J, method=method)
    solution = jax.jit(jax.vmap(gb.solve, (0, 1), 1))(prepared, h)
    assert_solves(solution, J, h, 1e-10)
    assert np.all(np.asarray(solution.sweeps) > np.asarray(solution.steps)) == (
        method != gb.Accelerated()
    )


def test_the_plan_for_accelerators_gives_the_same_answers_in_the_same_steps(monkeypatch):
    S, y = normal(0, 3, 25, 11, dtype=complex), normal(1, 3, 25, dtype=complex)

    def run():
        jax.clear_caches()
        return gb.detect(S, y, 0.1, soft=True), gb.lstsq(
            S, y, ridge=0.1, max_steps=[5, 6, 99], rtol=[0, 0, 1e-10]
        )

    here = run()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    there = run()
    jax.clear_caches()
    assert_close(there[0].x, ridge_solution(S, y, 0.1), 1e-8)
    assert_close(there[0].llr, here[0].llr, 1e-8)
    assert_close(there[1].x, here[1].x, 1e-8)
    np.testing.assert_array_equal(there[1].steps, here[1].steps)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: gb.solve(np.ones((3, 2)), np.ones(3)), ValueError, "square.*lstsq"),
        (lambda: gb.solve(np.ones(3), np.ones(3)), ValueError, "rows, columns"),
        (lambda: gb.solve(np.eye(3), np.ones((3, 2))), ValueError, r"pass h\.T"),
        (
            lambda: gb.solve(np.ones((4, 3, 3)), np.ones((5, 3))),
            ValueError,
            r"J has \(4,\), h has \(5,\)",
        ),
        (lambda: gb.solve([[1, 2], [3]], [1, 2]), ValueError, "rectangular"),
        (lambda: gb.solve("J", np.ones(3)), TypeError, "numbers"),
        (lambda: gb.solve(np.eye(2), None), TypeError, "numbers"),
        (lambda: gb.solve(np.eye(2), [1, 1], method="plain"), TypeError, r"Plain\(\)"),
        (lambda: gb.solve(np.eye(2), [1, 1], method=gb.Plain), TypeError, r"Plain\(\)"),
        (lambda: gb.solve(np.eye(2), [1, 1], rtol=-1), ValueError, "rtol"),
        (lambda: gb.solve(np.eye(2), [1, 1], atol=np.nan), ValueError, "atol"),
        (lambda: gb.solve(np.eye(2), [1, 1], max_steps=2.5), TypeError, "whole"),
        (lambda: gb.solve(np.eye(2), [1, 1], max_steps=-1), ValueError, "max_steps"),
        (lambda: gb.solve(np.eye(2), [1, 1], x0=[1, 1, 1]), ValueError, "x0"),
        (lambda: gb.solve(np.eye(2), [1, 1], x0=[1j, 1]), TypeError, "complex"),
        (
            lambda: gb.solve(np.eye(2), [1, 1], method=gb.DoubleLoop([1, 2, 3])),
            ValueError,
            "loading",
        ),
        (lambda: gb.DoubleLoop("large"), ValueError, "walk_summable"),
        (lambda: gb.SingleLoop(-1.0), ValueError, "at least 0"),
        (lambda: gb.SingleLoop(step_size=0), ValueError, "step_size"),
        (lambda: gb.Plain(1.0), ValueError, "damping"),
        (lambda: gb.lstsq(np.eye(2), [1, 1], ridge=-1), ValueError, "ridge must not be negative"),
        (lambda: gb.detect(np.eye(2), [1, 1], -0.1), ValueError, "noise_var must not be negative"),
        (lambda: gb.detect(np.eye(2), [1, 1], 0.1, constellation="8psk"), ValueError, "256qam"),
        (lambda: gb.detect(np.ones((4, 2)), [1, 1], 0.1), ValueError, "4 chips"),
        (lambda: gb.variances(np.eye(2), kind="sampled"), ValueError, "key"),
        (lambda: gb.variances(np.eye(2), nodes=[2]), ValueError, "nodes"),
        (lambda: gb.sparse(np.eye(2)).with_values([1, 2, 3]), ValueError, r"\(\.\.\., 2\)"),
        (lambda: jax.jit(gb.sparse)(np.eye(2)), TypeError, "with_values"),
    ],
)
def test_bad_arguments_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
