"""A quick fit with the loss's kink rounded off, which gives the tuning a curvature to work with."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats
from ...core.linalg import damped_solve
from ...core.problem import Problem
from ...core.scale import quantile_scale

_MOST_STEPS = 20
_FARTHEST = 2  # scales of the residuals: the longest step under censoring, after which a fit stops


class SoftenedFit(NamedTuple):
    """The minimum of a softened loss plus a ridge, at one tau.

    Attributes
    ----------
    coef
        The coefficients.
    slopes, curvature
        The loss's first derivative in each row, and the weighted mean of its second.
    """

    coef: Floats
    slopes: Floats
    curvature: float


def fit_softened(problem: Problem, ridge: Floats, start: Floats, used: float) -> SoftenedFit:
    """Take Newton steps on a one-tau ``problem`` under a ``ridge``, from coefficients ``start``.

    ``used`` is the share of the rows' degrees of freedom that the fit takes up.
    """
    x, w, loss, coef = problem.x, problem.w, problem.loss, start
    residual = problem.residual(coef[None])
    scale = residual_scale(problem, residual[0]) / math.sqrt(1 - used)
    width = scale * used ** (1 / 3)  # the rate of the best bandwidth (Kaplan and Sun 2017)
    # Far from the fit the curvature vanishes, and a step that trusted it would be enormous.
    least = 1e-3 * scale ** (loss.power - 2)
    slopes, curvatures = problem.softened(residual, width)
    for _ in range(_MOST_STEPS):
        descent = x.products(w * slopes)[0] - ridge * coef
        hessian = x.gram(w * (curvatures[0] + least))
        step = damped_solve(hessian, ridge, descent)
        change = x.combine(step[None])
        # Censored rows' chances hold only near the fit. Far off, they may pull it without end.
        moved = 0.0 if problem.censoring is None else np.abs(change[0, w > 0]).max()
        excess = max(moved / (_FARTHEST * scale), 1.0)
        for length in 0.5 ** np.arange(30) / excess:
            slopes, curvatures = problem.softened(residual - length * change, width)
            rise = (ridge * (coef + length * step)) @ step - (w * slopes[0]) @ change[0]
            if rise <= 0.3 * (descent @ step):  # not far past the lowest point
                break
        coef, residual = coef + length * step, residual - length * change
        if excess > 1 or descent @ step < 0.2 * scale**loss.power * (w @ w):  # far below the noise
            break
    return SoftenedFit(coef, slopes[0], max(float(w @ curvatures[0]), least / 100))


def residual_scale(problem: Problem, residual: Floats) -> float:
    """Return the scale of a one-tau problem's residuals, in the uncensored rows with weight."""
    is_seen = problem.w > 0
    if problem.censoring is not None and (is_seen & ~problem.censoring.is_censored).any():
        is_seen &= ~problem.censoring.is_censored
    return quantile_scale(residual[is_seen], *problem.loss.as_check_loss().taus)
