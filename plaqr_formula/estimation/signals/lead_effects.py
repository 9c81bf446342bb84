"""The effects of some columns, each given the others, with intervals that invert the score test."""

from __future__ import annotations

import numpy as np
import scipy
from scipy import special

from ...core.arrays import Floats
from .likelihood import Likelihood

_ENDLESS = 1e6  # standard errors; an end that runs so far is taken to be infinite


def effects(likelihood: Likelihood, x: Floats, level: float) -> Floats:
    """Return the estimates, lower ends and upper ends for (row, column) values, over (tau, column).

    They are NaN for a column that the others span. The ends need no density, so they hold where
    the spread of the response varies.
    """
    base, columns = likelihood.base, likelihood.lifted(np.ascontiguousarray(x.T))
    columns = columns - likelihood.products(columns, base) @ base
    basis = np.vstack([base, likelihood.orthonormal(columns)])
    inside = likelihood.products(columns, basis)
    duals = np.linalg.pinv(inside, 1e-6).T  # each turns a fit's coordinates into one coefficient
    start = likelihood.products(-likelihood.origin, basis)
    best = _minimum(likelihood, basis, start, np.zeros_like(start))

    found = np.full((3, len(start), len(columns)), np.nan)
    rows, n = likelihood.candidates.dependence, len(likelihood.w)
    scores = likelihood.scores(likelihood.origin + best @ basis) * likelihood.w
    critical = special.stdtrit(max(rows.units - 1, 1), (1 + level) / 2)
    for at in np.flatnonzero(np.isclose((duals * inside).sum(axis=1), 1)).tolist():
        dual = duals[at]
        direction = dual / np.linalg.norm(dual)
        # As in the tests, the variance that the rows or clusters show can only widen an interval.
        seen = rows.variances((scores * (direction @ basis[:, :n])).T)
        pull = critical * np.sqrt(np.maximum(likelihood.score_variance, seen))[:, None] * direction
        found[0, :, at] = best @ dual
        for end, sign in ((1, -1), (2, 1)):
            moved = _minimum(likelihood, basis, best, sign * pull) @ dual
            found[end, :, at] = np.where(np.isnan(moved), sign * np.inf, moved)
    return np.where(likelihood.is_in_point_mass[:, None], np.nan, found)


def _minimum(likelihood: Likelihood, basis: Floats, start: Floats, pull: Floats) -> Floats:
    """Return the (tau, vector) coordinates at which the slope of the loss is ``pull``.

    They are NaN at a tau whose loss is nowhere so steep.
    """
    weight, origin = likelihood.weight, likelihood.origin
    unit = 1 / np.sqrt(weight * likelihood.density)[:, None]

    def objective(flat: Floats, t: int) -> tuple[float, Floats]:
        point = start.copy()
        point[t] += flat * unit[t]
        change = origin + point @ basis
        value = likelihood.loss(change[:, None])[t, 0] - pull[t] @ point[t]
        slope = -(basis @ likelihood.descent(change)[t] + pull[t]) * unit[t]
        return weight[t] * value, weight[t] * slope

    found, still = start.copy(), np.zeros(len(basis))
    bounds, settings = scipy.optimize.Bounds(-_ENDLESS, _ENDLESS), {"gtol": 1e-4, "ftol": 0.0}
    for t in range(len(start)):
        step = scipy.optimize.minimize(
            objective, still, (t,), "L-BFGS-B", jac=True, bounds=bounds, options=settings
        ).x
        found[t] += step * unit[t] if np.abs(step).max() < _ENDLESS / 2 else np.nan
    return found
