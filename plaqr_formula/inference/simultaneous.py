"""Intervals and p-values that hold for several estimates at once.

This is the single-step method of Hothorn, Bretz and Westfall (2008): each t statistic is set
against the largest of the family. For all pairs of equal groups it is Tukey's.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..core.arrays import Floats
from ..core.chunks import ranges
from ..core.linalg import truncated_svd

_DIRECTIONS, _BINS = 50_000, 100


class MaxT:
    """The distribution of the largest absolute t statistic among some estimates.

    The statistics are a random length times a random direction. The length has an F distribution,
    so only directions are drawn. That makes small p-values smooth, and one estimate exact.

    Parameters
    ----------
    root
        Over (estimate, anything), such that ``root @ root.T`` is the covariance. Estimates whose
        error is NaN or zero are left out.
    df, seed
        The degrees of freedom of the errors, and the seed of the directions.
    """

    def __init__(self, root: Floats, df: int, seed: int) -> None:
        se = np.linalg.norm(root, axis=1)
        unit = root[se > 0] / se[se > 0, None]
        self._df, self._size, self._rank = df, 1, 1
        self._shares, self._reach = np.ones((2, 1))
        if len(unit) > 1:
            left, singular, _ = truncated_svd(unit)
            self._size, self._rank = len(unit), len(singular)
            rng, reach = np.random.default_rng(seed), []
            for part in ranges(_DIRECTIONS, max(1_000_000 // len(unit), 1)):
                z = rng.standard_normal((part.stop - part.start, self._rank))
                reach.append(
                    np.abs(z @ (left * singular).T).max(axis=1) / np.linalg.norm(z, axis=1)
                )
            largest = np.concatenate(reach)
            counts = np.histogram(largest, _BINS, (0, 1.01))[0]
            sums = np.histogram(largest, _BINS, (0, 1.01), weights=largest)[0]
            self._shares = counts[counts > 0] / len(largest)
            self._reach = sums[counts > 0] / counts[counts > 0]

    def p_value(self, t: Floats) -> Floats:
        """Return the chance that the largest statistic exceeds each of some in size."""
        alone = 2 * special.stdtr(self._df, -np.abs(t))
        lengths = (np.asarray(t)[..., None] / self._reach) ** 2 / self._rank
        together = special.fdtrc(self._rank, self._df, lengths) @ self._shares
        return np.clip(together, alone, np.minimum(self._size * alone, 1))  # Bonferroni's bound

    def critical(self, level: float) -> float:
        """Return the size that no statistic exceeds, with the probability ``level``."""
        low, high = -special.stdtrit(self._df, (1 - level) / 2 / np.array([1, self._size]))
        while high - low > 1e-10 * high:
            middle = (low + high) / 2
            low, high = (middle, high) if self.p_value(middle) > 1 - level else (low, middle)
        return float(high)
