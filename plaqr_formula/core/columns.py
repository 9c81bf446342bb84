"""The design matrix, behind the few operations that the rest of the library needs from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.blas import daxpy

from ..limits import check_cells
from ..parallel import Runner
from .arrays import Floats, Ints, Mask, aligned_zeros
from .chunks import BLOCK_CELLS, ranges
from .moments import Extent, Moments

T = TypeVar("T")

CHUNK_CELLS = 500_000
_CACHED_CELLS = 50_000  # these stay in the processor's cache from one pass to the next
MANY_LEVELS = 500  # sparse columns, from which a sparse factorization pays
SMALLER_MODEL = (
    "The columns of a model are held dense, and a ridge keeps them all. Use a penalty that "
    "selects, a lower max_size, screen= in lin(), or fewer levels."
)
_LONG = 1000  # shorter columns are multiplied quickly enough as they are


class SparseForm(NamedTuple):
    """A sparse form of the columns that mostly hold one value, as a factor's dummies do.

    Attributes
    ----------
    usual
        Each column's usual value.
    starts
        Column j's exceptions are those from ``starts[j]`` to ``starts[j + 1]``. A column without
        any has no sparse form.
    rows, offsets
        Each exception's row, and its value less the usual one.
    """

    usual: Floats
    starts: Ints
    rows: NDArray[np.uint32]
    offsets: Floats

    @classmethod
    def none(cls, width: int) -> SparseForm:
        """Return the sparse form of none of ``width`` columns."""
        starts = np.zeros(width + 1, dtype=np.int64)
        return cls(np.zeros(width), starts, np.empty(0, dtype=np.uint32), np.empty(0))

    @classmethod
    def of(cls, offsets: sparse.csc_array, usual: Floats) -> SparseForm:
        """Return the sparse form of columns that differ from ``usual`` by sparse ``offsets``."""
        starts, rows = offsets.indptr.astype(np.int64), offsets.indices.astype(np.uint32)
        return cls(usual, starts, rows, offsets.data)

    def matrix(self, n: int) -> sparse.csc_array:
        """Return the offsets as a sparse array of n rows."""
        return sparse.csc_array((self.offsets, self.rows, self.starts), (n, len(self.usual)))


class Columns(ABC):
    """A (row, column) matrix whose columns have weighted mean 0 and SD 1.

    Only this class and the compiled kernels know how the numbers are stored. The data that it
    was made from are never written to.
    """

    moments: Moments
    is_dense: ClassVar[bool] = False  # whether taking all the columns costs nothing

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""

    @abstractmethod
    def take(self, columns: Ints | slice = slice(None), rows: Ints | None = None) -> Floats:
        """Return some columns, as a dense block. Only for chosen ``rows`` is it surely a copy."""

    @abstractmethod
    def part(self, columns: Ints) -> Columns:
        """Return some of the columns as a matrix of the same kind."""

    def dense(self, columns: Ints, at_hand: tuple[Columns, Ints] | None = None) -> DenseColumns:
        """Return a dense copy of some of the columns.

        ``at_hand`` is an earlier copy with its rising positions, which spares reading those again.
        """
        if at_hand is None or self.is_dense or not at_hand[0].is_dense:
            return DenseColumns(np.asfortranarray(self.take(columns)), self.moments[columns])
        earlier, is_new = at_hand[0].take(), ~np.isin(columns, at_hand[1])
        check_cells(len(earlier), len(columns), SMALLER_MODEL)
        places = np.searchsorted(at_hand[1], columns).clip(max=len(at_hand[1]) - 1)
        block = earlier.T.take(places, axis=0).T
        if is_new.any():
            block[:, is_new] = self.take(columns[is_new])
        return DenseColumns(block, self.moments[columns])

    def subset(self, columns: Ints) -> Columns:
        """Return the columns of one model, in the form in which they are best fitted."""
        return self.dense(columns)

    @abstractmethod
    def products(self, duals: Floats) -> Floats:
        """Multiply a (vector, row) batch by every column, to give a (vector, column) array."""

    def largest_products(self, duals: Floats, factors: Floats) -> Floats:
        """Return each column's greatest absolute product with a batch of vectors.

        Each of the (vector, row) ``duals`` counts times its entry in ``factors``. It can save time
        if neighbours differ in few rows.
        """
        return np.abs(self.products(duals * factors[:, None])).max(axis=0)

    def map(self, task: Callable[[Ints, Floats], T], columns: Ints, runner: Runner) -> list[T]:
        """Return ``task(positions, block)`` for blocks that together hold some ``columns``.

        The blocks come in no set order. ``runner`` shares them out, unless a store has its own way.
        """
        parts = [columns[at] for at in ranges(len(columns), max(BLOCK_CELLS // self.shape[0], 1))]
        return list(runner.on_threads(lambda part: task(part, self.take(part)), parts))

    @abstractmethod
    def combine(self, coef: Floats) -> Floats:
        """Return the (vector, row) sums of columns for mostly zero (vector, column) weights."""

    def ending_with(self, kept: int, raw: Floats, w: Floats, *, centred: bool) -> Columns:
        """Return the first ``kept`` columns, followed by a ``raw`` (row, column) block.

        The block is scaled under the weights ``w``, which sum to one, and may be ``centred`` too.
        """
        columns = DenseColumns(np.empty((len(w), kept + raw.shape[1]), order="F"))
        columns._matrix[:, :kept], columns._matrix[:, kept:] = self.take(slice(kept)), raw
        columns.moments.put(slice(kept), self.moments[:kept])
        columns._standardize(slice(kept, None), w, centred)
        return columns

    def gram(self, weights: Floats) -> Floats:
        """Return the (column, column) sums of products under some weights, none negative."""
        (n, width), found = self.shape, self.sparse_form
        is_sparse = np.diff(found.starts) > 0
        if not is_sparse.any():
            x, roots, total = self.take(), np.sqrt(weights)[:, None], np.zeros((width, width))
            for rows in ranges(n, max(CHUNK_CELLS // max(width, 1), 10 * _LONG)):
                rooted = x[rows] * roots[rows]
                total += rooted.T @ rooted
            return total
        # The matrix is ``exceptions + dense @ lift``, where the last dense column is all ones.
        exceptions = found.matrix(n).T
        plain = np.flatnonzero(~is_sparse)
        dense = np.column_stack([self.take(plain), np.ones(n)])
        lift = np.vstack([plain[:, None] == np.arange(width), found.usual * is_sparse])
        weighted = dense * weights[:, None]
        mixed = (exceptions @ weighted + lift.T @ (dense.T @ weighted) / 2) @ lift
        return np.asarray((exceptions.multiply(weights) @ exceptions.T).toarray() + mixed + mixed.T)

    @cached_property
    def is_sparse(self) -> Mask:
        """Mark the columns that have a sparse form."""
        return np.diff(self.sparse_form.starts) > 0

    @cached_property
    def row_lengths(self) -> Floats:
        """The Euclidean length of each row, which is never quite zero."""
        x = self.take()
        return np.sqrt(np.einsum("ij,ij->i", x, x) + 1e-12)

    @cached_property
    def sparse_form(self) -> SparseForm:
        """The columns that are faster to multiply by their exceptions alone."""
        n, width = self.shape
        found = SparseForm.none(width)
        if n < _LONG:
            return found
        # A few rows tell which columns are worth reading whole.
        sample = np.sort(self.take(rows=np.linspace(0, n - 1, 15).astype(np.int64)), axis=0)
        found.usual[:] = sample[7]
        likely = np.flatnonzero((sample == sample[7]).sum(axis=0) >= 10)
        rows, offsets, step = [found.rows], [found.offsets], max(CHUNK_CELLS // n, 1)
        for part in (likely[at : at + step] for at in range(0, len(likely), step)):
            block = self.take(part).T - found.usual[part, None]
            differs = block != 0
            differs[differs.sum(axis=1) > n / 5] = False
            found.starts[part + 1] = differs.sum(axis=1)
            rows.append(differs.nonzero()[1].astype(np.uint32))
            offsets.append(block[differs])
        starts = np.cumsum(found.starts)
        return SparseForm(found.usual, starts, np.concatenate(rows), np.concatenate(offsets))


class Source(Protocol):
    """Raw columns that give a block for ``source[:, start:stop]``, as a numpy array does."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and of columns."""

    def __getitem__(self, key: Any, /) -> Floats: ...


class DenseColumns(Columns):
    """Columns held as one array of floats. The constructor takes them as already standardized."""

    is_dense = True

    def __init__(self, matrix: Floats, moments: Moments | None = None) -> None:
        self._matrix = matrix
        self.moments = moments or Moments.unchanged(matrix.shape[1])

    @classmethod
    def standardized(
        cls, sources: Sequence[Source], w: Floats, *, intercept: bool, centred: bool = False
    ) -> DenseColumns:
        """Copy raw columns side by side, a few at a time, and standardize the copy.

        Parameters
        ----------
        sources
            Blocks of raw columns, from left to right.
        w
            The rows' weights, which sum to one.
        intercept, centred
            Whether the first column is the intercept, and whether there is one in other columns.
            Only beside an intercept are columns centred.
        """
        width = sum(source.shape[1] for source in sources)
        columns = cls(aligned_zeros(width, len(w)).T)
        step, filled = max(CHUNK_CELLS // len(w), 1), 0
        for source in sources:
            for start in range(0, source.shape[1], step):
                block = source[:, start : start + step]
                columns._matrix[:, filled : filled + block.shape[1]] = block
                filled += block.shape[1]
        step = max(_CACHED_CELLS // len(w), 1)
        for start in range(1 if intercept else 0, width, step):
            columns._standardize(slice(start, start + step), w, intercept or centred)
        return columns

    def _standardize(self, part: slice, w: Floats, centred: bool) -> None:
        block = self._matrix[:, part]
        moments = Extent.of(block, w).moments(centred=centred)
        self.moments.put(part, moments)
        block -= moments.centre
        block *= moments.factor

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self._matrix.shape[0], self._matrix.shape[1]

    def take(self, columns: Ints | slice = slice(None), rows: Ints | None = None) -> Floats:
        """Return some columns, for all rows or some. A slice of columns is not copied."""
        if rows is None:
            return self._matrix[:, columns]
        if isinstance(columns, slice):  # the transpose is read in the order in which it is stored
            return self._matrix.T[columns].take(rows, axis=1).T
        return self._matrix[np.ix_(rows, columns)]

    def part(self, columns: Ints) -> DenseColumns:
        """Return a copy of some of the columns, or these if that is all of them."""
        return self if np.array_equal(columns, np.arange(self.shape[1])) else self.dense(columns)

    def products(self, duals: Floats) -> Floats:
        """Multiply a (vector, row) batch by every column."""
        return np.asarray(np.dot(duals, self._matrix))  # `@` holds the GIL if its result is small

    def combine(self, coef: Floats) -> Floats:
        """Return the (vector, row) sums of columns, reading only those that are used."""
        used = nonzero_columns(coef)
        if 2 * len(used) > self._matrix.shape[1]:  # cheaper than copying them out
            return coef @ self._matrix.T
        if len(coef) == 1 and len(self._matrix) > 5 * _LONG:
            total = np.zeros(len(self._matrix))
            for column in used:
                daxpy(self._matrix[:, column], total, a=coef[0, column])
            return total[None]
        return coef.take(used, axis=1) @ self._matrix.T.take(used, axis=0)


def nonzero_columns(coef: Floats) -> Ints:
    """Return the columns of a (tau, column) array that are nonzero at some tau."""
    nonzero = coef != 0
    return (nonzero[0] if len(coef) == 1 else nonzero.any(axis=0)).nonzero()[0]
