"""Cross-validation. A fold is the same problem with some weights set to zero."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...backends import Backend, Vertex
from ...core.arrays import Floats, Ints
from ...core.penalties import Penalty
from ...core.problem import Problem
from ...core.tolerances import ROUNDING
from ...parallel import Runner, Tick
from ..splits import Split
from .lookahead import descent_for
from .ridge import ReducedProblem
from .scoring import capped_loss, gross_rows

# Cross-validation ends once lambda is this share of the best one, and the loss has been this many
# standard errors above the best at each of this many lambdas in a row.
_FALL, _CLEARLY, _LASTING = 0.7, 1.0, 6
_SWOLLEN, _BRIEFLY = 100, 2


@dataclass(frozen=True)
class Folds:
    """A division of the rows.

    Attributes
    ----------
    splits
        Each fold's rows to train on and to test. No row is tested twice.
    prepare
        Returns, for each fold, the problem on all rows and its penalty. It repeats all that looks
        at the response, so that none of it sees the held-out rows.
    """

    splits: list[Split]
    prepare: Callable[[Runner], list[tuple[Problem, Penalty]]]

    @property
    def tested(self) -> Ints:
        """The positions of the rows that are tested, fold after fold."""
        return np.concatenate([split.test for split in self.splits])


@dataclass(frozen=True)
class HeldOutLoss:
    """The held-out loss over (fold, tau, lambda) in the data's units, and each fold's weight."""

    loss: Floats
    share: Floats

    def mean(self) -> Floats:
        """Return the (tau, lambda) loss over all rows."""
        return np.tensordot(self.share, self.loss, 1)

    def error(self, taus: list[int]) -> Floats:
        """Return, at each lambda, the standard error of the loss summed over some taus."""
        total = self.loss[:, taus].sum(axis=1)
        variance = self.share @ (total - self.share @ total) ** 2
        return np.sqrt(variance / (len(self.share) - 1))

    def end(self, taus: list[int], lams: Floats, sizes: Floats | None = None) -> int | None:
        """Return how many of ``lams`` it takes to be well past the least loss of some taus.

        That is when the loss has been clearly above its least for a good stretch of lambdas. None
        says that it has not yet. If the models' ``sizes`` are given, a short stretch will do once
        they are far larger than the best.
        """
        total = self.loss[:, taus, : len(lams)].sum(axis=1)
        mean = self.share @ total
        for last in range(_BRIEFLY - 1, len(lams)):
            best = int(mean[: last + 1].argmin())
            is_swollen = sizes is not None and sizes[last] > 2 * sizes[best] + _SWOLLEN
            since = last + 1 - (_BRIEFLY if is_swollen else _LASTING)
            if since < 0 or (lams[last] > _FALL * lams[best] and not is_swollen):
                continue
            # Each fold is compared with itself, since the folds' levels differ far more.
            rise = total[:, since : last + 1] - total[:, [best]]
            error = np.sqrt(self.share @ (rise - self.share @ rise) ** 2 / (len(self.share) - 1))
            if (self.share @ rise > _CLEARLY * error + ROUNDING * mean[best]).all():
                return last + 1
        return None

    def least_reach(self, taus: list[int], lams: Floats, walked: int) -> int:
        """Return the least that `end` can be without sizes, once some ``lams`` are ``walked``."""
        best = (self.share @ self.loss[:, taus, :walked].sum(axis=1)).argmin() if walked else 0
        return int(np.count_nonzero(lams > _FALL * lams[best])) + 1


def _hidden_by_row(problem: Problem) -> Floats | float:
    """Share out `Problem.hidden_loss`, so that each (tau, row) loss is about that of its response.

    A row that is censored short of the pilot's fit first gets back what that distance took from it.
    Otherwise the folds would differ by when their rows were censored, and swell the errors.
    """
    if (censoring := problem.censoring) is None:
        return 0.0
    residual = censoring.pilot_at(problem.loss.labels, problem.w)[0]
    taken = -problem.losses(residual) * (censoring.sign * residual < 0) * censoring.is_censored
    share = max(censoring.is_censored @ problem.w, 1 / problem.n)
    rest = np.maximum(problem.hidden_loss - taken @ problem.w, 0) / share
    return np.asarray(taken + np.outer(rest, censoring.is_censored))


def _within_follow_up(problem: Problem, residual: Floats) -> Floats:
    """Return the (tau, row) residuals of fits that are cut where any censoring hides all.

    A fit that has run away then gains nothing from censored rows, and drowns no other fold.
    """
    if problem.censoring is None:
        return residual
    sign, y = problem.censoring.sign, problem.censoring.sign * problem.y
    return np.asarray(sign * np.clip(sign * residual, y - y.max(), y - y.min() + np.ptp(y)))


class FoldTest:
    """Measures fits on a ``split``'s test rows. ``problem`` is the ``whole`` on its others."""

    def __init__(self, whole: Problem, split: Split) -> None:
        self.problem = whole.reweighted(whole.w * split.train(len(whole.w)))
        self._w = np.zeros(len(whole.w))
        self._w[split.test] = whole.w[split.test] / whole.w[split.test].sum()
        self._gross, self._hidden = gross_rows(whole), _hidden_by_row(self.problem)

    def loss(self, residual: Floats) -> Floats:
        """Return each tau's loss in the data's units, given the residuals of all rows."""
        losses = capped_loss(self.problem, _within_follow_up(self.problem, residual), self._gross)
        if self.problem.censoring is not None:
            # A censored row's loss is a line that would fall without end, but no true loss does.
            losses = np.maximum(losses + self._hidden, 0)
        return np.asarray(losses @ self._w * self.problem.loss_scale)

    def pilot_loss(self) -> Floats:
        """Return the `loss` of the model from which the censoring was estimated."""
        problem = self.problem
        assert problem.censoring is not None
        return self.loss(problem.censoring.pilot_at(problem.loss.labels, problem.w)[0])


class FoldWalker:
    """Fits one fold's training rows down the grid, and measures the loss on its test rows.

    Parameters
    ----------
    whole, split
        The problem on all rows at one set of taus, and the fold's rows.
    penalty
        As prepared on the training rows.
    backend, start
        The choice of engines, and a vertex to start at.
    lams
        The whole grid.
    """

    def __init__(
        self,
        whole: Problem,
        split: Split,
        penalty: Penalty,
        backend: Backend,
        start: Vertex | None,
        lams: Floats,
    ) -> None:
        self._rows, self._test = split.test, FoldTest(whole, split)
        reduced = ReducedProblem.of(self._test.problem, penalty, backend, start)
        self._descent = descent_for(reduced.solver, reduced.penalty, lams)
        self._losses: list[Floats] = []
        self._residuals: list[Floats] = []

    def through(self, lams: Floats, tick: Tick) -> tuple[Floats, list[Floats]]:
        """Go to the last of ``lams``, and return what the fold's rows show.

        That is the (tau, lambda) losses in the data's units, and each lambda's standardized
        (tau, row) residuals.
        """
        for lam in lams[len(self._losses) :].tolist():
            residual = self._descent.minimize(lam).solution.residual
            if self._test.problem.noncrossing:  # as predict() orders the quantiles on new rows
                residual = -np.sort(-residual, axis=0)
            self._losses.append(self._test.loss(residual))
            self._residuals.append(residual[:, self._rows])
            tick()
        return np.array(self._losses).T, self._residuals
