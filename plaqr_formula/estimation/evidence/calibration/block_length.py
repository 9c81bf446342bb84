"""Choose the number of periods over which rows are taken to depend on one another."""

from __future__ import annotations

import math

import numpy as np
import scipy
from scipy import special

from ....core.arrays import Floats, Ints
from ....core.linalg import cluster_sums
from ....core.problem import Problem
from ....core.tolerances import TINY

FEWEST_BLOCKS = 5  # a series of fewer is too short for its dependence
# Lazarus, Lewis, Stock and Watson (2018) derive 1.3 sqrt(T) periods for a test, from an AR(1) at
# 0.7. The length grows as the root of the mean lag, which is 2 r / (1 - r^2) for an AR(1) at r.
_PER_ROOT = 1.3 / math.sqrt(2 * 0.7 / (1 - 0.7**2))
_QUIET = 7  # the dependence has ended after so many lags without any; a week's cycle still shows
_COARSER, _SHORTEST = 4, 30  # periods are merged so many at a time, while so many are left
_LEVEL = 0.01  # the chance of seeing dependence in independent rows
_MOST_COLUMNS, _MOST_CELLS = 32, 2_000_000  # of more, evenly spaced columns stand for the rest


def block_length(problem: Problem, residual: Floats, columns: Ints, times: Ints | None) -> int:
    """Return the length of a block, in periods, for a fit of some of a problem's ``columns``.

    It is the longest that the scores of the (tau, row) ``residual`` need, alone or times a column.
    ``times`` gives each row's period. Without them the length is one.
    """
    if times is None:
        return 1
    rows = np.flatnonzero(problem.w)
    most = np.clip(_MOST_CELLS // len(rows), 1, _MOST_COLUMNS)
    x = problem.x.take(columns[:: len(columns) // most + 1], rows)
    x = np.column_stack([np.ones(len(rows)), x - x.mean(axis=0)])
    periods, w = np.unique(times[rows], return_inverse=True)[1], problem.w[rows, None]
    taus = sorted({0, len(residual) // 2, len(residual) - 1})  # those between add little
    scores, residual = problem.slopes(residual)[taus][:, rows], residual[taus][:, rows]
    # A tail's scores are mostly alike, and show less of the dependence than the signs do.
    signs = np.sign(residual - np.median(residual, axis=1, keepdims=True)).T
    if problem.censoring is not None:  # the signs would show how the follow-up changes in time
        signs = scores.T
    series = [cluster_sums(x * w * (score - score.mean())[:, None], periods) for score in scores]
    return length_for(np.hstack([cluster_sums(signs * w, periods), *series]))


def length_for(series: Floats) -> int:
    """Return the longest block that any of some (period, series) values needs.

    Dependence that is weak but lasting shows only in sums of several periods, so these are tried.
    """
    total, scales = len(series), [1]
    while total // (scales[-1] * _COARSER) >= _SHORTEST:
        scales.append(scales[-1] * _COARSER)
    critical = -special.ndtri(_LEVEL / (_QUIET * len(scales) * series.shape[1]))
    # Few periods show no lag clearly, so the first series is also taken as an AR(1) (Andrews 1991).
    # Among all of them, some would seem to be one by chance.
    square, product = lagged_products(series[:, :1] - series[:, 0].mean(), 2)[:, 0]
    longest = _needed(max(product / max(square, TINY), 0) ** np.arange(1.0, total // 2 + 1), total)
    for scale in scales:
        merged = series[: total // scale * scale].reshape(total // scale, scale, -1).sum(axis=1)
        merged -= merged.mean(axis=0)
        lags = len(merged) // 2 + 1
        products = lagged_products(merged, lags)
        # This standard error holds where the spread varies, as it does for a rare column.
        se = np.sqrt(np.maximum(lagged_products(merged**2, lags), 1e-12 * products[0] ** 2))
        for product, is_clear in zip(products.T, (products > critical * se).T, strict=True):
            clear = np.append(0, np.flatnonzero(is_clear))
            reach = clear[np.argmax(np.diff(clear, append=lags + _QUIET) > _QUIET)]
            correlations, lag = product[1:] / max(product[0], TINY), np.arange(1, lags)
            # They count up to their reach, and then fade (Politis and White 2004). A trend's later
            # ones are negative and cancel the first, so the first run is also taken by itself.
            fading = correlations * np.clip(2 - lag / max(reach, 0.5), 0, 1)
            guesses = [fading, fading * np.cumprod(fading > 0)]
            longest = max(longest, *(scale * _needed(each, len(merged)) for each in guesses))
    return max(min(round(longest), total // (FEWEST_BLOCKS - 1)), 1)


def _needed(correlations: Floats, total: int) -> float:
    """Return the block for ``total`` periods, given their ``correlations`` from lag one on."""
    effect = max(1 + 2 * correlations.sum(), 1)
    mean_lag = max(2 * float(correlations @ np.arange(1, len(correlations) + 1)), 0) / effect
    # The second is where an AR(1) has lost all but a few thousandths of its correlation.
    return float(max(_PER_ROOT * math.sqrt(total * mean_lag), 3 * (effect - 1)))


def lagged_products(series: Floats, lags: int) -> Floats:
    """Return the (lag, series) sums of products of (period, series) values, from lag zero on."""
    size = scipy.fft.next_fast_len(len(series) + lags, real=True)
    spectrum = scipy.fft.rfft(series.T, size)
    return np.asarray(scipy.fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[:, :lags].T)
