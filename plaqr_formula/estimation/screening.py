"""Quantile-adaptive screening (He, Wang and Hong 2013)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import NormalDist

import numpy as np

from ..backends import Backend, fit_freely
from ..backends.engine import marginal_basis
from ..backends.marginal import marginal_utilities
from ..core.arrays import Floats, Ints, Mask
from ..core.chunks import ranges
from ..core.columns import DenseColumns
from ..core.linalg import truncated_svd
from ..core.problem import Problem
from ..design.roles import Roles
from ..limits import check_memory
from ..parallel import Runner, Tick
from .chances import redistributed
from .evidence.scores import rank_scores

_CELLS_PER_CHUNK = 100_000

Measure = Callable[[Problem, Ints], Floats]  # takes and gives what `marginal_utilities` does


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
        scores = _all_utilities(problem, spans, runner)
        # Rounding makes equal columns tie, so that they rank in their own order.
        order = np.argsort(-scores.round(10), axis=1, kind="stable")
        is_among_best = np.argsort(order, axis=1) < number_kept(keep, problem.n)
        columns, widths = slice(spans[0, 0], spans[-1, 1]), spans[:, 1] - spans[:, 0]
        utility[:, columns] = np.repeat(scores, widths, axis=1)
        kept[:, columns] = np.repeat(is_among_best, widths, axis=1)
    if problem.restriction is not None:
        kept[:, problem.restriction.columns] = True
    return utility, kept[:, roles.owner]


def _measure(problem: Problem) -> Measure:
    """Return what gives the utilities: marginal fits, or under censoring one step towards them.

    Such a fit is loose, or runs away, where a feature's rows are censored early, and would rank
    that feature first. The step is Newton's, from a constant, as if the noise were normal.
    """
    if problem.censoring is None:
        return marginal_utilities
    ones, rows = DenseColumns(np.ones((len(problem.y), 1))), np.flatnonzero(problem.w)
    constant = replace(problem.unconstrained(), x=ones, smoothing=None).on_rows(rows)
    constant, steps = redistributed(constant), np.zeros((len(problem.loss), len(problem.y)))
    assert constant.censoring is not None
    heights = [[NormalDist().pdf(NormalDist().inv_cdf(tau))] for tau in problem.loss.labels]
    steps[:, rows] = rank_scores(constant, fit_freely(constant, Backend()), np.ones(1, dtype=bool))
    return partial(_explained, steps * (constant.censoring.noise_scale(constant.w) or 1) / heights)


def _explained(values: Floats, problem: Problem, spans: Ints) -> Floats:
    """Return the mean square that each feature explains of some centred (tau, row) ``values``."""
    root = np.sqrt(problem.w)
    bases = (truncated_svd(marginal_basis(problem, span) * root[:, None])[0] for span in spans)
    squares = [((values * root @ basis) ** 2).sum(axis=1) for basis in bases]
    return np.reshape(squares, (len(spans), len(values))).T


def _all_utilities(problem: Problem, spans: Ints, runner: Runner) -> Floats:
    """Return the (tau, feature) utilities of the features whose columns lie in ``spans``."""
    scores, is_here = np.empty((len(problem.loss), len(spans))), np.ones(len(spans), dtype=bool)
    plain, measure = replace(problem.unconstrained(), smoothing=None), _measure(problem)
    if not problem.x.is_dense:  # single columns are fitted where they are stored
        is_here = spans[:, 1] - spans[:, 0] > 1
        task = partial(_of_block, measure, plain.on_columns(spans[:0, 0]))
        for columns, utilities in problem.x.map(task, spans[~is_here, 0], runner):
            scores[:, np.searchsorted(spans[:, 0], columns)] = utilities
    rest, size = np.flatnonzero(is_here), max(_CELLS_PER_CHUNK // len(problem.y), 1)
    if chunks := [spans[rest[part]] for part in ranges(len(rest), size)]:
        parts = runner.map(partial(_of_spans, measure, plain), chunks, "Screening")
        scores[:, rest] = np.hstack(parts)
    return scores


def _of_block(
    measure: Measure, problem: Problem, columns: Ints, block: Floats
) -> tuple[Ints, Floats]:
    spans = np.arange(len(columns))[:, None] + np.arange(2)
    return columns, measure(replace(problem, x=DenseColumns(block)), spans)


def _of_spans(measure: Measure, problem: Problem, spans: Ints, tick: Tick) -> Floats:
    if not problem.x.is_dense:
        widths = spans[:, 1] - spans[:, 0]
        problem = problem.within(np.concatenate([np.arange(*span) for span in spans]))
        spans = np.column_stack([np.cumsum(widths) - widths, np.cumsum(widths)])
    utilities = measure(problem, spans)
    tick()
    return utilities
