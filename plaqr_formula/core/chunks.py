"""What is computed from one chunk of a stored matrix. Under Dask, this runs on the workers.

A chunk becomes floats only a small tile at a time. In the arguments, ``rows`` and ``columns`` are
masks, and ``fill`` holds the value that stands for a gap in each column.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .arrays import Floats, Ints, Mask, product, unbuffered
from .moments import Extent

T = TypeVar("T")
Words = NDArray[np.uint64]

_TILE_CELLS = 65_536  # a tile and its temporaries stay in the cache
BLOCK_CELLS = 1_000_000
_NO_BYTE = 256  # stands for a gap in a checksum
_LONG_SUM = 256  # columns that are summed at once, so that adding to the total costs little
_FAR_OFF = 100  # times its SD: a mean this large would swamp a column's products with rounding


def chunk_of(values: Any, gap: float | None) -> Chunk:
    """Wrap an array, a masked one or a sparse one, in which the value ``gap`` means missing."""
    if hasattr(values, "tocsc"):
        return SparseChunk(compressed(values, gap), None)
    values = np.asanyarray(values)
    is_plain = holds_bytes(values) and not np.ma.is_masked(values)
    return ByteChunk(np.asarray(values), gap) if is_plain else Chunk(values, gap)


def holds_bytes(values: Any) -> bool:
    """Whether a matrix is of the smallest whole numbers, as genotypes are."""
    return values.dtype in (np.int8, np.uint8)


def compressed(values: Any, gap: float | None) -> Any:
    """Return a sparse matrix in its one form: by columns, each cell once, and NaN for ``gap``."""
    csc = sparse.csc_array(values.tocsc())
    if not csc.has_canonical_format:
        csc = csc.copy()
        csc.sum_duplicates()
    if gap is not None and (missing := csc.data == gap).any():
        data = np.where(missing, np.nan, csc.data.astype(np.result_type(csc.dtype, np.float32)))
        csc = sparse.csc_array((data, csc.indices, csc.indptr), csc.shape)
    return csc


def _checksums(block: Floats, keys: Words) -> Words:
    """Return a number for each column of a block that changes if any cell does.

    ``keys`` has an odd number for each row. The sums over several blocks of rows can be added.
    Signed keys are for a matrix of bytes, whose values need no mixing.
    """
    if keys.dtype.kind == "i":
        return _byte_checksums(np.nan_to_num(block, nan=_NO_BYTE).astype(np.int16), keys)
    bits = block.view(np.uint64)
    mixed = bits >> np.uint64(32)  # whole numbers differ only in their highest bits
    mixed ^= bits
    return np.einsum("i,ij->j", keys, mixed)


def _byte_checksums(codes: Any, keys: Words) -> Words:
    return np.einsum("i,ij->j", keys, codes).view(np.uint64)


def _counts(marked: Mask) -> Ints:
    """Count the marks in each column. Adding in a narrow type is three times as fast."""
    narrow = np.uint16 if len(marked) < 2**16 else np.int64
    return marked.view(np.uint8).sum(axis=0, dtype=narrow).astype(np.int64)


class Chunk:
    """A (row, column) array of any real type, in which the value ``gap`` means missing."""

    def __init__(self, values: Any, gap: float | None) -> None:
        self._values, self._gap = values, gap

    def floats(self, rows: slice = slice(None), columns: slice | Ints = slice(None)) -> Floats:
        """Return a copy of a part, with NaN for gaps."""
        raw = self._values[rows, columns]
        block = np.array(np.ma.getdata(raw), dtype=float)
        if np.ma.is_masked(raw):
            block[raw.mask] = np.nan
        if self._gap is not None and (missing := np.ma.getdata(raw) == self._gap).any():
            block[missing] = np.nan
        return block

    def _tiles(self, cells: int = _TILE_CELLS) -> Iterator[tuple[slice, list[slice]]]:
        """Yield ranges of columns, each with ranges of rows that cut it into tiles."""
        n, width = self._values.shape
        strides = getattr(self._values, "strides", (0, 1))
        # A tile is long in the direction in which its cells are neighbours.
        step = min(width, max(cells // n, 16) if strides[0] < strides[1] else max(cells // n, 512))
        for columns in ranges(width, step):
            yield columns, ranges(n, max(cells // step, 1))

    def _missing(self, rows: slice, columns: slice) -> Mask:
        return np.isnan(self.floats(rows, columns))

    def _filled(self, rows: slice, columns: slice | Ints, fill: Floats) -> Floats:
        block = self.floats(rows, columns)
        np.copyto(block, fill[columns], where=~np.isfinite(block))
        return block

    def pick(self, columns: Mask) -> Any:
        """Return some columns as they are stored."""
        return self._values[:, np.flatnonzero(columns)]

    def census(self, keys: Words | None = None) -> Words:
        """Return (2, column) counts of the cells that are not finite, and any checksums."""
        found = np.zeros((2, self._values.shape[1]), dtype=np.uint64)
        for columns, parts in self._tiles():
            for rows in parts:
                block = self.floats(rows, columns)
                if not (finite := np.isfinite(block)).all():
                    found[0, columns] += (~finite).sum(axis=0, dtype=np.uint64)
                if keys is not None:
                    found[1, columns] += _checksums(block, keys[rows])
        return found

    def gaps(self, rows: Mask, columns: Mask) -> tuple[Ints, Mask]:
        """Count each column's gaps in some ``rows``, and mark the rows with any in ``columns``."""
        counts, has_gap = np.zeros(len(columns), dtype=np.int64), np.zeros(len(rows), dtype=bool)
        for stripe, parts in self._tiles(8 * _TILE_CELLS // self._values.itemsize):
            for part in parts:
                missing = self._missing(part, stripe)
                missing[~rows[part]] = False
                counts[stripe] += _counts(missing)
                missing[:, ~columns[stripe]] = False
                has_gap[part] |= missing.any(axis=1)
        return counts, has_gap

    def medians(self, rows: Mask) -> Floats:
        """Return each column's median on some rows, or NaN if it has no value there."""
        n, width = self._values.shape
        parts = (self.floats(columns=stripe) for stripe in ranges(width, max(BLOCK_CELLS // n, 1)))
        return np.concatenate([medians_of(part if rows.all() else part[rows]) for part in parts])

    def extent(self, w: Floats, fill: Floats, is_flawed: Mask) -> Extent | None:
        """Measure the columns on the rows that have a weight in ``w``, if there are any.

        ``is_flawed`` marks the columns that have a cell that is not finite.
        """
        stripes = []
        for columns, parts in self._tiles():
            found = []
            for rows in (rows for rows in parts if w[rows].any()):
                block, weights = self.floats(rows, columns), w[rows]
                if not weights.all():
                    block, weights = block[weights > 0], weights[weights > 0]
                if is_flawed[columns].any():
                    np.copyto(block, fill[columns], where=np.isnan(block))
                found.append(Extent.of(block, weights, weights.sum()))
            if (merged := Extent.merged(found)) is None:
                return None
            stripes.append(merged)
        return Extent.side_by_side(stripes)

    def products(
        self, duals: Any, fill: Floats, is_flawed: Mask, centre: Floats, factor: Floats
    ) -> Floats:
        """Multiply (vector, row) ``duals`` by the columns, less ``centre`` and times ``factor``.

        The duals may be sparse. ``fill`` and ``is_flawed`` are as in `extent`.
        """
        is_far_off = (np.abs(centre * factor) > _FAR_OFF).any()
        if is_far_off or (total := self._plain_products(duals, fill, is_flawed)) is None:
            total = np.zeros((duals.shape[0], len(fill)))
            of_rows = cache(lambda start, stop: duals[:, start:stop])  # slow if they are sparse
            for columns, parts in self._tiles(4 * _TILE_CELLS):
                for rows in parts:
                    if is_flawed[columns].any() or is_far_off:
                        block = self._filled(rows, columns, fill)
                    else:
                        block = np.asarray(self._values[rows, columns], dtype=float)
                    if is_far_off:
                        block -= centre[columns]
                    total[:, columns] += product(of_rows(rows.start, rows.stop), block)
        if not is_far_off:
            total -= np.outer(duals.sum(axis=1), centre)
        total *= factor
        return total

    def _plain_products(self, duals: Any, fill: Floats, is_flawed: Mask) -> Floats | None:
        """Multiply ``duals`` by the raw columns in one step, if that can be done."""
        if self._values.dtype != float or is_flawed.any() or sparse.issparse(duals):
            return None
        return product(duals, np.asarray(self._values))

    def combined(self, fill: Floats, is_flawed: Mask, coef: Floats, centre: Floats) -> Floats:
        """Return the (vector, row) sums of the columns, less ``centre``, under some ``coef``.

        Those are over (vector, column). ``fill`` and ``is_flawed`` are as in `extent`.
        """
        total = np.zeros((len(coef), self._values.shape[0]))
        for columns in ranges(len(fill), _LONG_SUM):
            if coef[:, columns].any():
                for rows in ranges(self._values.shape[0], 4 * _TILE_CELLS // _LONG_SUM):
                    if is_flawed[columns].any():
                        block = self._filled(rows, columns, fill)
                    else:
                        block = self.floats(rows, columns)
                    block -= centre[columns]
                    total[:, rows] += coef[:, columns] @ block.T
        return total

    def blocks(
        self,
        task: Callable[[Ints, Floats], T],
        rows: Ints | slice,
        positions: Ints,
        fill: Floats,
        centre: Floats,
        factor: Floats,
    ) -> list[T]:
        """Return ``task(positions, block)`` for standardized blocks of a few whole columns each.

        The blocks have only these ``rows``, and skip each column whose entry in ``positions`` is
        negative. ``fill``, ``centre`` and ``factor`` are as in `products`.
        """
        results, wanted = [], np.flatnonzero(positions >= 0)
        # The blocks are large, since a test takes hundreds of small steps on each, under the GIL.
        for part in ranges(len(wanted), max(2 * BLOCK_CELLS // self._values.shape[0], 1)):
            first, last = (some := wanted[part])[[0, -1]]
            columns = slice(first, last + 1) if last - first < len(some) else some
            block = self._filled(slice(None), columns, fill)
            block = block if isinstance(rows, slice) else block.T.take(rows, axis=1).T
            with unbuffered():
                block -= centre[columns]
                block *= factor[columns]
            results.append(task(positions[columns], block))
        return results


class ByteChunk(Chunk):
    """An array of bytes. Its gaps are found, and calls of 0, 1 and 2 counted, without floats."""

    def _missing(self, rows: slice, columns: slice | Ints) -> Mask:
        raw = self._values[rows, columns]
        return np.zeros_like(raw, bool) if self._gap is None else np.asarray(raw == self._gap)

    def _filled(self, rows: slice, columns: slice | Ints, fill: Floats) -> Floats:
        raw, fill = self._values[rows, columns], fill[columns]
        if not (missing := self._missing(rows, columns)).any():
            return np.asarray(raw, float)
        # Most fills are bytes too, and flipping bits is ten times as fast as a masked copy.
        whole = fill.astype(raw.dtype)
        block: Floats = (raw ^ missing * (whole ^ raw.dtype.type(self._gap))).astype(float)
        if len(odd := np.flatnonzero(whole != fill)):
            block[:, odd] = np.where(missing[:, odd], fill[odd], raw[:, odd])
        return block

    def census(self, keys: Words | None = None) -> Words:
        """Return what `Chunk.census` does."""
        found = np.zeros((2, self._values.shape[1]), dtype=np.uint64)
        for columns, parts in self._tiles(4 * _TILE_CELLS):
            for rows in parts:
                codes, missing = self._values[rows, columns], self._missing(rows, columns)
                found[0, columns] += _counts(missing).view(np.uint64)
                if keys is not None:
                    if missing.any():
                        codes = codes + missing * np.int16(_NO_BYTE - int(self._gap or 0))
                    found[1, columns] += _byte_checksums(codes, keys[rows])
        return found

    def _tally(self, rows: Mask) -> Ints | None:
        """Count the (4, column) 0s, 1s, 2s and gaps in some rows; or None, if there is more."""
        if self._gap in (0, 1, 2):
            return None
        tally = np.zeros((4, self._values.shape[1]), np.int64)
        for columns, parts in self._tiles(8 * _TILE_CELLS):
            for part in parts:
                raw = self._values[part, columns]
                marks = raw == 1, raw == 2, self._missing(part, columns)
                if np.count_nonzero(raw) > sum(map(np.count_nonzero, marks)):
                    return None
                for counts, marked in zip(tally[1:], marks, strict=True):
                    marked[~rows[part]] = False
                    counts[columns] += _counts(marked)
        tally[0] = rows.sum() - tally.sum(axis=0)
        return tally

    def medians(self, rows: Mask) -> Floats:
        """Return what `Chunk.medians` does."""
        if (tally := self._tally(rows)) is None:
            return super().medians(rows)
        *at_most, present = np.cumsum(tally[:3], axis=0)
        middle = [(at_most <= rank).sum(axis=0) for rank in ((present - 1) // 2, present // 2)]
        return np.where(present > 0, np.mean(middle, axis=0), np.nan)

    def extent(self, w: Floats, fill: Floats, is_flawed: Mask) -> Extent | None:
        """Return what `Chunk.extent` does."""
        if not w.any() or np.ptp(w[w > 0]) or (tally := self._tally(w > 0)) is None:
            return super().extent(w, fill, is_flawed)
        values, shares = np.array(np.broadcast_arrays(0, 1, 2, fill)), tally / np.count_nonzero(w)
        seen, mean = np.where(tally > 0, values, np.nan), (shares * values).sum(axis=0)
        sd = np.sqrt((shares * (values - mean) ** 2).sum(axis=0))
        return Extent(w.sum(), np.nanmin(seen, axis=0), np.nanmax(seen, axis=0), mean, sd)


class SparseChunk(Chunk):
    """A SciPy array in compressed columns. Most of its work reads only the stored cells."""

    def floats(self, rows: slice = slice(None), columns: slice | Ints = slice(None)) -> Floats:
        """Return a dense copy of a part."""
        return np.asarray(self._values[:, columns][rows].astype(float).toarray(order="F"))

    @property
    def _owners(self) -> Ints:
        """The column of each stored cell."""
        return np.repeat(np.arange(self._values.shape[1]), np.diff(self._values.indptr))

    def census(self, keys: Words | None = None) -> Words:
        """Return what `Chunk.census` does."""
        if keys is not None:
            return super().census(keys)
        flawed = self._owners[~np.isfinite(self._values.data)]
        counts = np.bincount(flawed, minlength=self._values.shape[1])
        return np.array([counts, 0 * counts], dtype=np.uint64)

    def gaps(self, rows: Mask, columns: Mask) -> tuple[Ints, Mask]:
        """Return what `Chunk.gaps` does."""
        missing = np.isnan(self._values.data) & rows[self._values.indices]
        owners, has_gap = self._owners[missing], np.zeros(len(rows), dtype=bool)
        has_gap[self._values.indices[missing][columns[owners]]] = True
        return np.bincount(owners, minlength=len(columns)), has_gap

    def medians(self, rows: Mask) -> Floats:
        """Return each column's median, which is zero if most of its cells are."""
        medians = np.zeros(self._values.shape[1])
        if len(full := np.flatnonzero(2 * np.diff(self._values.indptr) >= rows.sum())):
            medians[full] = Chunk.medians(SparseChunk(self._values[:, full], None), rows)
        return medians

    def extent(self, w: Floats, fill: Floats, is_flawed: Mask) -> Extent | None:
        """Return what `Chunk.extent` does."""
        if not w.any():
            return None
        width, weight, used = len(fill), w.sum(), w[self._values.indices] > 0
        owners, data = self._owners[used], self._values.data[used].astype(float)
        data, share = (
            np.where(np.isnan(data), fill[owners], data),
            w[self._values.indices[used]] / weight,
        )
        has_zeros = np.bincount(owners, minlength=width) < np.count_nonzero(w)
        low, high = np.where(has_zeros, 0.0, np.inf), np.where(has_zeros, 0.0, -np.inf)
        np.minimum.at(low, owners, data)
        np.maximum.at(high, owners, data)
        mean, span = np.bincount(owners, share * data, width), np.where(high > low, high - low, 1.0)
        variance = np.bincount(owners, share * ((data - mean[owners]) / span[owners]) ** 2, width)
        of_zeros = np.maximum(1 - np.bincount(owners, share, width), 0) * has_zeros
        variance = variance + of_zeros * (has_zeros * mean / span) ** 2
        return Extent(weight, low, high, mean.astype(float), span * np.sqrt(variance))

    def filled(self, fill: Floats) -> Any:
        """Return the chunk as a sparse array of floats without gaps."""
        values = self._values.astype(float, copy=False)
        if (flawed := ~np.isfinite(values.data)).any():
            data = np.where(flawed, fill[self._owners], values.data)
            values = sparse.csc_array((data, values.indices, values.indptr), values.shape)
        return values

    def _plain_products(self, duals: Any, fill: Floats, is_flawed: Mask) -> Floats:
        total = duals @ self.filled(fill)
        return np.asarray(total.toarray() if sparse.issparse(total) else total)


def medians_of(block: Floats) -> Floats:
    """Return each column's median, ignoring NaN."""
    ordered = np.array(block.T, order="C")
    ordered.sort(axis=1)  # NaN goes last; nanmedian would loop over the columns
    present, each = (~np.isnan(ordered)).sum(axis=1), np.arange(len(ordered))
    return (ordered[each, (present - 1) // 2] + ordered[each, present // 2]) / 2


def ranges(size: int, step: int) -> list[slice]:
    """Cut the positions below ``size`` into ranges of ``step``."""
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]
