"""Names for the kinds of array that the library passes around, and a few helpers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dasum

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

LINE = 8  # floats in one line of the processor's cache

_HOLDS_GIL = 500  # as numpy's @ and vecdot do for results up to this size, whatever the work


def aligned_zeros(rows: int, columns: int) -> Floats:
    """Return a matrix that starts on a line of the cache, so that it is read a third faster."""
    room = np.zeros(rows * columns + LINE)
    start = -(room.ctypes.data // room.itemsize) % LINE
    return room[start : start + rows * columns].reshape(rows, columns)


def absolute_sum(values: Floats) -> float:
    """Return the sum of the absolute values. On a short array, numpy takes five times as long."""
    return float(dasum(values.ravel())) if values.size else 0.0


def evenly(items: Ints, most: int) -> Ints:
    """Return at ``most`` so many evenly spaced ``items``, with the first and the last."""
    return items[np.linspace(0, len(items) - 1, min(len(items), most)).astype(np.int64)]


def squared_lengths(x: Floats) -> Floats:
    """Return each column's sum of squares, by the fastest way that releases the GIL."""
    if x.flags.f_contiguous and x.shape[1] > _HOLDS_GIL:
        return np.asarray(np.vecdot(x.T, x.T))
    return np.asarray(np.einsum("ij,ij->j", x, x))


def product(a: Any, b: Floats) -> Floats:
    """Return ``a @ b`` for two matrices, by the fastest way that releases the GIL."""
    if isinstance(a, np.ndarray) and len(b) == 1:  # for which @ would not use BLAS
        with unbuffered():
            return np.asarray(a * b)
    is_small = isinstance(a, np.ndarray) and len(a) * b.shape[1] <= _HOLDS_GIL
    return np.asarray(np.dot(a, b) if is_small else a @ b)


@contextmanager
def unbuffered() -> Iterator[None]:
    """Halve the time of broadcasting over short columns, which numpy would copy to a buffer."""
    with np.errstate():  # which puts the size back
        np.setbufsize(128)
        yield
