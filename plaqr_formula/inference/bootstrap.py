"""The weighted bootstrap.

A draw changes only the rows' weights, so its solver can start from the original fit's solution.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..backends import Backend, Refits, fit_freely, has_run_away
from ..core.arrays import Floats
from ..core.chunks import ranges
from ..core.problem import Problem
from ..core.tolerances import TINY
from ..estimation.chances import DrawnChances
from ..estimation.evidence.calibration import Dependence
from ..estimation.follow_up import open_directions
from ..parallel import Runner, Tick

_PILOT_DRAWS = 20  # these show which rows the others can reach
_MOST_IN_A_BATCH = 50
_BATCH_CELLS = 2_000_000  # of (draw, row) weights
_FARTHEST = 3  # standard deviations


def bootstrap(
    problem: Problem, backend: Backend, rows: Dependence, draws: int, runner: Runner
) -> tuple[Floats, list[Floats]]:
    """Return the (tau x column, tau x column) covariance of coefficients stacked tau after tau.

    With it come, for each tau, the (draw, column) moves of the draws that ran beyond the data, as
    censored ones can. The arguments are those of `drawn_coefficients`.
    """
    runaways = [np.empty((0, problem.x.shape[1]))] * len(problem.loss)

    def estimate(kind: Dependence) -> Floats:
        coefs = drawn_coefficients(problem, backend, kind, draws, runner)
        for t, centre in enumerate(fit_freely(problem, backend).coef if problem.censoring else ()):
            coefs[:, t], moves = _reined_in(problem, centre, coefs[:, t])
            runaways[t] = max(runaways[t], moves, key=len)  # a panel has three kinds of draws
        # A series is often worth few blocks, and the fit has taken one of them.
        factor = kind.correction if kind.serial else 1.0
        return np.atleast_2d(np.cov(coefs.reshape(draws, -1).T)) * factor

    return rows.covariance(estimate), runaways


def _reined_in(problem: Problem, centre: Floats, coefs: Floats) -> tuple[Floats, Floats]:
    """Return (draw, column) fits without any that ran away, and the moves of those that did.

    Such a draw tells a direction from the estimate ``centre``, but no distance. To leave it out
    would shrink the errors, so it is put as far out in that direction as a draw can well be.
    """
    gram, moves, is_lost = problem.x.gram(problem.w), coefs - centre, np.zeros(len(coefs), bool)
    for draw, coef in enumerate(coefs):
        residual = problem.residual(coef[None])[0]
        if has_run_away(problem, problem.y - residual):
            is_lost[draw] = True
        # Past the last event the loss may be flat, and the fit then stops on a censored row.
        elif (loose := open_directions(problem, residual)).size:
            steps = np.linalg.lstsq(loose.T @ gram @ loose, loose.T @ gram @ moves[draw])[0]
            is_lost[draw], moves[draw] = True, loose @ steps
    sound, moves = moves[~is_lost], moves[is_lost]
    if len(sound) < 2 or not len(moves):
        return coefs, moves
    # Distance is measured by the fitted values, so that the coding of the columns does not matter.
    along = moves @ gram
    spread = np.sqrt(np.vecdot(along @ (sound.T @ sound), along) / len(sound))
    found = np.empty(coefs.shape)
    found[is_lost] = (
        moves * (_FARTHEST * spread / np.maximum(np.vecdot(along, moves), TINY))[:, None]
    )
    found[~is_lost] = sound * np.sqrt(len(coefs) / len(sound))  # other directions keep their spread
    return centre + found, moves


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
    chances = None if problem.censoring is None else DrawnChances(problem)
    # The simplex frees the GIL, and threads spare the seconds that processes take to start.
    runner = replace(runner, threads=all(one.start is not None for one in refits))
    # The batches do not depend on the workers, and so neither does the result.
    cells = rows.n * (1 + len(chances.grid if chances else ()))
    size = int(np.clip(_BATCH_CELLS // cells, 1, _MOST_IN_A_BATCH))

    def run(numbers: range, size: int) -> list[Floats]:
        batches = [numbers[at] for at in ranges(len(numbers), size)]
        return watching.map(partial(_refit_draws, refits, chances, rows), batches, "", size)

    with runner.watched("Bootstrap", draws) as watching:
        coefs = run(range(draws)[:_PILOT_DRAWS], min(size, _PILOT_DRAWS // 4))
        pilots = np.hsplit(np.vstack(coefs), len(refits))
        refits = [one.fitted_to(pilot) for one, pilot in zip(refits, pilots, strict=True)]
        coefs += run(range(draws)[_PILOT_DRAWS:], size)
    return np.vstack(coefs).reshape(draws, *problem.coef_shape)


def _refit_draws(
    refits: list[Refits], chances: DrawnChances | None, rows: Dependence, draws: range, tick: Tick
) -> Floats:
    """Return the (draw, tau x column) coefficients of the draws that are numbered in ``draws``.

    ``refits`` has one entry for each tau, ``chances`` estimates any censoring again, and ``tick``
    reports progress.
    """
    factors = np.array([rows.weights(draw) for draw in draws])
    factors /= np.dot(factors, refits[0].problem.w)[:, None]
    drawn = None if chances is None else chances.under(factors)
    coefs = np.hstack([one.solve(factors, drawn) for one in refits])
    for _ in draws:
        tick()
    return coefs
