"""A quick fit with the loss's kink rounded off, which gives the tuning a curvature to work with."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ...core.arrays import Floats
from ...core.problem import Problem

_MOST_STEPS = 20


@dataclass(frozen=True)
class SoftenedFit:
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
    residual = problem.y - x.combine(coef[None])
    scale = spread(problem, residual[0]) / math.sqrt(1 - used)
    width = scale * used ** (1 / 3)  # the rate of the best bandwidth (Kaplan and Sun 2017)
    # Far from the fit the curvature vanishes, and a step that trusted it would be enormous.
    least = 1e-3 * scale ** (loss.power - 2)
    slopes, curvatures = loss.softened(residual, width)
    for _ in range(_MOST_STEPS):
        descent = x.products(w * slopes)[0] - ridge * coef
        hessian = x.gram(w * (curvatures[0] + least))
        step = linalg.lapack.dpotrs(damped_factor(hessian, ridge)[0], descent)[0]
        change = x.combine(step[None])
        for length in 0.5 ** np.arange(30):
            slopes, curvatures = loss.softened(residual - length * change, width)
            rise = (ridge * (coef + length * step)) @ step - (w * slopes[0]) @ change[0]
            if rise <= 0.3 * (descent @ step):  # not far past the lowest point
                break
        coef, residual = coef + length * step, residual - length * change
        if descent @ step < 0.2 * scale**loss.power * (w @ w):  # far below the noise
            break
    return SoftenedFit(coef, slopes[0], max(float(w @ curvatures[0]), least / 100))


def spread(problem: Problem, residual: Floats) -> float:
    """Return the SD of a normal law that is as wide as the residuals are on the side of tau."""
    (tau,), ordered = problem.loss.as_check_loss().taus, np.sort(residual[problem.w > 0])
    levels = np.array([min(tau, 0.25), max(tau, 0.75), 0.05, 0.95])
    quantiles = np.interp(levels * (len(ordered) - 1), np.arange(len(ordered)), ordered)
    near, far = np.diff(quantiles)[::2] / np.diff(special.ndtri(levels))[::2]
    # In a point mass the near ones coincide, and a share of the wider distance stands in.
    return max(float(near), 0.2 * float(far), 1e-4)


def damped_factor(matrix: Floats, ridge: Floats) -> tuple[Floats, Floats]:
    """Return the upper Cholesky factor of a matrix plus a ridge, and the ridge as it was added.

    It is raised a little, since the columns may be aliased.
    """
    damping = 1e-12 * (1 + matrix.diagonal().max())
    while True:
        factor, failed = linalg.lapack.dpotrf(matrix + np.diag(ridge + damping))
        if not failed or damping > 1:
            return factor, ridge + damping
        damping *= 100
