"""The penalty on the roughness of curves, which stays the same along a path of lambdas."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Smoothing:
    """``ridge * b**2 / 2 + l1 * |b|``, summed over some columns.

    Each curve's basis is chosen so that its roughness has this form. The other attributes say
    what the penalty means for the precision of a fit.

    Attributes
    ----------
    columns
        The positions of the penalized columns. All other arrays are over (tau, these columns).
    ridge, l1
        The weights. Each column has one of the two, or neither if it is held at zero.
    share
        How much of a degree of freedom each column is worth under the penalty.
    curvature
        The mean second derivative of the loss; for the check loss, the density at the quantile.
    dispersion
        The objective divided by this is on the scale of a log-likelihood. The penalty divided by
        it is then the log of a prior.
    """

    columns: Ints
    ridge: Floats
    l1: Floats
    share: Floats
    curvature: Floats
    dispersion: Floats

    def _cut(self, columns: Ints, part: tuple[slice | list[int], slice | Ints]) -> Smoothing:
        arrays = self.ridge, self.l1, self.share, self.curvature, self.dispersion
        return Smoothing(columns, *(array[part] for array in arrays))

    def part(self, positions: Sequence[int]) -> Smoothing:
        """Return the penalty at some positions along tau."""
        return self._cut(self.columns, (list(positions), slice(None)))

    def on_columns(self, columns: Ints) -> Smoothing | None:
        """Return the penalty of a design that holds only ``columns``, or None if it has none."""
        _, there, here = np.intersect1d(columns, self.columns, return_indices=True)
        return self._cut(there, (slice(None), here)) if len(here) else None

    def rescaled(self, columns: Floats, response: float, power: int) -> Smoothing:
        """Return the same penalty in other units.

        All the design's ``columns``, and the ``response``, are multiplied by these factors.
        ``power`` is that of the loss.
        """
        loss, ratio = response**power, columns[self.columns] / response
        return Smoothing(
            self.columns,
            self.ridge * loss * ratio**2,
            self.l1 * loss * ratio,
            self.share,
            self.curvature * response ** (power - 2),
            self.dispersion * loss,
        )

    def for_least_squares(self) -> Smoothing:
        """Return the penalty that smooths a least-squares fit as much as this one does its own."""
        by = self.curvature
        return Smoothing(
            self.columns, self.ridge / by, self.l1 / by, self.share, by / by, self.dispersion / by
        )

    def value(self, coef: Floats) -> Floats:
        """Return each tau's penalty on the design's (tau, column) coefficients."""
        b = coef[:, self.columns]
        return np.asarray((self.ridge * b**2 / 2 + self.l1 * np.abs(b)).sum(axis=1))

    def discount(self, coef: Floats) -> Floats:
        """Return how far each of the design's (tau, column) coefficients is from a whole df.

        Under an L1 penalty, a coefficient counts in full if it is nonzero (Zou, Hastie and
        Tibshirani 2007).
        """
        discount, is_zero = np.zeros(coef.shape), coef[:, self.columns] == 0
        discount[:, self.columns] = np.where(self.l1 > 0, is_zero, 1 - self.share)
        return discount

    @property
    def is_held(self) -> Mask:
        """Mark the coefficients whose penalty is so heavy that they are held at zero instead."""
        return (self.ridge == 0) & (self.l1 == 0)

    @property
    def as_ridge(self) -> Floats:
        """The ridge whose prior has the same variance as this penalty's."""
        ridge = self.ridge + self.l1**2 / (2 * self.dispersion)
        return np.where(self.is_held, 1e9 * self.curvature, ridge)


def smoothed_columns(smoothing: Smoothing | None, width: int) -> Mask:
    """Mark those of a design's ``width`` columns that are under a roughness penalty."""
    marks = np.zeros(width, dtype=bool)
    if smoothing is not None:
        marks[smoothing.columns] = True
    return marks
