"""Find the quantiles that have clearly the wrong share of held-out responses below them."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, Mask
from ..core.censoring import kaplan_meier
from ..core.tolerances import TINY
from ..design.build import Design
from .folds import splitter_of
from .path.tuning import Path

# A response is tied with a quantile within this share of the responses' typical deviation. That is
# well over any engine's error, and a continuous response is so close once in a million rows.
TIED = 1e-6
_NEAR_ENOUGH = 0.2  # of the tail, so that very many rows do not raise a trifle


def shares_below(
    taus: Floats, residual: Floats, is_tied: Mask, w: Floats, censored: Floats
) -> tuple[Floats, Floats]:
    """Return the shares of (tau, row) residuals under zero and on it, by weights that sum to one.

    At a point mass a true quantile has less than tau under it and more than tau up to it. So as
    many of the rows that ``is_tied`` marks are counted as bring the first share nearest to tau.
    If any is ``censored``, as in `Blueprint.censored`, the shares are Kaplan-Meier's, or NaN where
    no row is followed as far as its quantile.
    """
    under, tied = ((residual < 0) & ~is_tied) @ w, is_tied @ w
    if sign := np.sign(censored.sum()):
        for t, signed in enumerate(np.where(is_tied, 0.0, sign * residual)):
            values, cdf, _ = kaplan_meier(signed, censored != 0, w)
            short, up_to = np.append(0.0, cdf)[[(values < 0).sum(), (values <= 0).sum()]]
            shares = short if sign > 0 else 1 - up_to, up_to - short
            under[t], tied[t] = shares if values[-1] >= 0 or cdf[-1] == 1 else (np.nan, np.nan)
    return np.clip(taus, under, under + tied), tied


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
    censored, followed = np.zeros(len(rows)), np.ones(len(taus))
    if (censoring := problem.censoring) is not None:
        censored = censoring.sign * censoring.is_censored[rows].astype(float)
        is_short = censoring.sign * residual < 0
        is_under = is_short & (censored == 0)
        # The rows that are lost before their quantile leave fewer to place it.
        followed = np.clip(~is_short @ w / (1 - censoring.mirrored(taus)), TINY, 1)
    below = shares_below(taus, residual, np.abs(residual) <= TIED, w, censored)[0]
    parts = (is_under - (is_under @ w)[:, None]) * w
    together = splitter_of(design).variance_of_sum(parts.T, rows)
    variance = np.maximum(taus * (1 - taus) * (w @ w), together)
    is_off = is_clearly_off(below, taus, np.sqrt(variance / followed))
    return dict(zip(taus[is_off].tolist(), below[is_off].tolist(), strict=True))
