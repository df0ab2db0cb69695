"""Unrolled sweeps, and learning their settings."""
