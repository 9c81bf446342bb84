"""The certificate's account of the rows outside a band, so that it need not read them each time.

It is worked out from the whole problem, and trusts neither the band nor what the engine was given.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.arrays import Floats, Ints, Mask
from ..core.problem import ByRow, Problem

ON_EITHER_SIDE = 1e-12  # a row this near the fit adds no more than that to the gap


class FarRows:
    """All rows but some ``rows`` of a ``problem`` at one tau, each with the dual of one side.

    ``is_below`` claims a side of the fit for every row. Any claim is safe: `crossed` tests it.
    Given (draw, row) ``factors``, these are the rows of `Problem.drawn`. Each axis of length 1
    below is then over the draws, and ``near`` has a spare row for each. So it is if ``problem``
    has draws for taus already.

    Attributes
    ----------
    near
        The problem on ``rows``, under the weights that they have in the whole. A last row
        without weight counts for nothing here. It spares the band a copy, to make room for its sum.
    gradient, level
        The (1, column) and (1,) products of the far rows' duals with the columns and the response.
    """

    def __init__(
        self, problem: Problem, rows: Ints, is_below: Mask, factors: Floats | None = None
    ) -> None:
        self.rows, self._problem, self._is_below = rows, problem, is_below
        self._duals = partial(_duals, problem, rows, is_below, factors)
        dual = self._duals(0.0)
        padded, w = np.append(rows, [0] * len(dual)), np.append(problem.w[rows], [0.0] * len(dual))
        self.near = replace(problem.on_rows(padded), w=w)
        if factors is not None:
            self.near = self.near.drawn(factors.take(padded, axis=1))
        self.gradient, self.level = problem.x.products(dual), np.dot(dual, problem.y)
        # Coefficients at which every side held, and how far they may move before one can change.
        self._safe: tuple[Floats, float] | None = None
        self._checked: tuple[Floats, Floats, Ints] | None = None

    def loss(self, coef: Floats) -> Floats:
        """Return their loss at some (1, column) coefficients, if none has `crossed`."""
        return np.asarray(self.level - np.vecdot(self.gradient, coef))

    def crossed(self, coef: Floats) -> Ints:
        """Return those that some coefficients put on the other side, in any draw."""
        if self._safe is not None and np.linalg.norm(coef - self._safe[0]) < self._safe[1]:
            return self.rows[:0]
        if self._checked is not None and self._checked[0] is coef:
            return self._checked[2]
        problem, residual = self._problem, self._problem.residual(coef)
        has_crossed = ((residual < 0) != self._is_below).any(axis=0)
        has_crossed[self.rows] = False
        rows, (lower, upper) = np.flatnonzero(has_crossed), problem.dual_bounds
        # A row without weight has but one dual.
        rows = rows[(lower[:, rows] < upper[:, rows]).any(axis=0)]
        wrong = rows[self._are_wrong(residual, rows).any(axis=0)]
        if self._safe is None and not len(rows) and len(coef) == 1:
            distance = distances(problem, residual[0])
            distance[self.rows] = np.inf
            self._safe = coef, float(distance.min())
        self._checked = coef, residual, wrong
        return wrong

    def holds(self, coef: Floats) -> Mask:
        """Mark the draws whose coefficients have `crossed` none."""
        rows = self.crossed(coef)
        return np.asarray(~self._are_wrong(self.residual(coef), rows).any(axis=1))

    def _are_wrong(self, residual: Floats, rows: Ints) -> Mask:
        """Mark where some rows' (1, row) residuals are clearly not on the side that is claimed."""
        return residual[:, rows] * np.where(self._is_below[rows], 1.0, -1.0) > ON_EITHER_SIDE

    def residual(self, coef: Floats) -> Floats:
        """Return the (1, row) residuals of all the rows, which `crossed` may just have found."""
        if self._checked is not None and self._checked[0] is coef:
            return self._checked[1]
        return self._problem.residual(coef)

    def by_row(self, coef: Floats, dual: Floats) -> Callable[[], ByRow]:
        """Return `Solution.by_row`, given the near rows' duals. It keeps no copy of those rows."""
        return partial(_by_row, self._problem, self._duals, coef, dual[:, : len(self.rows)])


def distances(problem: Problem, residual: Floats) -> Floats:
    """Return how far the coefficients must move for the fit to reach each row that has weight."""
    distance = np.abs(residual)
    distance /= problem.x.row_lengths
    if problem.n < len(distance):
        distance += problem.without_weight
    return distance


def _duals(
    problem: Problem, rows: Ints, is_below: Mask, factors: Floats | None, near: Floats | float
) -> Floats:
    dual = np.where(is_below, *problem.dual_bounds)
    if factors is not None:
        dual = dual * factors
    dual[:, rows] = near
    return dual


def _by_row(
    problem: Problem, duals: Callable[[Floats], Floats], coef: Floats, near: Floats
) -> ByRow:
    return ByRow(problem.residual(coef), duals(near))
