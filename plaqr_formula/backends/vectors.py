"""The loops over vectors that the kernels of every engine use."""

from __future__ import annotations

from ..core.arrays import Floats
from .jit import step


@step
def dot(a: Floats, b: Floats, size: int) -> float:
    """Return the inner product of the first ``size`` entries of two vectors."""
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@step
def add_multiple(target: Floats, factor: float, source: Floats, size: int) -> None:
    """Add ``factor * source`` to the first ``size`` entries of ``target``."""
    for i in range(size):
        target[i] += factor * source[i]


@step
def fill(target: Floats, value: float, size: int) -> None:
    """Set the first ``size`` entries."""
    for i in range(size):
        target[i] = value


@step
def largest(a: Floats, size: int) -> float:
    """Return the greatest absolute value among the first ``size`` entries."""
    most = 0.0
    for i in range(size):
        most = max(most, abs(a[i]))
    return most
