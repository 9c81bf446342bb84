"""Answers worked out without the library."""

import os

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import linprog

CASES = int(os.environ.get("PLAQR_CASES", 120))


def awkward_problem(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.choice([2, 3, 8, 25, 60]), rng.choice([1, 3, 10, 40, 150])
    x = rng.normal(size=(n, p)) if rng.random() < 0.4 else 1.0 * rng.integers(0, 3, (n, p))
    if rng.random() < 0.3:
        x = x[:, rng.integers(0, p, p)]
    y = x[:, 0] + rng.standard_t(2, n) * rng.choice([0, 1, 1, 1])
    y = np.round(y) if rng.random() < 0.5 else y
    if rng.random() < 0.3:
        rows = rng.integers(0, n, n)
        x, y = x[rows], y[rows]
    w = np.append(1, rng.integers(0, 4, n - 1)) if rng.random() < 0.5 else np.ones(n)
    units = 10.0 ** rng.integers(-9, 10, p + 1) if rng.random() < 0.4 else np.ones(p + 1)
    return x, y, w, rng.choice([0.01, 0.1, 0.5, 0.75, 0.99]), units


def rho(residual, tau):
    return np.maximum(tau * residual, (tau - 1) * residual)


def lasso_lp(x, y, tau, costs, w=None):
    """The least weighted mean check loss plus sum(costs * |b|), from the textbook primal LP."""
    n, p = x.shape
    w = np.full(n, 1 / n) if w is None else np.asarray(w) / np.sum(w)
    objective = n * np.concatenate([costs, costs, tau * w, (1 - tau) * w])
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = linprog(
        objective, A_eq=np.hstack([x, -x, np.eye(n), -np.eye(n)]), b_eq=y, options=tight
    )
    assert found.status == 0
    return found.fun / n, found.x[:p] - found.x[p : 2 * p]


def spline(z, df=3, at=None):
    """All cubic B-splines with knots at quantiles; they span the intercept."""
    z = np.asarray(z)
    knots = np.pad(np.quantile(z, np.linspace(0, 1, df - 1)), 3, mode="edge")
    return BSpline.design_matrix(z if at is None else at, knots, 3).toarray()


def slope(penalty, t, lam):
    if penalty == "mcp":
        return np.maximum(lam - t / 3, 0)
    return np.where(t <= lam, lam, np.maximum(3.7 * lam - t, 0) / 2.7)


def value(penalty, t, lam):
    """The integral of the slope; the trapezoid rule is exact between its kinks."""
    points = np.sort(np.minimum([0, lam, 3 * lam, 3.7 * lam, np.inf], t))
    return np.trapezoid(slope(penalty, points, lam), points)
