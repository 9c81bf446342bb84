"""The weighted bootstrap.

A draw changes only the rows' weights, so its solver can start from the original fit's solution.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..backends import Backend, Refits, fit_freely
from ..core.arrays import Floats
from ..core.chunks import ranges
from ..core.problem import Problem
from ..estimation.chances import redistributed
from ..estimation.evidence.calibration import Dependence
from ..parallel import Runner, Tick

_PILOT_DRAWS = 20  # these show which rows the others can reach
_MOST_IN_A_BATCH = 50
_BATCH_CELLS = 2_000_000  # of (draw, row) weights


def bootstrap(
    problem: Problem, backend: Backend, rows: Dependence, draws: int, runner: Runner
) -> Floats:
    """Return the (tau x column, tau x column) covariance of coefficients stacked tau after tau.

    The arguments are those of `drawn_coefficients`.
    """

    def estimate(kind: Dependence) -> Floats:
        coefs = drawn_coefficients(problem, backend, kind, draws, runner)
        # A series is often worth few blocks, and the fit has taken one of them.
        factor = kind.correction if kind.serial else 1.0
        return np.atleast_2d(np.cov(coefs.reshape(draws, -1).T)) * factor

    return rows.covariance(estimate)


def drawn_coefficients(
    problem: Problem, backend: Backend, rows: Dependence, draws: int, runner: Runner
) -> Floats:
    """Return the (draw, tau, column) coefficients of the bootstrap.

    Parameters
    ----------
    problem
        The standardized problem, which is fitted without a penalty.
    backend, runner
        The choice of engines, and how to run the draws.
    rows, draws
        How the rows depend, and the number of draws. In draw k, at all taus, the problem's weights
        are multiplied by ``rows.weights(k)``.
    """
    refits = [Refits.of(problem.part([t]), backend) for t in range(len(problem.loss))]
    # The simplex frees the GIL, and threads spare the seconds that processes take to start.
    runner = replace(runner, threads=all(one.start is not None for one in refits))
    # The batches do not depend on the workers, and so neither does the result.
    size = int(np.clip(_BATCH_CELLS // rows.n, 1, _MOST_IN_A_BATCH))

    def run(numbers: range, size: int) -> list[Floats]:
        batches = [numbers[at] for at in ranges(len(numbers), size)]
        return watching.map(partial(_refit_draws, refits, rows), batches, "", size)

    with runner.watched("Bootstrap", draws) as watching:
        coefs = run(range(draws)[:_PILOT_DRAWS], min(size, _PILOT_DRAWS // 4))
        pilots = np.hsplit(np.vstack(coefs), len(refits))
        refits = [one.fitted_to(pilot) for one, pilot in zip(refits, pilots, strict=True)]
        coefs += run(range(draws)[_PILOT_DRAWS:], size)
    return np.vstack(coefs).reshape(draws, *problem.coef_shape)


def _refit_draws(refits: list[Refits], rows: Dependence, draws: range, tick: Tick) -> Floats:
    """Return the (draw, tau x column) coefficients of the draws that are numbered in ``draws``.

    ``refits`` has one entry for each tau, and ``tick`` reports progress.
    """
    factors = np.array([rows.weights(draw) for draw in draws])
    factors /= np.dot(factors, refits[0].problem.w)[:, None]
    if (problem := refits[0].problem).censoring is None:
        coefs = np.hstack([one.solve(factors) for one in refits])
    else:
        taus = [one.problem.loss.labels[0] for one in refits]
        drawn = (problem.at_quantiles(*taus).reweighted(problem.w * row) for row in factors)
        fits = (fit_freely(redistributed(one), refits[0].backend) for one in drawn)
        coefs = np.array([fit.coef.ravel() for fit in fits])
    for _ in draws:
        tick()
    return coefs
