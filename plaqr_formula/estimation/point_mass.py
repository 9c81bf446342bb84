"""Find where a fitted quantile lies in a point mass of the response, such as its zeros.

There the quantile does not move with tau or from sample to sample, and has no density.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..core.arrays import Floats, Ints
from ..core.chunks import ranges
from ..core.columns import CHUNK_CELLS, Columns
from ..core.linalg import generalized_inverse
from ..core.scale import hall_sheather
from ..core.tolerances import RANK_TOLERANCE, ZERO_RESIDUAL

# Fewer rows than this with one response are not examined as a point mass.
FEWEST_TIES = 5


def tied_rows(y: Floats, residual: Floats) -> Ints:
    """Return the positions of the rows that lie on the fit and share their response with others.

    ``y`` and ``residual`` are standardized, and have one value for each row.
    """
    on_fit = np.flatnonzero(np.abs(residual) < ZERO_RESIDUAL)
    _, which, counts = np.unique(y[on_fit], return_inverse=True, return_counts=True)
    return on_fit[counts[which] >= FEWEST_TIES]


def rows_in_mass(x: Columns, w: Floats, tied: Ints, tau: float) -> Ints:
    """Return a few rows whose fitted values pin down all of the fit that lies in a point mass.

    A tie is a point mass if it fills the whole window of quantiles over which a density would be
    estimated. Responses that are merely rounded have smaller ties than that.

    Parameters
    ----------
    x
        The (row, column) design of the fitted model.
    w
        The weight of each row.
    tied
        The result of `tied_rows`.
    tau
        The quantile.
    """
    if not len(tied) or not x.shape[1]:
        return tied[:0]
    # A pivoted QR picks tied rows that are linearly independent, and that span all the others.
    triangle, order = linalg.qr((on_fit := x.take(rows=tied)).T, mode="r", pivoting=True)
    lengths = np.abs(np.diag(triangle))
    spanning = order[: np.count_nonzero(lengths > RANK_TOLERANCE * lengths[0])]
    if len(spanning) == len(tied):  # any fit passes through so many, as one for each small level
        return tied[:0]
    # The hat matrix says how much each row bears on a fitted value: in a one-way layout, only the
    # rows of its own level do. The tie's size is its share of that weight.
    changes, share = on_fit[spanning] @ generalized_inverse(x.gram(w)), np.empty(len(spanning))
    for part in ranges(len(spanning), 4 * CHUNK_CELLS // len(w) + 1):
        bearing = np.abs(x.combine(changes[part]))
        share[part] = bearing[:, tied] @ w[tied] / (bearing @ w)
    return tied[spanning[share >= 2 * hall_sheather(tau, len(w))]]
