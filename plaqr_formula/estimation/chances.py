"""Find each censored row's chance of lying below its censoring point, from a grid of quantiles."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..backends import Backend, Solver
from ..core.arrays import Floats, Ints
from ..core.censoring import Censoring, kaplan_meier
from ..core.problem import BEYOND, Cost, Problem
from ..core.tolerances import TINY, ZERO_RESIDUAL

STEP = 0.05


def levels_up_to(highest: float) -> Floats:
    """Return the grid, as far as the first level that is not under ``highest``."""
    return STEP * (np.arange(min(math.ceil(highest / STEP + 0.5), round(1 / STEP))) + 0.5)


def redistributed(problem: Problem, columns: Ints | None = None) -> Problem:
    """Return a problem whose censoring is estimated on its own weights, by a model of ``columns``.

    By default that has them all. A problem without censoring is returned as it is.
    """
    if (censoring := problem.censoring) is None:
        return problem
    columns = np.arange(problem.x.shape[1]) if columns is None else columns
    model = problem.on_columns(columns)
    if (strata := _strata(model)) is not None:
        chances, residual = _within(strata, model, censoring)
    else:
        residuals, central = _grid_residuals(model, censoring)
        chances, residual = chances_from(residuals, censoring, problem.w), residuals[central]
    found = replace(censoring, chances=chances, residual=residual, columns=columns)
    return problem.with_censoring(found)


def _strata(model: Problem) -> Ints | None:
    """Return each row's stratum, if the model gives every distinct row a quantile of its own."""
    width = model.x.shape[1]
    if model.smoothing is not None:
        return None
    keys = model.x.combine(np.random.default_rng(0).normal(size=(1, width)))[0].round(9)
    _, first, strata = np.unique(keys, return_index=True, return_inverse=True)
    is_saturated = len(first) == 1 or (
        len(first) <= width and np.linalg.matrix_rank(model.x.take(rows=first)) == len(first)
    )
    return strata if is_saturated else None


def _within(strata: Ints, model: Problem, censoring: Censoring) -> tuple[Floats, Floats]:
    """Return the chances and residuals by each stratum's Kaplan-Meier curve: a grid's limit."""
    chances, residual = np.empty(len(strata)), censoring.sign * model.y
    for rows in np.split(np.argsort(strata), np.cumsum(np.bincount(strata))[:-1]):
        values, cdf, at = kaplan_meier(residual[rows], censoring.is_censored[rows], model.w[rows])
        chances[rows] = cdf[at]
        residual[rows] -= values[np.searchsorted(cdf, min(censoring.highest, 0.5, cdf[-1]))]
    return chances, residual


def _grid_residuals(model: Problem, censoring: Censoring) -> tuple[Floats, int]:
    """Fit one level after another. Return the (level, row) residuals, and the central level."""
    residuals: list[Floats] = []
    chances, start, central = np.zeros(len(model.y)), None, 0
    free = Cost(np.zeros((1, model.x.shape[1])))
    for tau in censoring.mirrored(levels_up_to(censoring.highest)).tolist():
        # A row that this fit passes lies between it and the last, and so has about that chance.
        at_tau = model.with_censoring(replace(censoring, chances=chances), tau)
        # Where the penalty on a curve differs from tau to tau, a vertex does not carry over.
        solver = Solver(at_tau, Backend(), None if model.smoothing else start)
        fit = solver.solve(free)
        if censoring.mirrored(tau) <= min(censoring.highest, 0.5) and BEYOND not in fit.status:
            central = len(residuals)
        residuals.append(censoring.sign * fit.residual[0])
        chances, start = chances + STEP * (residuals[-1] > -ZERO_RESIDUAL), solver.vertex
    return np.array(residuals), central


def chances_from(residuals: Floats, censoring: Censoring, w: Floats) -> Floats:
    """Return each row's chance, given its (level, row) residuals on the grid.

    Each row's place among its own quantiles is uniform under the model, whatever its covariates.
    So one Kaplan-Meier curve of those places fills in between the levels, and goes on past them.
    """
    falling = -np.sort(-residuals, axis=0)
    first, last = (_places(falling, slack) for slack in (ZERO_RESIDUAL, -ZERO_RESIDUAL))
    # Several levels may pass through one tied response. A censored row lies above them all.
    places = np.where(censoring.is_censored, last, (first + last) / 2)
    _, chances, at = kaplan_meier(places.round(10), censoring.is_censored, w)
    return np.asarray(chances[at])


def _places(falling: Floats, slack: float) -> Floats:
    """Return where (level, row) residuals cross ``slack``, in steps from the first level."""
    passed, rows = (falling > slack).sum(axis=0), np.arange(falling.shape[1])
    before = np.maximum(passed - 1, 0)
    above, below = falling[before, rows], falling[np.minimum(passed, len(falling) - 1), rows]
    is_between = (passed > 0) & (passed < len(falling))
    share = np.clip(above / np.maximum(above - below, TINY), 0, 1)
    return np.asarray(before + np.where(is_between, share, above))
