"""The suite runs with 64 bits on, and under JAX's strictest promotion rules."""

import contextlib
import gc
import os

import jax
import pytest

# Nearly all of the suite's time is compilation. JAXGABP_TEST_OPTIMIZE=1 compiles as users do.
if not os.environ.get("JAXGABP_TEST_OPTIMIZE"):
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
    if jax.__version_info__ < (0, 11):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags)
os.environ["MPLBACKEND"] = "agg"

STRICT = {
    "jax_enable_x64": True,
    "jax_numpy_dtype_promotion": "strict",
    "jax_numpy_rank_promotion": "raise",
}
for name, value in STRICT.items():
    jax.config.update(name, value)


@pytest.fixture
def jax_defaults():
    """JAX as it is after a plain import."""
    for name, value in zip(STRICT, (False, "standard", "allow"), strict=True):
        jax.config.update(name, value)
    yield
    for name, value in STRICT.items():
        jax.config.update(name, value)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled kernel takes memory maps, of which a process has only so many."""
    yield
    with contextlib.suppress(OSError), open("/proc/self/maps") as maps:
        if sum(1 for _ in maps) > 20_000:
            jax.clear_caches()


@pytest.fixture(autouse=True)
def _quicken_the_leak_check():
    """After every trace it searches the heap. Only this test's objects can hold its tracers."""
    if jax.config.jax_check_tracer_leaks:
        gc.collect()
        gc.freeze()


def pytest_addoption(parser):
    parser.addoption("--runslow", action="store_true", help="run the full grids, at length")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("runslow"):
        config.hook.pytest_deselected(items=[item for item in items if "slow" in item.keywords])
        items[:] = [item for item in items if "slow" not in item.keywords]
