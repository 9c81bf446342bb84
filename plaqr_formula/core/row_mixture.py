"""The quantiles of a population, from the quantiles of each of its rows."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from .arrays import Floats


class Mixture:
    """The average, under weights ``w``, of distributions with some (row, level) ``quantiles``.

    As in `QuantileFunction`, a row's quantiles are sorted, and are linear in the logit of the
    rising ``levels``, between them and beyond. So no tail is cut off.
    """

    def __init__(self, levels: Floats, quantiles: Floats, w: Floats) -> None:
        self._levels, self._logits, self._w = levels, special.logit(levels), w / w.sum()
        self._values = np.ascontiguousarray(np.sort(quantiles, axis=1).T)
        self._rows, self._steps = np.arange(len(w)), np.diff(self._logits)

    def cdf(self, y: float) -> float:
        """Return the share of the population at or under ``y``."""
        values, n = self._values, len(self._rows)
        passed = (values[1:-1] <= y).sum(axis=0, dtype=np.int16).astype(np.intp)
        at = passed * n + self._rows
        low, high = values.take(at), values.take(at + n)
        with np.errstate(all="ignore"):  # a flat tail ends the distribution
            share = np.fmin((y - low) / (high - low), np.inf)
            odds = np.exp(-self._logits.take(passed) - share * self._steps.take(passed))
        return float(self._w @ (1 / (1 + odds)))

    def quantile(self, tau: float, guess: float = np.nan) -> float:
        """Return the quantile at a ``tau`` within the levels. A good ``guess`` saves time."""
        from scipy.optimize import brentq

        excess = cache(lambda y: self.cdf(y) - tau)
        # It lies between the least and the greatest of the rows' own quantiles.
        low = float(self._values[np.searchsorted(self._levels, tau, "right") - 1].min())
        high = float(self._values[np.searchsorted(self._levels, tau)].max())
        if low < guess < high:
            low, high = (guess, high) if excess(guess) < 0 else (low, guess)
        if excess(low) >= 0 or excess(high) <= 0:
            return low if excess(low) >= 0 else high
        # A slope is a difference of two close quantiles, so it needs all the digits.
        return float(brentq(excess, low, high, xtol=1e-13, maxiter=2000))
