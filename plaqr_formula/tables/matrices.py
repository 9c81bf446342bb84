"""Decide how a 2-D variable is held: copied into the table's frame, or left in a store."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ..core.arrays import Ints, Mask
from ..core.chunks import chunk_of, compressed
from ..core.dask_store import DaskStore
from ..core.stores import LocalStore, Store
from .gaps import Piece, with_gaps_marked

LARGE_CELLS, SPARSE_CELLS, WIDE = 20_000_000, 2_000_000, 200
COPIED_BYTES = 200_000_000
BLOCK = "X"  # the name of the matrix in an AnnData or a .bed file


@dataclass(frozen=True)
class Matrix:
    """A 2-D variable of any kind.

    Attributes
    ----------
    values
        A frame, or an array that may be masked, sparse, in a file or Dask's.
    index, columns
        The labels of its rows and columns, if it has them.
    gap
        A value that is declared to mean missing.
    labels
        For each further coordinate along its columns, a label for each of them.
    """

    values: Any
    index: pd.Index[Any] | None = None
    columns: pd.Index[Any] | None = None
    gap: float | None = None
    labels: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, value: Any) -> Matrix:
        """Wrap a user's value without reading it."""
        if hasattr(value, "compute_chunk_sizes") and np.isnan(value.shape).any():
            value = value.copy().compute_chunk_sizes()  # a Dask array after a filter
        if isinstance(value, pd.DataFrame):
            return cls(value, value.index, value.columns)
        if isinstance(value, xr.DataArray):
            labels = {
                str(key): coordinate.to_numpy()
                for key, coordinate in value.coords.items()
                if coordinate.dims == value.dims[1:] and key != value.dims[1]
            }
            index, columns = (labels_along(value, dim) for dim in value.dims)
            return cls(value.data, index, columns, _declared_gap(value), labels)
        is_array = isinstance(getattr(value, "dtype", None), np.dtype)
        return cls(value if is_array else pd.DataFrame(value))

    def pieces(self, name: str) -> list[Piece]:
        """Return the matrix from left to right. A warning calls it ``name``."""
        values = self.values
        if isinstance(values, pd.DataFrame):
            return frame_pieces(values, name)
        cells = values.shape[0] * values.shape[1]
        if values.dtype.kind not in "biuf" or not cells:
            return [
                pd.DataFrame(values.toarray() if hasattr(values, "tocsc") else np.array(values))
            ]
        return [with_gaps_marked(self._numeric_piece(), name)]

    def _numeric_piece(self) -> Piece:
        values, gap = self.values, self.gap
        if hasattr(values, "__dask_graph__"):
            return DaskStore(values, gap)
        if hasattr(values, "tocsc"):
            if values.shape[0] * values.shape[1] >= SPARSE_CELLS:
                return LocalStore(compressed(values, gap).copy(), is_own=True)
            values = values.tocsc().toarray()
        if _is_large(values.shape):
            return _array_store(values, gap)
        values = np.asanyarray(values[:, :])
        if gap is not None and (values == gap).any():
            values = chunk_of(values, gap).floats()
        return pd.DataFrame(values, copy=True)

    def take(self, rows: Ints) -> Matrix:
        """Return some rows, in this order."""
        assert self.index is not None
        values = self.values
        if isinstance(values, pd.DataFrame):
            values = values.iloc
        elif hasattr(values, "tocsr"):
            values = values.tocsr()
        elif is_instance(values, "h5py", "Dataset"):  # which gives rows only in rising order
            values = values[:]
        return replace(self, values=values[rows], index=self.index[rows])


def series_of(vector: xr.DataArray) -> pd.Series[Any]:
    """Return a vector under the labels of its dim, with any declared code for gaps as NaN."""
    values = vector.to_numpy()
    if (gap := _declared_gap(vector)) is not None and (values == gap).any():
        values = np.where(values == gap, np.nan, values)
    return pd.Series(values, labels_along(vector, vector.dims[0]))


def labels_along(data: xr.DataArray | xr.Dataset, dim: Any) -> pd.Index[Any]:
    """Return a dim's coordinate, or without one its row numbers."""
    return data.indexes[dim] if dim in data.indexes else pd.RangeIndex(data.sizes[dim])


def _declared_gap(array: xr.DataArray) -> Any:
    gap = array.attrs.get("_FillValue", array.attrs.get("missing_value"))
    return gap if array.dtype.kind in "iu" and np.isscalar(gap) else None


def is_instance(value: Any, package: str, name: str) -> bool:
    """Whether a value is of a class of some package, which need not be installed."""
    return any(c.__name__ == name and c.__module__.startswith(package) for c in type(value).__mro__)


def _is_large(shape: tuple[int, ...]) -> bool:
    """Whether a copy as floats is worth avoiding. A narrow matrix is all in the working set."""
    return shape[0] * shape[1] >= LARGE_CELLS and shape[1] >= WIDE


def frame_pieces(frame: pd.DataFrame, name: str | None = None) -> list[Piece]:
    """Return a frame from left to right. A warning calls it ``name``, if it is one matrix."""
    return [with_gaps_marked(piece, name) for piece in _copied(frame)]


def _copied(frame: pd.DataFrame) -> list[Piece]:
    """Copy a frame, but for any large run of numeric columns of one type."""
    if len(frame) > 1000 * frame.shape[1] > 0 and not _is_large(frame.shape):
        # One column at a time, a tall frame is copied once, and not again to merge its blocks.
        view = frame.copy(deep=False)
        view.index = pd.RangeIndex(len(frame))
        return [pd.DataFrame({at: c.copy() for at, (_, c) in enumerate(view.items())}, copy=False)]
    runs = _large_runs(frame, is_own=False) if _is_large(frame.shape) else []
    if not runs:
        # A deep copy also merges read_csv's block per column, which would slow every access.
        frame = frame.copy()
        if not (_is_large(frame.shape) and (runs := _large_runs(frame, is_own=True))):
            return [frame]
    pieces: list[Piece] = []
    done = 0
    for start, store in sorted(runs, key=lambda run: run[0]):
        pieces += [frame.iloc[:, done:start].copy(), store]
        done = start + store.shape[1]
    return [*pieces, frame.iloc[:, done:].copy()]


def _large_runs(frame: pd.DataFrame, *, is_own: bool) -> list[tuple[int, Store]]:
    """Return where each large run starts, with a store for it. The frame may be our own copy."""
    runs: list[tuple[int, Store]] = []
    # pandas has no public way to view one block of a frame. Without this one, the frame is copied.
    for block in getattr(getattr(frame, "_mgr", None), "blocks", ()):
        values = block.values
        if isinstance(values, np.ndarray) and values.dtype.kind in "biuf" and len(values) >= WIDE:
            places = block.mgr_locs.as_array
            for span in _runs(np.diff(places) == 1):
                if _is_large(values[span].T.shape):
                    runs.append(
                        (int(places[span.start]), _array_store(values[span].T, None, is_own))
                    )
    dtypes = frame.dtypes.to_numpy()
    for span in _runs(dtypes[1:] == dtypes[:-1]):
        is_sparse = isinstance(kind := dtypes[span.start], pd.SparseDtype) and kind.fill_value == 0
        if is_sparse and _is_large((len(frame), span.stop - span.start)):
            values = sparse.csc_array(frame.iloc[:, span].sparse.to_coo())
            runs.append((span.start, LocalStore(values, is_own=True)))
    return runs


def _runs(joins_next: Mask) -> list[slice]:
    """Cut a sequence wherever an item does not go with the next."""
    cuts = [0, *(np.flatnonzero(~joins_next) + 1).tolist(), len(joins_next) + 1]
    return [slice(*pair) for pair in pairwise(cuts)]


def _array_store(values: Any, gap: float | None, is_own: bool = False) -> Store:
    """Return a store for an array, which is copied if that costs little.

    One that the user keeps in a file stays there, unless it has to be decoded at every reading.
    """
    if getattr(values, "is_packed", False) and values.shape[0] * values.shape[1] <= COPIED_BYTES:
        values, is_own = values[:, :], True
    if not is_own and type(values) is np.ndarray and values.nbytes <= COPIED_BYTES:
        values, is_own = values.copy("K"), True
    return LocalStore(values, gap, is_own=is_own)
