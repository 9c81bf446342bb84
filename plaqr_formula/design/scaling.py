"""Centre and scale a response, and map standardized coefficients back to the data's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.censoring import Censoring
from ..core.columns import Source
from ..core.losses import Loss
from ..core.moments import Moments
from ..core.problem import Problem
from ..core.smoothing import Smoothing
from ..core.stored_columns import standardized


@dataclass(frozen=True)
class Scaling:
    """How a problem was standardized.

    Attributes
    ----------
    x
        The centre and scale of each column.
    y_centre, y_scale
        The response is ``y_centre + y_scale * standardized``.
    intercept
        Whether the first column is an intercept. Without one to absorb them, all centres are zero.
    """

    x: Moments
    y_centre: float
    y_scale: float
    intercept: bool

    def restore(self, columns: Ints, values: Floats) -> tuple[Ints, Floats]:
        """Return one tau's sparse coefficients in the data's units.

        ``columns`` holds rising positions, and ``values`` their standardized coefficients. The
        result is such a pair too, and includes the intercept if the model has one.
        """
        values = values * (self.y_scale / self.x.scale[columns])
        if self.intercept:
            if not len(columns) or columns[0] != 0:
                columns, values = np.append(0, columns), np.append(0.0, values)
            values[0] += self.y_centre - self.x.centre[columns] @ values
        return columns, values

    def restored(self, smoothing: Smoothing | None, loss: Loss) -> Smoothing | None:
        """Return the roughness penalty of a standardized problem in the data's units."""
        return smoothing and smoothing.rescaled(self.x.scale, self.y_scale, loss.power)

    def standardized(self, smoothing: Smoothing | None, loss: Loss) -> Smoothing | None:
        """Invert `restored`."""
        return smoothing and smoothing.rescaled(1 / self.x.scale, 1 / self.y_scale, loss.power)

    def row(self, column: int) -> tuple[Floats, float, float]:
        """Return ``r, factor, offset`` that give one coefficient in the data's units.

        It is ``factor * (r @ b) + offset``, where ``b`` holds the standardized ones.
        """
        row = np.zeros(len(self.x.scale))
        if self.intercept and column == 0:
            row -= self.x.centre / self.x.scale
        row[column] = 1.0
        offset = self.y_centre if column == 0 else 0.0
        return row, self.y_scale / self.x.scale[column], offset


def standardize(
    sources: Sequence[Source],
    y: Floats,
    weights: Floats,
    loss: Loss,
    *,
    intercept: bool,
    censored: Floats | None = None,
) -> tuple[Problem, Scaling]:
    """Pose an unconstrained problem on standardized copies of the data.

    Parameters
    ----------
    sources
        The design's raw (row, column) blocks, from left to right.
    y, weights
        The response, and the rows' weights on any scale.
    loss
        It decides what the size of the response is.
    intercept
        Whether the first column is the intercept.
    censored
        As from `Blueprint.censored`.
    """
    w = weights / weights.max()  # so that the sum cannot overflow
    w /= w.sum()
    x = standardized(sources, w, intercept=intercept)
    y_centre = float(np.median(y)) if intercept else 0.0
    distances = np.abs(y - y_centre)
    y_scale = loss.typical_size(distances[distances > 0]) if distances.any() else 1.0
    problem = Problem(x, (y - y_centre) / y_scale, w, loss, y_scale)
    if censored is not None and censored.any():
        sign, taus = int(np.sign(censored.sum())), loss.quantiles("A censored response")
        problem = problem.with_censoring(Censoring.of(problem.y, w, censored != 0, sign, taus))
    return problem, Scaling(x.moments, y_centre, y_scale, intercept)
