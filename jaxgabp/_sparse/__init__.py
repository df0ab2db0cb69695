"""Sparse matrices: their patterns, and the order of sweeps over them."""
