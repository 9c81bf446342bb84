"""Minimize a penalty at one lambda by local linear approximation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..backends import Solver
from ..penalties import Penalty
from ..problem import Floats, Solution

TOLERANCE = 1e-7
_MOST_STEPS = 2000


@dataclass(frozen=True)
class Cell:
    """The last step at one lambda, with the worst gap and every backend and status of any step."""

    solution: Solution
    converged: bool
    gap: Floats
    backend: list[str]
    status: list[str]


def steps(solver: Solver, penalty: Penalty, lam: float) -> Iterator[Solution]:
    """Yield each step from zero until the coefficients settle.

    Only the first, the lasso, moves ``solver``: the next lambda starts from it.
    """
    cost = penalty.cost(lam)
    solution = solver.solve(cost)
    yield solution
    branch = None
    while not penalty.convex:
        last, cost = cost, penalty.cost(lam, solution.coef)
        if cost.same_as(last):
            return
        branch = branch or solver.fork()
        before, solution = solution, branch.solve(cost)
        yield solution
        change = np.abs(solution.coef - before.coef)
        # The second test ends a fit whose units put 1e-7 below what a solver can resolve.
        if (change @ penalty.unit).sum() < TOLERANCE or change.sum() < 1e-11:
            return
        # An interior-point solver's noise never dies out, but its gain falls below its gap.
        gain = (before.loss - solution.loss).sum()
        gain += cost.kinked_value(before.coef) - cost.kinked_value(solution.coef)
        if change.sum() < 1e-4 and gain <= (before.gap[0] + solution.gap[0]) * solution.loss.sum():
            return


def minimize(solver: Solver, penalty: Penalty, lam: float) -> Cell:
    """Run the steps at one lambda."""
    gap = np.zeros(len(solver.problem.taus))
    labels: dict[tuple[tuple[str, ...], tuple[str, ...]], None] = {}
    converged = True
    for step, solution in enumerate(steps(solver, penalty, lam)):
        gap = np.maximum(gap, solution.gap)
        labels[solution.backend, solution.status] = None
        if step == _MOST_STEPS:
            converged = False
            break
    backend, status = (
        ["+".join(dict.fromkeys(names)) for names in zip(*kind, strict=True)]
        for kind in zip(*labels, strict=True)
    )
    return Cell(solution, converged, gap, backend, status)
