"""The steps of ``select=score``, which keeps the features that pass, each given the others."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.arrays import Ints, Mask
from ...core.groups import Groups
from ...core.penalties import Penalty
from ...core.plan import Plan
from ...core.smoothing import smoothed_columns
from ...errors import listing
from ..chances import redistributed
from ..path.scoring import size_limit
from ..path.tuning import Path, fit_path
from .adjusted_tests import AdjustedTests
from .scan_setup import ScanSetup
from .selection import Selection
from .spread import find_spread
from .stepwise import stepwise

_DEEPER = 0.5 ** np.arange(1, 16)


def weight_by_spread(fit: Selection) -> Selection:
    """Weight the tests that follow by a model of the response's spread, if that varies."""
    setup, every = fit.setup, list(range(len(fit.path.chosen)))
    # A censored row does not show the size of its residual.
    if not setup.design.blueprint.has_intercept or fit.problem.censoring is not None:
        return fit
    start, allowed = setup.candidates_in(fit.coef), _allowed(fit, every)
    spread = find_spread(setup.candidates(every), start, allowed, _unpenalized(setup), _most(fit))
    return replace(fit, setup=replace(setup, spread=spread))


def admit_passing(fit: Selection) -> Selection:
    """Search from the chosen models for the features that pass, and let the penalty admit no more.

    A coefficient that the user's constraints name is always admitted.
    """
    setup, penalty, coef, alpha = fit.setup, fit.penalty, fit.coef, fit.options.alpha
    passed = np.tile(~penalty.penalized, (len(coef), 1))
    if fit.problem.restriction is not None:
        passed[:, fit.problem.restriction.columns] = True
    passing = np.zeros((len(coef), len(setup.groups)), dtype=bool)
    for taus in _tested_together(penalty):
        start = setup.candidates_in(coef[taus])
        model = stepwise(setup.candidates(taus), start, _allowed(fit, taus), alpha, _most(fit))
        passing[taus] = _passing(model, alpha)
        columns = setup.groups.columns(model.chosen)
        # A curved part brings its line.
        passed[np.ix_(np.array(taus), np.union1d(columns, penalty.owner[columns]))] = True
    penalty = replace(penalty, admitted=penalty.admitted & passed)
    if fit.problem.censoring is not None:
        problem = redistributed(fit.problem, np.flatnonzero(penalty.admitted.any(axis=0)))
        setup = replace(setup, design=replace(setup.design, problem=problem))
    return replace(fit, setup=setup, penalty=penalty, passing=passing)


def fit_admitted(fit: Selection) -> Selection:
    """Fit a path on the admitted features, and choose the best fit that holds the most of them."""
    path, lacking = _path_of_admitted(fit, fit.options.lam)
    if fit.options.lam is None and lacking.any():
        # What a column adds to its near copies is so small that it enters far below the usual grid.
        deeper, still = _path_of_admitted(fit, (*path.lams, *(path.lams[-1] * _DEEPER)))
        if (gains := still < lacking).any():
            path = replace(deeper, chosen=np.where(gains, deeper.chosen, path.chosen))
    return replace(fit, path=path)


def _path_of_admitted(fit: Selection, lams: tuple[float, ...] | None) -> tuple[Path, Ints]:
    """Return a path with its largest models chosen, and how many candidates each of these lacks."""
    penalty, width = fit.penalty, len(fit.penalty.group)
    # All that passed are to enter, so this path is stopped neither by its size nor by a shortcut.
    options = replace(fit.options, lam=lams, max_size=width, plan=Plan())
    path = fit_path(fit.problem, penalty, options, None, fit.backend, fit.runner)
    chosen = path.chosen.copy()
    for taus in fit.tau_sets:
        size, criterion = (path.stats[name][taus].sum(axis=0) for name in ("df", "criterion"))
        chosen[taus] = options.rule.choose(np.where(size == np.nanmax(size), criterion, np.nan))
    path = replace(path, chosen=chosen, at_dense_end=np.zeros(len(chosen), dtype=bool))
    held, lacking = path.best(width) != 0, np.zeros_like(chosen)
    for taus in _tested_together(penalty):
        wanted, got = (penalty.group[mask[taus].any(axis=0)] for mask in (penalty.admitted, held))
        lacking[taus] = (np.setdiff1d(wanted, got) >= 0).sum()
    for taus in fit.tau_sets:
        lacking[taus] = lacking[taus].sum()
    return path, lacking


def warn_of_disagreements(fit: Selection) -> Selection:
    """Warn where the chosen fits do not hold just the candidates that `admit_passing` found."""
    setup, design, coef, alpha = fit.setup, fit.setup.design, fit.coef, fit.options.alpha
    assert fit.passing is not None

    def names(candidates: Ints) -> list[str]:
        features = np.unique(design.roles.owner[setup.groups.columns(candidates)])
        return list(design.blueprint.terms(features))

    missing: list[str] = []
    failing: list[str] = []
    for taus in _tested_together(fit.penalty):
        held, passed = setup.candidates_in(coef[taus]), np.flatnonzero(fit.passing[taus[0]])
        if left_out := names(np.setdiff1d(passed, held)):
            missing.append(f"{listing(left_out, 10)} at {fit.named(taus)}")
        if not np.array_equal(held, passed):  # each is now given other features than it passed with
            model = setup.tests(taus, coef)
            sound = names(held[[model.passes(c, alpha) for c in held.tolist()]])
            if unsound := [name for name in names(held) if name not in sound]:
                failing.append(f"{listing(unsound, len(unsound))} at {fit.named(taus)}")
    if missing:
        fit = fit.noting(
            f"Some features pass the adjusted test but are not selected: {'; '.join(missing)}. "
            "Near alpha, one can fail once it is in the model. A given lam, max_size, screening or "
            "a point mass can also keep one out. See fit.scan()."
        )
    if failing:
        fit = fit.noting(
            f"Some selected features fail the adjusted test, given the others: {'; '.join(failing)}"
            ". A constraint names them, or they passed beside a feature that is not in the fit. Do "
            "not report them as findings. See fit.scan()."
        )
    return fit


def _tested_together(penalty: Penalty) -> list[list[int]]:
    every = list(range(len(penalty.admitted)))
    return [every] if penalty.pooled else [[t] for t in every]


def _most(fit: Selection) -> float:
    """Return the most candidates that a search may hold."""
    return min(size_limit(fit.problem.n, fit.penalty, fit.options), fit.problem.n / 2)


def _passing(model: AdjustedTests, alpha: float) -> Mask:
    """Mark the model's own candidates, and any others that pass given them."""
    passing = np.zeros(len(model.candidates), dtype=bool)
    # Mostly even the strongest of the others fails, which takes few shuffles to see.
    if model.strongest_outside(alpha) is not None:
        passing = model.maximum.adjusted(model.everything(p_values=True)) <= alpha
    passing[model.chosen] = True
    return passing


def _allowed(fit: Selection, taus: list[int]) -> Mask:
    """Mark the candidates that screening has left at any of some taus."""
    penalty, allowed = fit.penalty, np.zeros(len(fit.setup.groups), dtype=bool)
    allowed[penalty.group[penalty.admitted[taus].any(axis=0) & penalty.penalized]] = True
    return allowed


def _unpenalized(setup: ScanSetup) -> Groups:
    """Return the columns of each unpenalized term, without the intercept."""
    design = setup.design
    terms = design.blueprint.terms(np.flatnonzero(setup.present & ~design.roles.penalized)[1:])
    smoothed = smoothed_columns(design.problem.smoothing, len(setup.present))
    # The smoothest few columns of a penalized curve are enough for a model of the spread.
    return Groups.listed([term[:5] if smoothed[term].any() else term for term in terms.values()])
