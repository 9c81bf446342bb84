"""A distribution for each row, given by its quantiles at a grid of levels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .arrays import Floats, Mask
from .tolerances import ROUNDING

_TAIL_SHARE = 8  # a tail's slope is taken over this share of the grid


@dataclass(frozen=True)
class QuantileFunction:
    """Quantiles that are linear in logit(tau) between the levels, and beyond them.

    That makes both tails exponential. Every result is exact for this function, and is NaN for a row
    with a NaN.

    Attributes
    ----------
    taus
        The rising levels.
    values
        Over (row, level): the quantiles, which never fall along a row.
    slopes
        Over (row, level + 1): the slope against logit(tau) below each level, and above the last.
    """

    taus: Floats
    values: Floats
    slopes: Floats

    @classmethod
    def through(cls, taus: Floats, values: Floats) -> QuantileFunction:
        """Sort each row's quantiles (Chernozhukov et al. 2010), and join them."""
        values = np.where(
            np.isnan(values).any(axis=1, keepdims=True), np.nan, np.sort(values, axis=1)
        )
        u, reach = special.logit(taus), max(len(taus) // _TAIL_SHARE, 2)
        low = (values[:, reach] - values[:, 0]) / (u[reach] - u[0])
        high = (values[:, -1] - values[:, -1 - reach]) / (u[-1] - u[-1 - reach])
        return cls(taus, values, np.column_stack([low, np.diff(values, axis=1) / np.diff(u), high]))

    def quantile(self, q: Floats) -> Floats:
        """Return the quantiles at the (row, point) levels ``q``, which lie between 0 and 1."""
        piece = np.searchsorted(self.taus, q)
        at, rows = np.maximum(piece - 1, 0), np.arange(len(self.values))[:, None]
        step = special.logit(q) - special.logit(self.taus)[at]
        return np.asarray(self.values[rows, at] + self.slopes[rows, piece] * step)

    def cdf(self, y: Floats, *, strictly: bool = False) -> Floats:
        """Return the chance of a value at or under each (row, point) of ``y``, or only under."""
        # Fits that pass through the same tied response differ in their rounding.
        slack = 1e-10 * np.abs(self.values).max(axis=1, keepdims=True)
        piece = np.zeros(y.shape, dtype=np.int64)
        for level in self.values.T:
            piece += level[:, None] < y - slack if strictly else level[:, None] <= y + slack
        at, rows = np.maximum(piece - 1, 0), np.arange(len(self.values))[:, None]
        slope, rise = self.slopes[rows, piece], y - self.values[rows, at]
        is_flat = slope <= slack  # only a tail can be: the distribution ends there
        step = np.where(
            is_flat, np.where(piece > 0, np.inf, -np.inf), rise / np.where(is_flat, 1, slope)
        )
        return np.where(np.isnan(rise), np.nan, special.expit(special.logit(self.taus)[at] + step))

    def zscore(self, y: Floats) -> Floats:
        """Return the normal score of each (row, point) of ``y``. A tie takes its mid-rank."""
        return np.asarray(special.ndtri((self.cdf(y) + self.cdf(y, strictly=True)) / 2))

    def mean(self) -> Floats:
        """Return each row's mean."""
        return self._integral_above(np.zeros(len(self.values)))

    def crps(self, y: Floats) -> Floats:
        """Return each row's continuous ranked probability score at its value of ``y``.

        That is twice the check loss, integrated over tau.
        """
        t, u, below = self.taus, special.logit(self.taus), self.cdf(y[:, None])[:, 0]
        # These are the integrals of tau times each hinge, and times the line of the lower tail.
        hinges = (1 - t**2 * u - t - np.log1p(-t)) / 2 - u * (1 - t**2) / 2
        line = (self.values[:, 0] + self.slopes[:, 0] * (1 - u[0])) / 2
        weighted = line + np.diff(self.slopes, axis=1) @ hinges
        return np.asarray(2 * (y / 2 - weighted - y * (1 - below) + self._integral_above(below)))

    def _integral_above(self, start: Floats) -> Floats:
        """Integrate each row's quantiles over the levels above its ``start``.

        The function is the line of its lower tail, plus a hinge at each level.
        """
        u, begins = special.logit(self.taus), np.maximum(start[:, None], self.taus)
        hinges = _entropy(begins) - u * (1 - begins)
        line = (self.values[:, 0] - self.slopes[:, 0] * u[0]) * (1 - start)
        line += self.slopes[:, 0] * _entropy(start)
        return np.asarray(line + (np.diff(self.slopes, axis=1) * hinges).sum(axis=1))


@dataclass(frozen=True)
class Piled(QuantileFunction):
    """The same for a response that piles up at a ``floor``, or ``is_whole``, as a count is.

    The smooth function then describes a value that is rounded, and raised to the floor. The mean
    and the score are sums over a fine grid.
    """

    floor: float = -np.inf
    is_whole: bool = False

    def quantile(self, q: Floats) -> Floats:
        """Return the quantiles at the (row, point) levels ``q``."""
        smooth = super().quantile(q)
        return np.maximum(np.ceil(smooth - 0.5) + 0.0 if self.is_whole else smooth, self.floor)

    def cdf(self, y: Floats, *, strictly: bool = False) -> Floats:
        """Return the chance of a value at or under each (row, point) of ``y``, or only under."""
        if self.is_whole:
            most = np.ceil(y) - 1 if strictly else np.floor(y)
            return super().cdf(most + 0.5) * (most >= self.floor)
        return super().cdf(y, strictly=strictly) * (y > self.floor if strictly else y >= self.floor)

    def _average(self, of: Callable[[Floats, Floats], Floats]) -> Floats:
        """Average a function of the (row, point) levels and their quantiles over all levels."""
        parts = np.split((np.arange(2000) + 0.5) / 2000, 40)
        levels = (np.broadcast_to(part, (len(self.values), len(part))) for part in parts)
        return np.asarray(sum(of(q, self.quantile(q)).sum(axis=1) for q in levels) / 2000)

    def mean(self) -> Floats:
        """Return each row's mean."""
        return self._average(lambda _, values: values)

    def crps(self, y: Floats) -> Floats:
        """Return each row's continuous ranked probability score at its value of ``y``."""
        return 2 * self._average(
            lambda q, values: (y[:, None] - values) * (q - (y[:, None] < values))
        )


@dataclass(frozen=True)
class PartlyKnown(Piled):
    """The same for a censored response: NaN past the levels on that side, or past its ``end``.

    ``sign`` is as in `Censoring`. Without that tail there is no mean and no score.
    """

    sign: int = 1
    end: float = np.inf

    def _is_hidden(self, q: Floats, y: Floats) -> Mask:
        last = self.taus[-1 if self.sign > 0 else 0]
        return lies_past(q, last, self.sign) | lies_past(y, self.end, self.sign)

    def quantile(self, q: Floats) -> Floats:
        """Return the quantiles at the (row, point) levels ``q``."""
        y = super().quantile(q)
        return np.where(self._is_hidden(q, y), np.nan, y)

    def cdf(self, y: Floats, *, strictly: bool = False) -> Floats:
        """Return the chance of a value at or under each (row, point) of ``y``, or only under."""
        q = super().cdf(y, strictly=strictly)
        return np.where(self._is_hidden(q, y), np.nan, q)


def lies_past(values: Floats, end: float, sign: int) -> Mask:
    """Mark the values that are above ``end``, or with a negative ``sign`` under it."""
    return sign * (values - end) > ROUNDING * (abs(end) or 1)


def _entropy(tau: Floats) -> Floats:
    """Return the integral of the logit from tau to 1."""
    return np.asarray(special.entr(tau) + special.entr(1 - tau))
