"""Information criteria, and the choice of lambda from any criterion."""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np

from ..core.problem import Floats, Mask, Problem

_GROSS = 50  # times the distance between the response's 5% and 95% points


def tail_factor(tau: float) -> float:
    """Return how much more a useless column lowers the log loss at tau than at the median."""
    normal = NormalDist()
    return tau * (1 - tau) / normal.pdf(normal.inv_cdf(tau)) ** 2 / (math.pi / 2)


def price_of_df(rule: str, problem: Problem, candidates: int) -> Floats:
    """Return what one degree of freedom adds to the criterion at each tau."""
    n = problem.n
    if rule == "aic":
        multiplier = 2.0
    elif rule == "bic" or candidates < 3:  # log(p) would make QBIC charge little or nothing
        multiplier = math.log(n)
    else:
        multiplier = math.log(candidates) * math.log(math.log(max(n, 8)))
    if problem.squared:
        return np.array([multiplier / n])
    factors = [tail_factor(tau) if rule == "tqbic" else 1.0 for tau in problem.taus]
    return np.array(factors) * multiplier / (2 * n)


def log_loss(problem: Problem, loss: Floats, unit: float) -> Floats:
    """Return the log of the summed check losses, or of the residual sum of squares."""
    floor = 1e-24 if problem.squared else 1e-12  # exact fits tie, and the smallest then wins
    total = np.maximum(loss, floor) * problem.n * (2 if problem.squared else 1)
    return np.log(total) + math.log(unit)


def gross_rows(problem: Problem) -> Mask:
    """Mark responses so far out that their loss would drown every difference between models."""
    low, middle, high = np.quantile(problem.y, [0.05, 0.5, 0.95], method="closest_observation")
    if len(problem.y) <= 40:  # the 5% points may be the outlier itself
        low, high = np.sort(problem.y)[[1, -2]] if len(problem.y) > 4 else (middle, middle)
    if problem.squared or high == low:
        return np.zeros(len(problem.y), dtype=bool)
    return np.abs(problem.y - middle) > _GROSS * (high - low)


def scored_loss(problem: Problem, residual: Floats, gross: Mask) -> Floats:
    """Return each row's loss, with a gross row's residual cut to the largest of the others."""
    if gross.any():
        cap = np.abs(residual[:, ~gross]).max(axis=1, keepdims=True)
        residual = np.clip(residual, -cap, cap)
    return problem.row_loss(residual)


def best_constants(problem: Problem) -> Floats:
    """Return the constant that minimizes the loss at each tau."""
    if problem.squared:
        return np.array([problem.w @ problem.y])
    order = np.argsort(problem.y)
    order = order[problem.w[order] > 0]
    at = np.searchsorted(np.cumsum(problem.w[order]), np.array(problem.taus) - 1e-12)
    return problem.y[order[np.minimum(at, len(order) - 1)]]


def choose(criterion: Floats, error: Floats | None = None, *, relative: bool = False) -> int:
    """Return the largest lambda that ties with the best, or is within its standard error."""
    best = int(np.nanargmin(criterion))
    slack = 1e-9 * (abs(criterion[best]) if relative else 1.0)
    slack += 0.0 if error is None else error[best]
    return int(np.argmax(criterion <= criterion[best] + slack))
