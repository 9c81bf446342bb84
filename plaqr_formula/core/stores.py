"""Large matrices that stay as the user stored them, and are read a chunk at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import PlaqrError
from ..parallel import Runner
from .arrays import Floats, Ints, Mask
from .chunks import Chunk, Words, chunk_of, compressed, holds_bytes, ranges

_STRIPE, _CHUNK_CELLS = 4096, 2**24

Merge = Callable[[list[Any]], Any]


class Store(ABC):
    """A raw (row, column) matrix. Its chunks form stripes, each of which is some whole columns.

    Parameters
    ----------
    values
        The matrix, which is never written to.
    gap
        A value that means missing, beside NaN and the mask of a masked array.
    is_own
        Whether the library holds the only copy. If not, every later reading is compared with the
        first, so that a change cannot silently alter a fit.
    """

    def __init__(self, values: Any, gap: float | None = None, *, is_own: bool = False) -> None:
        self.values, self.gap, self.is_own = values, gap, is_own
        self._census: Words | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return int(self.values.shape[0]), int(self.values.shape[1])

    @property
    def is_sparse(self) -> bool:
        """Whether ``values`` is a SciPy sparse array."""
        return bool(sparse.issparse(self.values))

    def with_gap(self, gap: float) -> Store:
        """Return the matrix, which has not been read yet, with this value meaning missing."""
        other = copy(self)
        if self.is_sparse:  # products read its cells directly
            other.values = compressed(self.values, gap)
        else:
            other.gap = gap
        return other

    @abstractmethod
    def sweep(
        self,
        task: Callable[..., Any],
        merge: Merge | None,
        wanted: Mask,
        runner: Runner,
        by_row: Sequence[Any] = (),
        by_column: Sequence[Any] = (),
    ) -> list[tuple[slice, Any]]:
        """Make one pass over the matrix, and return each stripe's columns with its result.

        Parameters
        ----------
        task
            Is called with a `Chunk`, and then with its parts of ``by_row`` and ``by_column``.
        merge
            Turns the results of a stripe's chunks, from the top down, into one. With None, each
            chunk holds whole columns.
        wanted
            Marks columns. A stripe that has none of them is skipped.
        runner
            Gives the number of threads, and shows progress.
        by_row, by_column
            Arrays whose last axis runs over the rows, or over the columns.
        """

    @abstractmethod
    def _pick(self, columns: Ints) -> Any:
        """Return some columns, which are in rising order, as they are stored."""

    def floats(self, columns: Ints) -> Floats:
        """Return some columns as a dense block, with NaN for gaps."""
        distinct, back = np.unique(columns, return_inverse=True)
        if not len(distinct):
            return np.empty((self.shape[0], 0))
        chunk = chunk_of(self._pick(distinct), self.gap)
        if self._census is not None and self._keys is not None:
            _require_same(chunk.census(self._keys)[1], self._census[1, distinct])
        block = chunk.floats()
        return block if np.array_equal(distinct, columns) else block[:, back]

    def column(self, at: int) -> Any:
        """Return one column, in the matrix's own type unless it has gaps."""
        if np.isnan(values := self.floats(np.array([at]))[:, 0]).any():
            return values
        raw = self._pick(np.array([at]))
        return np.array(raw.toarray() if self.is_sparse else raw).ravel()

    def is_flawed(self, runner: Runner) -> Mask:
        """Mark the columns that have a gap or an infinite value."""
        if self._census is None:
            self._census = self._take_census(runner)
        return self._census[0] > 0

    def require_unchanged(self, runner: Runner) -> None:
        """Refuse to go on if the matrix has changed since it was first read."""
        if self._census is not None and not self.is_own:
            _require_same(self._take_census(runner)[1], self._census[1])

    def gaps(self, rows: Ints, columns: Ints, runner: Runner) -> tuple[Ints, Mask]:
        """Count the gaps of some ``columns`` in some ``rows``, and mark the rows with any."""
        (n, width), wanted = self.shape, marks(columns, self.shape[1]) & self.is_flawed(runner)
        counts, has_gap = np.zeros(width, dtype=np.int64), np.zeros(n, dtype=bool)
        found = self.sweep(
            ChunkTask("gaps"), _merge_gaps, wanted, runner, [marks(rows, n)], [wanted]
        )
        for stripe, (own_counts, own_rows) in found:
            counts[stripe] = own_counts
            has_gap |= own_rows
        return counts[columns], has_gap[rows]

    def medians(self, rows: Ints, columns: Ints, runner: Runner) -> Floats:
        """Return the medians of some ``columns`` on some ``rows``."""
        (n, width), wanted = self.shape, marks(columns, self.shape[1])
        medians = np.zeros(width)
        for stripe, found in self.sweep(
            ChunkTask("medians"), None, wanted, runner, [marks(rows, n)]
        ):
            medians[stripe] = found
        return medians[columns]

    @cached_property
    def _keys(self) -> Words | None:
        if self.is_own:
            return None
        keys = np.random.default_rng(0).integers(2**64, size=self.shape[0], dtype=np.uint64)
        return (keys | np.uint64(1)).view(np.int64 if holds_bytes(self.values) else np.uint64)

    def _take_census(self, runner: Runner) -> Words:
        every, keys = np.ones(self.shape[1], dtype=bool), [] if self._keys is None else [self._keys]
        return np.hstack(
            [found for _, found in self.sweep(ChunkTask("census"), sum, every, runner, keys)]
        )


class LocalStore(Store):
    """A matrix in memory or in a file, whose ``values[rows, columns]`` is an array."""

    def _pick(self, columns: Ints) -> Any:
        return self.values[:, columns]

    def sweep(
        self,
        task: Callable[..., Any],
        merge: Merge | None,
        wanted: Mask,
        runner: Runner,
        by_row: Sequence[Any] = (),
        by_column: Sequence[Any] = (),
    ) -> list[tuple[slice, Any]]:
        """Make one pass, on threads. The cuts, and so the sums, do not depend on their number."""
        (n, width), strides = self.shape, getattr(self.values, "strides", (0, 1))
        # Only a matrix that is stored row by row gains from being cut across its rows.
        is_by_rows = strides[0] > strides[1]
        step = _STRIPE if is_by_rows or self.is_sparse else min(_CHUNK_CELLS // n + 1, _STRIPE)
        bands = ranges(n, _CHUNK_CELLS // min(step, width) if is_by_rows and merge else n)
        stripes = [stripe for stripe in ranges(width, step) if wanted[stripe].any()]

        def run(place: tuple[slice, slice]) -> Any:
            arguments = [*cut(by_row, place[0]), *cut(by_column, place[1])]
            return task(chunk_of(self.values[place], self.gap), *arguments)

        results = runner.on_threads(run, [(rows, stripe) for stripe in stripes for rows in bands])
        found = ((stripe, list(islice(results, len(bands)))) for stripe in stripes)
        merged = [(stripe, merge(parts) if merge else parts[0]) for stripe, parts in found]
        results.close()
        return merged


class ChunkTask:
    """A task that calls a chunk's method of this name, with some ``first`` arguments."""

    def __init__(self, name: str, *first: Any) -> None:
        self.name, self._first = name, first

    def __call__(self, chunk: Chunk, *rest: Any) -> Any:
        """Call the method. A value that is not finite is reported later, by its column's name."""
        with np.errstate(all="ignore"):
            return getattr(chunk, self.name)(*self._first, *rest)


def cut(arrays: Sequence[Any], part: slice) -> list[Any]:
    """Return a part of the last axis of each of some vectors or matrices."""
    return [array[part] if array.ndim == 1 else array[:, part] for array in arrays]


def marks(positions: Ints, size: int) -> Mask:
    """Return a mask of this size that is true at some positions."""
    mask = np.zeros(size, dtype=bool)
    mask[positions] = True
    return mask


def _merge_gaps(parts: list[tuple[Ints, Mask]]) -> tuple[Ints, Mask]:
    counts, rows = zip(*parts, strict=True)
    return np.sum(counts, axis=0), np.concatenate(rows)


def _require_same(found: Words, expected: Words) -> None:
    if not np.array_equal(found, expected):
        raise PlaqrError(
            "A matrix in the data has changed since the model was built. It is too large to have "
            "been copied, so the model still reads it. Undo the change or fit again; to keep "
            "working on the matrix, give the model a copy."
        )
