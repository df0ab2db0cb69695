"""`jaxgabp info`."""

import argparse
import collections
import platform

import jax
import jaxlib.version

import jaxgabp
from jaxgabp._kernels import library


def run_info(args: argparse.Namespace) -> int:
    """Print the versions, the devices, and the plan that dense work will take."""
    print(
        f"jaxgabp {jaxgabp.__version__}, JAX {jax.__version__}, jaxlib "
        f"{jaxlib.version.__version__}, Python {platform.python_version()}"
    )
    kinds = collections.Counter(device.device_kind for device in jax.devices())
    print("devices:", ", ".join(f"{count} x {kind}" for kind, count in kinds.items()))
    absent = library.absence()
    if absent:
        print(f"kernel: absent, because {absent}")
    else:
        runnable = ", ".join(library.runnable_sets())
        print(f"kernel: instruction set {library.chosen_set()} (this machine runs {runnable})")
    on_cpu = jax.devices()[0].platform == "cpu"
    print(f"plan for dense work on these devices: {'native' if on_cpu and not absent else 'xla'}")
    return 0
