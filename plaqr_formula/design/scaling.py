"""Centre and scale a design, and map coefficients back to the data's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .code.expressions import Matrix, Rows

_CHUNK_CELLS = 500_000


@dataclass(frozen=True)
class Scaling:
    """``x = centre + scale * standardized x``, and the same for y.

    Centres are zero unless the first column is an intercept that can absorb them.
    """

    centre: Matrix
    scale: Matrix
    varies: NDArray[np.bool_]
    y_centre: float
    y_scale: float
    intercept: bool

    def restore(self, columns: Rows, values: Matrix) -> tuple[Rows, Matrix]:
        """Return sparse coefficients in the data's units. ``columns`` is ascending."""
        values = values * (self.y_scale / self.scale[columns])
        if self.intercept:
            if not len(columns) or columns[0]:
                columns, values = np.append(0, columns), np.append(0.0, values)
            values[0] += self.y_centre - self.centre[columns] @ values
        return columns, values

    def row(self, column: int) -> tuple[Matrix, float, float]:
        """Return ``r, factor, offset`` such that a coefficient is ``factor * (r @ b) + offset``."""
        row = np.zeros(len(self.scale))
        if self.intercept and column == 0:
            row -= self.centre / self.scale
        row[column] = 1.0
        offset = self.y_centre if column == 0 else 0.0
        return row, self.y_scale / self.scale[column], offset


def standardize(
    x: Matrix, y: Matrix, w: Matrix, *, intercept: bool, squared: bool
) -> tuple[Scaling, Matrix]:
    """Standardize ``x`` in place under weights that sum to one, and return the new ``y``."""
    n, m = x.shape
    centre, scale, varies = np.zeros(m), np.ones(m), np.ones(m, dtype=bool)
    width = max(_CHUNK_CELLS // n, 1)
    for start in range(int(intercept), m, width):
        part = slice(start, start + width)
        block = x[:, part]
        high, low = block.max(axis=0), block.min(axis=0)
        size = np.maximum(np.abs(high), np.abs(low))
        flat = high - low <= 8 * np.finfo(float).eps * size
        mean = w @ block
        span = np.where(flat, 1.0, high - low)  # dividing by it keeps squares in range
        spread = span * np.sqrt(w @ ((block - mean) / span) ** 2)
        # Without an intercept, a constant column other than zero does an intercept's work.
        varies[part] = ~flat if intercept else size > 0
        scale[part] = np.where(flat, np.where(size > 0, size, 1.0), spread)
        if intercept:
            centre[part] = mean
            block -= mean
        block *= varies[part] / scale[part]
    y_centre = float(np.median(y)) if intercept else 0.0
    away = np.abs(y - y_centre)
    # An outlier sets the size of a least-squares fit, but not of a quantile fit.
    y_scale = float((np.mean if squared else np.median)(away[away > 0])) if away.any() else 1.0
    scaling = Scaling(centre, scale, varies, y_centre, y_scale, intercept)
    return scaling, (y - y_centre) / y_scale
