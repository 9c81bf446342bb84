"""A response that is known only to lie beyond its recorded value, in some rows.

Such a row's mass is redistributed (Portnoy 2003; Wang and Wang 2009). If F is its chance of lying
below its censoring point, it keeps the weight (tau - F) / (1 - F) there, and the rest lies above
every fit. So a censored row differs from others only in the bounds of its dual. Censoring from the
left is the mirror image: here *levels* and residuals count towards the censored side.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from .arrays import Floats, Ints, Mask
from .losses import Bounds
from .tolerances import TINY


def kaplan_meier(values: Floats, is_censored: Mask, w: Floats) -> tuple[Floats, Floats, Ints]:
    """Return the distinct values, the chance of being at or under each, and each row's among them.

    A censored row lies above the events that it ties with. A row without weight adds nothing.
    """
    distinct, at = np.unique(values, return_inverse=True)
    return distinct, _cdf(at, is_censored, w), at


def _cdf(ranks: Ints, is_censored: Mask, w: Floats) -> Floats:
    at_risk = np.cumsum(np.bincount(ranks, w)[::-1])[::-1]
    hazard = np.bincount(ranks, w * ~is_censored) / np.maximum(at_risk, TINY)
    return 1 - np.cumprod(1 - np.minimum(hazard, 1))


@dataclass(frozen=True)
class Censoring:
    """Which rows of a problem are censored, and what a pilot model says of them.

    Attributes
    ----------
    is_censored
        Marks the rows.
    sign
        1 if their responses are at least the recorded ones, and -1 if at most.
    highest
        The highest level that is fitted. Beyond it, the chances are rough.
    chances, residual
        Each row's F under the pilot, and its residual from the pilot's `central` fit.
    columns
        The pilot's columns. Without any, the chances are those of the response alone.
    """

    is_censored: Mask
    sign: int
    highest: float
    chances: Floats
    residual: Floats
    columns: Ints

    @classmethod
    def of(
        cls, y: Floats, w: Floats, is_censored: Mask, sign: int, taus: Sequence[float]
    ) -> Censoring:
        """Return that of a response without covariates, which is to be fitted at some taus."""
        _, chances, at = kaplan_meier(sign * y, is_censored, w)
        highest = max(taus) if sign > 0 else 1 - min(taus)
        return cls(is_censored, sign, highest, chances[at], sign * y, np.empty(0, dtype=np.int64))

    def mirrored(self, taus: Floats | float) -> Floats:
        """Turn taus into levels, or levels into taus."""
        return np.asarray(taus if self.sign > 0 else 1 - taus)

    @property
    def central(self) -> float:
        """The tau that stands in for the median, which the follow-up may not reach."""
        return float(self.mirrored(min(self.highest, 0.5)))

    def on_rows(self, rows: Ints) -> Censoring:
        """Return it for some of the rows, with the chances as they are."""
        by_row = {
            name: getattr(self, name)[rows] for name in ("is_censored", "chances", "residual")
        }
        return replace(self, **by_row)

    def bounds(self, taus: Sequence[float]) -> Bounds:
        """Return the least and the greatest slope of each (tau, row) loss."""
        tau = np.array(taus)[:, None]
        kept = (self.mirrored(tau) - self.chances) / np.maximum(1 - self.chances, TINY)
        kept = np.where(self.is_censored, np.maximum(kept, 0.0), 1.0)
        if self.sign > 0:
            return tau - kept, np.broadcast_to(tau, kept.shape)
        return np.broadcast_to(tau - 1, kept.shape), tau - 1 + kept

    @cached_property
    def _ranked(self) -> tuple[Floats, Ints]:
        return np.unique(self.residual, return_inverse=True)

    def _noise(self, w: Floats) -> tuple[Floats, Floats]:
        """Return the residuals' rising values and their cdf. The unseen tail is on the last."""
        values, ranks = self._ranked
        seen = np.bincount(ranks, w) > 0
        return values[seen], np.append(_cdf(ranks, self.is_censored, w)[seen][:-1], 1.0)

    def noise_scale(self, w: Floats) -> float:
        """Estimate the SD of the noise from the side of the central fit that is seen."""
        (values, cdf), levels = self._noise(w), min(self.highest, 0.5) * np.array([0.5, 1.0])
        return float(np.ptp(values[np.searchsorted(cdf, levels)]) / np.ptp(special.ndtri(levels)))

    def pilot_at(self, taus: Sequence[float], w: Floats) -> tuple[Floats, Floats]:
        """Return the pilot's (tau, row) residuals, and the loss that it would have uncensored."""
        (values, cdf), levels = self._noise(w), self.mirrored(np.array(taus))
        shifts = values[np.searchsorted(cdf, levels)][:, None]
        rest = values - shifts
        seen = rest * (levels[:, None] - (rest < 0)) @ np.diff(cdf, prepend=0)
        # Where little of the tail is seen, the loss is at least that of normal noise.
        normal = np.exp(-(special.ndtri(levels) ** 2) / 2) / np.sqrt(2 * np.pi)
        return self.sign * (self.residual - shifts), np.maximum(seen, self.noise_scale(w) * normal)
