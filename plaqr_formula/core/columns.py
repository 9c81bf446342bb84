"""The design matrix, behind the few operations that the rest of the library needs from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .arrays import Floats, Ints, Mask

_CHUNK_CELLS = 500_000
_LONG = 1000  # shorter columns are multiplied quickly enough as they are


@dataclass(frozen=True)
class Moments:
    """How columns were standardized: ``raw = centre + scale * standardized``.

    Each array has one value per column. A column that does not vary is standardized to zero.
    """

    centre: Floats
    scale: Floats
    varies: Mask


class Exceptions(NamedTuple):
    """A second form of the columns that mostly hold one value, as a factor's dummies do.

    Attributes
    ----------
    usual
        Each column's usual value.
    starts
        Column j's exceptions are those from ``starts[j]`` to ``starts[j + 1]``. A column without
        any has no second form.
    rows, offsets
        Each exception's row, and its value less the usual one.
    """

    usual: Floats
    starts: Ints
    rows: NDArray[np.uint32]
    offsets: Floats

    @classmethod
    def none(cls, width: int) -> Exceptions:
        """Return the second form of none of ``width`` columns."""
        starts = np.zeros(width + 1, dtype=np.int64)
        return cls(np.zeros(width), starts, np.empty(0, dtype=np.uint32), np.empty(0))


class Columns(ABC):
    """A (row, column) matrix whose columns have weighted mean 0 and SD 1.

    Only this class and the compiled kernels know how the numbers are stored. The data that it
    was made from are never written to.
    """

    moments: Moments

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""

    @abstractmethod
    def take(self, columns: Ints | slice = slice(None), rows: Ints | None = None) -> Floats:
        """Return some columns, for all rows or some, as a dense block. Do not write to it."""

    @abstractmethod
    def subset(self, columns: Ints) -> Columns:
        """Return some of the columns as a matrix of their own."""

    @abstractmethod
    def products(self, duals: Floats) -> Floats:
        """Multiply a (vector, row) batch by every column, to give a (vector, column) array."""

    @abstractmethod
    def combine(self, coef: Floats) -> Floats:
        """Return the (vector, row) sums of columns for mostly zero (vector, column) weights."""

    @abstractmethod
    def ending_with(self, kept: int, raw: Floats, w: Floats, *, centred: bool) -> Columns:
        """Return the first ``kept`` columns, followed by a ``raw`` (row, column) block.

        The block is scaled under the weights ``w``, which sum to one, and may be ``centred`` too.
        """

    def gram(self, weights: Floats) -> Floats:
        """Return the (column, column) sums of products under some weights, none negative."""
        (n, width), found = self.shape, self.exceptions
        is_sparse = np.diff(found.starts) > 0
        if not is_sparse.any():
            rooted = self.take() * np.sqrt(weights)[:, None]
            return rooted.T @ rooted
        # The matrix is ``exceptions + dense @ lift``, where the last dense column is all ones.
        exceptions = sparse.csr_array((found.offsets, found.rows, found.starts), shape=(width, n))
        plain = np.flatnonzero(~is_sparse)
        dense = np.column_stack([self.take(plain), np.ones(n)])
        lift = np.vstack([plain[:, None] == np.arange(width), found.usual * is_sparse])
        weighted = dense * weights[:, None]
        mixed = (exceptions @ weighted + lift.T @ (dense.T @ weighted) / 2) @ lift
        return np.asarray((exceptions.multiply(weights) @ exceptions.T).toarray() + mixed + mixed.T)

    @cached_property
    def exceptions(self) -> Exceptions:
        """The columns that are faster to multiply by their exceptions alone."""
        n, width = self.shape
        found = Exceptions.none(width)
        if n < _LONG:
            return found
        # A few rows tell which columns are worth reading whole.
        sample = np.sort(self.take(rows=np.linspace(0, n - 1, 15).astype(np.int64)), axis=0)
        found.usual[:] = sample[7]
        likely = np.flatnonzero((sample == sample[7]).sum(axis=0) >= 10)
        rows, offsets, step = [found.rows], [found.offsets], max(_CHUNK_CELLS // n, 1)
        for part in (likely[at : at + step] for at in range(0, len(likely), step)):
            block = self.take(part).T - found.usual[part, None]
            differs = block != 0
            differs[differs.sum(axis=1) > n / 5] = False
            found.starts[part + 1] = differs.sum(axis=1)
            rows.append(differs.nonzero()[1].astype(np.uint32))
            offsets.append(block[differs])
        starts = np.cumsum(found.starts)
        return Exceptions(found.usual, starts, np.concatenate(rows), np.concatenate(offsets))


class Source(Protocol):
    """Raw columns that give a block for ``source[:, start:stop]``, as a numpy array does."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and of columns."""

    def __getitem__(self, key: Any, /) -> Floats: ...


class DenseColumns(Columns):
    """Columns held as one array of floats. The constructor takes them as already standardized."""

    def __init__(self, matrix: Floats, moments: Moments | None = None) -> None:
        self._matrix = matrix
        width = matrix.shape[1]
        self.moments = moments or Moments(np.zeros(width), np.ones(width), np.ones(width, bool))

    @classmethod
    def standardized(cls, sources: Sequence[Source], w: Floats, *, intercept: bool) -> DenseColumns:
        """Copy raw columns side by side, a few at a time, and standardize the copy.

        Parameters
        ----------
        sources
            Blocks of raw columns, from left to right.
        w
            The rows' weights, which sum to one.
        intercept
            Whether the first column is the intercept. Only then are the others centred.
        """
        width = sum(source.shape[1] for source in sources)
        columns = cls(np.empty((len(w), width), order="F"))
        step, filled = max(_CHUNK_CELLS // len(w), 1), 0
        for source in sources:
            for start in range(0, source.shape[1], step):
                block = source[:, start : start + step]
                columns._matrix[:, filled : filled + block.shape[1]] = block
                filled += block.shape[1]
        for start in range(1 if intercept else 0, width, step):
            columns._standardize(slice(start, start + step), w, intercept)
        return columns

    def _standardize(self, part: slice, w: Floats, centred: bool) -> None:
        block, moments = self._matrix[:, part], self.moments
        high, low = block.max(axis=0), block.min(axis=0)
        size = np.maximum(np.abs(high), np.abs(low))
        flat = high - low <= 8 * np.finfo(float).eps * size
        mean = w @ block
        span = np.where(flat, 1.0, high - low)  # dividing by it keeps squares in range
        spread = span * np.sqrt(w @ ((block - mean) / span) ** 2)
        # Without an intercept, a constant column other than zero does an intercept's work.
        moments.varies[part] = ~flat if centred else size > 0
        moments.scale[part] = np.where(flat, np.where(size > 0, size, 1.0), spread)
        if centred:
            moments.centre[part] = mean
            block -= mean
        block *= np.where(moments.varies[part], 1 / moments.scale[part], 0.0)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self._matrix.shape[0], self._matrix.shape[1]

    def take(self, columns: Ints | slice = slice(None), rows: Ints | None = None) -> Floats:
        """Return some columns, for all rows or some. A slice of columns is not copied."""
        if rows is None or isinstance(columns, slice):
            return self._matrix[slice(None) if rows is None else rows, columns]
        return self._matrix[np.ix_(rows, columns)]

    def subset(self, columns: Ints) -> DenseColumns:
        """Return a copy of some of the columns."""
        old = self.moments
        moments = Moments(old.centre[columns], old.scale[columns], old.varies[columns])
        return DenseColumns(np.asfortranarray(self._matrix[:, columns]), moments)

    def ending_with(self, kept: int, raw: Floats, w: Floats, *, centred: bool) -> DenseColumns:
        """Return a copy of the first ``kept`` columns, followed by a standardized ``raw`` block."""
        columns = DenseColumns(np.empty((len(w), kept + raw.shape[1]), order="F"))
        columns._matrix[:, :kept], columns._matrix[:, kept:] = self._matrix[:, :kept], raw
        for name, values in vars(self.moments).items():
            getattr(columns.moments, name)[:kept] = values[:kept]
        columns._standardize(slice(kept, None), w, centred)
        return columns

    def products(self, duals: Floats) -> Floats:
        """Multiply a (vector, row) batch by every column."""
        return duals @ self._matrix

    def combine(self, coef: Floats) -> Floats:
        """Return the (vector, row) sums of columns, reading only those that are used."""
        used = nonzero_columns(coef)
        if 2 * len(used) > self._matrix.shape[1]:  # cheaper than copying them out
            return coef @ self._matrix.T
        return coef.take(used, axis=1) @ self._matrix.T.take(used, axis=0)


def nonzero_columns(coef: Floats) -> Ints:
    """Return the columns of a (tau, column) array that are nonzero at some tau."""
    nonzero = coef != 0
    return (nonzero[0] if len(coef) == 1 else nonzero.any(axis=0)).nonzero()[0]


def dependent_columns(matrix: Floats) -> Ints:
    """Return the columns of a dense block that those before them span.

    The columns should be of about length one, since the tolerances are absolute.
    """
    if not matrix.shape[1] or np.linalg.eigvalsh(matrix.T @ matrix)[0] > 1e-8:
        return np.empty(0, dtype=np.int64)
    # The triangle of a QR decomposition has the same dependencies, in far fewer rows.
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    basis, dependent = np.empty((len(triangle), 0)), []
    for at, column in enumerate(triangle.T):
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)  # a second pass removes the rounding of the first
        if (length := np.linalg.norm(rest)) > 1e-7:
            basis = np.column_stack([basis, rest / length])
        else:
            dependent.append(at)
    return np.array(dependent, dtype=np.int64)
