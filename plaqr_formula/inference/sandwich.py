"""The sandwich covariance of Theorem 2.2, with densities estimated as in R's quantreg.

The block of the full sandwich that belongs to the linear coefficients is the theorem's, in
which the splines are projected out.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..backends import Backend, Solver
from ..errors import PlaqrError, count, warn
from ..problem import Cost, Floats, Problem, Solution


def unpenalized(problem: Problem, solver: Solver) -> Solution:
    """Fit every column freely."""
    return solver.solve(Cost(np.zeros((len(problem.taus), problem.x.shape[1]))))


def hall_sheather(tau: float, n: int) -> float:
    """Return the bandwidth in tau, halved until both neighbours lie within (0, 1)."""
    z = special.ndtri(tau)
    shape = 1.5 * _normal_density(z) ** 2 / (2 * z**2 + 1)
    width = float((special.ndtri(0.975) ** 2 * shape / n) ** (1 / 3))
    while not 0 < tau - width < tau + width < 1:
        width /= 2
    return width


def _normal_density(z: Floats) -> Floats:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def _nid(problem: Problem, backend: Backend, y_scale: float) -> Floats:
    """Estimate each row's density from how far its quantile moves with tau."""
    (tau,), n = problem.taus, len(problem.y)
    width = hall_sheather(tau, n)
    pair = problem.at(tau - width, tau + width)
    low, high = pair.fitted(unpenalized(pair, Solver(pair, backend)).coef)
    if (crossed := int((high - low < -1e-9).sum())) > n / 10:
        warn(
            f"At tau={tau:g} the density estimate is not positive in {count(crossed, 'row')} of "
            f"{n:,}, so method='nid' is unreliable here. Use method='boot'."
        )
    # quantreg's allowance for rounding, kept from swamping a response in tiny units.
    rise = (high - low) * problem.w * n - np.sqrt(np.finfo(float).eps) / max(y_scale, 1)
    return np.where((rise > 0) & (high - low > 1e-9), 2 * width / np.maximum(rise, 1e-300), 0.0)


def _ker(problem: Problem, residual: Floats) -> Floats:
    """Estimate each row's density with a normal kernel on its residual (Powell 1991)."""
    (tau,), n = problem.taus, len(problem.y)
    width, residual = hall_sheather(tau, n), residual * problem.w * n
    low, high = np.quantile(residual, [0.25, 0.75])
    spread = min(residual.std(ddof=1), (high - low) / 1.34)
    width = (special.ndtri(tau + width) - special.ndtri(tau - width)) * spread
    return _normal_density(residual / width) / width if spread > 1e-9 else np.zeros(n)


def sandwich(
    problem: Problem, fit: Solution, method: str, backend: Backend, y_scale: float
) -> Floats:
    """Return the covariance of the coefficients, stacked tau after tau."""
    n = len(problem.y)
    x = problem.x * (problem.w * n)[:, None]
    if problem.squared:  # HC3
        bread = np.linalg.inv(x.T @ problem.x)
        leverage = np.einsum("ij,ij->i", x @ bread, problem.x)
        influence = x @ bread * (fit.residual[0] / np.maximum(1 - leverage, 1e-6))[:, None]
        return influence.T @ influence
    breads = []
    for tau, residual in zip(problem.taus, fit.residual, strict=True):
        one = problem.at(tau)
        density = _nid(one, backend, y_scale) if method == "nid" else _ker(one, residual)
        _, singular, right = np.linalg.svd(x * np.sqrt(density)[:, None], full_matrices=False)
        if singular[-1] <= 1e-8 * singular[0]:
            raise PlaqrError(
                f"The density at tau={tau:g} cannot be estimated by method={method!r}: too few "
                "rows lie near that quantile, or the response has too many ties. Use a tau "
                "nearer 0.5, a smaller model, or method='boot'."
            )
        breads.append(right.T / singular**2 @ right)
    taus, stacked = np.array(problem.taus), np.vstack(breads)
    overlap = np.minimum.outer(taus, taus) - np.outer(taus, taus)
    return np.kron(overlap, np.ones((x.shape[1],) * 2)) * (stacked @ (x.T @ x) @ stacked.T)
