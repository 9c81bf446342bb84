"""Lay the grid, walk down it, and choose each tau's lambda."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backends import Backend
from ...core.arrays import Floats, Ints, Mask
from ...core.penalties import Penalty
from ...core.problem import Problem
from ...formula.options import PathOptions
from ...parallel import Runner
from .crossval import Folds, FoldWalker
from .extension import extended
from .grid import LambdaRange, Part, find_ranges, lay_grid
from .ridge import ReducedProblem
from .room import check_folds, check_grid, check_held_out, check_solves
from .scoring import is_short, may_end_early, size_limit
from .together import TauWalkers, cross_validate, go_on
from .walk import STATISTICS, Sparse, Walk, Walker


@dataclass(frozen=True)
class Path:
    """The fits at every lambda, and each tau's choice among them.

    Attributes
    ----------
    lams
        The falling grid.
    coefs
        For each tau, the standardized coefficients at each lambda down to that tau's stop.
    stats
        For each statistic, an array over (tau, lambda).
    chosen
        Each tau's position on the grid.
    at_dense_end
        For each tau, whether the criterion was still falling where the path stopped.
    held_out
        Under cross-validation, each (tau, row) residual from the fold that did not see the row,
        at the chosen lambda and standardized. It is NaN for a row that no fold tests.
    """

    lams: Floats
    coefs: list[list[Sparse]]
    stats: dict[str, Any]
    chosen: Ints
    at_dense_end: Mask
    held_out: Floats | None = None

    def best(self, width: int) -> Floats:
        """Return the standardized (tau, column) coefficients at the chosen lambdas."""
        coef = np.zeros((len(self.chosen), width))
        for t, at in enumerate(self.chosen):
            columns, values = self.coefs[t][at]
            coef[t, columns] = values
        return coef


def tau_sets(problem: Problem, penalty: Penalty) -> list[list[int]]:
    """Return the positions of the taus that are solved together, and share one lambda."""
    every = list(range(len(problem.loss)))
    return [every] if penalty.pooled or problem.couples_taus else [[t] for t in every]


def runner_for_paths(runner: Runner, problem: Problem, paths: int, folds: int) -> Runner:
    """Return what shares out so many ``paths``, each with so many ``folds``."""
    if not problem.x.is_dense:  # the time goes in passes over a stored matrix, on threads
        return runner
    return runner.for_python(paths, math.prod(problem.x.shape), 1 + folds)


def fit_path(
    problem: Problem,
    penalty: Penalty,
    options: PathOptions,
    folds: Folds | None,
    backend: Backend,
    runner: Runner,
) -> Path:
    """Fit a problem along a grid of lambdas, and choose among the fits.

    Parameters
    ----------
    problem, penalty
        What is minimized, at every tau.
    options
        The grid, its stop, and the rule that chooses.
    folds
        The division of the rows, if that rule cross-validates.
    backend, runner
        The choice of engines, and how to share out the sets of taus and the folds.
    """
    sets = tau_sets(problem, penalty)
    n_folds = 0 if folds is None else len(folds.splits)
    check_solves(problem, penalty, backend)
    check_grid(problem, penalty, options, n_folds)
    if folds is not None:
        check_folds(n_folds, len(sets), len(problem.y), runner)
        check_held_out(problem, penalty, options, len(folds.tested))
    parts = [(problem.part(taus), penalty.part(taus)) for taus in sets]
    by_tau = runner_for_paths(runner, problem, len(sets), n_folds)
    if options.lam is None:
        ranges = find_ranges(parts, options, backend, by_tau)
        lams = lay_grid(ranges, options.nlam, problem.n)
    else:
        ranges, lams = [LambdaRange()] * len(sets), np.array(options.lam)
    prepared: list[Part] = []

    def walk(which: list[int], lams: Floats) -> list[Walk]:
        """Walk some of the sets of taus down some lambdas."""
        walkers = [
            Walker(
                ReducedProblem.of(*parts[at], backend, ranges[at].start),
                parts[at][1],
                options,
                lams,
            )
            for at in which
        ]
        if folds is None:
            return by_tau.map(go_on, [(walker, lams) for walker in walkers], "Fitting", len(lams))
        if not prepared:
            prepared.extend(folds.prepare(runner))
        # On few rows, the rest of a convex path costs little, and completes its plot.
        finishes = penalty.convex and penalty.kind.selects and not options.plan.short_grid
        tau_walkers = []
        for at, walker in zip(which, walkers, strict=True):
            taus, others = sets[at], []
            for split, (fold_problem, fold_penalty) in zip(folds.splits, prepared, strict=True):
                # A fold may have chosen other curves, for which the full data's vertex is none.
                start = ranges[at].start if fold_problem.x is problem.x else None
                whole, trained = fold_problem.part(taus), fold_penalty.part(taus)
                others.append(FoldWalker(whole, split, trained, backend, start, lams))
            may_end, short = may_end_early(parts[at][1], options), is_short(parts[at][1], options)
            tau_walkers.append(TauWalkers(taus, walker, others, may_end, finishes, short))
        share = np.array([problem.w[split.test].sum() for split in folds.splits])
        return cross_validate(tau_walkers, lams, share / share.sum(), by_tau)

    walks = walk(list(range(len(sets))), lams)
    has_stopped = [len(fits.coefs) < len(lams) for fits in walks]
    cut_short: list[int] = []
    if options.lam is None:
        lams, walks, has_stopped, cut_short = extended(problem, options.rule, lams, walks, walk)
    stats = _gather(walks, sets, (len(problem.loss), len(lams)))

    limit = size_limit(problem.n, penalty, options)
    chosen, dense = np.zeros(len(problem.loss), dtype=np.int64), np.zeros(len(problem.loss), bool)
    held_out = None if folds is None else np.full((len(problem.loss), len(problem.y)), np.nan)
    for number, (taus, fits, found) in enumerate(zip(sets, walks, ranges, strict=True)):
        length = len(fits.coefs)
        error = None if folds is None else np.array(fits.stats["total_se"])
        at = options.rule.choose(fits.criterion, error)
        size = stats["n_selected" if penalty.kind.selects else "df"][taus, at].max()
        near_end = at == length - 1 or size >= 0.9 * limit
        if not penalty.kind.selects and folds is None:  # a given grid can reach an exact fit
            near_end = near_end or size >= 0.9 * problem.n
        could_grow = found.still_growing or has_stopped[number]
        if options.lam is not None and len(lams) > 1 and lams[-1] > 0:
            could_grow = (stats["df"][taus, at] < penalty.admitted[taus].sum(axis=1)).any()
        chosen[taus], dense[taus] = at, (near_end and could_grow) or number in cut_short
        if folds is not None and held_out is not None:
            held_out[np.array(taus)[:, None], folds.tested] = np.hstack(fits.stats["held_out"][at])
    coefs = [list(at_one_tau) for fits in walks for at_one_tau in zip(*fits.coefs, strict=True)]
    return Path(lams, coefs, stats, chosen, dense, held_out)


def _gather(walks: list[Walk], sets: list[list[int]], shape: tuple[int, int]) -> dict[str, Any]:
    """Join the statistics of every set of taus into arrays of the (tau, lambda) shape."""
    stats = {}
    errors = {"criterion_se": np.nan} if "criterion_se" in walks[0].stats else {}
    for name, blank in (STATISTICS | errors).items():
        values = np.full(shape, blank, dtype=object if isinstance(blank, str) else None)
        for fits, taus in zip(walks, sets, strict=True):
            values[taus, : len(fits.coefs)] = np.array(fits.stats[name], dtype=values.dtype).T
        stats[name] = values.astype(str) if isinstance(blank, str) else values
    return stats
