"""Quantile-adaptive screening (He, Wang and Hong 2013)."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ..backends.marginal import marginal_utilities
from ..core.arrays import Floats, Ints, Mask
from ..core.problem import Problem
from ..design.roles import Roles
from ..parallel import Runner, Tick

_CELLS_PER_CHUNK = 100_000


def number_kept(keep: int | bool, n: int) -> int:
    """Return how many features ``screen=keep`` leaves on n rows."""
    return int(n / math.log(max(n, 3))) if keep is True else keep


def screen(problem: Problem, roles: Roles, runner: Runner) -> tuple[Floats, Mask]:
    """Return each (tau, column) utility, NaN where nothing is screened, and whether it is kept."""
    utility = np.full(problem.coef_shape, np.nan)
    kept = np.ones(utility.shape, dtype=bool)
    for keep, spans in roles.screens:
        size = max(_CELLS_PER_CHUNK // len(problem.y), 1)
        chunks = [spans[start : start + size] for start in range(0, len(spans), size)]
        scores = np.hstack(runner.map(partial(_utilities, problem), chunks, "Screening"))
        # Rounding makes equal columns tie, so that they rank in their own order.
        order = np.argsort(-scores.round(10), axis=1, kind="stable")
        is_among_best = np.argsort(order, axis=1) < number_kept(keep, problem.n)
        columns, widths = slice(spans[0, 0], spans[-1, 1]), spans[:, 1] - spans[:, 0]
        utility[:, columns] = np.repeat(scores, widths, axis=1)
        kept[:, columns] = np.repeat(is_among_best, widths, axis=1)
    if problem.restriction is not None:
        kept[:, problem.restriction.columns] = True
    return utility, kept[:, roles.owner]


def _utilities(problem: Problem, spans: Ints, tick: Tick) -> Floats:
    utilities = marginal_utilities(problem, spans)
    tick()
    return utilities
