"""Score each fit along a path, and decide where an automatic path stops."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...core.penalties import Penalty
from ...core.problem import Floats, Ints, Solution
from ..criteria import gross_rows, log_loss, price_of_df, scored_loss
from ..task import Task

_PATIENCE = 30  # columns past the best model so far
_FEW_COLUMNS = 100  # this many are cheap enough to follow to the end


@dataclass(frozen=True)
class Score:
    """Per tau: penalized columns and features that are nonzero, df, and the criterion."""

    size: Ints
    features: Ints
    df: Ints
    criterion: Floats


class Scorer:
    """Scores the solutions of one task."""

    def __init__(self, task: Task, penalty: Penalty) -> None:
        self._task = task
        self._free = (penalty.admitted & ~task.penalized).sum(axis=1)
        self._widths = np.bincount(task.group[task.penalized], minlength=1)
        self._price = price_of_df(task.options.select, task.problem, task.candidates)
        self._gross = gross_rows(task.problem)

    def __call__(self, solution: Solution) -> Score:
        """Count a solution's columns, and price them. A factor that is in pays for all of its."""
        task, counts = self._task, []
        for coef in solution.coef:
            used = np.flatnonzero(coef != 0)
            used = used[task.group[used] >= 0]
            paid = self._widths[list(set(task.group[used].tolist()))].sum()
            counts.append((len(used), len(set(task.owner[used].tolist())), paid))
        size, features, paid = np.array(counts).T
        loss, df = solution.loss, paid + self._free
        if self._gross.any():
            loss = scored_loss(task.problem, solution.residual, self._gross) @ task.problem.w
        criterion = log_loss(task.problem, loss, task.loss_unit) + self._price * df
        return Score(size, features, df, criterion)


def size_limit(task: Task) -> float:
    """Return the most penalized columns that an automatic path may select."""
    options, n, p = task.options, task.problem.n, int(task.penalized.sum())
    if options.lam is not None or options.max_size is not None:
        return options.max_size or math.inf
    if p <= n / 4:
        return math.inf
    return max(int(n / (2 if options.cross_validated else math.log(max(n, 8)))), 1)


class Stop:
    """Watches the fits of one path, in order.

    A path ends past the size limit. Under a criterion it also ends once lambda lets noise in
    and many columns have entered without a better score; the rest would take most of the time.
    """

    def __init__(self, task: Task, penalty: Penalty) -> None:
        options = task.options
        columns = (penalty.admitted & task.penalized).sum(axis=1).max()
        costs = replace(penalty, euclidean=False).cost(1.0).l1
        self._dearest = costs[costs < np.inf].max(initial=0)
        self._limit = size_limit(task)
        chosen = options.cross_validated or options.max_size or options.lam
        self._impatient = columns > _FEW_COLUMNS and not chosen
        self._best = math.inf, 0
        self.possible = bool(self._impatient or columns > self._limit)

    def noise_level(self, solution: Solution) -> float:
        """Return the lambda that equals the SD of a useless column's gradient."""
        return math.sqrt((solution.dual**2).sum(axis=1).min()) / self._dearest

    def reached(self, lam: float, solution: Solution, score: Score) -> bool:
        """Whether this fit lies past the end."""
        size = int(score.size.max())
        self._best = min(self._best, (score.criterion.sum(), size))
        if size > self._limit:
            return True
        stale = self._impatient and size > self._best[1] + _PATIENCE
        return stale and lam < 2 * self.noise_level(solution)
