"""Cross-validate a censored response again, with the first choice as the pilot.

The usual pilot holds a few strong columns. Among many weak ones it finds little, so that censored
rows get wrong chances, and the fit lies too far towards the censored side.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...backends import Backend
from ...core.arrays import Floats
from ...core.penalties import Penalty
from ...core.problem import Problem
from ...formula.options import PathOptions
from ...parallel import Runner, Tick
from ..chances import chances_from
from .crossval import Folds, FoldTest
from .grid import Part
from .lla import Descent
from .ridge import ReducedProblem
from .tuning import Path, fit_path, tau_sets


def fit_twice(
    problem: Problem,
    penalty: Penalty,
    options: PathOptions,
    folds: Folds,
    backend: Backend,
    runner: Runner,
) -> tuple[Problem, Path]:
    """Do as `fit_path` does, and repeat it if its choice predicts better than the pilot did.

    Returns the problem that was solved last, and its path.
    """
    first = folds.prepare(runner)
    path = fit_path(
        problem, penalty, options, replace(folds, prepare=lambda _: first), backend, runner
    )
    assert path.held_out is not None
    tests = [
        (FoldTest(whole, split), trained)
        for split, (whole, trained) in zip(folds.splits, first, strict=True)
    ]
    shares = [problem.w[split.test].sum() for split in folds.splits]
    of_pilot = np.average([rows.pilot_loss().sum() for rows, _ in tests], weights=shares)
    if path.stats["criterion"][np.arange(len(path.chosen)), path.chosen].sum() >= of_pilot:
        return problem, path
    found = runner.map(partial(_chosen_residuals, path, backend), tests, "Preparing folds")
    parts: list[Part] = []
    for (rows, trained), residual in zip(tests, found, strict=True):
        # The chances are the fold's own. Held-out residuals only set the level of its loss.
        unseen = np.where(np.isnan(path.held_out), residual, path.held_out)
        parts.append((replace(_piloted(rows.problem, residual, unseen), w=problem.w), trained))
    residual = problem.residual(path.best(len(penalty.group)))
    problem, folds = _piloted(problem, residual, residual), replace(folds, prepare=lambda _: parts)
    return problem, fit_path(problem, penalty, options, folds, backend, runner)


def _chosen_residuals(
    path: Path, backend: Backend, fold: tuple[FoldTest, Penalty], tick: Tick
) -> Floats:
    """Return the (tau, row) residuals of a ``fold``'s fits at the lambdas that a ``path`` chose."""
    problem, penalty, found = fold[0].problem, fold[1], []
    for taus in tau_sets(problem, penalty):
        reduced = ReducedProblem.of(problem.part(taus), penalty.part(taus), backend, None)
        lam = float(path.lams[path.chosen[taus[0]]])
        found.append(Descent(reduced.solver, reduced.penalty).minimize(lam).solution.residual)
    return np.concatenate(found)


def _piloted(problem: Problem, residual: Floats, noise: Floats) -> Problem:
    """Return a problem with the chances of a (tau, row) ``residual``, and the law of ``noise``."""
    censoring = problem.censoring
    assert censoring is not None
    chances = chances_from(censoring.sign * residual, censoring, problem.w)
    central = noise[np.abs(np.array(problem.loss.labels) - censoring.central).argmin()]
    return problem.with_censoring(
        replace(censoring, chances=chances, residual=censoring.sign * central)
    )
