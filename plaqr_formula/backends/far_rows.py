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

    Attributes
    ----------
    near
        The problem on ``rows``, under the weights that they have in the whole. A last row
        without weight counts for nothing here. It spares the band a copy, to make room for its sum.
    gradient, level
        The (1, column) and (1,) products of the far rows' duals with the columns and the response.
    """

    def __init__(self, problem: Problem, rows: Ints, is_below: Mask) -> None:
        self.rows, self._problem, self._is_below = rows, problem, is_below
        self.near = replace(problem.on_rows(np.append(rows, 0)), w=np.append(problem.w[rows], 0.0))
        dual = _duals(problem, rows, is_below, 0.0)
        self.gradient, self.level = problem.x.products(dual), dual @ problem.y
        # Coefficients at which every side held, and how far they may move before one can change.
        self._safe: tuple[Floats, float] | None = None
        self._checked: tuple[Floats, Floats, Ints] | None = None

    def loss(self, coef: Floats) -> Floats:
        """Return their loss at some (1, column) coefficients, if none has `crossed`."""
        return np.asarray(self.level - np.vecdot(self.gradient, coef))

    def crossed(self, coef: Floats) -> Ints:
        """Return those that some coefficients put on the other side."""
        if self._safe is not None and np.linalg.norm(coef - self._safe[0]) < self._safe[1]:
            return self.rows[:0]
        if self._checked is not None and self._checked[0] is coef:
            return self._checked[2]
        problem, residual = self._problem, self._problem.residual(coef)[0]
        has_crossed = (residual < 0) != self._is_below
        has_crossed[self.rows] = False
        rows, (lower, upper) = np.flatnonzero(has_crossed), problem.dual_bounds
        rows = rows[lower[0, rows] < upper[0, rows]]  # a row without weight has but one dual
        wrong = rows[np.abs(residual[rows]) > ON_EITHER_SIDE]
        if self._safe is None and not len(rows):
            distance = distances(problem, residual)
            distance[self.rows] = np.inf
            self._safe = coef, float(distance.min())
        self._checked = coef, residual, wrong
        return wrong

    def residual(self, coef: Floats) -> Floats:
        """Return the residuals of all the rows, which `crossed` may just have found."""
        if self._checked is not None and self._checked[0] is coef:
            return self._checked[1]
        return np.asarray(self._problem.residual(coef)[0])

    def by_row(self, coef: Floats, dual: Floats) -> Callable[[], ByRow]:
        """Return `Solution.by_row`, given the near rows' duals. It keeps no copy of those rows."""
        return partial(_by_row, self._problem, self.rows, self._is_below, coef, dual[:, :-1])


def distances(problem: Problem, residual: Floats) -> Floats:
    """Return how far the coefficients must move for the fit to reach each row that has weight."""
    distance = np.abs(residual)
    distance /= problem.x.row_lengths
    if problem.n < len(distance):
        distance += problem.without_weight
    return distance


def _duals(problem: Problem, rows: Ints, is_below: Mask, near: Floats | float) -> Floats:
    dual = np.where(is_below, *problem.dual_bounds)
    dual[:, rows] = near
    return dual


def _by_row(problem: Problem, rows: Ints, is_below: Mask, coef: Floats, near: Floats) -> ByRow:
    return ByRow(problem.residual(coef), _duals(problem, rows, is_below, near))
