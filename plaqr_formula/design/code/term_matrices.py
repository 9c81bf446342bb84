"""A term's (row, column) matrix, which is a numpy array or, for a wide factor, a sparse one."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ...core.arrays import Floats, Ints, Mask

WIDE_LEVELS, WIDE_CELLS = 50, 5_000_000


def is_wide(rows: int, levels: int) -> bool:
    """Whether the dummies of so many levels are better held as a sparse matrix."""
    return levels >= WIDE_LEVELS and rows * levels >= WIDE_CELLS


def stored_values(matrix: Any) -> Floats:
    """Return a (row, column) array that is finite in just the rows where the matrix is."""
    return np.asarray(matrix.sum(axis=1))[:, None] if sparse.issparse(matrix) else matrix


def blanked(matrix: Any, rows: Mask) -> Any:
    """Return the matrix with NaN in some rows. A sparse one has it in its first column alone."""
    if not sparse.issparse(matrix):
        matrix[rows] = np.nan
        return matrix
    if not rows.any() or not matrix.shape[1]:
        return matrix
    at = np.flatnonzero(rows)
    return matrix + sparse.csc_array((np.full(len(at), np.nan), (at, 0 * at)), matrix.shape)


def among(matrix: Any, rows: Mask) -> Any:
    """Return a matrix whose marked ``rows`` are those of this one, and whose others are NaN."""
    if rows.all():
        return matrix
    return blanked(matrix[np.maximum(np.cumsum(rows) - 1, 0)], ~rows)


def dense_columns(matrix: Any, columns: Ints | slice) -> Floats:
    """Return some columns as an array, with NaN in every row that is blank."""
    if not sparse.issparse(matrix):
        return matrix[:, columns]
    return blanked(matrix[:, columns].toarray(), np.isnan(stored_values(matrix)[:, 0]))
