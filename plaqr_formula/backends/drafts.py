"""Certify, against a wide problem, drafts that were found on a few of its columns.

One pass with many duals costs little more than with one (Qian et al. 2020). It shows most columns
to be within their bounds under every draft, and these add nothing to any gap. `certify` then reads
the others from the whole problem, so nothing of how a draft was found is trusted.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..core.arrays import Floats
from ..core.problem import Cost, Problem, Solution
from ..core.tolerances import ROUNDING
from .certificate import certify, gradient_of, worst_of
from .engine import Proposal, Unsolved


def largest_excess(
    problem: Problem, unit: Cost, drafts: Sequence[Sequence[Solution]], lams: Floats
) -> Floats:
    """Bound each column's excess, as a multiple of lambda, under all the (lambda, step) ``drafts``.

    It holds for a column that they leave at zero, whose cost is its ``unit`` cost times lambda.
    """
    # The same step at neighbouring lambdas has nearly the same duals.
    order = sorted((step, at) for at, steps in enumerate(drafts) for step in range(len(steps)))
    by_tau = np.stack([_proposal(drafts[at][step]).pull for step, at in order], axis=1)
    factors = 1 / lams[[at for _, at in order]]
    largest = np.array([problem.x.largest_products(duals, factors) for duals in by_tau])
    return np.asarray(unit.excess(largest).max(axis=0))


class Replay:
    """Takes the place of a `Solver`, and answers each cost with the next draft, if it is certified.

    Parameters
    ----------
    problem
        The whole problem on the columns that are nonzero in a draft, or may pass their bounds.
    drafts
        Each with its coefficients on those columns.
    excess
        The most that any other column has.
    """

    def __init__(self, problem: Problem, drafts: Iterable[Solution], excess: float) -> None:
        self.problem, self._drafts, self._excess = problem, iter(drafts), excess

    def solve(self, cost: Cost) -> Solution:
        """Return the next draft with the whole problem's gap, or raise `Unsolved`."""
        if (draft := next(self._drafts, None)) is None:
            raise Unsolved("the drafts have run out")
        if not self.problem.separates(cost):
            return self._certified(self.problem, cost, draft, slice(None))
        return Solution.stacked(
            [
                self._certified(self.problem.part([t]), cost.row(t), draft, slice(t, t + 1))
                for t in range(len(cost.l1))
            ]
        )

    def fork(self) -> Replay:
        """Return itself, since the drafts come in the order in which they are asked for."""
        return self

    def _certified(self, problem: Problem, cost: Cost, draft: Solution, taus: slice) -> Solution:
        cost, found = problem.with_roughness(cost), _proposal(draft, taus)
        gradient = gradient_of(problem, found)
        worst = worst_of(np.append(cost.excess(cost.net(gradient, found.coef)), self._excess))
        solution = certify(problem, cost, found, gradient, worst, draft.backend[taus][0])
        # The draft's own gap met its engine's tolerance. A NaN is refused.
        if not solution.gap[0] <= draft.gap[taus][0] + ROUNDING:
            raise Unsolved(f"duality gap {solution.gap[0]:.1e}")
        return solution


def _proposal(draft: Solution, taus: slice = slice(None)) -> Proposal:
    rows = draft.rows
    shape = None if rows.shape is None else rows.shape[taus]
    return Proposal(draft.coef[taus], rows.dual[taus], draft.status[taus][0], rows.crossing, shape)
