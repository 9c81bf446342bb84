"""Weighted quantiles, robust scales, bandwidths and densities of residuals.

Each scale is the SD of a normal law that is as wide as the values, by its own measure of width.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
from scipy import special

from .arrays import Floats
from .tolerances import ROUNDING, ZERO_RESIDUAL

# With fewer rows than this beyond a quantile, its fit and its error are largely chance.
FEWEST_BEYOND = 5


def rows_beyond(tau: float, n: float) -> float:
    """Return how many of n rows are expected in the tail beyond a quantile, safe from rounding."""
    return n * min(tau, 1 - tau) + ROUNDING


def weighted_quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    """Return R's default quantiles, as if each row stood ``weight / least weight`` times."""
    if (weights == weights[0]).all():
        return np.quantile(values, levels)
    order = np.argsort(values, kind="stable")
    # Each value fills a run of positions in the sorted, repeated sample. The cap keeps those
    # positions small enough to be told apart as floats.
    copies = np.minimum(weights[order] / weights.min(), 1e12)
    last = np.cumsum(copies) - 1
    positions = np.column_stack([last - copies + 1, last]).ravel()
    return np.interp(levels * last[-1], positions, np.repeat(values[order], 2))


def mad_scale(residual: Floats, weights: Floats) -> float:
    """Return the scale by the weighted median of the absolute residuals."""
    return 1.4826 * float(weighted_quantiles(np.abs(residual), weights, np.array([0.5]))[0])


def silverman_scale(values: Floats) -> float:
    """Return the lesser of the SD and the scale by the interquartile range (Silverman 1986)."""
    if len(values) < 2:
        return 0.0
    low, high = np.quantile(values, [0.25, 0.75])
    return float(min(values.std(ddof=1), (high - low) / 1.34))


def quantile_scale(values: Floats, tau: float) -> float:
    """Return the scale by the interquartile range, which is widened to reach the quantile tau."""
    levels, ordered = np.array([min(tau, 0.25), max(tau, 0.75), 0.05, 0.95]), np.sort(values)
    quantiles = np.interp(levels * (len(ordered) - 1), np.arange(len(ordered)), ordered)
    near, far = np.diff(quantiles)[::2] / np.diff(special.ndtri(levels))[::2]
    # In a point mass the near ones coincide, and a share of the wider distance stands in.
    return max(float(near), 0.2 * float(far), 1e-4)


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


def sparsity(residual: Floats, weights: Floats, tau: float, on_fit: int) -> float:
    """Return one over the residuals' density at their quantile tau (Siddiqui 1960).

    It is a slope of the mid-quantile function, which joins tied values by lines (Parzen 2004).
    A fit passes through about ``on_fit`` rows whatever the density, so these are left out.
    """
    zeros = np.flatnonzero(np.abs(residual) < ZERO_RESIDUAL)[: min(on_fit, len(residual) - 1)]
    residual, weights = np.delete(residual, zeros), np.delete(weights, zeros)
    values, which = np.unique(np.round(residual / ZERO_RESIDUAL), return_inverse=True)
    shares, reach = np.bincount(which, weights) / weights.sum(), hall_sheather(tau, len(residual))
    low, high = np.interp([tau - reach, tau + reach], np.cumsum(shares) - shares / 2, values)
    return float((high - low) * ZERO_RESIDUAL / (2 * reach)) or np.nan


def powell_densities(residual: Floats, tau: float, scale: float) -> Floats:
    """Return each row's density at its fitted quantile, by a kernel on its residual (Powell 1991).

    The bandwidth is Hall and Sheather's, for residuals of this ``scale``. If that is zero, so is
    every density.
    """
    if scale <= ZERO_RESIDUAL:
        return np.zeros(len(residual))
    reach = hall_sheather(tau, len(residual))
    bandwidth = (special.ndtri(tau + reach) - special.ndtri(tau - reach)) * scale
    return np.asarray(_kernel(residual, bandwidth) / (np.sqrt(2 * np.pi) * bandwidth))


def rough_densities(residual: Floats) -> Floats:
    """Return each row's density at the fit up to a factor, and never zero, to weight a projection.

    Where the noise varies, the fit follows the rows with the least. A test that ignored that would
    misjudge how much of a column the model explains, and reject too often.
    """
    bandwidth = 2 * np.median(np.abs(residual)) * len(residual) ** -0.2
    return 0.01 + _kernel(residual, max(bandwidth, ZERO_RESIDUAL))


def _kernel(residual: Floats, bandwidth: float) -> Floats:
    return np.exp(-((residual / bandwidth) ** 2) / 2)
