"""What a solve returns."""

import enum
from typing import Any

from jax import Array

from jaxgabp._tracing import pytree

RUNNING = -1
"""The status of a system inside a loop. It never reaches the caller."""


class Status(enum.IntEnum):
    """Why the work on a system ended. `Solution.status` holds these as integers."""

    CONVERGED = 0
    """The recomputed residual meets the tolerance, and `x` is the answer."""
    MAX_STEPS = 1
    """The steps ran out. `x` is the iterate with the smallest residual."""
    PRECISION_LIMIT = 2
    """Rounding stalled progress above the tolerance. `x` is the best iterate."""
    DIVERGED = 3
    """The messages grew without bound. `x` is NaN."""
    NOT_POSITIVE_DEFINITE = 4
    """The solver met a direction p with pᴴJp ≤ 0. `x` is NaN."""
    NOT_SYMMETRIC = 5
    """J differs from its conjugate transpose. `x` is NaN."""
    NOT_FINITE = 6
    """The input holds a NaN or an infinity, or the answer overflows. `x` is NaN."""

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        # From Python 3.13 on, a lookup no longer compares an unhashable JAX scalar by itself.
        return next((status for status in cls if status.value == value), None)


def has_answer(status: Array) -> Array:
    """Whether `x` holds numbers, converged or not."""
    return status <= int(Status.PRECISION_LIMIT)


@pytree
class Solution:
    """The answer and the diagnostics of each system in a batch. A pytree.

    Attributes:
        x: `(..., n)`, the solution. `Status` says what it holds after a failure.
        converged: `(...)`, true only if the recomputed residual meets max(rtol ‖h‖, atol).
        status: `(...)`, a `Status` as an integer.
        residual: `(...)`, ‖h − Jx‖/‖h‖; for least squares, that of the normal equations.
        steps: `(...)`, the outer steps taken.
        sweeps: `(...)`, the message passes in all.
    """

    x: Array
    converged: Array
    status: Array
    residual: Array
    steps: Array
    sweeps: Array
