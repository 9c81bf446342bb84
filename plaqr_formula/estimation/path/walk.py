"""Walk down the lambdas, keeping each fit's coefficients and statistics."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.penalties import Penalty
from ...core.problem import Solution
from ...formula.options import PathOptions
from ...parallel import Tick
from .lla import Minimum
from .lookahead import descent_for
from .ridge import EffectiveDf, ReducedProblem
from .scoring import Scorer, Stop

# The statistics of a fit, each with the value that it takes past the end of a tau's path.
STATISTICS: dict[str, Any] = {
    **dict.fromkeys(("loss", "objective", "df", "n_selected", "criterion", "gap"), np.nan),
    "converged": False,
    "backend": "",
    "status": "",
}

_STRETCH_CELLS = 20_000  # the fits that are scored together stay in the processor's cache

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
        For each of the `STATISTICS` and each lambda, its value at each tau. Cross-validation adds
        ``criterion_se``, ``total_se`` for the criterion's sum over these taus, and ``held_out``
        for each fold's residuals, as far as the folds went.
    """

    coefs: list[list[Sparse]]
    stats: dict[str, list[Any]]

    def first(self, number: int) -> Walk:
        """Return the walk as far as some number of lambdas."""
        return Walk(
            self.coefs[:number], {name: values[:number] for name, values in self.stats.items()}
        )

    def followed_by(self, other: Walk) -> Walk:
        """Join a walk that begins at this one's last lambda."""
        stats = {name: values + other.stats[name][1:] for name, values in self.stats.items()}
        return Walk(self.coefs + other.coefs[1:], stats)

    @property
    def criterion(self) -> Floats:
        """The criterion at each lambda, summed over the taus."""
        return np.asarray(np.sum(self.stats["criterion"], axis=1))


class Walker:
    """Fits one lambda after another until the path stops, and can pause on the way.

    Parameters
    ----------
    reduced, penalty
        For one set of taus that share a lambda: the problem, and the penalty on its own columns.
    options
        They give the criterion, and where to stop.
    lams
        The whole grid.
    """

    def __init__(
        self, reduced: ReducedProblem, penalty: Penalty, options: PathOptions, lams: Floats
    ) -> None:
        self._reduced, problem = reduced, reduced.solver.problem
        effective = None if penalty.kind.selects else EffectiveDf(problem, reduced.penalty)
        self._scorer = Scorer(problem, penalty, options.rule, effective)
        self._stop = Stop(problem, penalty, options)
        self._descent = descent_for(reduced.solver, reduced.penalty, lams, self._stop.limit)
        self._walk = Walk([], {name: [] for name in STATISTICS})
        self._has_stopped = False
        # At one tau, fits at several lambdas can be scored at once, as those at several taus are.
        is_alone = len(problem.loss) == 1 and not penalty.pooled
        self._stretch = max(_STRETCH_CELLS // sum(problem.x.shape), 1) if is_alone else 1

    @property
    def may_stop(self) -> bool:
        """Whether it could stop before the end of the grid."""
        return self._stop.possible

    def through(self, lams: Floats, tick: Tick) -> Walk:
        """Go on to the last of the falling ``lams``, or to the stop, and return all fits so far."""
        while not self._has_stopped and len(ahead := lams[len(self._walk.coefs) :]):
            minima, harmless = [], self._stop.harmless_size
            for lam in ahead[: self._stretch].tolist():
                minima.append(self._descent.minimize(lam))
                tick()
                if np.count_nonzero(minima[-1].solution.coef) > harmless:
                    break
            self._record(ahead[: len(minima)], minima)
        return self._walk

    def _record(self, lams: Floats, minima: list[Minimum]) -> None:
        """Score the minima at some lambdas, and keep those that lie before the stop."""
        reduced, walk, taus = self._reduced, self._walk, len(self._reduced.original.loss)
        solution = Solution.stacked([minimum.solution for minimum in minima])
        coef, scale = reduced.coef(solution), reduced.original.loss_scale
        score = self._scorer(lams, solution, coef)
        penalty = reduced.penalty.value(lams, solution.coef) + reduced.original.roughness(coef)
        loss = solution.loss + reduced.original.hidden_loss
        stats: dict[str, Any] = {
            "loss": scale * loss,
            "objective": scale * (loss + penalty),
            "df": score.df,
            "n_selected": score.features,
            "criterion": score.criterion,
        }
        stats = {name: values.reshape(-1, taus).tolist() for name, values in stats.items()}
        for at, (lam, minimum) in enumerate(zip(lams.tolist(), minima, strict=True)):
            rows = slice(at * taus, (at + 1) * taus)
            if self._stop.reached(lam, minimum.solution, score[rows]) and walk.coefs:
                self._has_stopped = True
                return
            walk.coefs.append([sparse_vector(row) for row in coef[rows]])
            for name, values in stats.items():
                walk.stats[name].append(values[at])
            walk.stats["gap"].append(minimum.gap)
            walk.stats["converged"].append([minimum.converged] * taus)
            walk.stats["backend"].append(minimum.backend)
            walk.stats["status"].append(minimum.status)


def sparse_vector(coef: Floats) -> Sparse:
    """Return the nonzero entries of one tau's coefficients."""
    used = (coef != 0).nonzero()[0]
    return used, coef[used]
