"""The native kernel for dense work on CPUs, and its way into JAX."""
