"""Quantile-adaptive screening (He, Wang and Hong 2013)."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from statistics import NormalDist

import numpy as np

from ..backends import Backend, fit_freely
from ..backends.marginal import marginal_utilities
from ..core.arrays import Floats, Ints, Mask
from ..core.chunks import ranges
from ..core.columns import DenseColumns
from ..core.losses import SquaredLoss
from ..core.problem import Problem
from ..design.roles import Roles
from ..limits import check_memory
from ..parallel import Runner, Tick
from .chances import redistributed
from .evidence.scores import rank_scores

_CELLS_PER_CHUNK = 100_000


def number_kept(keep: int | bool, n: int) -> int:
    """Return how many features ``screen=keep`` leaves on n rows."""
    return int(n / math.log(max(n, 3))) if keep is True else keep


def screen(problem: Problem, roles: Roles, runner: Runner) -> tuple[Floats, Mask]:
    """Return each (tau, column) utility, NaN where nothing is screened, and whether it is kept."""
    remedy = "Use fewer taus, or fit a few at a time."
    # The penalty's weights and costs, which follow, have the same shape.
    check_memory("The coefficients (tau x column)", *problem.coef_shape, remedy, 3)
    utility = np.full(problem.coef_shape, np.nan)
    kept = np.ones(utility.shape, dtype=bool)
    for keep, spans in roles.screens:
        scores = np.vstack([_all_utilities(each, spans, runner) for each in _uncensored(problem)])
        # Rounding makes equal columns tie, so that they rank in their own order.
        order = np.argsort(-scores.round(10), axis=1, kind="stable")
        is_among_best = np.argsort(order, axis=1) < number_kept(keep, problem.n)
        columns, widths = slice(spans[0, 0], spans[-1, 1]), spans[:, 1] - spans[:, 0]
        utility[:, columns] = np.repeat(scores, widths, axis=1)
        kept[:, columns] = np.repeat(is_among_best, widths, axis=1)
    if problem.restriction is not None:
        kept[:, problem.restriction.columns] = True
    return utility, kept[:, roles.owner]


def _uncensored(problem: Problem) -> list[Problem]:
    """Return the problem, or if it is censored, one of least squares on each tau's scores.

    A marginal quantile fit is loose, or runs away, where a feature's rows are censored early, and
    would rank that feature first. These fits are about one Newton step towards it from a constant.
    """
    if problem.censoring is None:
        return [problem]
    none = np.empty(0, dtype=np.int64)
    alone = redistributed(problem, none)
    assert alone.censoring is not None
    constant = replace(alone.on_columns(none), x=DenseColumns(np.ones((len(alone.y), 1))))
    constant = constant.on_rows(np.flatnonzero(alone.w))
    scores = np.zeros((len(problem.loss), len(problem.y)))
    fit = fit_freely(constant, Backend())
    scores[:, problem.w > 0] = rank_scores(constant, fit, np.ones(1, dtype=bool))
    heights = [NormalDist().pdf(NormalDist().inv_cdf(tau)) for tau in problem.loss.labels]
    steps = scores * (alone.censoring.noise_scale(problem.w) or 1.0) / np.array(heights)[:, None]
    return [Problem(problem.x, step, problem.w, SquaredLoss()) for step in steps]


def _all_utilities(problem: Problem, spans: Ints, runner: Runner) -> Floats:
    """Return the (tau, feature) utilities of the features whose columns lie in ``spans``."""
    scores, is_here = np.empty((len(problem.loss), len(spans))), np.ones(len(spans), dtype=bool)
    plain = replace(problem.unconstrained(), smoothing=None)
    if not problem.x.is_dense:  # single columns are fitted where they are stored
        is_here = spans[:, 1] - spans[:, 0] > 1
        task = partial(_of_block, plain.on_columns(spans[:0, 0]))
        for columns, utilities in problem.x.map(task, spans[~is_here, 0], runner):
            scores[:, np.searchsorted(spans[:, 0], columns)] = utilities
    rest, size = np.flatnonzero(is_here), max(_CELLS_PER_CHUNK // len(problem.y), 1)
    if chunks := [spans[rest[part]] for part in ranges(len(rest), size)]:
        scores[:, rest] = np.hstack(runner.map(partial(_of_spans, plain), chunks, "Screening"))
    return scores


def _of_block(problem: Problem, columns: Ints, block: Floats) -> tuple[Ints, Floats]:
    spans = np.arange(len(columns))[:, None] + np.arange(2)
    return columns, marginal_utilities(replace(problem, x=DenseColumns(block)), spans)


def _of_spans(problem: Problem, spans: Ints, tick: Tick) -> Floats:
    if not problem.x.is_dense:
        widths = spans[:, 1] - spans[:, 0]
        problem = problem.within(np.concatenate([np.arange(*span) for span in spans]))
        spans = np.column_stack([np.cumsum(widths) - widths, np.cumsum(widths)])
    utilities = marginal_utilities(problem, spans)
    tick()
    return utilities
