"""Keep a problem bounded in which some rows pull the fit one way without end, as censored ones do.

If too few other rows hold it back, no minimum exists: some quantile lies beyond the data. Each such
pull is then moved to a copy of its row with a response far away (Wang and Wang 2009). The fit stops
there, and the coefficients that did not run away are those of the limit.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.columns import Columns
from ..core.problem import BEYOND, ByRow, Problem, Solution

_FAR = 1e3  # times the largest response


def pulls(problem: Problem) -> Floats:
    """Return the part of each (tau, row) slope that is the same on both sides of the fit."""
    return np.asarray(np.clip(0.0, *problem.slope_bounds))


def _height(problem: Problem) -> float:
    return _FAR * max(float(np.abs(problem.y).max()), 1.0)


def has_run_away(problem: Problem, fitted: Floats) -> bool:
    """Whether only a ceiling has stopped a fit with these values."""
    return bool(np.abs(fitted).max() > _height(problem) / 2)


class _RepeatedRows(Columns):
    """Some ``rows`` of the columns ``x``, which may repeat. Nothing is copied."""

    def __init__(self, x: Columns, rows: Ints) -> None:
        self._x, self.rows, self.moments = x, rows, x.moments

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self._x.shape[1]

    def take(self, columns: Ints | slice = slice(None), rows: Ints | None = None) -> Floats:
        return self._x.take(columns)[self.rows if rows is None else self.rows[rows]]

    def part(self, columns: Ints) -> Columns:
        return _RepeatedRows(self._x.part(columns), self.rows)

    def summed(self, duals: Floats) -> Floats:
        """Add up the copies of each row in a (vector, row) batch."""
        return np.array([np.bincount(self.rows, dual, self._x.shape[0]) for dual in duals])

    def products(self, duals: Floats) -> Floats:
        return self._x.products(self.summed(duals))

    def combine(self, coef: Floats) -> Floats:
        return self._x.combine(coef)[:, self.rows]


def with_ceiling(problem: Problem) -> Problem:
    """Return a bounded problem, whose optimum is that of ``problem`` if this has one."""
    pull, (lower, upper) = pulls(problem), problem.slope_bounds
    copied = np.flatnonzero(pull.any(axis=0) & (problem.w > 0))
    rows, moved = np.append(np.arange(len(problem.y)), copied), pull[:, copied]
    far = _height(problem) * np.sign(moved.sum(axis=0))
    bounds = (
        np.hstack([lower - pull, np.minimum(moved, 0.0)]),
        np.hstack([upper - pull, np.maximum(moved, 0.0)]),
    )
    x, y = _RepeatedRows(problem.x, rows), np.append(problem.y, far)
    return replace(problem, x=x, y=y, w=problem.w[rows], row_bounds=bounds, censoring=None)


def without_ceiling(problem: Problem, bounded: Problem, found: Solution) -> Solution:
    """Return a solution of `with_ceiling` for the ``problem`` itself, marking where it ran away."""
    assert isinstance(bounded.x, _RepeatedRows)
    n = len(problem.y)
    residual, dual = found.residual[:, :n], bounded.x.summed(found.dual)
    ran_away = (found.residual[:, n:] / bounded.y[n:] < 0.5).any(axis=1)
    return replace(
        found,
        loss=problem.losses(residual) @ problem.w,
        status=tuple(np.where(ran_away, BEYOND, found.status).tolist()),
        by_row=partial(ByRow, residual, dual, None, found.rows.shape),
    )
