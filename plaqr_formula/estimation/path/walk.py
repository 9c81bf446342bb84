"""Walk down the lambdas, keeping each fit's coefficients and statistics."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backends import Solver
from ...core.arrays import Floats, Ints
from ...core.penalties import Penalty
from ...formula.options import PathOptions
from ...parallel import Tick
from .lla import Descent
from .scoring import Scorer, Stop

# The statistics of a fit, each with the value that it takes past the end of a tau's path.
STATISTICS: dict[str, Any] = {
    **dict.fromkeys(("loss", "objective", "df", "n_selected", "criterion", "gap"), np.nan),
    "converged": False,
    "backend": "",
    "status": "",
}

# A sparse vector: the nonzero columns, and their standardized coefficients.
Sparse = tuple[Ints, Floats]


@dataclass(frozen=True)
class Walk:
    """The fits of one set of taus, down to its stop.

    Attributes
    ----------
    coefs
        For each lambda, the coefficients at each tau.
    stats
        For each of the `STATISTICS` and each lambda, its value at each tau.
    """

    coefs: list[list[Sparse]]
    stats: dict[str, list[Any]]


def walk(solver: Solver, penalty: Penalty, lams: Floats, options: PathOptions, tick: Tick) -> Walk:
    """Fit each lambda in turn, until the path stops.

    Parameters
    ----------
    solver, penalty
        For one set of taus that share a lambda.
    lams
        The falling grid.
    options
        They give the criterion, and where to stop.
    tick
        It is called after each fit.
    """
    problem, descent = solver.problem, Descent(solver, penalty)
    scorer, stop = Scorer(problem, penalty, options.rule), Stop(problem, penalty, options)
    result = Walk([], {name: [] for name in STATISTICS})
    for lam in lams.tolist():
        minimum = descent.minimize(lam)
        solution, score = minimum.solution, scorer(minimum.solution)
        if stop.reached(lam, solution, score) and result.coefs:
            break
        result.coefs.append([_sparse(row) for row in solution.coef])
        stats = {
            "loss": problem.loss_scale * solution.loss,
            "objective": problem.loss_scale * (solution.loss + penalty.value(lam, solution.coef)),
            "df": score.df,
            "n_selected": score.features,
            "criterion": score.criterion,
            "gap": minimum.gap,
            "converged": [minimum.converged] * len(minimum.gap),
            "backend": minimum.backend,
            "status": minimum.status,
        }
        for name, values in stats.items():
            result.stats[name].append(values)
        tick()
    return result


def _sparse(coef: Floats) -> Sparse:
    used = np.flatnonzero(coef != 0)
    return used, coef[used]
