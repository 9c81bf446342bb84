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

    def first(self, number: int) -> Walk:
        """Return the walk as far as some number of lambdas."""
        return Walk(self.coefs[:number], {name: own[:number] for name, own in self.stats.items()})


class Walker:
    """Fits one lambda after another until the path stops, and can pause on the way.

    Parameters
    ----------
    solver, penalty
        For one set of taus that share a lambda.
    options
        They give the criterion, and where to stop.
    """

    def __init__(self, solver: Solver, penalty: Penalty, options: PathOptions) -> None:
        self._problem, self._penalty = solver.problem, penalty
        self._descent = Descent(solver, penalty)
        self._scorer = Scorer(solver.problem, penalty, options.rule)
        self._stop = Stop(solver.problem, penalty, options)
        self._walk = Walk([], {name: [] for name in STATISTICS})

    def through(self, lams: Floats, tick: Tick) -> Walk:
        """Go on to the last of the falling ``lams``, or to the stop, and return all fits so far."""
        result, scale = self._walk, self._problem.loss_scale
        for lam in lams[len(result.coefs) :].tolist():
            minimum = self._descent.minimize(lam)
            solution, score = minimum.solution, self._scorer(minimum.solution)
            if self._stop.reached(lam, solution, score) and result.coefs:
                break
            result.coefs.append([_sparse(row) for row in solution.coef])
            stats = {
                "loss": scale * solution.loss,
                "objective": scale * (solution.loss + self._penalty.value(lam, solution.coef)),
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
