"""Columns that are standardized only as they are read, and columns of several kinds together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..errors import PlaqrError, listing
from ..limits import check_cells
from ..parallel import Runner
from .arrays import Floats, Ints, Mask, unbuffered
from .chunks import BLOCK_CELLS, SparseChunk, ranges
from .columns import (
    MANY_LEVELS,
    SMALLER_MODEL,
    Columns,
    DenseColumns,
    Source,
    SparseForm,
    nonzero_columns,
)
from .moments import Extent, Moments
from .stores import ChunkTask, Merge, Store, marks

T = TypeVar("T")

_SUMMED_CELLS = 2**28


@dataclass(frozen=True)
class StoredSource:
    """A `Source` that is a part of a store.

    Attributes
    ----------
    store, rows, columns
        The store, and the distinct positions in it that are used.
    fill, names
        For each of those columns, the value that stands for a gap, and a name for errors.
    runner
        Runs the passes.
    """

    store: Store
    rows: Ints
    columns: Ints
    fill: Floats
    names: Sequence[str]
    runner: Runner

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(self.rows), len(self.columns)

    @cached_property
    def row_index(self) -> Ints | slice:
        """The rows, as a slice if they are all there in order, since that spares a copy."""
        return (
            slice(None) if np.array_equal(self.rows, np.arange(self.store.shape[0])) else self.rows
        )

    def __getitem__(self, key: tuple[slice, slice | Ints]) -> Floats:
        block = self.store.floats(self.columns[key[1]])[self.row_index]
        np.copyto(block, self.fill[key[1]], where=np.isnan(block))
        return block[key[0]]

    def over_rows(self, values: Floats) -> Floats:
        """Place the last axis of some values among all the store's rows, with zeros between."""
        if isinstance(self.row_index, slice):
            return values
        padded = np.zeros((*values.shape[:-1], self.store.shape[0]))
        padded[..., self.rows] = values
        return padded

    def over_columns(self, values: Floats) -> Floats:
        """Place the last axis of some values among all the store's columns, with zeros between."""
        padded = np.zeros((*values.shape[:-1], self.store.shape[1]))
        padded[..., self.columns] = values
        return padded

    def sweep(
        self, task: ChunkTask, merge: Merge, by_row: Any, *by_column: Floats
    ) -> list[tuple[slice, Any]]:
        """Make a pass whose ``task`` takes ``by_row``, the fill, the flaws and ``by_column``.

        ``merge`` is as in `Store.sweep`, and ``by_column`` is over this part of the store.
        ``by_row`` is over all its rows, or None if the task has no such argument.
        """
        fill, *others = map(self.over_columns, (np.nan_to_num(self.fill), *by_column))
        per_column = [fill, self.store.is_flawed(self.runner), *others]
        wanted = marks(self.columns, self.store.shape[1])
        per_row = [] if by_row is None else [by_row]
        return self.store.sweep(task, merge, wanted, self.runner, per_row, per_column)


class StoredColumns(Columns):
    """A part of a store, standardized by ``moments`` whenever it is read."""

    def __init__(self, source: StoredSource, moments: Moments) -> None:
        self._source, self.moments = source, moments

    @classmethod
    def standardized(cls, source: StoredSource, w: Floats, *, centred: bool) -> StoredColumns:
        """Find the moments of a ``source`` under the weights ``w``, in one pass."""
        found = np.zeros((4, source.store.shape[1]))
        for stripe, sums in source.sweep(ChunkTask("extent"), _merged_extents, source.over_rows(w)):
            found[:, stripe] = sums
        extent = Extent(1.0, *found[:, source.columns])
        if len(infinite := np.flatnonzero(np.isinf(extent.low) | np.isinf(extent.high))):
            names = [source.names[at] for at in infinite.tolist()]
            raise PlaqrError(
                f"{listing(names)} is infinite in some rows. "
                "Correct those values or set them to NaN; the log of zero is a common cause."
            )
        return cls(source, extent.moments(centred=centred))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self._source.shape

    def take(self, columns: Ints | slice = slice(None), rows: Ints | None = None) -> Floats:
        """Read and standardize some columns, for all rows or some."""
        positions, n = np.arange(self.shape[1])[columns], self.shape[0]
        check_cells(n if rows is None else len(rows), len(positions), SMALLER_MODEL)
        block = np.empty((n if rows is None else len(rows), len(positions)), order="F")
        for part in ranges(len(positions), max(20 * BLOCK_CELLS // n, 1)):
            moments = self.moments[positions[part]]
            raw = self._source[:, positions[part]]
            with unbuffered():
                np.subtract(raw if rows is None else raw[rows], moments.centre, out=block[:, part])
                block[:, part] *= moments.factor
        return block

    def part(self, columns: Ints) -> StoredColumns:
        """Return some of the columns, still in their store."""
        old = self._source
        source = replace(old, columns=old.columns[columns], fill=old.fill[columns], names=())
        return StoredColumns(source, self.moments[columns])

    def _sweep(self, duals: Any, merge: Merge, vectors: int) -> Floats:
        source, moments = self._source, self.moments
        found, task = np.zeros((vectors, source.store.shape[1])), ChunkTask("products")
        for stripe, products in source.sweep(task, merge, duals, moments.centre, moments.factor):
            found[:, stripe] = products
        return found[:, source.columns]

    def products(self, duals: Floats) -> Floats:
        """Multiply a (vector, row) batch by every column, in one pass."""
        return self._sweep(self._source.over_rows(duals), sum, len(duals))

    def largest_products(self, duals: Floats, factors: Floats) -> Floats:
        """Return what `Columns.largest_products` does, without gathering all the products."""
        is_new = np.ones(duals.shape, dtype=bool)
        np.not_equal(duals[1:], duals[:-1], out=is_new[1:])
        distinct = np.flatnonzero(is_new.any(axis=1))
        duals, factors = (
            self._source.over_rows(duals[distinct]),
            np.maximum.reduceat(factors, distinct),
        )
        # Multiplying only the changes costs about 40 whole vectors, and 15 times as much a cell.
        if 40 + 15 * is_new.sum() / self.shape[0] > len(duals):
            return self._sweep(duals, partial(_largest, factors, False), 1)[0]
        changes = sparse.csc_array(np.diff(duals, axis=0, prepend=0.0))
        return self._sweep(changes, partial(_largest, factors, True), 1)[0]

    def combine(self, coef: Floats) -> Floats:
        """Return the (vector, row) sums of columns, reading only the stripes that are used."""
        used, total = nonzero_columns(coef), np.zeros((len(coef), self.shape[0]))
        if (is_sparse := self.is_sparse[used]).any():
            thin, used = used[is_sparse], used[~is_sparse]
            weights = coef[:, thin] * self.moments.factor[thin]
            total += (self._sparse(thin) @ weights.T).T - (weights @ self.moments.centre[thin])[
                :, None
            ]
        if 2 * len(used) <= self.shape[1]:
            for part in ranges(len(used), max(20 * BLOCK_CELLS // self.shape[0], 1)):
                total += coef[:, used[part]] @ self.take(used[part]).T
            return total
        # Each stripe returns sums as long as the rows, so only some stripes are swept at a time.
        for part in ranges(len(used), max(_SUMMED_CELLS // self.shape[0], 1)):
            some, weights = self.part(used[part]), coef[:, used[part]]
            by_column = weights * some.moments.factor, some.moments.centre
            for _, sums in some._source.sweep(ChunkTask("combined"), np.hstack, None, *by_column):
                total += sums[:, self._source.row_index]
        return total

    def map(self, task: Callable[[Ints, Floats], T], columns: Ints, runner: Runner) -> list[T]:
        """Run a task on blocks of whole columns, where they are stored."""
        source, moments = self._source, self.moments
        if source.store.is_own and 20 * len(columns) < self.shape[1]:  # few, and cheap to gather
            return super().map(task, columns, source.runner)
        positions = np.full(source.store.shape[1], -1)
        positions[source.columns[columns]] = columns
        scaling = map(source.over_columns, (source.fill, moments.centre, moments.factor))
        work = ChunkTask("blocks", task, source.row_index)
        found = source.store.sweep(
            work, None, positions >= 0, source.runner, (), [positions, *scaling]
        )
        return [result for _, results in found for result in results]

    def _sparse(self, columns: Ints) -> sparse.csc_array:
        """Return some raw columns of a sparse store."""
        source = self._source
        chunk = SparseChunk(source.store.values[:, source.columns[columns]], None)
        values = chunk.filled(source.fill[columns])
        return values if isinstance(source.row_index, slice) else values[source.rows]

    @cached_property
    def is_sparse(self) -> Mask:
        """Mark the columns of a sparse store that are mostly zero."""
        source = self._source
        if not source.store.is_sparse:
            return np.zeros(self.shape[1], dtype=bool)
        return np.diff(source.store.values.indptr)[source.columns] <= self.shape[0] / 5

    @cached_property
    def sparse_form(self) -> SparseForm:
        """The sparse form of the sparse columns."""
        if not self.is_sparse.any():
            return SparseForm.none(self.shape[1])
        factor = self.moments.factor * self.is_sparse
        values = sparse.csc_array(self._sparse(np.arange(self.shape[1])) * factor)
        values.eliminate_zeros()
        return SparseForm.of(values, -self.moments.centre * factor)


def _merged_extents(parts: list[Extent | None]) -> Floats:
    with np.errstate(all="ignore"):
        merged = Extent.merged(parts)
    assert merged is not None
    return np.array(merged[1:])


def _largest(factors: Floats, are_changes: bool, parts: list[Floats]) -> Floats:
    total = sum(parts[1:], parts[0].copy())
    if are_changes:
        np.cumsum(total, axis=0, out=total)
    total *= factors[:, None]
    return np.maximum(total.max(axis=0), -total.min(axis=0))


class JoinedColumns(Columns):
    """Columns of several kinds. ``places`` has the positions of each of the ``parts``' columns."""

    def __init__(self, parts: Sequence[Columns], places: Sequence[Ints]) -> None:
        self._parts = [
            (part, where) for part, where in zip(parts, places, strict=True) if len(where)
        ]
        width = sum(map(len, places))
        self._shape, self.moments = (parts[0].shape[0], width), Moments.unchanged(width)
        self._owner, self._within = np.zeros((2, width), dtype=np.int64)
        for at, (part, where) in enumerate(self._parts):
            self._owner[where], self._within[where] = at, np.arange(len(where))
            self.moments.put(where, part.moments)

    @classmethod
    def side_by_side(cls, parts: Sequence[Columns]) -> JoinedColumns:
        """Join some parts from left to right."""
        stops = np.cumsum([part.shape[1] for part in parts])
        return cls(parts, np.split(np.arange(stops[-1]), stops[:-1]))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self._shape

    def _divided(self, columns: Ints) -> list[tuple[Columns, Ints, Ints]]:
        """Return each part, the places in ``columns`` of its own, and their positions within it."""
        places = [np.flatnonzero(self._owner[columns] == at) for at in range(len(self._parts))]
        pairs = zip(self._parts, places, strict=True)
        return [(part, where, self._within[columns[where]]) for (part, _), where in pairs]

    def take(self, columns: Ints | slice = slice(None), rows: Ints | None = None) -> Floats:
        """Return a dense copy of some columns, for all rows or some."""
        if isinstance(columns, slice):
            columns = np.arange(*columns.indices(self.shape[1]))
        check_cells(n := self.shape[0] if rows is None else len(rows), len(columns), SMALLER_MODEL)
        block = np.empty((n, len(columns)), order="F")
        for part, places, within in self._divided(columns):
            if len(places):
                block[:, places] = part.take(within, rows)
        return block

    def part(self, columns: Ints) -> JoinedColumns:
        """Return some of the columns, each as it is stored."""
        divided = self._divided(columns)
        return JoinedColumns(
            [x.part(where) for x, _, where in divided], [where for _, where, _ in divided]
        )

    def subset(self, columns: Ints) -> Columns:
        """Return some of the columns, dense unless they are the many levels of a factor."""
        if self.is_sparse[columns].sum() >= MANY_LEVELS:
            return self.part(columns)
        return super().subset(columns)

    def ending_with(self, kept: int, raw: Floats, w: Floats, *, centred: bool) -> JoinedColumns:
        """Return the first ``kept`` columns, followed by a standardized ``raw`` block."""
        divided = self._divided(np.arange(kept))
        parts = [x if len(where) == x.shape[1] else x.part(where) for x, _, where in divided]
        parts.append(DenseColumns.standardized([raw], w, intercept=False, centred=centred))
        return JoinedColumns(
            parts, [*(where for _, where, _ in divided), kept + np.arange(raw.shape[1])]
        )

    def products(self, duals: Floats) -> Floats:
        """Multiply a (vector, row) batch by every column."""
        found = np.empty((len(duals), self.shape[1]))
        for part, where in self._parts:
            found[:, where] = part.products(duals)
        return found

    def largest_products(self, duals: Floats, factors: Floats) -> Floats:
        """Return what `Columns.largest_products` does."""
        found = np.empty(self.shape[1])
        for part, where in self._parts:
            found[where] = part.largest_products(duals, factors)
        return found

    def combine(self, coef: Floats) -> Floats:
        """Return the (vector, row) sums of columns."""
        return np.add.reduce([part.combine(coef[:, where]) for part, where in self._parts])

    def map(self, task: Callable[[Ints, Floats], T], columns: Ints, runner: Runner) -> list[T]:
        """Run a task on blocks of whole columns, in each part."""
        pairs = zip(self._parts, self._divided(columns), strict=True)
        return [
            result
            for (part, places), (_, _, within) in pairs
            for result in part.map(_Renumbered(task, places), within, runner)
        ]

    @cached_property
    def is_sparse(self) -> Mask:
        """Mark the columns that have a sparse form."""
        found = np.empty(self.shape[1], dtype=bool)
        for part, where in self._parts:
            found[where] = part.is_sparse
        return found

    @cached_property
    def sparse_form(self) -> SparseForm:
        """The sparse forms of all the parts."""
        order = np.argsort(np.concatenate([where for _, where in self._parts]))
        found = [part.sparse_form for part, _ in self._parts]
        values = sparse.hstack([form.matrix(self.shape[0]) for form in found], format="csc")
        return SparseForm.of(
            values[:, order], np.concatenate([form.usual for form in found])[order]
        )


@dataclass(frozen=True)
class _Renumbered:
    """A task on blocks that is told the columns' ``places`` in a larger matrix."""

    task: Callable[[Ints, Floats], object]
    places: Ints

    def __call__(self, columns: Ints, block: Floats) -> Any:
        return self.task(self.places[columns], block)


def standardized(sources: Sequence[Source], w: Floats, *, intercept: bool) -> Columns:
    """Standardize raw blocks side by side, copying all but the stored ones.

    ``sources``, ``w`` and ``intercept`` are as in `DenseColumns.standardized`.
    """
    if not any(isinstance(source, StoredSource) for source in sources):
        return DenseColumns.standardized(sources, w, intercept=intercept)
    parts: list[Columns] = []
    for is_stored, run in groupby(sources, lambda source: isinstance(source, StoredSource)):
        alike = list(run)
        if not is_stored:
            first = intercept and not parts
            parts.append(DenseColumns.standardized(alike, w, intercept=first, centred=intercept))
        parts += [
            StoredColumns.standardized(source, w, centred=intercept)
            for source in alike
            if isinstance(source, StoredSource)
        ]
    return JoinedColumns.side_by_side(parts)
