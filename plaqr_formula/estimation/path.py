"""Walk down the lambdas, keeping each fit's coefficients and statistics."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends import Solver
from ..backends.solver import Vertex
from ..parallel import Tick
from ..penalties import Penalty
from ..problem import Floats, Ints, Solution
from .criteria import gross_rows, log_loss, price_of_df, scored_loss
from .lla import Descent
from .task import Task

# What a cell past a tau's stop holds, for each statistic.
UNFITTED: dict[str, Any] = {
    **dict.fromkeys(("loss", "objective", "df", "n_selected", "criterion", "gap"), np.nan),
    "converged": False,
    "backend": "",
    "status": "",
}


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


@dataclass(frozen=True)
class Trace:
    """One set of taus down to its stop.

    ``coefs[lam][tau]`` holds the nonzero columns and their standardized values, and each list
    of ``stats`` one value per tau for each lambda.
    """

    coefs: list[list[tuple[Ints, Floats]]]
    stats: dict[str, list[Any]]


def trace(
    task: Task, penalty: Penalty, lams: Floats, limit: float, start: Vertex | None, tick: Tick
) -> Trace:
    """Fit each lambda in turn, until a fit selects more than ``limit`` columns."""
    descent = Descent(Solver(task.problem, task.backend, start), penalty)
    scorer = Scorer(task, penalty)
    result = Trace([], {name: [] for name in UNFITTED})
    for lam in lams.tolist():
        cell = descent.minimize(lam)
        solution, score = cell.solution, scorer(cell.solution)
        if score.size.max() > limit and result.coefs:
            break
        result.coefs.append(
            [(used := np.flatnonzero(row != 0), row[used]) for row in solution.coef]
        )
        stats = {
            "loss": task.loss_unit * solution.loss,
            "objective": task.loss_unit * (solution.loss + penalty.value(lam, solution.coef)),
            "df": score.df,
            "n_selected": score.features,
            "criterion": score.criterion,
            "gap": cell.gap,
            "converged": [cell.converged] * len(cell.gap),
            "backend": cell.backend,
            "status": cell.status,
        }
        for name, values in stats.items():
            result.stats[name].append(values)
        tick()
    return result
