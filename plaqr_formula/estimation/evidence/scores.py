"""Regression rank scores (Gutenbrunner and Jureckova 1992): the duals of an unpenalized fit."""

from __future__ import annotations

import numpy as np
import scipy

from ...core.arrays import Floats, Mask
from ...core.linalg import truncated_svd
from ...core.problem import Problem, Solution
from ...core.tolerances import ROUNDING, ZERO_RESIDUAL


def rank_scores(problem: Problem, solution: Solution, in_model: Mask) -> Floats:
    """Return the (tau, row) slope of the loss, for a free fit of the columns ``in_model``.

    Under the check loss it is the row's upper bound above the fit, its lower bound below it, and in
    between on it.
    """
    scores = solution.dual / problem.w
    lower, upper = problem.slope_bounds
    for t, residual in enumerate(solution.residual):
        on_fit = np.flatnonzero(np.abs(residual) < ZERO_RESIDUAL)
        if problem.loss.is_piecewise_linear and len(on_fit) > in_model.sum():
            x, w = problem.x.take(np.flatnonzero(in_model), on_fit), problem.w[on_fit]
            bounds = lower[t, on_fit], upper[t, on_fit]
            scores[t, on_fit] = _evened_out(x, w, scores[t, on_fit], *bounds)
    return scores


def hidden_variances(problem: Problem, scores: Floats) -> Floats:
    """Estimate what censoring takes from the variance of each of some (tau, row) scores.

    A censored row's score stands for its chance of lying below the fit. It lacks the variance that
    is left given that chance.
    """
    if problem.censoring is None:
        return np.zeros(scores.shape)
    below = np.clip(np.array(problem.loss.labels)[:, None] - scores, 0, 1)
    return np.asarray(problem.censoring.is_censored * below * (1 - below))


def relative_variances(problem: Problem, scores: Floats) -> Floats | None:
    """Estimate each (tau, row) score's variance over their mean, if censoring makes them differ."""
    if problem.censoring is None:
        return None
    tau = np.array(problem.loss.labels)[:, None]
    variances = tau * (1 - tau) - hidden_variances(problem, scores)
    # Where the mean is lost in its own noise, the squares of the scores show it.
    least = np.mean(scores**2, axis=1, keepdims=True) / 2 + ROUNDING
    return np.asarray(variances / np.maximum(variances.mean(axis=1, keepdims=True), least))


def _evened_out(x: Floats, w: Floats, scores: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return the scores of least size that balance the same (row, column) block ``x``.

    Where responses tie on the fit, many duals are optimal, and a solver's choice depends on the
    order of the rows. This one treats equal rows equally, as mid-ranks do. It has the form
    ``clip(x @ m)``, and the multipliers ``m`` minimize a smooth convex function.
    """
    w = w / w.sum()
    root = np.sqrt(w)[:, None]
    basis = truncated_svd(x * root, ROUNDING, relative=True)[0] / root
    if not basis.shape[1]:
        return np.zeros(len(w))
    target = (w * scores) @ basis

    def objective(multipliers: Floats) -> tuple[float, Floats]:
        free = basis @ multipliers
        even = np.clip(free, lower, upper)
        return w @ (even * (free - even / 2)) - multipliers @ target, (w * even) @ basis - target

    settings = {"gtol": 1e-9, "ftol": 1e-15}
    found = scipy.optimize.minimize(
        objective, target, jac=True, method="L-BFGS-B", options=settings
    )
    return np.clip(basis @ found.x, lower, upper)
