"""Quantile-adaptive screening (He, Wang and Hong 2013)."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ..backends import Backend, Solver
from ..core.problem import Cost, Floats, Ints, Mask, Problem
from ..parallel import Runner, Tick
from .criteria import best_constants
from .task import Task

_CELLS_PER_CHUNK = 100_000


def number_kept(keep: int | bool, n: int) -> int:
    """Return how many features ``screen=keep`` leaves on n rows."""
    return int(n / math.log(max(n, 3))) if keep is True else keep


def screen(task: Task, runner: Runner) -> tuple[Floats, Mask]:
    """Return each (tau, column) utility, NaN where none is screened, and which cells stay."""
    problem = task.problem
    utility = np.full((len(problem.taus), len(task.group)), np.nan)
    kept = np.ones(utility.shape, dtype=bool)
    for keep, spans in task.screens:
        size = max(_CELLS_PER_CHUNK // len(problem.y), 1)
        chunks = [spans[start : start + size] for start in range(0, len(spans), size)]
        scores = np.hstack(runner.map(partial(_utilities, problem), chunks, "Screening"))
        number = number_kept(keep, problem.n)
        # Rounding makes equal columns tie, so that they rank in their own order.
        order = np.argsort(-scores.round(10), axis=1, kind="stable")
        columns, widths = slice(spans[0, 0], spans[-1, 1]), spans[:, 1] - spans[:, 0]
        utility[:, columns] = np.repeat(scores, widths, axis=1)
        kept[:, columns] = np.repeat(np.argsort(order, axis=1) < number, widths, axis=1)
    if problem.restriction is not None:
        kept[:, problem.restriction.columns] = True
    return utility, kept[:, task.owner]


def _utilities(problem: Problem, spans: Ints, tick: Tick) -> Floats:
    from ..backends.simplex.marginal import marginal_utilities

    centres = best_constants(problem)
    utilities = np.full((len(centres), len(spans)), np.nan)
    if not problem.squared:
        taus = np.array(problem.taus)
        utilities = marginal_utilities(problem.x, spans, problem.y, problem.w, taus, centres)
    for at in np.flatnonzero(np.isnan(utilities).any(axis=0)):
        utilities[:, at] = _one_utility(problem, spans[at], centres)
    tick()
    return utilities


def _one_utility(problem: Problem, span: Ints, centres: Floats) -> Floats:
    """Do one column's fit the slow way: for squared loss, or where the kernel gave up."""
    block, w = problem.x[:, slice(*span)], problem.w
    basis = np.column_stack([np.ones(len(w)), block ** [1, 2, 3] if block.shape[1] == 1 else block])
    if problem.squared:
        root = np.sqrt(w)
        fitted = (basis @ np.linalg.lstsq(basis * root[:, None], problem.y * root, 1e-9)[0])[None]
    else:
        marginal = Problem(basis, problem.y, w, problem.taus)
        free = Cost(np.zeros((len(centres), basis.shape[1])))
        fitted = marginal.fitted(Solver(marginal, Backend()).solve(free).coef)
    return (fitted - centres[:, None]) ** 2 @ w
