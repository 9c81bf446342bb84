"""Walk down the lambdas, keeping each fit's coefficients and statistics."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backends import Solver
from ...backends.solver import Vertex
from ...core.penalties import Penalty
from ...core.problem import Floats, Ints
from ...parallel import Tick
from ..task import Task
from .lla import Descent
from .scoring import Scorer, Stop

# What a cell past a tau's stop holds, for each statistic.
UNFITTED: dict[str, Any] = {
    **dict.fromkeys(("loss", "objective", "df", "n_selected", "criterion", "gap"), np.nan),
    "converged": False,
    "backend": "",
    "status": "",
}


@dataclass(frozen=True)
class Trace:
    """One set of taus down to its stop.

    ``coefs[lam][tau]`` holds the nonzero columns and their standardized values, and each list
    of ``stats`` one value per tau for each lambda.
    """

    coefs: list[list[tuple[Ints, Floats]]]
    stats: dict[str, list[Any]]


def trace(task: Task, penalty: Penalty, lams: Floats, start: Vertex | None, tick: Tick) -> Trace:
    """Fit each lambda in turn, until the path stops."""
    descent = Descent(Solver(task.problem, task.backend, start), penalty)
    scorer, stop = Scorer(task, penalty), Stop(task, penalty)
    result = Trace([], {name: [] for name in UNFITTED})
    for lam in lams.tolist():
        cell = descent.minimize(lam)
        solution, score = cell.solution, scorer(cell.solution)
        if stop.reached(lam, solution, score) and result.coefs:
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
