"""Minimize a penalty at one lambda by local linear approximation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...backends import Solver
from ...core.arrays import Floats
from ...core.penalties import Penalty
from ...core.problem import Cost, Solution

TOLERANCE = 1e-7
_MOST_STEPS = 2000


@dataclass(frozen=True)
class Minimum:
    """The last step at one lambda, with the worst gap and every backend and status of any step."""

    solution: Solution
    converged: bool
    gap: Floats
    backend: list[str]
    status: list[str]


class Descent:
    """Runs the approximation from zero at one lambda after another.

    The first two steps each keep a solver, being nearer to the same step at the last lambda
    than to each other. Later steps go on from the second.
    """

    def __init__(self, solver: Solver, penalty: Penalty) -> None:
        self._first, self._penalty = solver, penalty
        self._second: Solver | None = None

    def steps(self, lam: float) -> Iterator[Solution]:
        """Yield each step, the lasso first, until the coefficients settle.

        A curved part alone is a bump, which can reverse the trend of its variable. So if one
        has settled in the model without its line, the steps go on with that line unpenalized.
        """
        penalty = self._penalty
        cost = penalty.cost(lam)
        solution = self._first.solve(cost)
        yield solution
        solver, settled = None, penalty.convex
        while True:
            if settled:
                if (freed := penalty.freeing_owners(solution.coef)) is None:
                    return
                penalty = freed
            last, cost = cost, penalty.cost(lam, solution.coef)
            if settled := cost.same_as(last):
                continue
            if solver is None:
                solver = self._second = self._second or self._first.fork()
            elif solver is self._second:
                solver = solver.fork()
            before, solution = solution, solver.solve(cost)
            yield solution
            settled = penalty.convex or _settled(before, solution, cost, penalty.scale)

    def minimize(self, lam: float) -> Minimum:
        """Run the steps at one lambda."""
        gaps, labels = [], {}
        for solution in islice(self.steps(lam), _MOST_STEPS):
            gaps.append(solution.gap)
            labels[solution.backend, solution.status] = True
        backend, status = (
            ["+".join(dict.fromkeys(names)) for names in zip(*kind, strict=True)]
            for kind in zip(*labels, strict=True)
        )
        return Minimum(solution, len(gaps) < _MOST_STEPS, np.maximum.reduce(gaps), backend, status)


def _settled(before: Solution, after: Solution, cost: Cost, scale: Floats) -> bool:
    change = np.abs(after.coef - before.coef)
    size = change.sum()
    # The second test ends a fit whose units put the tolerance below what a solver can resolve.
    if (change @ scale).sum() < TOLERANCE or size < 1e-11:
        return True
    if size > 1e-4:
        return False
    # An interior-point solver's noise never dies out, but its gain falls below its gap.
    gain = (before.loss - after.loss).sum()
    gain += cost.kinked_value(before.coef) - cost.kinked_value(after.coef)
    return bool(gain <= (before.gap[0] + after.gap[0]) * after.loss.sum())
