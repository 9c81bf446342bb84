"""Find where a fitted quantile lies in a point mass of the response, such as its zeros.

There the quantile does not move with tau or from sample to sample, and has no density.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
from scipy import linalg

from ..core.arrays import Floats, Ints

# Fewer rows than this with one response are not examined as a point mass.
_FEWEST_TIES = 5


def hall_sheather(tau: float, n: int) -> float:
    """Return the half-width in tau over which a density is estimated (Hall and Sheather 1988).

    As in R's quantreg, it is halved until both neighbours of tau lie within (0, 1).
    """
    normal = NormalDist()
    z = normal.inv_cdf(tau)
    shape = 1.5 * normal.pdf(z) ** 2 / (2 * z**2 + 1)
    # The 0.975 tunes the width for 95% intervals, as quantreg does by default.
    width = float((normal.inv_cdf(0.975) ** 2 * shape / n) ** (1 / 3))
    while not 0 < tau - width < tau + width < 1:
        width /= 2
    return width


def tied_rows(y: Floats, residual: Floats) -> Ints:
    """Return the positions of the rows that lie on the fit and share their response with others.

    ``y`` and ``residual`` are standardized, and have one value for each row.
    """
    on_fit = np.flatnonzero(np.abs(residual) < 1e-9)
    _, which, counts = np.unique(y[on_fit], return_inverse=True, return_counts=True)
    return on_fit[counts[which] >= _FEWEST_TIES]


def rows_in_mass(x: Floats, w: Floats, tied: Ints, tau: float) -> Ints:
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
    triangle, order = linalg.qr(x[tied].T, mode="r", pivoting=True)
    lengths = np.abs(np.diag(triangle))
    spanning = tied[order[: np.count_nonzero(lengths > 1e-7 * lengths[0])]]
    # The hat matrix says how much each row bears on a fitted value: in a one-way layout, only the
    # rows of its own level do. The tie's size is its share of that weight.
    gram = (x.T * w) @ x
    bearing = np.abs(x @ (np.linalg.pinv(gram, hermitian=True) @ x[spanning].T)) * w[:, None]
    share = bearing[tied].sum(axis=0) / bearing.sum(axis=0)
    return spanning[share >= 2 * hall_sheather(tau, len(x))]
