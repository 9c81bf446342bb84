"""Find the quantiles that have clearly the wrong share of held-out responses below them."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, Mask
from ..design.build import Design
from .folds import splitter_of
from .path.tuning import Path

# A response is tied with a quantile within this share of the responses' typical deviation. That is
# well over any engine's error, and a continuous response is so close once in a million rows.
TIED = 1e-6
_NEAR_ENOUGH = 0.2  # of the tail, so that very many rows do not raise a trifle


def shares_below(taus: Floats, residual: Floats, is_tied: Mask, w: Floats) -> Floats:
    """Return the share of (tau, row) residuals under zero, by weights ``w`` that sum to one.

    At a point mass a true quantile has less than tau under it and more than tau up to it. So as
    many of the rows that ``is_tied`` marks are counted as bring the share nearest to tau.
    """
    under = ((residual < 0) & ~is_tied) @ w
    return np.clip(taus, under, under + is_tied @ w)


def is_clearly_off(below: Floats, taus: Floats, error: Floats) -> Mask:
    """Mark the shares ``below`` that miss their ``taus`` by two of their ``error``, and matter."""
    return np.abs(below - taus) > np.maximum(2 * error, _NEAR_ENOUGH * np.minimum(taus, 1 - taus))


def misplaced_quantiles(design: Design, path: Path) -> dict[float, float]:
    """Return the held-out share below each tau at which a cross-validated path is clearly off."""
    problem, residual = design.problem, path.held_out
    if residual is None or not problem.loss.fits_quantiles:
        return {}
    rows = np.flatnonzero(~np.isnan(residual[0]))
    taus, residual = np.array(problem.loss.labels), residual[:, rows]
    w, is_under = problem.w[rows] / problem.w[rows].sum(), residual < 0
    below = shares_below(taus, residual, np.abs(residual) <= TIED, w)
    parts = (is_under - (is_under @ w)[:, None]) * w
    together = splitter_of(design).variance_of_sum(parts.T, rows)
    variance = np.maximum(taus * (1 - taus) * (w @ w), together)
    is_off = is_clearly_off(below, taus, np.sqrt(variance))
    return dict(zip(taus[is_off].tolist(), below[is_off].tolist(), strict=True))
