"""The sandwich covariance of Theorem 2.2, with densities estimated as in R's quantreg.

The block of the full sandwich that belongs to the linear coefficients is the theorem's, in
which the splines are projected out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ..backends import Backend, fit_freely
from ..core.arrays import Floats, Ints
from ..core.losses import CheckLoss
from ..core.problem import Problem, Solution
from ..estimation.point_mass import hall_sheather


@dataclass(frozen=True)
class Sandwich:
    """A covariance of coefficients that are stacked tau after tau, and its weak points.

    Attributes
    ----------
    covariance
        Over (tau x column, tau x column).
    undetermined
        For each tau, a (direction, column) basis of the changes to the coefficients that move
        only rows without a density. The covariance says nothing of these.
    doubts
        A warning for each tau whose densities are not to be trusted.
    """

    covariance: Floats
    undetermined: list[Floats]
    doubts: list[str]


def _nid(problem: Problem, backend: Backend) -> tuple[Floats, int]:
    """Estimate each row's density from how far its quantile moves with tau.

    Also count the rows where the neighbouring quantiles cross, which get no density.
    """
    (tau,), n = problem.loss.labels, len(problem.y)
    width = hall_sheather(tau, n)
    pair = problem.with_loss(CheckLoss((tau - width, tau + width)))
    low, high = pair.x.combine(fit_freely(pair, backend).coef)
    # quantreg's allowance for rounding, kept from swamping a response in tiny units.
    rise = (high - low) * problem.w * n - np.sqrt(np.finfo(float).eps) / max(problem.y_scale, 1)
    density = np.where((rise > 0) & (high - low > 1e-9), 2 * width / np.maximum(rise, 1e-300), 0.0)
    return density, int((high - low < -1e-9).sum())


def _ker(problem: Problem, residual: Floats, free: Floats) -> Floats:
    """Estimate each row's density with a normal kernel on its residual (Powell 1991)."""
    (tau,), n = problem.loss.labels, len(problem.y)
    width, residual = hall_sheather(tau, n), residual * problem.w * n
    usual = residual
    if free.shape[1] < len(free):  # the ties of a point mass would shrink the kernel
        usual = residual[np.abs(problem.x.combine(free.T)).max(axis=0) > 1e-7]
    low, high = np.quantile(usual, [0.25, 0.75])
    spread = min(usual.std(ddof=1), (high - low) / 1.34) if len(usual) > 1 else 0.0
    if spread <= 1e-9:
        return np.zeros(n)
    width = (special.ndtri(tau + width) - special.ndtri(tau - width)) * spread
    return np.exp(-((residual / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width)


def _bread(x: Floats, density: Floats, free: Floats) -> tuple[Floats, Floats]:
    """Invert X'FX within the ``free`` directions, and return those in which it is singular."""
    rooted = x if free.shape[1] == len(free) else x @ free
    _, singular, right = np.linalg.svd(rooted * np.sqrt(density)[:, None], full_matrices=False)
    right, sound = right @ free.T, singular > 1e-8 * singular[0]
    return right[sound].T / singular[sound] ** 2 @ right[sound], right[~sound]


def _doubt(x: Floats, density: Floats, crossed: int, free: Floats, tau: float) -> str | None:
    """Warn if a few enormous densities, from quantiles that nearly cross, shrink an error."""
    capped = np.minimum(density, np.quantile(density, 0.99, method="lower"))
    breads, meat = [_bread(x, each, free)[0] for each in (density, capped)], x.T @ x
    variance, steadier = (np.einsum("ij,ij->i", bread @ meat, bread) for bread in breads)
    shrunk = crossed > 0 and (variance < 0.9**2 * steadier).any()
    if not (shrunk or crossed > len(x) / 10 or (variance < 0.75**2 * steadier).any()):
        return None
    negative = f"is not positive in {crossed:,} of {len(x):,} rows, and " if crossed else ""
    return (
        f"At tau={tau:g} the density estimate {negative}is extreme where the neighbouring "
        "quantiles nearly cross. So method='nid' is unreliable here, and its errors may be far "
        "too small. Use method='boot'."
    )


def hc3(problem: Problem, fit: Solution) -> Floats:
    """Return the covariance of least-squares coefficients (MacKinnon and White 1985)."""
    plain = problem.x.take()
    x = plain * (problem.w * len(problem.y))[:, None]
    bread = np.linalg.inv(x.T @ plain)
    leverage = np.einsum("ij,ij->i", x @ bread, plain)
    influence = x @ bread * (fit.residual[0] / np.maximum(1 - leverage, 1e-6))[:, None]
    return influence.T @ influence


def sandwich(
    problem: Problem,
    fit: Solution,
    in_mass: list[Ints],
    method: str,
    backend: Backend,
) -> Sandwich:
    """Estimate the covariance of quantile regression coefficients.

    Parameters
    ----------
    problem, fit
        An unpenalized problem, and its solution.
    in_mass
        For each tau, rows that lie in a point mass. Their fitted values count as known.
    method
        ``"nid"`` or ``"ker"``.
    backend
        Solves the neighbouring quantiles of ``"nid"``.
    """
    x, width = problem.x.take() * (problem.w * len(problem.y))[:, None], problem.x.shape[1]
    breads, undetermined, doubts = [], [], []
    for t, (tau, rows) in enumerate(zip(problem.loss.labels, in_mass, strict=True)):
        free = linalg.null_space(problem.x.take(rows=rows), 1e-9) if len(rows) else np.eye(width)
        bread, blind = np.zeros((width, width)), np.empty((0, width))
        if free.shape[1] and method == "nid":
            density, crossed = _nid(problem.part([t]), backend)
            bread, blind = _bread(x, density, free)
            doubts.append(_doubt(x, density, crossed, free, tau))
        elif free.shape[1]:
            bread, blind = _bread(x, _ker(problem.part([t]), fit.residual[t], free), free)
        breads.append(bread)
        undetermined.append(blind)
    taus, stacked = np.array(problem.loss.labels), np.vstack(breads)
    overlap = np.minimum.outer(taus, taus) - np.outer(taus, taus)
    covariance = np.kron(overlap, np.ones((width, width))) * (stacked @ (x.T @ x) @ stacked.T)
    return Sandwich(covariance, undetermined, [doubt for doubt in doubts if doubt])
