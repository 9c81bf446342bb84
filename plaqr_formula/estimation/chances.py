"""Find each censored row's chance of lying below its censoring point, from a grid of quantiles."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..backends import Backend, Refits, Solver
from ..core.arrays import Floats, Ints
from ..core.censoring import Censoring, kaplan_meier
from ..core.problem import BEYOND, Cost, Problem, Solution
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
    if len(np.unique(keys[: 10 * width + 1])) > max(width, 1):  # as usual, and found without a sort
        return None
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


def _grid_fits(model: Problem, censoring: Censoring) -> Iterator[tuple[Solver, Solution]]:
    """Fit one level after another, and yield each fit with its solver."""
    chances, start, free = np.zeros(len(model.y)), None, Cost(np.zeros((1, model.x.shape[1])))
    coefs: list[Floats] = []
    for tau in censoring.mirrored(levels_up_to(censoring.highest)).tolist():
        at_tau = model.with_censoring(replace(censoring, chances=chances), tau)
        near = 2 * coefs[-1] - coefs[-2] if len(coefs) > 1 else None
        # Where the penalty on a curve differs from tau to tau, a vertex does not carry over.
        solver = Solver(at_tau, Backend(), None if model.smoothing else start, near)
        yield solver, (fit := solver.solve(free))
        chances, start = _raised(chances, censoring.sign * fit.residual[0]), solver.vertex
        coefs.append(fit.coef)


def _raised(chances: Floats, residual: Floats) -> Floats:
    """Return the chances for the next level of the grid, given this one's residuals."""
    # A row that this fit passes lies between it and the last, and so has about that chance.
    return chances + STEP * (residual > -ZERO_RESIDUAL)


def _grid_residuals(model: Problem, censoring: Censoring) -> tuple[Floats, int]:
    """Return the (level, row) residuals on the grid, and the central level."""
    residuals, central = [], 0
    for at, (_, fit) in enumerate(_grid_fits(model, censoring)):
        if STEP * (at + 0.5) <= min(censoring.highest, 0.5) and BEYOND not in fit.status:
            central = at
        residuals.append(censoring.sign * fit.residual[0])
    return np.array(residuals), central


class DrawnChances:
    """Does for bootstrap draws of a ``problem`` what `redistributed` does, a batch at a time.

    At each level of the grid, the draws start from the problem's own fit there.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.censoring is not None
        highest = problem.censoring.mirrored(np.array(problem.loss.labels)).max()
        self._problem, self._strata = problem, _strata(problem)
        self._censoring = replace(problem.censoring, highest=float(highest))
        fits = _grid_fits(problem, self._censoring) if self._strata is None else ()
        self.grid = [Refits.after(*pair) for pair in fits]

    def under(self, factors: Floats) -> Floats:
        """Return the (draw, row) chances under the weights times the like ``factors``."""
        problem, censoring, weights = self._problem, self._censoring, self._problem.w * factors
        if self._strata is not None:
            drawn = map(problem.reweighted, weights)
            return np.array([_within(self._strata, one, censoring)[0] for one in drawn])
        chances = np.zeros(factors.shape)
        residuals = np.empty((len(factors), len(self.grid), len(problem.y)))
        for at, refits in enumerate(self.grid):
            residuals[:, at] = censoring.sign * problem.residual(refits.solve(factors, chances))
            chances = _raised(chances, residuals[:, at])
        pairs = zip(residuals, weights, strict=True)
        return np.array([chances_from(of_draw, censoring, w) for of_draw, w in pairs])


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
