"""Walk down the lambdas, keeping each fit's coefficients and statistics."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.penalties import Penalty
from ...formula.options import PathOptions
from ...parallel import Tick
from .lookahead import descent_for
from .ridge import EffectiveDf, Posed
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
    posed, penalty
        For one set of taus that share a lambda: the problem, and the penalty on its own columns.
    options
        They give the criterion, and where to stop.
    lams
        The whole grid.
    """

    def __init__(self, posed: Posed, penalty: Penalty, options: PathOptions, lams: Floats) -> None:
        self._posed, problem = posed, posed.solver.problem
        effective = None if penalty.kind.selects else EffectiveDf(problem, posed.penalty)
        self._scorer = Scorer(problem, penalty, options.rule, effective)
        self._stop = Stop(problem, penalty, options)
        self._descent = descent_for(posed.solver, posed.penalty, lams, self._stop.limit)
        self._walk = Walk([], {name: [] for name in STATISTICS})

    def through(self, lams: Floats, tick: Tick) -> Walk:
        """Go on to the last of the falling ``lams``, or to the stop, and return all fits so far."""
        result, posed, scale = self._walk, self._posed, self._posed.original.loss_scale
        for lam in lams[len(result.coefs) :].tolist():
            minimum = self._descent.minimize(lam)
            solution, coef = minimum.solution, posed.coef(minimum.solution)
            score = self._scorer(lam, solution, coef)
            if self._stop.reached(lam, solution, score) and result.coefs:
                break
            result.coefs.append([_sparse(row) for row in coef])
            penalty = posed.penalty.value(lam, solution.coef) + posed.original.roughness(coef)
            stats = {
                "loss": scale * solution.loss,
                "objective": scale * (solution.loss + penalty),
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
    used = (coef != 0).nonzero()[0]
    return used, coef[used]
