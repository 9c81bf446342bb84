"""The sandwich covariance of Theorem 2.2, with densities estimated as in R's quantreg.

The block of the full sandwich that belongs to the linear coefficients is the theorem's, in
which the splines are projected out.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..backends import Backend, fit_freely
from ..core.arrays import Floats, Ints
from ..core.linalg import generalized_inverse
from ..core.problem import Problem, Solution
from ..core.scale import hall_sheather, powell_densities, silverman_scale
from ..core.tolerances import RANK_TOLERANCE, ROUNDING, TINY, ZERO_RESIDUAL
from ..estimation.evidence.calibration import Dependence
from ..estimation.evidence.scores import rank_scores
from .model_matrix import ModelMatrix
from .penalized import ridges

_MANY_WITHOUT_DENSITY = 5  # a sound model often has a few, among its outermost rows

Bread = Callable[[Floats], tuple[Floats, Floats]]  # `ModelMatrix.inverse`, given rows' densities


class Covariance(NamedTuple):
    """A covariance of coefficients that are stacked tau after tau, and its weak points.

    Attributes
    ----------
    matrix
        Over (tau x column, tau x column).
    undetermined
        For each tau, a (direction, column) basis of the changes to the coefficients that move
        only rows without a density. The covariance says nothing of these. From the bootstrap, they
        are the moves of the draws that ran beyond the data.
    doubts
        A warning for each tau whose densities are not to be trusted.
    """

    matrix: Floats
    undetermined: list[Floats]
    doubts: list[str]


def _nid_densities(problem: Problem, backend: Backend) -> tuple[Floats, int]:
    """Estimate each row's density at one tau, as quantreg's ``se="nid"`` does.

    The density is 2h divided by the rise of the row's fitted quantile from tau - h to tau + h.
    Returns the densities, and the number of rows where those quantiles cross. Such rows get 0.
    """
    (tau,), n = problem.loss.labels, len(problem.y)
    width = hall_sheather(tau, n)
    pair = problem.at_quantiles(tau - width, tau + width)
    low, high = pair.x.combine(fit_freely(pair, backend).coef)
    # ``w * n`` are weights with mean 1. The last term is quantreg's allowance for rounding, capped
    # so that it cannot swamp a response in tiny units.
    rise = (high - low) * problem.w * n - np.sqrt(np.finfo(float).eps) / max(problem.y_scale, 1)
    is_rising = (rise > 0) & (high - low > ZERO_RESIDUAL)
    density = np.where(is_rising, 2 * width / np.maximum(rise, TINY), 0.0)
    return density, int((high - low < -ZERO_RESIDUAL).sum())


def _kernel_densities(problem: Problem, residual: Floats, free: Floats) -> Floats:
    """Estimate each row's density at one tau, with a normal kernel on its residual (Powell 1991).

    ``free`` is as in `ModelMatrix.inverse`. If the residuals have no scale, every density is 0.
    """
    (tau,), n = problem.loss.labels, len(problem.y)
    residual = untied = residual * problem.w * n
    # The zero residuals of a point mass would shrink the kernel, so its width is set from the rows
    # whose fitted values can still move.
    if free.shape[1] < len(free):
        moves = np.random.default_rng(0).normal(size=(3, free.shape[1])) @ free.T
        untied = residual[np.abs(problem.x.combine(moves)).max(axis=0) > RANK_TOLERANCE]
    return powell_densities(residual, tau, silverman_scale(untied))


def _doubt_about_nid(
    density: Floats, crossed: int, bread_of: Bread, meat: Floats, has_mass: bool, tau: float
) -> str | None:
    """Return a warning if the densities of ``"nid"`` at ``tau`` are unsound, or else None.

    Quantiles that nearly cross give a few enormous densities, which shrink the standard errors.
    ``crossed`` counts the rows where they do cross. ``bread_of`` and ``meat`` give the factors of
    the sandwich, and ``has_mass`` says that some of the fit lies in a point mass.
    """
    # Where the two quantiles only meet, a row has no density either. In a point mass they all do.
    lacking = crossed if has_mass else int((density == 0).sum())
    is_unsound = lacking >= _MANY_WITHOUT_DENSITY or crossed > len(density) / 10
    if not is_unsound:
        # So it is if an error is 25% smaller than under capped densities, or 10% while some cross.
        capped = np.minimum(density, np.quantile(density, 0.99, method="lower"))
        breads = bread_of(density)[0], bread_of(capped)[0]
        variance, steadier = (np.einsum("ij,ij->i", bread @ meat, bread) for bread in breads)
        is_unsound = (variance < (0.9 if crossed else 0.75) ** 2 * steadier).any()
    if not is_unsound:
        return None
    negative = f"is not positive in {lacking:,} of {len(density):,} rows, and " if lacking else ""
    return (
        f"At tau={tau:g} the density estimate {negative}is extreme where the neighbouring "
        "quantiles nearly cross. So method='nid' is unreliable here, and its errors may be far "
        "too small. Use method='boot'."
    )


def hc3(problem: Problem, fit: Solution, rows: Dependence) -> Floats:
    """Return the (column, column) HC3 covariance of least squares (MacKinnon and White 1985).

    ``rows`` says how they depend on one another.
    """
    x, w = ModelMatrix(problem.x), problem.w * len(problem.y)
    bread = generalized_inverse(problem.x.gram(w) + np.diag(len(w) * ridges(problem)[0]))
    # A row's influence is the change in the coefficients when it is left out. The floor keeps a row
    # of leverage 1 from dividing by zero.
    scores = w * fit.residual / np.maximum(1 - w * x.quadratic_forms(bread), 1e-6)
    if not rows.is_independent:
        return _covariance_of_sums(x, scores, [bread], rows)
    meat = problem.x.gram(scores[0] ** 2)
    covariance = bread @ meat @ bread
    rounding = 1e-14 * (np.abs(bread) @ np.sqrt(np.abs(meat.diagonal()))) ** 2
    is_exact = covariance.diagonal() <= rounding
    covariance[is_exact] = covariance[:, is_exact] = 0.0
    return covariance


def _covariance_of_sums(
    x: ModelMatrix, scores: Floats, breads: list[Floats], rows: Dependence
) -> Floats:
    """Return the covariance that (tau, row) ``scores`` give through each tau's bread."""

    def estimate(kind: Dependence) -> Floats:
        pairs = zip(scores, breads, strict=True)
        sums = kind.pooled(np.hstack([x.sums(score, kind.cells) @ bread for score, bread in pairs]))
        return sums.T @ sums * kind.correction

    return rows.covariance(estimate)


def _bread(
    x: ModelMatrix, w: Floats, ridge: Floats, free: Floats, density: Floats
) -> tuple[Floats, Floats]:
    """Invert X'FX, where F holds each row's ``density``, and X its columns times its weight."""
    return x.inverse(density * w**2, ridge, free)


def sandwich(
    problem: Problem,
    fit: Solution,
    in_mass: list[Ints],
    method: str,
    backend: Backend,
    rows: Dependence,
) -> Covariance:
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
    rows
        How they depend. Clusters give the covariance of Parente and Santos Silva (2016).
    """
    x, w, width = ModelMatrix(problem.x), problem.w * len(problem.y), problem.x.shape[1]
    meat, breads, undetermined, doubts = problem.x.gram(w**2), [], [], []
    for t, (tau, tied) in enumerate(zip(problem.loss.labels, in_mass, strict=True)):
        free = (
            linalg.null_space(problem.x.take(rows=tied), ROUNDING) if len(tied) else np.eye(width)
        )
        bread, unknown = np.zeros((width, width)), np.empty((0, width))
        bread_of = partial(_bread, x, w, len(w) * ridges(problem)[t], free)
        if free.shape[1] and method == "nid":
            density, crossed = _nid_densities(problem.part([t]), backend)
            bread, unknown = bread_of(density)
            doubts.append(_doubt_about_nid(density, crossed, bread_of, meat, len(tied) > 0, tau))
        elif free.shape[1]:
            bread, unknown = bread_of(_kernel_densities(problem.part([t]), fit.residual[t], free))
        breads.append(bread)
        undetermined.append(unknown)
    # The scores' covariance is known if the rows are independent and all have the same loss.
    if rows.is_independent and problem.row_bounds is None:
        taus, stacked = np.array(problem.loss.labels), np.vstack(breads)
        # The indicators of lying below the quantiles s and t have covariance min(s, t) - s * t.
        overlap = np.minimum.outer(taus, taus) - np.outer(taus, taus)
        covariance = np.kron(overlap, np.ones((width, width))) * (stacked @ meat @ stacked.T)
    else:
        scores = rank_scores(problem, fit, np.ones(width, dtype=bool))
        covariance = _covariance_of_sums(x, w * scores, breads, rows)
    return Covariance(covariance, undetermined, [doubt for doubt in doubts if doubt])
